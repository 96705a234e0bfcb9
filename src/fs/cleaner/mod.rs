//! The cleaner: moving live bytes, to win the space of dead bytes, to merge small segments, to put
//! files in order, and to reshape.
//!
//! `policy` chooses segments and `order` chooses parts of files. `mover` moves what they chose.
//!
//! Invariants:
//! - The cleaner deletes nothing itself. An emptied segment is freed by a commit, like any other.
//! - One pass runs at a time, so two never count on the same free space.
//! - The work of a pass does not grow with the pool. All segments are listed only when the pool
//!   is opened, and when a reshape begins and ends.

mod mover;
mod order;
mod policy;
mod reading;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rustix::io::Errno;

pub use policy::{Activity, Need};

use super::committer::Committer;
use super::ensure;
use super::space::Budget;
use super::state::{Fill, State};
use crate::pool::{LayoutId, Pool, SegmentId, SegmentUse};
use mover::Mover;
use order::{Found, Search};
use policy::MAX_CANDIDATES;

/// What an idle pool with room may copy for each byte that was overwritten. Deleting earns
/// nothing, so it never sets off much copying.
const ALLOWANCE_PER_BYTE: u64 = 4;
const MAX_ALLOWANCE_SEGMENTS: u64 = 16;

pub struct Cleaner {
    pool: Arc<Pool>,
    state: Arc<RwLock<State>>,
    mover: Mover,
    /// Held for the whole of a pass.
    passes: Mutex<Passes>,
}

/// What one pass leaves to the next.
#[derive(Default)]
struct Passes {
    /// Segments that a crash left with a tail, which only the journal holds.
    stranded: BTreeSet<SegmentId>,
    /// The layout of a reshape, and the other layouts' segments, by [`Fill::rank`].
    outdated: Option<(LayoutId, BTreeSet<(u16, SegmentId)>)>,
    search: Search,
    /// What may be copied beyond the need, and the overwritten bytes that have gone into that.
    allowance_bytes: u64,
    credited_bytes: u64,
}

impl Cleaner {
    /// Enters the segments of a pool that has just been opened in the ledger.
    pub(super) fn new(
        pool: Arc<Pool>,
        state: Arc<RwLock<State>>,
        committer: Arc<Committer>,
    ) -> Cleaner {
        let (mut passes, row_bytes) = (Passes::default(), pool.row_bytes());
        let mut locked = state.write();
        for SegmentUse {
            id, bytes, ailing, ..
        } in pool.data_segments()
        {
            let live_bytes = locked.tree.live_in(id);
            let fill = Fill {
                id,
                bytes,
                live_bytes,
            };
            locked.update_ledger(&pool).note(fill, row_bytes);
            if fill.live_bytes == 0 {
                locked.tree.review(fill.id);
            } else if ailing {
                passes.stranded.insert(fill.id);
            }
        }
        drop(locked);
        Cleaner {
            mover: Mover::new(pool.clone(), state.clone(), committer),
            pool,
            state,
            passes: Mutex::new(passes),
        }
    }

    /// Moves one batch of segments, if any is worth its cost. Returns whether one was.
    pub fn clean(&self, need: Need) -> io::Result<bool> {
        let passes = &mut *self.passes.lock();
        let victims = self.choose(passes, need);
        self.empty(&victims, || self.ensure_running())
    }

    /// Cleans a batch for an operation that waits, unless a pass before has made it fit. Returns
    /// whether the operation should look again, and not fail.
    pub(super) fn make_room(&self, fits: impl Fn(&Budget) -> bool) -> io::Result<bool> {
        let passes = &mut *self.passes.lock();
        if fits(&self.assess().1) {
            return Ok(true);
        }
        let victims = self.choose(passes, Need::Full);
        self.empty(&victims, || self.ensure_running())
    }

    /// Merges a batch of small segments, if there are many. Returns whether it did. A busy pool's
    /// batch is short, and is finished even while the pool closes.
    pub fn merge(&self, activity: Activity) -> io::Result<bool> {
        let _passes = self.passes.lock();
        if self.pool.is_reshaping() {
            return Ok(false);
        }
        let (state, budget) = self.assess();
        let ended = state.ledger().smallest().filter(|f| !state.is_open(f.id));
        let victims = policy::for_merging(ended, activity, &budget);
        drop(state);
        self.empty(&victims, || match activity {
            Activity::Busy => Ok(()),
            Activity::Idle => self.ensure_running(),
        })
    }

    /// Rewrites one window of a fragmented file. Returns whether there may be more to do.
    pub fn put_in_order(&self, activity: Activity) -> io::Result<bool> {
        let passes = &mut *self.passes.lock();
        let (state, budget) = self.assess();
        let found = passes.search.next(&state, &budget, activity);
        drop(state);
        let Found::Scattered(ino, extents) = found else {
            return Ok(matches!(found, Found::NotYet));
        };
        self.mover.move_extents(ino, &extents)?;
        passes.allowance_bytes += extents.iter().map(|e| u64::from(e.len)).sum::<u64>();
        Ok(true)
    }

    /// Lets the next passes try again the segments that could not be read.
    pub fn retry_unreadable(&self) {
        let mut state = self.state.write();
        (state.update_ledger(&self.pool)).retry_unreadable(self.pool.row_bytes());
    }

