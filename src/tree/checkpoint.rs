//! Restating the tree in slices, so that no step of a checkpoint grows with the tree.
//!
//! The moves come last. A replay keeps the place only of bytes that have a reference, and not until
//! the live tree and the past are restated does it know all the references.

use super::inode::Body;
use super::merge::{Sequence, merged};
use super::past::Bookmark;
use super::stored::{Log, inode_record, moved_record};
use super::{Ino, Inode, SnapshotId, Tree};
use crate::format::tree::Record;
use crate::pool::Address;

/// Where a checkpoint goes on.
#[derive(Clone, Copy, Debug)]
pub struct Cursor(Stage);

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// The snapshots after this one.
    Snapshots(SnapshotId),
    /// From an inode on, and from a file offset or a directory position in it.
    Inodes(Ino, u64),
    Past(Bookmark),
    /// From an origin on.
    Moves(Option<Address>),
}

impl Default for Cursor {
    fn default() -> Cursor {
        Cursor(Stage::Snapshots(SnapshotId::NONE))
    }
}

/// The log, and how long it may get.
struct Slice {
    log: Log,
    full_bytes: usize,
}

impl Slice {
    fn is_full(&self) -> bool {
        self.log.bytes() >= self.full_bytes
    }
}

impl Tree {
    /// Logs about `budget` bytes of the tree. Returns where to go on, unless that was all.
    pub fn restate(&mut self, Cursor(mut stage): Cursor, budget: usize) -> Option<Cursor> {
        let mut log = std::mem::take(&mut self.log);
        log.push(&Record::LastIno { ino: self.last_ino });
        let id = self.snapshots.last_id().0;
        log.push(&Record::LastSnapshot { id });
        let full_bytes = log.bytes().saturating_add(budget.max(1));
        let mut slice = Slice { log, full_bytes };
        let next = loop {
            let next = match stage {
                Stage::Snapshots(after) => Some(self.restate_snapshots(after, &mut slice)),
                Stage::Inodes(ino, at) => Some(self.restate_inodes(ino, at, &mut slice)),
                Stage::Past(bookmark) => Some(self.restate_past(bookmark, &mut slice)),
                Stage::Moves(origin) => self.restate_moves(origin, &mut slice),
            };
            match next {
                Some(next) if !slice.is_full() => stage = next,
                _ => break next,
            }
        };
        self.log = slice.log;
        next.map(Cursor)
    }

    fn restate_snapshots(&self, after: SnapshotId, slice: &mut Slice) -> Stage {
        for (id, snapshot) in self.snapshots.after(after) {
            slice.log.push(&snapshot.record(id));
            if slice.is_full() {
                return Stage::Snapshots(id);
            }
        }
        Stage::Inodes(0, 0)
    }

    fn restate_inodes(&self, first: Ino, at: u64, slice: &mut Slice) -> Stage {
        for (&ino, inode) in self.inodes.range(first..) {
            let from = if ino == first { at } else { 0 };
            if slice.is_full() {
                return Stage::Inodes(ino, from);
            }
            if from == 0 {
                slice.log.push(&inode_record(ino, inode));
                for (name, value) in inode.xattrs() {
                    let value = Some(&**value);
                    slice.log.push(&Record::Xattr { ino, name, value });
                }
            }
            for (record, covered) in self.content(ino, inode, from) {
                slice.log.push(&record);
                if slice.is_full() {
                    return Stage::Inodes(ino, covered);
                }
            }
        }
        Stage::Past(Bookmark::default())
    }

    /// The records of an inode's content from an offset or position on, each with the next one.
    fn content<'a>(
        &'a self,
        ino: Ino,
        inode: &'a Inode,
        from: u64,
    ) -> Sequence<'a, (Record<'a>, u64)> {
        match &inode.body {
            Body::File(extents) => {
                let data = extents.within(from..u64::MAX);
                let data = Box::new(data.map(move |m| (m.record(ino, None), m.end())));
                let Some(reserved) = self.reservations.of(ino) else {
                    return data;
                };
                let reserved = reserved.within(from..u64::MAX).map(move |range| {
                    let (offset, end) = (range.start, range.end);
                    (Record::Reserved { ino, offset, end }, end)
                });
                Box::new(merged(vec![data, Box::new(reserved)], |&(_, end)| end))
            }
            Body::Directory(directory) => {
                let entries = directory.from(from);
                Box::new(entries.map(move |entry| (entry.record(ino, None), entry.position + 1)))
            }
            Body::Symlink(target) if from == 0 => {
                Box::new(std::iter::once((Record::Target { ino, target }, 1)))
            }
            _ => Box::new(std::iter::empty()),
        }
    }

    fn restate_past(&self, first: Bookmark, slice: &mut Slice) -> Stage {
        for (bookmark @ (lifetime, _), key) in self.past.items_from(first) {
            if slice.is_full() {
                return Stage::Past(bookmark);
            }
            slice.log.push(&self.past.record(key, lifetime.until));
        }
        Stage::Moves(None)
    }

    fn restate_moves(&self, first: Option<Address>, slice: &mut Slice) -> Option<Stage> {
        for (piece, has_moved) in self.liveness.pieces_from(first) {
            if slice.is_full() {
                return Some(Stage::Moves(Some(piece.origin)));
            } else if has_moved {
                (slice.log).push(&moved_record(piece.origins(), piece.place.address));
            } else {
                // Passing over a piece takes time too.
                slice.full_bytes -= 1;
            }
        }
        None
    }
}
