//! The numbers that name things, each with a type of its own.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A pool, drawn at random by `init`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolId(pub u64);

/// A disk's part in a pool. A directory that is rebuilt in the place of a lost one keeps the id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskId(pub u32);

/// A layout of a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutId(pub u32);

/// A segment: the term that made it, then a count. Terms never repeat, so neither do these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SegmentId(pub u64);

/// One of the n places of a code. A segment has one share for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot(pub usize);

/// A packet of a stripe, as the code's placement numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet(pub usize);

impl SegmentId {
    /// Lower than the id of any segment.
    pub const FIRST: SegmentId = SegmentId(0);

    pub fn new(term: u32, count: u32) -> SegmentId {
        SegmentId(u64::from(term) << 32 | u64::from(count))
    }

    pub fn term(self) -> u32 {
        (self.0 >> 32) as u32
    }

    /// The lowest id above this one.
    pub fn next(self) -> SegmentId {
        SegmentId(self.0.saturating_add(1))
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}
