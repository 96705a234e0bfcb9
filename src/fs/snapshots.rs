//! Taking, listing and deleting snapshots, by hand and on the schedule.

use std::io;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::RwLockReadGuard;

use super::space::METADATA_BYTES;
use super::{Fs, Ino, NAME_MAX, ROOT, Time};
use crate::report::SnapshotInfo;
use crate::tree::{Maker, Snapshot, SnapshotId, Tree, in_snapshot};
use crate::{Error, Result};

/// The most snapshots that a pool has at once.
pub const MAX_SNAPSHOTS: usize = 10_000;

/// How many names an error offers in place of a name that does not exist.
const NAMES_SUGGESTED: usize = 40;

/// The end of the year 9999, after which a date has no four-digit year.
const LAST_SECOND: i64 = 253_402_300_799;

pub(crate) fn check_name(name: &str) -> Result<()> {
    let fault = match name {
        "" => "is empty".into(),
        "." | ".." => "is a name that every directory has".into(),
        _ if name.contains('/') => "has a slash".into(),
        _ if name.contains(char::is_control) => "has a control character".into(),
        _ if name.len() > NAME_MAX => format!("is longer than {NAME_MAX} bytes"),
        _ => return Ok(()),
    };
    Err(Error::Usage(format!(
        "the snapshot name {name:?} {fault}; choose another, or give none to use the date"
    )))
}

/// The date and time in UTC, as in `2026-01-31_23.00.00`, and a number if that name is taken.
fn name_for(tree: &Tree, time: Time) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(time.secs.clamp(0, LAST_SECOND) as u64);
    let date = humantime::format_rfc3339_seconds(time).to_string();
    let date = date
        .trim_end_matches('Z')
        .replace('T', "_")
        .replace(':', ".");
    let mut names = std::iter::once(date.clone()).chain((2..).map(|n| format!("{date}-{n}")));
    let free = names.find(|name| tree.snapshots().find(name).is_none());
    free.expect("there are more names than snapshots")
}

fn find(tree: &Tree, name: &str) -> Result<SnapshotId> {
    tree.snapshots().find(name).ok_or_else(|| {
        // Someone who extracts may have no config, and so no other way to learn the names.
        let newest = tree.snapshots().iter().rev().take(NAMES_SUGGESTED);
        let newest: Vec<_> = newest.map(|(_, s)| format!("{:?}", s.name)).collect();
        let others = match newest.join(", ") {
            names if names.is_empty() => "the pool has none".into(),
            names if tree.snapshots().count() <= NAMES_SUGGESTED => format!("the pool has {names}"),
            names => format!("the newest are {names}, and `frfs snapshot list` shows all"),
        };
        Error::Usage(format!("there is no snapshot named {name:?}; {others}"))
    })
}

fn take(tree: &mut Tree, name: Option<&str>, maker: Maker, created: Time) -> Result<Snapshot> {
    let name = name.map_or_else(|| name_for(tree, created), str::to_owned);
    if tree.snapshots().find(&name).is_some() {
        return Err(Error::Usage(format!(
            "a snapshot named {name:?} exists; choose another name, or delete that snapshot"
        )));
    }
    if tree.snapshots().count() >= MAX_SNAPSHOTS {
        return Err(Error::Usage(format!(
            "cannot take the snapshot {name:?}: the pool has {MAX_SNAPSHOTS} snapshots, which is \
             the limit; delete one first"
        )));
    }
    let snapshot = Snapshot {
        name,
        created,
        maker,
    };
    match tree.take_snapshot(&snapshot) {
        Some(_) => Ok(snapshot),
        None => Err(Error::Failed(
            "the pool has taken all the snapshots that it can number; copy it to a new pool".into(),
        )),
    }
}

fn info(snapshot: Snapshot, unique_bytes: u64) -> SnapshotInfo {
    SnapshotInfo {
        created_at: snapshot.created.secs.clamp(0, LAST_SECOND) as u64,
        scheduled: snapshot.maker == Maker::Schedule,
        name: snapshot.name,
        unique_bytes,
    }
}

fn scheduled(tree: &Tree) -> impl DoubleEndedIterator<Item = (SnapshotId, &Snapshot)> {
    (tree.snapshots().iter()).filter(|(_, snapshot)| snapshot.maker == Maker::Schedule)
}

fn failed(action: &str) -> impl Fn(io::Error) -> Error {
    move |error| {
        let way_out = match error.raw_os_error() {
            Some(libc::ENOSPC) => "delete files or snapshots",
            Some(libc::EROFS) => "it is mounted read-only, or lacks disks; see `frfs status`",
            _ => "see `frfs status`",
        };
        Error::Failed(format!("cannot {action}: {error}; {way_out}"))
    }
}

