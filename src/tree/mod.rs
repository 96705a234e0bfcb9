//! The tree of files and its snapshots, in memory, and the records that rebuild them.
//!
//! [`Tree`] joins five owners: the live inodes, the list of `snapshots`, the `past` that only
//! snapshots have, the `liveness` of the segments' bytes, and the `reservations` of `fallocate`.
//! Nothing here does I/O or takes a lock.
//!
//! Every change is a record: `change` decides on the records, and `replay` applies them, with the
//! same code live as at a mount. A `checkpoint` restates the tree in slices, among the live changes.
//! A replay that begins there meets records for inodes that it does not know yet, and skips them:
//! the slice that comes later has the result.
//!
//! A snapshot copies nothing. Each inode, entry and mapping is stamped with the newest snapshot at
//! the time of its making, and so is in all later snapshots. When a change takes such an item out
//! of the live tree, the item goes to the past. `node` reads both together.

mod change;
#[cfg(test)]
mod check;
mod checkpoint;
mod directory;
mod extents;
mod inode;
mod liveness;
mod merge;
mod moves;
mod node;
mod past;
mod ranges;
mod replay;
mod reservations;
mod salvage;
mod scan;
mod snapshots;
mod stored;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

pub use checkpoint::Cursor;
pub use extents::{Extent, Run};
pub use inode::{Attr, Flags, Ino, Inode, Time};
pub use node::{
    CONTROL_NAME, Node, SNAPSHOTS, in_snapshot, is_frozen, is_snapshot_root, live_number,
};
pub use past::Lifetime;
pub use ranges::Ranges;
pub use scan::Scan;
pub use snapshots::{Maker, Snapshot, SnapshotId};

pub use crate::format::tree::{FIRST_POSITION, MAX_FILE_BYTES, is_valid_name};
use crate::pool::{Changes, SegmentId};

/// The root directory.
pub const ROOT: Ino = 1;
/// The longest name of a file or an extended attribute.
pub const NAME_MAX: usize = crate::format::tree::NAME_MAX;

/// The most extents that one step takes out of a file, so that no step holds up the others for
/// long, and no commit grows with a file.
pub const STEP_EXTENTS: usize = 8192;

/// What records take, besides their names and values. Only extreme numbers make them longer.
const INODE_BYTES: u64 = 96;
const ITEM_BYTES: u64 = 32;

fn item_bytes(name: &[u8]) -> u64 {
    ITEM_BYTES + name.len() as u64
}

/// The space to set aside for a reservation: its bytes, and the records of the writes that fill it.
pub fn reservation_cost(bytes: u64) -> u64 {
    bytes + bytes / 32
}

#[derive(Default)]
pub struct Tree {
    inodes: BTreeMap<Ino, Box<Inode>>,
    last_ino: Ino,
    /// The live inodes' share of a checkpoint.
    inode_bytes: u64,
    /// The highest stamp that an inode has had.
    newest_since: SnapshotId,
    snapshots: snapshots::Snapshots,
    past: past::Past,
    liveness: liveness::Liveness,
    reservations: reservations::Reservations,
    /// The records since the last commit, but for the attributes of the `touched` inodes.
    log: stored::Log,
    touched: BTreeSet<Ino>,
    /// The files with writes that are yet to be mapped, and the bytes that those will add to each.
    expected: BTreeMap<Ino, u64>,
    /// Removed files that have too many extents to be freed in one step.
    dwindling: BTreeSet<Ino>,
}

impl Tree {
    /// An inode of the live tree. [`Tree::node`] finds those of snapshots too.
    pub fn get(&self, ino: Ino) -> Option<&Inode> {
        self.inodes.get(&ino).map(|inode| &**inode)
    }

    pub fn files(&self) -> u64 {
        self.inodes.len() as u64
    }

    /// Inodes that have no name.
    pub fn orphans(&self) -> Vec<Ino> {
        let orphans = self.inodes.iter().filter(|(_, i)| i.attr.links == 0);
        orphans.map(|(&ino, _)| ino).collect()
    }

    pub fn snapshots(&self) -> &snapshots::Snapshots {
        &self.snapshots
    }

    /// Whether the live tree differs from the newest snapshot, or there is no snapshot.
    pub fn has_changed_since_snapshot(&self) -> bool {
        self.newest_since >= self.snapshots.newest()
    }

    /// The bytes that files and snapshots use. Shared bytes count once.
    pub fn live_bytes(&self) -> u64 {
        self.liveness.bytes()
    }

    pub fn live_in(&self, segment: SegmentId) -> u64 {
        self.liveness.bytes_in(segment)
    }

    /// The live bytes that only snapshots hold.
    pub fn snapshot_bytes(&self) -> u64 {
        self.liveness.past_bytes()
    }

    /// The space that `fallocate` has set aside.
    pub fn reserved_bytes(&self) -> u64 {
        reservation_cost(self.reservations.bytes())
    }

    /// The bytes in a range of a file for which space has been set aside.
    pub fn reserved_in(&self, ino: Ino, range: Range<u64>) -> u64 {
        (self.reservations.of(ino)).map_or(0, |ranges| ranges.bytes_within(range))
    }

    /// An upper estimate of a checkpoint's size.
    pub fn metadata_bytes(&self) -> u64 {
        self.inode_bytes
            + self.snapshots.metadata_bytes()
            + self.past.metadata_bytes()
            + self.liveness.metadata_bytes()
            + self.reservations.metadata_bytes()
    }

    /// About what the next commit will hold.
    pub fn pending_bytes(&self) -> u64 {
        self.log.bytes() as u64 + self.touched.len() as u64 * INODE_BYTES
    }

    pub fn has_emptied(&self) -> bool {
        self.liveness.has_emptied()
    }

    /// Has the next commit free a segment, if nothing is live in it by then.
    pub fn review(&mut self, segment: SegmentId) {
        self.liveness.review(segment);
    }

    /// The segments whose live bytes have changed since the last call, or since the replay.
    pub fn take_changed_segments(&mut self) -> BTreeSet<SegmentId> {
        self.liveness.take_changed()
    }

    /// What the next commit is to hold.
    pub fn take_changes(&mut self) -> Changes {
        assert!(self.expected.is_empty(), "a commit has every write");
        for ino in std::mem::take(&mut self.touched) {
            if let Some(inode) = self.inodes.get(&ino) {
                self.log.push(&stored::inode_record(ino, inode));
            }
        }
        std::mem::take(&mut self.log).into_changes(self.liveness.take_dead())
    }
}
