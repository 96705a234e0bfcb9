//! Finding live bytes by where they are, and noting that they have moved.
//!
//! All addresses in this interface are places: where the bytes are now.

use std::ops::Range;

use super::extents::{Mapping, advanced};
use super::node::joined;
use super::stored::moved_record;
use super::{Extent, Ino, Run, Tree};
use crate::pool::{Address, SegmentId};

impl Tree {
    /// The live bytes of a segment from an offset on, in order.
    pub fn live_runs(&self, segment: SegmentId, offset: u32) -> impl Iterator<Item = Run> {
        let (address, len) = (Address { segment, offset }, u32::MAX - offset);
        self.live_within(Run { address, len })
    }

    /// The live parts of a run, in order.
    pub fn live_within(&self, run: Run) -> impl Iterator<Item = Run> {
        let places = self.liveness.at(run).map(|piece| piece.place);
        joined(places, |run, next| {
            let joins = run.end() == next.address;
            run.len += if joins { next.len } else { 0 };
            joins
        })
    }

    /// Whether any byte of a run has several references, as a clone's bytes do.
    pub fn is_shared(&self, run: Run) -> bool {
        (self.liveness.at(run)).any(|piece| piece.references.total() > 1)
    }

    /// The bytes of a run, each counted once for every reference to it.
    pub fn references_to(&self, run: Run) -> u64 {
        let pieces = self.liveness.at(run);
        (pieces.map(|piece| u64::from(piece.place.len) * piece.references.total())).sum()
    }

    /// Where the bytes of a mapping are.
    pub(super) fn places(&self, mapping: Mapping) -> impl Iterator<Item = Extent> {
        (self.liveness.with_origins(mapping.origins())).map(move |piece| Extent {
            offset: mapping.offset + u64::from(piece.origin.offset - mapping.origin.offset),
            len: piece.place.len,
            address: piece.place.address,
        })
    }

    /// Where the bytes in a range of a file are, in the file's order. Empty if there is no file.
    pub fn runs_of(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let extents = self.node(ino).map(|node| node.extents(range));
        extents.into_iter().flatten()
    }

    /// Notes that a copy of a run is at `to`, and replaces the run for everything that shares it.
    pub fn relocate(&mut self, from: Run, to: Address) {
        let moves = self.liveness.at(from).map(|piece| {
            let skip = piece.place.address.offset - from.address.offset;
            (piece.origins(), advanced(to, skip))
        });
        let moves = joined(moves, |(origins, place), (next, next_place)| {
            let joins =
                origins.end() == next.address && advanced(*place, origins.len) == *next_place;
            origins.len += if joins { next.len } else { 0 };
            joins
        });
        for (origins, place) in moves.collect::<Vec<_>>() {
            self.change(moved_record(origins, place));
        }
    }

    /// As [`Tree::relocate`], for bytes that were found in a file. Where the file still has them,
    /// and nothing else does, they get `to` as their origin, so that its mappings can join.
    pub fn relocate_in_file(&mut self, ino: Ino, from: Extent, to: Address) {
        let mut repointed = Vec::new();
        for mapping in self.mappings(ino, from.offset..from.end()) {
            // The same snapshots have the mapping with this stamp, and more neighbours share it.
            let since = self.snapshots.newest_up_to(mapping.since);
            let is_unchanged = |now: &Extent| from.within(&(now.offset..now.end())) == Some(*now);
            for now in self.places(mapping).filter(is_unchanged) {
                if !self.is_shared(now.run()) {
                    let address = advanced(to, (now.offset - from.offset) as u32);
                    repointed.push(Mapping::new(Extent { address, ..now }, since));
                }
            }
        }
        for mapping in repointed {
            self.change(mapping.record(ino, None));
        }
        self.relocate(from.run(), to);
    }
}