impl Fs {
    /// Takes a snapshot of the whole pool, and returns once it is durable. With no name, the date
    /// and time in UTC are the name. The snapshot is read at `.frfs/snapshots/NAME`.
    pub fn create_snapshot(&self, name: Option<&str>) -> Result<SnapshotInfo> {
        name.map_or(Ok(()), check_name)?;
        self.snapshot_as(name, Maker::Person, Time::now())
    }

    fn snapshot_as(&self, name: Option<&str>, maker: Maker, now: Time) -> Result<SnapshotInfo> {
        let snapshot = self.add_snapshot(name, maker, now)?;
        self.sync().map_err(failed("commit the new snapshot"))?;
        Ok(info(snapshot, 0))
    }

    /// Takes a snapshot, and leaves it to the next commit.
    pub(crate) fn add_snapshot(
        &self,
        name: Option<&str>,
        maker: Maker,
        now: Time,
    ) -> Result<Snapshot> {
        let taken = self.modify(METADATA_BYTES, |state| {
            state.place_all_gathered(&self.pool);
            Ok(take(&mut state.tree, name, maker, now))
        });
        taken.map_err(failed("take a snapshot"))?
    }

    /// The snapshots, oldest first.
    pub fn snapshots(&self) -> Vec<SnapshotInfo> {
        // Bytes that a deleted snapshot has not yet let go of would look shared.
        while self.prune_past() {}
        let state = self.state.read();
        let snapshots = state.tree.snapshots().iter();
        let snapshots: Vec<_> = snapshots.map(|(id, s)| (id, s.clone())).collect();
        drop(state);
        let with_size = |(id, snapshot)| info(snapshot, self.unique_bytes(id));
        snapshots.into_iter().map(with_size).collect()
    }

    fn unique_bytes(&self, id: SnapshotId) -> u64 {
        let mut state = self.state.read();
        let mut count = state.tree.unique_bytes(id);
        loop {
            match count.advance(&state.tree) {
                Some(bytes) => return bytes,
                None => RwLockReadGuard::bump(&mut state),
            }
        }
    }

    /// The root directory of a snapshot. All that reads the live tree reads a snapshot too.
    pub fn snapshot_root(&self, name: &str) -> Result<Ino> {
        Ok(in_snapshot(find(&self.state.read().tree, name)?, ROOT))
    }

    /// Deletes a snapshot, even in a full pool, and returns once its space is free.
    pub fn delete_snapshot(&self, name: &str) -> Result<()> {
        self.drop_snapshot(name)?;
        while self.prune_past() {}
        self.sync().map_err(failed("commit the deletion"))
    }

    /// Deletes a snapshot, and leaves the rest to [`Fs::prune_past`] and the next commit.
    pub(crate) fn drop_snapshot(&self, name: &str) -> Result<()> {
        let delete = |tree: &mut Tree| find(tree, name).map(|id| tree.delete_snapshot(id));
        let deleted = self.modify(0, |state| Ok(delete(&mut state.tree)));
        deleted.map_err(failed("delete the snapshot"))?
    }

    /// Takes a snapshot if the schedule has one due, and the pool has changed since the newest.
    /// Returns whether it did. If not, no disk has been touched.
    pub(crate) fn take_scheduled_snapshot(&self, now: Time) -> Result<bool> {
        let state = self.state.read();
        let last = scheduled(&state.tree).next_back();
        let is_due = (self.schedule).is_due(last.map(|(_, s)| s.created.secs), now.secs)
            && state.tree.has_changed_since_snapshot();
        drop(state);
        if is_due {
            self.snapshot_as(None, Maker::Schedule, now)?;
        }
        Ok(is_due)
    }

    /// Deletes the snapshots that the schedule took and no longer keeps. Prunes nothing.
    pub(crate) fn thin_snapshots(&self) -> Result<()> {
        let (ids, times): (Vec<_>, Vec<_>) = scheduled(&self.state.read().tree)
            .map(|(id, snapshot)| (id, snapshot.created.secs))
            .unzip();
        for (id, is_kept) in ids.into_iter().zip(self.schedule.keeps(&times)) {
            if !is_kept {
                let deleted = self.modify(0, |state| {
                    state.tree.delete_snapshot(id);
                    Ok(())
                });
                deleted.map_err(failed("delete an old snapshot"))?;
            }
        }
        Ok(())
    }
}