    /// Moves a batch of segments that are not in the newest layout, and returns whether there
    /// were any. `before_chunk` gets the size of each chunk, and may wait or call the batch off.
    pub fn move_outdated(
        &self,
        mut before_chunk: impl FnMut(u64) -> io::Result<()>,
    ) -> io::Result<bool> {
        let outdated = self.outdated(&mut self.passes.lock());
        if outdated.is_empty() {
            return Ok(false);
        }
        let (state, budget) = self.assess();
        let is_readable = |fill: &Fill| !state.ledger().is_unreadable(fill.id);
        let victims = policy::batch(outdated.iter().copied().filter(is_readable), &budget);
        let unreadable = outdated.iter().find(|fill| !is_readable(fill));
        drop(state);
        if victims.is_empty() {
            self.retry_unreadable();
            return Err(unreadable.map_or(Errno::NOSPC.into(), |fill| {
                let text = format!("segment {} has bytes that cannot be read", fill.id);
                io::Error::new(io::ErrorKind::InvalidData, text)
            }));
        }
        self.mover.visit_live(&victims, |chunk, bytes| {
            before_chunk(bytes)?;
            // Taken for each chunk, so that a writer who needs space need not wait for the pace.
            let _passes = self.passes.lock();
            let room = Budget::of(&self.state.read(), &self.pool).cleaner_room_bytes();
            ensure(bytes <= room, Errno::NOSPC)?;
            self.mover.move_runs(chunk)
        })?;
        self.mover.free(&victims)?;
        Ok(true)
    }

    /// The next segments that a reshape must move. There are none only if a fresh list has none.
    fn outdated(&self, passes: &mut Passes) -> Vec<Fill> {
        let target = self.pool.target();
        passes.outdated.take_if(|outdated| outdated.0 != target);
        let fill_of = |id| self.state.read().fill_of(&self.pool, id);
        loop {
            let is_fresh = passes.outdated.is_none();
            let (_, listed) = passes.outdated.get_or_insert_with(|| {
                let segments = self.pool.data_segments().into_iter();
                let others = segments.filter(|segment| segment.layout != target);
                (target, others.map(|s| fill_of(s.id).rank()).collect())
            });
            let first: Vec<_> = listed.iter().take(MAX_CANDIDATES).copied().collect();
            let mut fills = Vec::new();
            for rank in &first {
                match fill_of(rank.1) {
                    Fill { bytes: 0, .. } if !is_fresh => drop(listed.remove(rank)),
                    fill => fills.push(fill),
                }
            }
            if is_fresh || !fills.is_empty() {
                return fills;
            }
            passes.outdated.take_if(|outdated| outdated.1.is_empty());
        }
    }

    /// The state with its ledger up to date, and the budget.
    fn assess(&self) -> (RwLockReadGuard<'_, State>, Budget) {
        let mut state = self.state.write();
        state.update_ledger(&self.pool);
        let budget = Budget::of(&state, &self.pool);
        (RwLockWriteGuard::downgrade(state), budget)
    }

    fn choose(&self, passes: &mut Passes, need: Need) -> Vec<Fill> {
        // A reshape moves segments at its own pace, unless their space is needed.
        if need < Need::Short && self.pool.is_reshaping() {
            return Vec::new();
        }
        let damaged = self.pool.losses().into_keys();
        let (state, budget) = self.assess();
        let ledger = state.ledger();

        passes.stranded.retain(|&id| state.tree.live_in(id) > 0);
        let ailing = damaged.filter(|id| !passes.stranded.contains(id));
        let ailing = (ailing.chain(passes.stranded.iter().copied()))
            .filter(|&id| state.tree.live_in(id) > 0 && !ledger.is_unreadable(id))
            .map(|id| state.fill_of(&self.pool, id));
        let mut victims = policy::batch(ailing, &budget);
        if victims.is_empty() {
            victims = policy::for_space(ledger.deadest(), need, &budget);
        }
        if victims.is_empty() && matches!(need, Need::Idle | Need::Low) {
            victims = passes.spend_allowance(&state, &budget);
        }
        victims
    }

    /// Moves what is live in the victims, and frees them. Returns whether there were any.
    fn empty(&self, victims: &[Fill], may_go_on: impl Fn() -> io::Result<()>) -> io::Result<bool> {
        if victims.is_empty() {
            return Ok(false);
        }
        self.mover.visit_live(victims, |chunk, _| {
            may_go_on()?;
            self.mover.move_runs(chunk)
        })?;
        self.mover.free(victims)?;
        Ok(true)
    }

    fn ensure_running(&self) -> io::Result<()> {
        match self.pool.is_stopping() {
            true => Err(io::Error::new(
                io::ErrorKind::Interrupted,
                "the pool is closing",
            )),
            false => Ok(()),
        }
    }
}

impl Passes {
    /// The segments that would be cleaned if space were short, as far as the allowance goes.
    fn spend_allowance(&mut self, state: &State, budget: &Budget) -> Vec<Fill> {
        let overwritten = state.overwritten_bytes() - self.credited_bytes;
        self.credited_bytes += overwritten;
        self.allowance_bytes = (self.allowance_bytes + ALLOWANCE_PER_BYTE * overwritten)
            .min(MAX_ALLOWANCE_SEGMENTS * budget.segment_bytes());
        let mut victims = policy::for_space(state.ledger().deadest(), Need::Short, budget);
        victims.retain(|fill| {
            let left = self.allowance_bytes.checked_sub(fill.live_bytes);
            self.allowance_bytes = left.unwrap_or(self.allowance_bytes);
            left.is_some()
        });
        victims
    }
}
