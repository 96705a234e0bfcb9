//! Space: how much fits, and on which disks a new segment sits.
//!
//! Owns the figures of free space and the memory of past seatings. Reads `segments` and `members`.
//! It asks the disks for their free space, and writes only their reserve files.
//!
//! Invariants:
//! - The figures come from counters and from each disk's last answer, never from a pass over the
//!   segments.
//! - Every seating of a new segment keeps the zone rules.
//!
//! Sizes of *data* are before coding. Sizes of *shares* are what one disk stores.

mod figures;
mod seating;
mod stock;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

pub use stock::{Candidate, Room, Stock};

use super::context::Context;
use super::members::Members;
use super::segments::{Kind, Segments};
use crate::code::Seater;

/// A filesystem that discards what it frees holds up commits while it removes a journal's file.
const JOURNAL_SEGMENT_BYTES: u64 = 32 << 20;

/// Segments grow to this size with the pool.
const LARGE_SEGMENT_BYTES: u64 = 256 << 20;

/// The fewest rows that a segment is meant to have, unless the config asks for fewer.
const MIN_ROWS: u32 = 8;

pub struct Space {
    context: Arc<Context>,
    segments: Arc<Segments>,
    members: Arc<Members>,
    /// Held while the figures are worked out, so that older ones never replace newer.
    updating: Mutex<()>,
    /// The data that the disks had room for, when last asked.
    free_bytes: AtomicU64,
    /// The part of that which a reshape, a rebuild or `reserve_disks` needs.
    owed_bytes: AtomicU64,
    unit_bytes: AtomicU64,
    seater: Mutex<Seater>,
}

impl Space {
    pub fn new(context: Arc<Context>, (segments, members): (Arc<Segments>, Arc<Members>)) -> Space {
        Space {
            context,
            segments,
            members,
            updating: Mutex::default(),
            free_bytes: AtomicU64::new(0),
            owed_bytes: AtomicU64::new(0),
            unit_bytes: AtomicU64::new(LARGE_SEGMENT_BYTES),
            seater: Mutex::default(),
        }
    }

    pub fn free_bytes(&self) -> u64 {
        self.free_bytes.load(SeqCst)
    }

    pub fn owed_bytes(&self) -> u64 {
        self.owed_bytes.load(SeqCst)
    }

    /// The size of segment that suits the pool, or the config's if that is larger.
    pub fn unit_bytes(&self) -> u64 {
        self.unit_bytes.load(SeqCst)
    }

    /// The data at which a segment of this kind ends.
    pub fn segment_bytes(&self, kind: Kind) -> u64 {
        let data = self.unit_bytes();
        match kind {
            Kind::Data => (self.context.settings().segment_size).map_or(data, |size| {
                size.max(self.members.data_layout().row_bytes()).min(data)
            }),
            // Its room is set aside on its seats, so it must be small in a small pool.
            Kind::Journal if self.members.manifest().is_spread() => {
                data.clamp(1 << 20, JOURNAL_SEGMENT_BYTES)
            }
            Kind::Journal => JOURNAL_SEGMENT_BYTES,
        }
    }

    /// What a repair leaves free on each disk, so that commits and the cleaner can go on.
    pub fn floor_bytes(&self) -> u64 {
        let journal = self.members.layout(self.members.manifest().journal_layout);
        (self.members.data_layout()).share_of(self.segment_bytes(Kind::Data))
            + journal.share_of(self.segments.bytes(Kind::Journal))
    }
}
