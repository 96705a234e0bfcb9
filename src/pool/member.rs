//! A disk that belongs to the pool, and what it lacks.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use super::segment::Segment;
use crate::disk::label::{DiskId, PoolId, SegmentId};
use crate::disk::names::{RESERVE, SegmentFile};
use crate::disk::{Buf, Disk, Fault, Space, Store, is_full};
use crate::report::DiskState;

/// Room for a label and a few commits: enough to delete files on a disk that something else
/// has filled.
pub const RESERVE_FILE_BYTES: u64 = 128 << 10;

/// A directory that was found to be one of the pool's disks.
///
/// Every member is read. One that is *usable* may be repaired. One that has also *joined* has
/// this term's label, and takes new stripes.
pub struct Member {
    pub pool: PoolId,
    pub id: DiskId,
    pub disk: Arc<Disk>,
    pub mount_point: PathBuf,
    /// `None` if its label is lost, or is not that of the directory which the manifest names.
    /// Its files then prove nothing by their length.
    pub serial: Option<u64>,
    /// Whether it had a label at all.
    pub labelled: bool,
    pub joined: AtomicBool,
    /// Held by the disk's threads while they write or spend the reserve file.
    pub has_reserve: Mutex<bool>,
    /// Files that it had when it was found, with their lengths, until they have been swept.
    pub inventory: Mutex<Inventory>,
    /// The segments of which it is not known to have every durable stripe. A leaf lock.
    pub gaps: Mutex<BTreeMap<SegmentId, Gap>>,
    pub space: Mutex<Measured>,
}

/// The lengths of a disk's segment files, by segment and whether the file is the marker.
pub type Inventory = BTreeMap<(SegmentId, bool), u64>;

/// An incomplete copy of a segment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gap {
    /// The stripes at its start that are known to be whole.
    pub trusted: usize,
    /// It has nothing to read from here on.
    pub file_bytes: u64,
}

/// Free space, and when it was asked for, so that an older answer never replaces a newer one.
#[derive(Clone, Copy, Default)]
pub struct Measured {
    pub space: Space,
    order: u64,
}

impl Measured {
    pub fn take(store: &dyn Store) -> io::Result<Measured> {
        static ORDER: AtomicU64 = AtomicU64::new(1);
        let order = ORDER.fetch_add(1, Ordering::SeqCst);
        Ok(Measured {
            space: store.space()?,
            order,
        })
    }
}

impl Member {
    pub fn is_usable(&self) -> bool {
        self.serial.is_some() && self.disk.fault().is_none()
    }

    /// Its state, and why it is not online, leaving its gaps aside.
    pub fn state(&self) -> (DiskState, String) {
        match (self.disk.fault(), self.serial) {
            (Some(Fault::Failed(why)), _) => (DiskState::Faulted, why.clone()),
            (Some(Fault::Changed(why)), _) => (DiskState::Stale, why.clone()),
            (None, None) => (
                DiskState::Stale,
                "its label is lost, damaged or out of date".into(),
            ),
            (None, Some(_)) => (DiskState::Online, String::new()),
        }
    }

    pub fn is_joined(&self) -> bool {
        self.is_usable() && self.joined.load(Ordering::SeqCst)
    }

    /// Whether it can be relied on for all of a segment, if the segment's layout has it.
    pub fn has_all_of(&self, segment: SegmentId) -> bool {
        self.is_usable() && self.gap(segment).is_none()
    }

    pub fn gap(&self, segment: SegmentId) -> Option<Gap> {
        self.gaps.lock().get(&segment).copied()
    }

    pub fn file(&self, segment: SegmentId, marker: bool) -> String {
        let (pool, disk) = (self.pool, self.id);
        SegmentFile {
            pool,
            disk,
            segment,
            marker,
        }
        .name()
    }

    pub fn note_space(&self, measured: Measured) {
        let mut current = self.space.lock();
        if measured.order > current.order {
            *current = measured;
        }
    }

    /// Compares the inventory with a segment. A file's length is proof of its content, unless
    /// it is marked as under repair or the manifest calls it suspect.
    pub fn find_gap(&self, segment: &Segment, suspect: bool) -> Option<Gap> {
        let inventory = self.inventory.lock();
        let file_bytes = inventory.get(&(segment.id, false)).copied().unwrap_or(0);
        let doubted =
            suspect || self.serial.is_none() || inventory.contains_key(&(segment.id, true));
        let content = segment.content();
        let whole = content.stripe_at(file_bytes / segment.layout.disk_row_bytes());
        let trusted = if doubted { 0 } else { whole };
        (trusted < content.durable).then_some(Gap {
            trusted,
            file_bytes,
        })
    }
}

/// Writes the reserve file. A disk too full for it does without.
pub fn write_reserve(store: &dyn Store) -> io::Result<bool> {
    // Zeros would take no space on a filesystem that compresses.
    let mut ballast = Buf::scratch(RESERVE_FILE_BYTES as usize);
    fastrand::Rng::with_seed(0).fill(&mut ballast);
    let written = store.writer(RESERVE, true).and_then(|file| {
        file.write(0, &[&ballast])?;
        file.sync()
    });
    match written {
        Err(error) if is_full(&error) => store.remove(RESERVE).map(|()| false),
        other => other.map(|()| true),
    }
}

/// Runs a small write that must not fail for want of space, if need be at the cost of the
/// reserve file. `write` must begin afresh each time.
pub fn with_reserve<T>(
    member: &Member,
    store: &dyn Store,
    write: impl Fn() -> io::Result<T>,
) -> io::Result<T> {
    match write() {
        Err(error) if is_full(&error) => {
            let mut has_reserve = member.has_reserve.lock();
            *has_reserve = false;
            store.remove(RESERVE)?;
            store.sync_dir()?;
            write()
        }
        other => other,
    }
}
