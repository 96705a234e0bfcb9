//! The data segments, indexed by what cleaning or merging them would win.
//!
//! Invariants:
//! - The ledger has an entry for each segment with live bytes. No call walks over all entries.
//! - A dead byte is either in a segment that `deadest` lists, and the cleaner wins it before a
//!   write fails, or is counted in `unwinnable_bytes`. So `df` promises only what can be had.

use std::collections::{BTreeMap, BTreeSet};

use crate::pool::SegmentId;

/// The most that is moved under one hold of the state's lock.
pub const CHUNK_BYTES: u64 = 8 << 20;

/// No segment is cleaned, even in a full pool, for less than one part in this many.
pub const LEAST_DEAD_PART: u64 = 128;

/// No segment of this size is merged with others, however large segments may be.
const SMALL_BYTES: u64 = 64 << 20;

/// How much of a segment is live.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fill {
    pub id: SegmentId,
    pub bytes: u64,
    pub live_bytes: u64,
}

impl Fill {
    pub fn dead_bytes(self) -> u64 {
        self.bytes.saturating_sub(self.live_bytes)
    }

    /// Sorts the segments that are cheapest to clean first.
    pub fn rank(self) -> (u16, SegmentId) {
        let live = self.live_bytes.min(self.bytes);
        ((live * 4096 / self.bytes.max(1)) as u16, self.id)
    }

    /// What cleaning is sure to win. A commit may pad each chunk that is moved to whole rows. A
    /// pass must also win more than its own commit takes, or cleaning would never end.
    fn winnable_bytes(self, row_bytes: u64) -> u64 {
        let padding = row_bytes * (1 + self.live_bytes / CHUNK_BYTES);
        let gain = self.dead_bytes().saturating_sub(padding);
        match gain >= 2 * row_bytes && self.dead_bytes() * LEAST_DEAD_PART >= self.bytes {
            true => gain,
            false => 0,
        }
    }
}

#[derive(Default)]
pub struct Ledger {
    entries: BTreeMap<SegmentId, Entry>,
    by_rank: BTreeSet<(u16, SegmentId)>,
    small: BTreeSet<(u64, SegmentId)>,
    /// Segments with bytes that could not be read, and what was live in each at that time.
    /// The indexes leave them out until that changes.
    unreadable: BTreeMap<SegmentId, u64>,
    unwinnable_bytes: u64,
}

#[derive(Clone, Copy)]
struct Entry {
    fill: Fill,
    unwinnable_bytes: u64,
}

impl Ledger {
    /// The dead bytes that are not worth their cost, or cannot be won at all.
    pub fn unwinnable_bytes(&self) -> u64 {
        self.unwinnable_bytes
    }

    /// Records a segment's present fill.
    pub fn note(&mut self, fill: Fill, row_bytes: u64) {
        let id = fill.id;
        if let Some(old) = self.entries.remove(&id) {
            self.by_rank.remove(&old.fill.rank());
            self.small.remove(&(old.fill.bytes, id));
            self.unwinnable_bytes -= old.unwinnable_bytes;
        }
        if self.unreadable.get(&id) != Some(&fill.live_bytes) {
            self.unreadable.remove(&id);
        }
        if fill.live_bytes == 0 {
            return;
        }
        let mut unwinnable_bytes = fill.dead_bytes();
        if !self.is_unreadable(id) {
            let winnable = fill.winnable_bytes(row_bytes);
            unwinnable_bytes -= winnable;
            self.by_rank.extend((winnable > 0).then_some(fill.rank()));
            (self.small).extend((fill.bytes < SMALL_BYTES).then_some((fill.bytes, id)));
        }
        self.unwinnable_bytes += unwinnable_bytes;
        self.entries.insert(
            id,
            Entry {
                fill,
                unwinnable_bytes,
            },
        );
    }

    /// Records a segment that could not be emptied.
    pub fn note_unreadable(&mut self, fill: Fill, row_bytes: u64) {
        self.unreadable.insert(fill.id, fill.live_bytes);
        self.note(fill, row_bytes);
    }

    pub fn is_unreadable(&self, id: SegmentId) -> bool {
        self.unreadable.contains_key(&id)
    }

    /// Lets the cleaner try the unreadable segments again, since disks may have returned.
    pub fn retry_unreadable(&mut self, row_bytes: u64) {
        for id in std::mem::take(&mut self.unreadable).into_keys() {
            self.note(self.entries[&id].fill, row_bytes);
        }
    }

    /// The segments that cleaning would win space from, the cheapest first.
    pub fn deadest(&self) -> impl Iterator<Item = Fill> {
        self.by_rank.iter().map(|(_, id)| self.entries[id].fill)
    }

    /// The small segments, the smallest first.
    pub fn smallest(&self) -> impl Iterator<Item = Fill> {
        self.small.iter().map(|(_, id)| self.entries[id].fill)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_indexes_and_the_counter_agree_with_the_entries() {
        let (mut ledger, mut rng, row) = (Ledger::default(), fastrand::Rng::with_seed(1), 40_000);
        for _ in 0..20_000 {
            let bytes = rng.u64(1..1 << 30) >> rng.u8(..16);
            let live_bytes = bytes - (rng.u64(..=bytes) >> rng.u8(..10));
            let live_bytes = if rng.u8(..8) == 0 { 0 } else { live_bytes };
            let id = SegmentId::new(1, rng.u32(..500));
            let fill = Fill {
                id,
                bytes,
                live_bytes,
            };
            match rng.u16(..1000) {
                0 => ledger.retry_unreadable(row),
                1..50 if live_bytes > 0 => ledger.note_unreadable(fill, row),
                _ => ledger.note(fill, row),
            }
        }
        let fills = || ledger.entries.values().map(|entry| entry.fill);
        let dead: u64 = fills().map(Fill::dead_bytes).sum();
        let winnable: u64 = ledger.deadest().map(|fill| fill.winnable_bytes(row)).sum();
        assert!(winnable > 0 && !ledger.unreadable.is_empty());
        assert_eq!(winnable + ledger.unwinnable_bytes(), dead);
        assert!(ledger.deadest().is_sorted_by_key(Fill::rank));
        let small = fills().filter(|f| f.bytes < SMALL_BYTES && !ledger.is_unreadable(f.id));
        assert_eq!(ledger.smallest().count(), small.count());
    }
}
