//! The holes for which `fallocate` has set space aside.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{ITEM_BYTES, Ino, Ranges};

#[derive(Default)]
pub struct Reservations {
    /// Only the files that have any.
    files: BTreeMap<Ino, Ranges>,
    /// Wide enough for any sum that records can state.
    bytes: u128,
    count: u64,
}

impl Reservations {
    pub fn of(&self, ino: Ino) -> Option<&Ranges> {
        self.files.get(&ino)
    }

    /// Capped, far above any pool's size, so that callers can add to it.
    pub fn bytes(&self) -> u64 {
        self.bytes.min(1 << 60) as u64
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.count * ITEM_BYTES
    }

    pub fn add(&mut self, ino: Ino, range: Range<u64>) {
        self.change(ino, |ranges| ranges.insert(range));
    }

    pub fn release(&mut self, ino: Ino, range: Range<u64>) {
        if self.files.contains_key(&ino) {
            self.change(ino, |ranges| ranges.remove(range));
        }
    }

    fn change(&mut self, ino: Ino, change: impl FnOnce(&mut Ranges)) {
        let ranges = self.files.entry(ino).or_default();
        self.bytes -= u128::from(ranges.bytes());
        self.count -= ranges.count() as u64;
        change(ranges);
        self.bytes += u128::from(ranges.bytes());
        self.count += ranges.count() as u64;
        if ranges.count() == 0 {
            self.files.remove(&ino);
        }
    }

    /// Recounts, and returns the reserved ranges.
    #[cfg(test)]
    pub fn check(&self) -> Vec<(Ino, Range<u64>)> {
        assert!(self.files.values().all(|ranges| ranges.count() > 0));
        let all: Vec<_> = (self.files.iter())
            .flat_map(|(&ino, ranges)| ranges.within(0..u64::MAX).map(move |range| (ino, range)))
            .collect();
        let bytes = all.iter().map(|(_, r)| u128::from(r.end - r.start)).sum();
        assert_eq!((self.bytes, self.count), (bytes, all.len() as u64));
        all
    }
}
