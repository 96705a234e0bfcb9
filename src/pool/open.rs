//! Opening a pool: which labels are the truth?

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::context::Context;
use super::devices::{Content, Devices, Found, Probed, probe_all};
use super::health::Health;
use super::log::{Damage, Log, Recovery, Replay};
use super::members::Members;
use super::read::Reader;
use super::repair::Repairer;
use super::segments::{Layout, Segments};
use super::space::Space;
use super::{Access, Pool, Settings};
use crate::code::Code;
use crate::disk::{self, Class, Machine};
use crate::format::label::Label;
use crate::format::manifest::{DiskRecord, LayoutRecord, Role, Version};
use crate::format::{Format, PoolId};
use crate::report::{DiskState, DiskStatus, Status, path_text};
use crate::{Error, Result};

/// What to open, and how.
pub struct Opening<'a> {
    pub paths: &'a [PathBuf],
    /// The config's code. Without a config, no disk is looked for but at `paths`.
    pub expected: Option<&'a Code>,
    pub access: Access,
    pub settings: Settings,
    pub recovery: Recovery,
}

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

/// The recorded paths of the disks that a config leaves out: those that are on their way in or
/// out, and those that a pattern no longer matches.
fn unlisted(probed: &Probed, label: &Label, listed: &[PathBuf], code: &Code) -> Vec<PathBuf> {
    let manifest = &label.manifest;
    let ours = || found(probed).filter(|found| found.pool == label.pool);
    let is_recorded = |path: &Path| manifest.disks.iter().any(|disk| disk.place.path() == path);
    // A copy of a pool must not reach into the original.
    if !ours().any(|found| is_recorded(found.disk.path())) {
        return Vec::new();
    }
    let unseen: Vec<_> = (manifest.disks.iter())
        .filter(|disk| ours().all(|found| found.id != disk.id))
        .filter(|disk| {
            probed
                .iter()
                .all(|(site, _)| site.path() != disk.place.path())
        })
        .collect();
    // A config from before a reshape knows nothing of the disks that have joined since.
    let has_code = |layout: &&LayoutRecord| {
        layout.data_packets == code.data_packets()
            && layout.incidence == code.placement().incidence()
    };
    let earlier = (manifest.layouts.iter().rfind(has_code))
        .filter(|layout| layout.id != manifest.data_layout);
    let is_due = |disk: &DiskRecord| match earlier.map(|layout| (&layout.slots, layout.id)) {
        _ if disk.role != Role::Active => false,
        Some((Some(slots), _)) => slots.contains(&disk.id),
        Some((None, layout)) => disk.id.0 < layout.0,
        None => true,
    };
    // A config that has another path for each of the rest means that those disks are to be there.
    let is_vacant = |path: &&PathBuf| {
        !is_recorded(path)
            && manifest.spares.iter().all(|spare| spare.path() != *path)
            && ours().all(|found| found.disk.path() != *path)
    };
    let due = unseen.iter().filter(|disk| is_due(disk)).count();
    let moved =
        listed.len() >= manifest.active().count() && listed.iter().filter(is_vacant).count() >= due;
    let sought = unseen.iter().filter(|disk| !is_due(disk) || !moved);
    sought.map(|disk| disk.place.path().to_owned()).collect()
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
            .read(Class::Commit, move |store, _| store.lock(access.lock()));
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
    let disks = probed.iter().map(|(site, probe)| {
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
    });
    Status {
        disks: disks.collect(),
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

/// Finds the pool's disks and locks them. Returns what is at each path, and the label to go on from.
fn find(machine: &Arc<dyn Machine>, opening: &Opening) -> Result<(Probed, Label)> {
    let (mut probed, mut more) = (
        Vec::new(),
        [opening.paths, &opening.settings.spares].concat(),
    );
    while !more.is_empty() {
        probed.extend(probe_all(machine, &more, opening.settings.disk_timeout));
        let known = choose_label(&probed).zip(opening.expected);
        more = known.map_or(Vec::new(), |(label, code)| {
            unlisted(&probed, &label, opening.paths, code)
        });
    }
    let newer = (probed.iter()).find_map(|(site, probe)| match &probe.as_ref().ok()?.content {
        Content::Newer(why) => Some(format!("{:?}: {why}", site.path())),
        _ => None,
    });
    if let Some(message) = newer {
        let status = unlabelled_status(&probed).into();
        return Err(Error::Unreadable { message, status });
    }
    let cause = "no disk has a label that can be read (a new pool needs `frfs init` first)";
    let label =
        choose_label(&probed).ok_or_else(|| unreadable(cause, unlabelled_status(&probed)))?;
    lock_all(&probed, label.pool, opening.access)?;
    // The labels were read before they were locked, so a closing daemon may have changed them.
    let ours = || found(&probed).filter(|found| found.pool == label.pool);
    let load = |found: &Found| {
        found
            .disk
            .read(Class::Commit, |store, _| disk::label::load(store))
    };
    for (found, again) in ours().zip(ours().map(load).collect::<Vec<_>>()) {
        if again
            .wait()
            .is_ok_and(|again| again.ok().map(|(label, _)| label) != found.label)
        {
            return Err(Error::Busy(
                "another frfs process is closing the pool; try again".into(),
            ));
        }
    }
    Ok((probed, label))
}

impl Pool {
    /// Opens a pool, and gives `replay` the records of its commits, in order. It writes nothing:
    /// [`Pool::begin`] does, once the caller is content with the records.
    pub fn open(
        machine: Arc<dyn Machine>,
        opening: Opening,
        replay: Replay,
    ) -> Result<(Pool, Option<Damage>)> {
        assert!(opening.recovery == Recovery::Whole || opening.access == Access::ReadOnly);
        let (probed, label) = find(&machine, &opening)?;
        let segments = Arc::new(Segments::default());
        for record in &label.manifest.layouts {
            let layout = Layout::from_record(record).map_err(|error| Error::Unreadable {
                message: format!("the labels hold a bad layout: {error}"),
                status: unlabelled_status(&probed).into(),
            })?;
            segments.add_layout(Arc::new(layout));
        }
        let ours = || found(&probed).filter(|found| found.pool == label.pool);
        let version = |found: &Found| found.label.as_ref().map(|label| label.manifest.version());
        let current = ours().filter(|found| version(found) == Some(label.manifest.version()));
        let current = current.map(|found| found.id).collect();
        let outdated = ours().all(|found| found.format != Some(Format::V2));
        let listed = [opening.paths, &opening.settings.spares].concat();
        let context = Context::new(label.pool, machine, opening.access, opening.settings);
        let pool = Pool::join(Arc::new(context), segments, label, outdated);
        opening
            .expected
            .map_or(Ok(()), |code| pool.check_code(code))?;
        pool.devices.open(probed, &listed);
        let recovered = pool.log.recover(opening.recovery, replay);
        pool.devices.compare_after_recovery(&current);
        let damage = recovered.map_err(|cause| pool.unreadable(&cause))?;
        Ok((pool, damage))
    }

    fn join(context: Arc<Context>, segments: Arc<Segments>, label: Label, outdated: bool) -> Pool {
        let members = Arc::new(Members::new(context.clone(), segments.clone(), label));
        let known = || (segments.clone(), members.clone());
        let health = Arc::new(Health::new(context.clone(), known()));
        let space = Arc::new(Space::new(context.clone(), known()));
        let reader = Arc::new(Reader::new(context.clone(), members.clone()));
        let log = Arc::new(Log::new(
            context.clone(),
            known(),
            space.clone(),
            reader.clone(),
        ));
        let figures = || (health.clone(), space.clone());
        let repairer = Repairer::new(
            context.clone(),
            known(),
            figures(),
            (reader.clone(), log.clone()),
        );
        let repairer = Arc::new(repairer);
        Pool {
            devices: Devices::new(
                context.clone(),
                known(),
                figures(),
                (log.clone(), repairer.clone()),
            ),
            context,
            segments,
            members,
            health,
            space,
            reader,
            log,
            repairer,
            outdated,
        }
    }

    /// Fails unless the pool has a config's code, or is being reshaped from that code.
    fn check_code(&self, code: &Code) -> Result<()> {
        let (manifest, current) = (self.members.manifest(), self.members.data_layout());
        let mut of_data =
            (manifest.layouts.iter()).filter(|l| l.id == current.id || !manifest.is_current(l.id));
        if of_data.any(|record| self.members.layout(record.id).code == *code) {
            return Ok(());
        }
        let describe =
            |c: &Code| format!("code = {:?}, data_packets = {}", c.spec(), c.data_packets());
        let (config, labels) = (describe(code), describe(&current.code));
        Err(Error::Usage(format!(
            "the config contradicts the disks: it has {config}, but their labels have \
             {labels}. Correct the config (for a custom code, its placement too); after \
             `frfs reshape`, use the new one"
        )))
    }

    /// The error for a pool whose tree cannot be had.
    pub fn unreadable(&self, cause: &str) -> Error {
        unreadable(cause, self.status())
    }
}
