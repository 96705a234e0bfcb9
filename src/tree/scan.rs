//! Long passes over the tree and its past. Each goes a slice at a time, so that the caller can let
//! go of its lock in between. A pass sees all that stays unchanged while it runs.

use std::collections::BTreeMap;
use std::ops::Range;

use super::extents::Mapping;
use super::liveness::References;
use super::merge::Sequence;
use super::{Extent, Ino, Inode, Lifetime, Run, SnapshotId, Tree};
use crate::pool::Address;

/// The items in one slice.
const SLICE_ITEMS: usize = 8192;

/// Where a pass goes on: an inode, and a file offset or a directory position in it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scan {
    /// `None` in the live tree, which comes first. In the past, the `until` of the next item.
    past: Option<SnapshotId>,
    ino: Ino,
    at: u64,
}

const PAST: Scan = Scan {
    past: Some(SnapshotId::NONE),
    ino: 0,
    at: 0,
};

/// Bytes that a file has, in the live tree or in snapshots.
#[derive(Clone, Copy, Debug)]
pub struct Reference {
    /// The file's number in the live tree.
    pub ino: Ino,
    pub extent: Extent,
    pub lifetime: Lifetime,
}

/// A count, in progress, of the bytes that deleting a snapshot would free.
pub struct UniqueBytes {
    /// The lifetimes that have only this snapshot and are not yet visited, and the next index in
    /// the last of them.
    lifetimes: Vec<Lifetime>,
    index: usize,
    /// By how much the number of the snapshot's own references changes at each origin.
    steps: BTreeMap<Address, i64>,
    /// That number, just before the first of the `steps`.
    depth: i64,
    bytes: u64,
}

impl UniqueBytes {
    /// Does a slice of the count. Returns the result once there is one.
    pub fn advance(&mut self, tree: &Tree) -> Option<u64> {
        let mut budget = SLICE_ITEMS;
        while let Some(&lifetime) = self.lifetimes.last() {
            let items = tree.past.items_from((lifetime, self.index));
            for (_, key) in items.take_while(|((of, _), _)| *of == lifetime) {
                budget = budget.checked_sub(1)?;
                self.index += 1;
                if let Some(origins) = tree.past.mapping(key, lifetime.until).map(Mapping::origins)
                {
                    self.step(origins.address, 1);
                    self.step(origins.end(), -1);
                }
            }
            self.lifetimes.pop();
            self.index = 0;
        }
        for _ in 0..budget {
            let Some((address, by)) = self.steps.pop_first() else {
                return Some(self.bytes);
            };
            self.depth += by;
            if let Some((end, _)) = self.steps.first_key_value().filter(|_| self.depth > 0) {
                let (len, past) = (end.offset - address.offset, self.depth as u32);
                let pieces = tree.liveness.with_origins(Run { address, len });
                let ours = pieces.filter(|piece| piece.references == References { files: 0, past });
                self.bytes += ours.map(|piece| u64::from(piece.place.len)).sum::<u64>();
            }
        }
        None
    }

    fn step(&mut self, origin: Address, by: i64) {
        let sum = self.steps.remove(&origin).unwrap_or(0) + by;
        if sum != 0 {
            self.steps.insert(origin, sum);
        }
    }
}

impl Tree {
    /// Begins to count the bytes that only one snapshot holds.
    pub fn unique_bytes(&self, id: SnapshotId) -> UniqueBytes {
        UniqueBytes {
            lifetimes: self.past.only_in(id, self.snapshots.around(id)),
            index: 0,
            steps: BTreeMap::new(),
            depth: 0,
            bytes: 0,
        }
    }

    fn references(
        &self,
        ino: Ino,
        mapping: Mapping,
        until: SnapshotId,
    ) -> impl Iterator<Item = Reference> {
        let since = mapping.since;
        self.places(mapping).map(move |extent| Reference {
            ino,
            extent,
            lifetime: Lifetime { until, since },
        })
    }

    /// All that a range of a file is and was, in no order.
    pub fn references_in(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Reference> {
        let live: Sequence<_> = Box::new(self.mappings(ino, range.clone()));
        let layers = self.past.layers(ino, SnapshotId::NONE, range);
        (layers.chain([(SnapshotId::NEVER, live)])).flat_map(move |(until, mappings)| {
            mappings.flat_map(move |mapping| self.references(ino, mapping, until))
        })
    }

    /// Visits a slice of all references to bytes. Returns where to go on, unless that was all.
    pub fn scan_references(&self, scan: Scan, mut visit: impl FnMut(Reference)) -> Option<Scan> {
        let mut visit =
            |ino, mapping, until| self.references(ino, mapping, until).for_each(&mut visit);
        let Some(until) = scan.past else {
            return self.scan_live(scan, |ino, inode, from, budget| {
                let mut mappings = inode.extents()?.within(from..u64::MAX);
                for mapping in mappings.by_ref().take(*budget) {
                    visit(ino, mapping, SnapshotId::NEVER);
                    *budget -= 1;
                }
                mappings.next().map(|next| next.offset)
            });
        };
        let mut mappings = self.past.mappings_from((scan.ino, until, scan.at));
        for (ino, mapping, until) in mappings.by_ref().take(SLICE_ITEMS) {
            visit(ino, mapping, until);
        }
        let (ino, next, until) = mappings.next()?;
        let (past, at) = (Some(until), next.offset);
        Some(Scan { past, ino, at })
    }

    /// Visits the directory, name and inode of a slice of all entries that there are or were.
    /// Returns where to go on, unless that was all.
    pub fn scan_entries(&self, scan: Scan, mut visit: impl FnMut(Ino, &[u8], Ino)) -> Option<Scan> {
        if scan.past.is_none() {
            return self.scan_live(scan, |dir, inode, from, budget| {
                let mut entries = inode.directory()?.from(from);
                for entry in entries.by_ref().take(*budget) {
                    visit(dir, entry.name, entry.ino);
                    *budget -= 1;
                }
                entries.next().map(|next| next.position)
            });
        }
        for (count, (ino, entry, _)) in self.past.entries_from(scan.ino, scan.at).enumerate() {
            let at = entry.position;
            // A slice ends between two positions, since the next begins with all that one has had.
            if count >= SLICE_ITEMS && (ino, at) != (scan.ino, scan.at) {
                return Some(Scan { ino, at, ..PAST });
            }
            visit(ino, entry.name, entry.ino);
        }
        None
    }

    /// A slice of the live inodes. `visit` goes through an inode's content from a point on, spends
    /// the budget, and returns the point at which the budget ran out.
    fn scan_live(
        &self,
        scan: Scan,
        mut visit: impl FnMut(Ino, &Inode, u64, &mut usize) -> Option<u64>,
    ) -> Option<Scan> {
        let mut budget = SLICE_ITEMS;
        for (&ino, inode) in self.inodes.range(scan.ino..) {
            let from = if ino == scan.ino { scan.at } else { 0 };
            let stopped = match budget.checked_sub(1) {
                None => Some(from),
                Some(left) => {
                    budget = left;
                    visit(ino, inode, from, &mut budget)
                }
            };
            if let Some(at) = stopped {
                return Some(Scan { ino, at, ..scan });
            }
        }
        Some(PAST)
    }
}
