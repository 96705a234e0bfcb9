//! Which segments are worth moving: the cost of copying their live bytes, against the need.
//!
//! Each choice looks at a bounded number of the best candidates, whatever the size of the pool.

use crate::fs::space::Budget;
use crate::fs::state::{Fill, LEAST_DEAD_PART};

/// The most segments that one choice looks at.
pub const MAX_CANDIDATES: usize = 1024;

/// Whether programs are changing the pool.
#[derive(Clone, Copy, PartialEq)]
pub enum Activity {
    Busy,
    Idle,
}

/// How much the pool needs the space of dead bytes.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Need {
    /// There is room, and the writes that are coming in will kill more bytes for free.
    Busy,
    /// There is room, and the disks have nothing else to do.
    Idle,
    /// The pool is idle, and most of what `df` shows as free is still to be won.
    Low,
    /// Writes are about to wait for the cleaner.
    Short,
    /// A write would fail.
    Full,
}

impl Need {
    pub(in crate::fs) fn of(budget: &Budget, activity: Activity) -> Need {
        match activity {
            _ if budget.room_bytes() < 2 * budget.segment_bytes() => Need::Short,
            Activity::Busy => Need::Busy,
            Activity::Idle if budget.room_bytes() < budget.winnable_bytes() / 2 => Need::Low,
            Activity::Idle => Need::Idle,
        }
    }

    /// Whether enough of a segment is dead.
    fn is_met_by(self, fill: Fill) -> bool {
        let (dead, of) = match self {
            Need::Busy => (3, 4),
            Need::Idle => (1, 3),
            Need::Low => (1, 8),
            Need::Short => (1, 16),
            Need::Full => (1, LEAST_DEAD_PART),
        };
        fill.dead_bytes() * of >= fill.bytes * dead
    }
}

/// The first candidates whose live bytes fit in two segments and in the cleaner's room.
pub fn batch(candidates: impl Iterator<Item = Fill>, budget: &Budget) -> Vec<Fill> {
    let room = budget.cleaner_room_bytes();
    let (mut victims, mut left) = (Vec::new(), room.min(2 * budget.segment_bytes()));
    for fill in candidates.take(MAX_CANDIDATES) {
        if fill.live_bytes <= left || (victims.is_empty() && fill.live_bytes <= room) {
            left = left.saturating_sub(fill.live_bytes);
            victims.push(fill);
        }
    }
    victims
}

/// The segments to clean for their dead bytes. `deadest` has the cheapest first.
pub fn for_space(deadest: impl Iterator<Item = Fill>, need: Need, budget: &Budget) -> Vec<Fill> {
    let mut victims = batch(deadest.take_while(|&fill| need.is_met_by(fill)), budget);
    // A pass costs a commit, which a busy pool with room should not pay for little.
    let gain: u64 = victims.iter().map(|fill| fill.dead_bytes()).sum();
    if need == Need::Busy && gain < budget.segment_bytes() / 4 {
        victims.clear();
    }
    victims
}

/// The segments to merge, if there are many small ones. `smallest` has the smallest first.
///
/// A segment is merged only with others that add half its size, so a byte is moved a number of
/// times that grows with the logarithm of a segment's size.
pub fn for_merging(
    smallest: impl Iterator<Item = Fill>,
    activity: Activity,
    budget: &Budget,
) -> Vec<Fill> {
    let (many, most_bytes) = match activity {
        Activity::Busy => (16, 64 << 20),
        Activity::Idle => (4, u64::MAX),
    };
    let small = smallest.take_while(|fill| fill.bytes < budget.full_segment_bytes() / 4);
    let small: Vec<_> = small.take(MAX_CANDIDATES).collect();
    if small.len() < many {
        return Vec::new();
    }
    let mut victims = batch(small.into_iter(), budget);
    let mut bytes: u64 = victims.iter().map(|fill| fill.bytes).sum();
    while let Some(largest) =
        victims.pop_if(|fill| bytes > most_bytes || fill.bytes > 2 * (bytes - fill.bytes))
    {
        bytes -= largest.bytes;
    }
    victims
}
