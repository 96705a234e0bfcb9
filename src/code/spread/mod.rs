//! Seating a code's slots on a pool that may have more drives than the code has slots.
//!
//! A *share* is one slot's part of one segment, and a segment's *seating* gives the drive of
//! each slot. A *zone* is a set of drives that fail together.
//!
//! Invariants:
//! - No drive has two slots of a segment.
//! - The zone rules come before every other preference. While a zone is offline, new segments
//!   keep their seats there if the rules need the zone, and repair fills those seats later.

mod room;
mod rules;
mod seater;
mod survival;
#[cfg(test)]
mod tests;

pub use room::room_on;
pub use rules::Rules;
pub use seater::Seater;
pub use survival::{journal_code, zones_survived};

/// What seating needs to know about a drive.
#[derive(Clone, Copy, Debug)]
pub struct Drive {
    /// Names the drive from one call to the next.
    pub key: u32,
    /// The bytes that the drive can still take.
    pub free: u64,
    /// Any number that the drives of one zone share. A drive in no zone has a number of its own.
    pub zone: usize,
    pub online: bool,
}
