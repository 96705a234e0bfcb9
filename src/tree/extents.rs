//! Which bytes a file has. What no mapping covers is a hole.

use std::collections::BTreeMap;
use std::ops::Range;

use super::SnapshotId;
use crate::pool::Address;

/// Consecutive bytes of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub address: Address,
    pub len: u32,
}

/// The address `bytes` further on.
pub(super) fn advanced(address: Address, bytes: u32) -> Address {
    let offset = address.offset + bytes;
    Address { offset, ..address }
}

impl Run {
    /// The address after its last byte.
    pub fn end(self) -> Address {
        advanced(self.address, self.len)
    }

    /// The `len` bytes that follow its first `skip`.
    pub fn part(self, skip: u32, len: u32) -> Run {
        assert!(skip + len <= self.len, "a part lies within its run");
        let address = advanced(self.address, skip);
        Run { address, len }
    }

    /// The bytes that are in both runs, if any are.
    pub fn overlap(self, other: Run) -> Option<Run> {
        let (address, end) = (self.address.max(other.address), self.end().min(other.end()));
        (address < end).then(|| Run {
            address,
            len: end.offset - address.offset,
        })
    }
}

/// Bytes that are consecutive both in a file and in a segment, at the address where they are now.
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

    pub fn run(self) -> Run {
        let Extent { address, len, .. } = self;
        Run { address, len }
    }

    /// The part of the extent that lies in a range of the file, if any does.
    pub fn within(self, range: &Range<u64>) -> Option<Extent> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        (offset < end).then(|| Extent {
            offset,
            len: (end - offset) as u32,
            address: advanced(self.address, (offset - self.offset) as u32),
        })
    }

    pub(super) fn is_continued_by(self, next: Extent) -> bool {
        self.end() == next.offset && self.run().end() == next.address
    }
}

/// An extent as a file keeps it: by the address at which its bytes were first written. That
/// address stays the same when the bytes move, so a move changes no file and no snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Mapping {
    pub offset: u64,
    pub len: u32,
    pub origin: Address,
    /// The snapshots after this one have the mapping.
    pub since: SnapshotId,
}

impl Mapping {
    /// The mapping of bytes that have not moved.
    pub fn new(extent: Extent, since: SnapshotId) -> Mapping {
        Mapping {
            offset: extent.offset,
            len: extent.len,
            origin: extent.address,
            since,
        }
    }

    fn unmoved(self) -> Extent {
        Extent {
            offset: self.offset,
            len: self.len,
            address: self.origin,
        }
    }

    pub fn end(self) -> u64 {
        self.unmoved().end()
    }

    pub fn origins(self) -> Run {
        self.unmoved().run()
    }

    pub fn within(self, range: &Range<u64>) -> Option<Mapping> {
        Some(Mapping::new(self.unmoved().within(range)?, self.since))
    }

    fn is_continued_by(self, next: Mapping) -> bool {
        self.since == next.since && self.unmoved().is_continued_by(next.unmoved())
    }
}

/// Mappings that do not overlap. Most files have one, which then costs no allocation.
#[derive(Default)]
pub(super) struct Extents {
    first: Option<Mapping>,
    rest: Option<Box<Rest>>,
}

#[derive(Default)]
struct Rest {
    extents: BTreeMap<u64, (u32, Address, SnapshotId)>,
    bytes: u64,
}

fn mapping((&offset, &(len, origin, since)): (&u64, &(u32, Address, SnapshotId))) -> Mapping {
    Mapping {
        offset,
        len,
        origin,
        since,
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

    /// The whole mappings that end after `offset`, in order.
    fn after(&self, offset: u64) -> impl Iterator<Item = Mapping> {
        let rest = self.rest.iter().flat_map(move |rest| {
            let before = rest.extents.range(..offset).next_back();
            before.into_iter().chain(rest.extents.range(offset..))
        });
        (self.first.into_iter().chain(rest.map(mapping))).filter(move |e| e.end() > offset)
    }

    /// The parts of the mappings that lie in `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Mapping> {
        self.after(range.start).map_while(move |e| e.within(&range))
    }

    /// The offset of the mapping that has `later` more after it, unless that is the first.
    pub fn offset_from_end(&self, later: usize) -> Option<u64> {
        let rest = self
            .rest
            .as_ref()
            .filter(|rest| rest.extents.len() > later)?;
        rest.extents.keys().nth_back(later).copied()
    }

    fn add(&mut self, new: Mapping) {
        let later = match self.first {
            Some(first) if first.offset < new.offset => Some(new),
            _ => self.first.replace(new),
        };
        if let Some(later) = later {
            let rest = self.rest.get_or_insert_default();
            rest.extents
                .insert(later.offset, (later.len, later.origin, later.since));
            rest.bytes += u64::from(later.len);
        }
    }

    fn take(&mut self, mut old: Mapping) {
        if self.first == Some(old) {
            self.first = self
                .rest
                .as_ref()
                .and_then(|rest| rest.extents.first_key_value())
                .map(mapping);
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
    pub fn clear(&mut self, range: Range<u64>) -> Vec<Mapping> {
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
    pub fn insert(&mut self, mut new: Mapping) -> Vec<Mapping> {
        let replaced = self.clear(new.offset..new.end());
        let before = self.after(new.offset.saturating_sub(1)).next();
        if let Some(before) = before.filter(|before| before.is_continued_by(new)) {
            self.take(before);
            let len = before.len + new.len;
            new = Mapping { len, ..before };
        }
        self.add(new);
        replaced
    }
}
