//! Opening a pool: which labels are the truth?

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::layout::Layout;
use super::membership::Manifests;
use super::probe::{Content, Found, Probe, Probed, probe_all};
use super::watched::Watched;
use super::{Access, Pool, Settings};
use crate::code::Code;
use crate::disk::label::{Label, PoolId, Version};
use crate::disk::{Machine, Site};
use crate::report::{DiskState, DiskStatus, Status, path_text};
use crate::{Error, Result};

fn found(probed: &Probed) -> impl Iterator<Item = &Found> {
    probed
        .iter()
        .filter_map(|(_, probe)| probe.as_ref().ok()?.content.found())
}

/// The label to go on from: of the history that most disks belong to, the highest version.
fn choose_label(probed: &Probed) -> Option<Label> {
    let labels: Vec<_> = found(probed).filter_map(|f| f.label.as_ref()).collect();
    let ancestors = |head: &Label| -> Vec<Version> {
        let ours = |label: &&&Label| {
            label.pool == head.pool && head.manifest.descends_from(label.confirmed)
        };
        labels
            .iter()
            .filter(ours)
            .map(|label| label.confirmed)
            .collect()
    };
    let head = labels
        .iter()
        .max_by_key(|l| (ancestors(l).len(), l.manifest.version()))?;
    Some(Label {
        confirmed: ancestors(head).into_iter().max()?,
        ..(*head).clone()
    })
}

/// The recorded paths of the disks that a config leaves out: those of the other layout of a
/// reshape, and those that a pattern no longer matches.
fn unlisted(probed: &Probed, label: &Label, code: &Code, listed: &[PathBuf]) -> Vec<PathBuf> {
    let manifest = &label.manifest;
    let ours = || found(probed).filter(|found| found.pool == label.pool);

    let is_recorded = |path| manifest.disks.iter().any(|disk| disk.place.path() == path);
    // A copy of a pool must not reach into the original.
    if !ours().any(|found| is_recorded(found.disk.path())) {
        return Vec::new();
    }
    let described = (manifest.layouts.iter())
        .filter(|l| Layout::from_record(l).is_ok_and(|layout| layout.code == *code))
        .max_by_key(|layout| {
            let records = layout.disks.iter().filter_map(|&id| manifest.disk(id));
            records
                .filter(|disk| listed.iter().any(|path| path == disk.place.path()))
                .count()
        });
    let Some(described) = described else {
        return Vec::new();
    };
    let is_listed = |id| listed.len() >= described.disks.len() && described.disks.contains(id);
    (manifest.disks.iter())
        .filter(|disk| !is_listed(&disk.id) && ours().all(|found| found.id != disk.id))
        .map(|disk| disk.place.path().to_owned())
        .filter(|path| probed.iter().all(|(site, _)| site.path() != path))
        .collect()
}

/// The id of the pool on these disks.
pub fn identify(
    machine: &Arc<dyn Machine>,
    paths: &[PathBuf],
    timeout: Duration,
) -> Option<PoolId> {
    choose_label(&probe_all(machine, paths, timeout)).map(|label| label.pool)
}

/// Locks the disks of a pool, or fails if another process has one.
fn lock_all(probed: &Probed, pool: PoolId, access: Access) -> Result<()> {
    let ours = || found(probed).filter(|found| found.pool == pool);
    for found in ours() {
        let locked = found
            .disk
            .read(move |store, _| store.lock(access != Access::ReadOnly));
        if locked
            .wait()
            .is_err_and(|e| e.kind() == io::ErrorKind::WouldBlock)
        {
            ours().for_each(|found| found.disk.unlock());
            return Err(Error::Busy(format!(
                "the pool is in use by another frfs process, which has locked {:?}; \
                 unmount it or wait for that command",
                found.disk.path()
            )));
        }
    }
    Ok(())
}

/// The status of disks whose labels are of no use.
fn unlabelled_status(probed: &Probed) -> Status {
    let disk = |(site, probe): &(Arc<Site>, io::Result<Probe>)| {
        let (state, detail) = match probe.as_ref().map(|probe| &probe.content) {
            Err(error) => (DiskState::Faulted, error.to_string()),
            Ok(Content::Nothing) => (DiskState::Missing, "it is empty or absent".into()),
            Ok(Content::Other(why)) => (DiskState::Foreign, why.clone()),
            Ok(Content::Newer(why)) => (DiskState::Foreign, why.to_string()),
            Ok(Content::Disk(_)) => (DiskState::Stale, "its label is lost or damaged".into()),
        };
        DiskStatus {
            path: path_text(site.path()),
            state,
            detail: Some(detail),
            ..DiskStatus::default()
        }
    };
    Status {
        disks: probed.iter().map(disk).collect(),
        ..Status::default()
    }
}

fn unreadable(cause: &str, mut status: Status) -> Error {
    (status.state, status.tolerates, status.writable) = (Default::default(), 0, false);
    let mut message = format!("the pool cannot be read: {cause}");
    let absent = status.disks.iter().filter(|d| d.state != DiskState::Online);
    for (count, disk) in absent.enumerate() {
        if count == 0 {
            message += ". Bring back these disks:";
        }
        let (path, detail) = (
            disk.path.escape_debug(),
            disk.detail.as_deref().unwrap_or(""),
        );
        message += &format!("\n  {path} ({}: {detail})", disk.state);
    }
    let status = Box::new(status);
    Error::Unreadable { message, status }
}

