//! Where a file's bytes are. What no extent covers is a hole.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::pool::Address;

/// Bytes that are consecutive both in a file and in a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub len: u32,
    pub address: Address,
}

impl Extent {
    pub fn end(self) -> u64 {
        self.offset + u64::from(self.len)
    }

    /// The part of it that lies in `range`, if any does.
    pub fn within(self, range: &Range<u64>) -> Option<Extent> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        (offset < end).then(|| Extent {
            offset,
            len: (end - offset) as u32,
            address: Address {
                offset: self.address.offset + (offset - self.offset) as u32,
                ..self.address
            },
        })
    }

    fn is_continued_by(self, next: Extent) -> bool {
        self.end() == next.offset
            && self.address.segment == next.address.segment
            && self.address.offset + self.len == next.address.offset
    }
}

/// Extents that do not overlap. Most files have one, which then costs no allocation.
#[derive(Default)]
pub struct Extents {
    first: Option<Extent>,
    rest: Option<Box<Rest>>,
}

#[derive(Default)]
struct Rest {
    extents: BTreeMap<u64, (u32, Address)>,
    bytes: u64,
}

fn extent((&offset, &(len, address)): (&u64, &(u32, Address))) -> Extent {
    Extent {
        offset,
        len,
        address,
    }
}

impl Extents {
    pub fn count(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.as_ref().map_or(0, |rest| rest.extents.len())
    }

    pub fn bytes(&self) -> u64 {
        self.first.map_or(0, |first| first.len.into())
            + self.rest.as_ref().map_or(0, |rest| rest.bytes)
    }

    /// The whole extents that end after `offset`, in order.
    fn after(&self, offset: u64) -> impl Iterator<Item = Extent> {
        let rest = self.rest.iter().flat_map(move |rest| {
            let before = rest.extents.range(..offset).next_back();
            before.into_iter().chain(rest.extents.range(offset..))
        });
        (self.first.into_iter().chain(rest.map(extent))).filter(move |e| e.end() > offset)
    }

    /// The parts of the extents that lie in `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        self.after(range.start).map_while(move |e| e.within(&range))
    }

    fn add(&mut self, new: Extent) {
        let later = match self.first {
            Some(first) if first.offset < new.offset => Some(new),
            _ => self.first.replace(new),
        };
        if let Some(later) = later {
            let rest = self.rest.get_or_insert_default();
            rest.extents
                .insert(later.offset, (later.len, later.address));
            rest.bytes += u64::from(later.len);
        }
    }

    fn take(&mut self, mut old: Extent) {
        if self.first == Some(old) {
            self.first = self
                .rest
                .as_ref()
                .and_then(|rest| rest.extents.first_key_value())
                .map(extent);
            // The new first is what leaves the rest.
            old = self.first.unwrap_or(old);
        }
        if let Some(rest) = &mut self.rest {
            rest.extents.remove(&old.offset);
            rest.bytes -= u64::from(old.len);
        }
        self.rest.take_if(|rest| rest.extents.is_empty());
    }

    /// Makes `range` a hole, and returns what was there.
    pub fn clear(&mut self, range: Range<u64>) -> Vec<Extent> {
        let overlapping = self.after(range.start).take_while(|e| e.offset < range.end);
        let overlapping: Vec<_> = overlapping.filter(|_| !range.is_empty()).collect();
        for &old in &overlapping {
            self.take(old);
            for kept in [0..range.start, range.end..u64::MAX] {
                old.within(&kept)
                    .into_iter()
                    .for_each(|part| self.add(part));
            }
        }
        overlapping
            .iter()
            .filter_map(|old| old.within(&range))
            .collect()
    }

    /// Maps a range, and returns what was there.
    pub fn insert(&mut self, mut new: Extent) -> Vec<Extent> {
        let replaced = self.clear(new.offset..new.end());
        let before = self.after(new.offset.saturating_sub(1)).next();
        if let Some(before) = before.filter(|before| before.is_continued_by(new)) {
            self.take(before);
            let len = before.len + new.len;
            new = Extent { len, ..before };
        }
        self.add(new);
        replaced
    }
}
