//! Finding out what is at a path, without writing. A directory with a label is not listed.

use std::io;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::disk::{self, Class, Disk, Machine, Open, Pending, Pulse, Site, Space};
use crate::format::label::{Label, LabelError};
use crate::format::manifest::Mounting;
use crate::format::names::{self, SegmentFile};
use crate::format::{DiskId, Format, PoolId};

/// A directory with so many files of others, and none of a pool's, is searched no further.
const MAX_OTHER_FILES: usize = 4096;

pub struct Probe {
    pub mount: Mounting,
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
    pub format: Option<Format>,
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
    site.submit(Class::Commit, move |pulse| {
        let content = read_content(&machine, &owner, pulse)?;
        let mount = machine.mounting(owner.path())?;
        Ok(Probe { mount, content })
    })
}

fn read_content(
    machine: &Arc<dyn Machine>,
    site: &Arc<Site>,
    pulse: &Pulse,
) -> io::Result<Content> {
    let store = match machine.open(site.path(), Open::Existing) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Content::Nothing),
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => {
            return Ok(Content::Other("it is not a directory".into()));
        }
        other => other?,
    };
    let found = |pool, id, label: Option<(Label, Format)>| {
        let (label, format) = label.unzip();
        Content::Disk(Box::new(Found {
            disk: Disk::new(machine.clone(), site.clone(), store.clone()),
            pool,
            id,
            label,
            format,
        }))
    };
    match disk::label::load(&*store) {
        Ok(Ok((label, format))) => return Ok(found(label.pool, label.disk, Some((label, format)))),
        Ok(Err(unknown @ LabelError::Unknown(_))) => return Ok(Content::Newer(unknown)),
        _ => {}
    }
    let (mut file, mut others) = (None, Vec::new());
    store.list(&mut |name| {
        file = SegmentFile::parse(name);
        others.extend((!names::is_leftover(name)).then(|| name.to_owned()));
        match file.is_some() || others.len() == MAX_OTHER_FILES || pulse.beat().is_err() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    })?;
    Ok(match (file, others.iter().min()) {
        (Some(file), _) => found(file.pool, file.disk, None),
        _ if others.iter().any(|name| name == names::LABEL) => {
            Content::Other(LabelError::Damaged.to_string())
        }
        (None, Some(name)) => Content::Other(format!("it holds other files, such as {name:?}")),
        (None, None) => Content::Nothing,
    })
}

/// The free space of the filesystem that holds a path, or would hold it.
pub fn space_at(machine: &Arc<dyn Machine>, site: &Arc<Site>) -> io::Result<Space> {
    let (machine, path) = (machine.clone(), site.path().to_owned());
    let job = site.submit(Class::Commit, move |_| {
        let nearest = (path.ancestors()).find_map(|dir| machine.open(dir, Open::Existing).ok());
        nearest.ok_or(io::ErrorKind::NotFound)?.space()
    });
    job.wait()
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
