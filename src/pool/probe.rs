//! Finding out what is at a path, without writing.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::disk::label::{DiskId, Label, LabelError, PoolId};
use crate::disk::names::{self, SegmentFile};
use crate::disk::{Disk, Machine, Pending, Site};

pub struct Probe {
    pub mount_point: PathBuf,
    pub content: Content,
}

pub enum Content {
    /// No directory, or one with nothing worth keeping.
    Nothing,
    /// Something that is not a disk of any pool that we can read.
    Other(String),
    /// A label that a newer frfs wrote.
    Newer(LabelError),
    Disk(Box<Found>),
}

/// A disk of some pool.
pub struct Found {
    pub disk: Arc<Disk>,
    pub pool: PoolId,
    pub id: DiskId,
    /// `None` if only the names of its files say whose it is.
    pub label: Option<Label>,
}

impl Content {
    pub fn found(&self) -> Option<&Found> {
        match self {
            Content::Disk(found) => Some(found),
            _ => None,
        }
    }
}

pub fn probe(machine: &Arc<dyn Machine>, site: &Arc<Site>) -> Pending<Probe> {
    let (machine, owner) = (machine.clone(), site.clone());
    site.submit(move |_| {
        let content = read_content(&*machine, &owner)?;
        let mount_point = machine.mount_point(owner.path())?;
        Ok(Probe {
            mount_point,
            content,
        })
    })
}

fn read_content(machine: &dyn Machine, site: &Arc<Site>) -> io::Result<Content> {
    let store = match machine.open(site.path(), false) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Content::Nothing),
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => {
            return Ok(Content::Other("it is not a directory".into()));
        }
        other => other?,
    };
    let mut files = store.list()?;
    files.sort();
    let has_label = files.iter().any(|name| name == names::LABEL);
    let label = match has_label.then(|| Label::load(&*store)) {
        Some(Ok(Err(unknown @ LabelError::Unknown(_)))) => return Ok(Content::Newer(unknown)),
        Some(Ok(Ok(label))) => Some(label),
        _ => None,
    };
    let by_label = label.as_ref().map(|label| (label.pool, label.disk));
    let by_files = || {
        let file = files.iter().find_map(|name| SegmentFile::parse(name))?;
        Some((file.pool, file.disk))
    };
    if let Some((pool, id)) = by_label.or_else(by_files) {
        let disk = Disk::new(site.clone(), store);
        let found = Found {
            disk,
            pool,
            id,
            label,
        };
        return Ok(Content::Disk(Box::new(found)));
    }
    Ok(match files.iter().find(|name| !names::is_leftover(name)) {
        Some(_) if has_label => Content::Other(LabelError::Damaged.to_string()),
        Some(name) => Content::Other(format!("it holds other files, such as {name:?}")),
        None => Content::Nothing,
    })
}

pub type Probed = Vec<(Arc<Site>, io::Result<Probe>)>;

pub fn probe_all(machine: &Arc<dyn Machine>, paths: &[PathBuf], timeout: Duration) -> Probed {
    let sites = paths
        .iter()
        .map(|path| Site::new(path, timeout, machine.threaded()));
    let jobs: Vec<_> = sites.map(|site| (probe(machine, &site), site)).collect();
    jobs.into_iter()
        .map(|(job, site)| (site, job.wait()))
        .collect()
}
