//! Finding the parts of files that are worth putting in order.
//!
//! A region of a file is judged a *window* at a time. A window is rewritten if reading it takes a
//! seek for each eighth of a window, and the region has the credit. A window that has been
//! rewritten has no seeks, so it is not rewritten again until programs scatter it again.

use super::mover::CHUNK_RUNS;
use super::policy::Activity;
use crate::fs::space::Budget;
use crate::fs::state::{CHUNK_BYTES, Evidence, Region, State, is_seek};
use crate::tree::{Extent, Ino};

/// The most windows and runs that one search looks at.
const SEARCH_ITEMS: usize = 4 * CHUNK_RUNS;

/// A file in fewer pieces than this is left alone, however small it is.
const LEAST_PIECES: usize = 4;

pub enum Found {
    /// Extents of a file to rewrite, in this order.
    Scattered(Ino, Vec<Extent>),
    /// Nothing so far, but more regions wait.
    NotYet,
    /// No region waits, or there is no room to rewrite any.
    Nothing,
}

#[derive(Default)]
pub struct Search {
    /// What is left of the region in hand.
    region: Option<Region>,
}

impl Search {
    /// Looks for the next window to rewrite, and spends its credit. In a busy pool, only the
    /// regions that programs have read are taken up.
    pub fn next(&mut self, state: &State, budget: &Budget, activity: Activity) -> Found {
        // In a small pool, even a fresh file is in pieces of a segment's size.
        let window_bytes = 1 << CHUNK_BYTES.min(budget.segment_bytes()).ilog2();
        // The old copies must not make space short, where cleaning is dear.
        if budget.room_bytes() < 3 * budget.segment_bytes() {
            return Found::Nothing;
        }
        let mut items = 0;
        while items < SEARCH_ITEMS {
            let Some(region) = self.region(state, activity) else {
                return Found::Nothing;
            };
            let start = region.range.start;
            let mut end = region.range.end.min(start + window_bytes);
            let runs = state.tree.runs_of(region.ino, start..end);
            let mut runs: Vec<_> = runs.take(CHUNK_RUNS + 1).collect();
            if runs.len() > CHUNK_RUNS {
                end = runs.pop().map_or(end, |run| run.offset);
            }
            (region.range.start, items) = (end, items + 1 + runs.len());
            // Two clones that differ could otherwise take turns for ever.
            runs.retain(|run| !state.tree.is_shared(run.run()));
            let scattered = scattered(&runs, window_bytes / 8);
            if let Some(left) = region.credit_bytes.checked_sub(bytes_of(&scattered))
                && !scattered.is_empty()
            {
                region.credit_bytes = left;
                return Found::Scattered(region.ino, scattered);
            }
        }
        Found::NotYet
    }

    fn region(&mut self, state: &State, activity: Activity) -> Option<&mut Region> {
        self.region.take_if(|region| region.range.is_empty());
        if self.region.is_none() {
            let mut fragments = state.fragments();
            self.region = fragments.take(Evidence::Read);
            if self.region.is_none() && activity == Activity::Idle {
                self.region = fragments.take(Evidence::Written);
            }
        }
        self.region.as_mut()
    }
}

fn bytes_of(runs: &[Extent]) -> u64 {
    runs.iter().map(|run| u64::from(run.len)).sum()
}

/// The runs of a window that are worth rewriting. A *piece* is runs that are read without a seek.
fn scattered(runs: &[Extent], short_bytes: u64) -> Vec<Extent> {
    let pieces: Vec<_> = runs.chunk_by(|&a, &b| !is_seek(a, b)).collect();
    // Long pieces at the ends stay, so the ordered start of a growing log is not copied again.
    let is_short = |piece: &&[Extent]| bytes_of(piece) <= 2 * short_bytes;
    let (Some(first), Some(last)) = (
        pieces.iter().position(is_short),
        pieces.iter().rposition(is_short),
    ) else {
        return Vec::new();
    };
    let (count, runs) = (last + 1 - first, pieces[first..=last].concat());
    match count >= LEAST_PIECES && bytes_of(&runs) <= count as u64 * short_bytes {
        true => runs,
        false => Vec::new(),
    }
}
