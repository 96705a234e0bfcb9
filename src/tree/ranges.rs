//! Sets of byte ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// Ranges that neither overlap nor touch, and are not empty.
#[derive(Default)]
pub struct Ranges {
    ends: BTreeMap<u64, u64>,
    bytes: u64,
}

impl Ranges {
    pub fn count(&self) -> usize {
        self.ends.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The whole ranges that overlap `range`, in order.
    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before = self.ends.range(..range.start).next_back();
        (before.into_iter().chain(self.ends.range(range.start..)))
            .map(|(&start, &end)| start..end)
            .skip_while(move |found| found.end <= range.start)
            .take_while(move |found| found.start.max(range.start) < range.end)
    }

    /// The parts of the ranges that lie in `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let Range { start, end } = range;
        (self.overlapping(range)).map(move |found| found.start.max(start)..found.end.min(end))
    }

    pub fn bytes_within(&self, range: Range<u64>) -> u64 {
        self.within(range).map(|part| part.end - part.start).sum()
    }

    fn put(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.bytes += range.end - range.start;
            self.ends.insert(range.start, range.end);
        }
    }

    /// Takes out the whole ranges that overlap `range`, and returns what they spanned.
    fn take(&mut self, range: Range<u64>) -> Option<Range<u64>> {
        let taken: Vec<_> = self.overlapping(range).collect();
        for old in &taken {
            self.bytes -= old.end - old.start;
            self.ends.remove(&old.start);
        }
        Some(taken.first()?.start..taken.last()?.end)
    }

    pub fn insert(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            let touching = range.start.saturating_sub(1)..range.end.saturating_add(1);
            let old = self.take(touching).unwrap_or(range.clone());
            self.put(old.start.min(range.start)..old.end.max(range.end));
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if let Some(old) = self.take(range.clone()) {
            self.put(old.start..range.start);
            self.put(range.end..old.end);
        }
    }
}