impl Pool {
    /// Opens the pool on `paths`, and gives `replay` the records of each commit, in order. It
    /// writes nothing: [`Pool::begin`] does, once the caller is content with the records.
    pub fn open(
        machine: Arc<dyn Machine>,
        paths: &[PathBuf],
        expected: Option<&Code>,
        access: Access,
        settings: Settings,
        replay: &mut dyn FnMut(&[u8]) -> std::result::Result<(), String>,
    ) -> Result<Pool> {
        let (mut probed, mut more) = (Vec::new(), [paths, &settings.spares].concat());
        while !more.is_empty() {
            probed.extend(probe_all(&machine, &more, settings.disk_timeout));
            let known = choose_label(&probed).zip(expected);
            more = known.map_or(Vec::new(), |(label, code)| {
                unlisted(&probed, &label, code, paths)
            });
        }
        let newer = probed
            .iter()
            .find_map(|(site, probe)| match probe.as_ref().ok()? {
                Probe {
                    content: Content::Newer(why),
                    ..
                } => Some(format!("{:?}: {why}", site.path())),
                _ => None,
            });
        let refuse = |message| Error::Unreadable {
            message,
            status: unlabelled_status(&probed).into(),
        };
        if let Some(refusal) = newer {
            return Err(refuse(refusal));
        }
        let cause = "no disk has a label that can be read (a new pool needs `frfs init` first)";
        let label =
            choose_label(&probed).ok_or_else(|| unreadable(cause, unlabelled_status(&probed)))?;
        lock_all(&probed, label.pool, access)?;
        // The labels were read before they were locked, so a closing daemon may have changed them.
        for found in found(&probed).filter(|found| found.pool == label.pool) {
            let again = found.disk.read(|store, _| Label::load(store)).wait();
            if again.is_ok_and(|again| again.ok() != found.label) {
                return Err(Error::Busy(
                    "another frfs process is closing the pool; try again".into(),
                ));
            }
        }
        let layouts = (label.manifest.layouts.iter())
            .map(|record| Layout::from_record(record).map(Arc::new))
            .collect::<std::result::Result<_, _>>()
            .map_err(|error| refuse(format!("the labels hold a bad layout: {error}")))?;
        let pool = Pool::new(machine, access, settings, label, layouts);
        if let Some(code) = expected.filter(|&code| pool.layouts().iter().all(|l| l.code != *code))
        {
            let describe =
                |c: &Code| format!("code = {:?}, data_packets = {}", c.spec(), c.data_packets());
            let (config, labels) = (describe(code), describe(&pool.layout().code));
            return Err(Error::Usage(format!(
                "the config contradicts the disks: it has {config}, but their labels have \
                 {labels}. Correct the config (for a custom code, its placement too); after \
                 `frfs reshape`, use the new one"
            )));
        }
        let (sites, probes): (Vec<_>, _) = probed.into_iter().map(|(s, p)| (s, Some(p))).unzip();
        let mut watched: Vec<_> = sites.into_iter().map(Watched::new).collect();
        pool.take_in(&mut watched, probes);
        *pool.watched.lock() = watched;
        pool.recover(replay)
            .map_err(|cause| pool.unreadable(&cause))?;
        pool.update_free_space();
        Ok(pool)
    }

    /// The error for a pool whose tree cannot be had.
    pub fn unreadable(&self, cause: &str) -> Error {
        unreadable(cause, self.status())
    }

    /// Makes the pool writable, if its access and its disks allow.
    pub fn begin(&self) {
        if self.access == Access::Force {
            self.force();
        }
        self.record_spares(&self.watched.lock());
        self.admit(false, false);
    }

    fn new(
        machine: Arc<dyn Machine>,
        access: Access,
        settings: Settings,
        label: Label,
        layouts: Arc<[Arc<Layout>]>,
    ) -> Pool {
        Pool {
            id: label.pool,
            machine,
            access,
            settings: Arc::new(settings).into(),
            layouts: layouts.into(),
            reshaping: Default::default(),
            manifest: Manifests {
                current: label.manifest.clone(),
                saved: label,
                urgent: false,
                forced: None,
            }
            .into(),
            repairing: Default::default(),
            watched: Default::default(),
            removing: Default::default(),
            writing: Default::default(),
            table: Default::default(),
            cache: Default::default(),
            members: Default::default(),
            damaged: Default::default(),
            losses: Default::default(),
            left_short: Default::default(),
            tasks: Default::default(),
            tolerances: Default::default(),
            writable: Default::default(),
            freed: false.into(),
            arrivals: Default::default(),
            wary_stripes: 0.into(),
            stopping: Default::default(),
            free_bytes: Default::default(),
            owed_bytes: Default::default(),
            journal_bytes: Default::default(),
        }
    }
}
