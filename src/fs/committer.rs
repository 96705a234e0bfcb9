//! The committer: group commit, and the checkpoints that ride in the commits.
//!
//! Invariants:
//! - Only the committer stages, commits and checkpoints the pool, one call at a time.
//! - A commit is cut under the state's lock, so it is a tree that existed.
//! - The count of durable changes never falls, and never passes the count of changes.

use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::space::Budget;
use super::state::State;
use crate::pool::Pool;
use crate::tree::Cursor;

/// The least of a checkpoint that a commit carries. It carries more when more has changed, so a
/// checkpoint always keeps ahead of the journal's growth.
const SLICE_BYTES: u64 = 1 << 20;

/// A commit takes a whole row of the journal, however little it has to say. A pool at rest drops
/// such rows once they are this part of the journal, unless the checkpoint would hold up an unmount.
const PADDED_PART: u64 = 16;
const LEAST_PADDED_BYTES: u64 = 1 << 20;
const QUICK_CHECKPOINT_BYTES: u64 = 512 << 20;

/// When a call makes a commit.
#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// Only if an operation from before the call is not yet durable.
    IfChanged,
    /// Also for what is no operation: moved bytes, freed segments, a slice of a checkpoint.
    Always,
}

pub struct Committer {
    pool: Arc<Pool>,
    state: Arc<RwLock<State>>,
    /// Held for the whole of a commit.
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    /// The count of changes that are durable.
    durable: u64,
    checkpoint: Option<Checkpoint>,
    /// The commits of a single row, since the mount or the start of the last checkpoint.
    padded_rows: u64,
}

enum Checkpoint {
    At(Cursor),
    /// Its last slice has been staged.
    Ending,
}

impl Committer {
    pub fn new(pool: Arc<Pool>, state: Arc<RwLock<State>>) -> Committer {
        Committer {
            pool,
            state,
            progress: Mutex::default(),
        }
    }

    /// Whether all changes and moves are durable, and no checkpoint is under way.
    pub fn is_done(&self) -> bool {
        let progress = self.progress.lock();
        let state = self.state.read();
        progress.durable == state.changes
            && state.tree.pending_bytes() == 0
            && !state.tree.has_emptied()
            && progress.checkpoint.is_none()
    }

    /// Makes everything durable that was done before the call. Concurrent callers share a commit.
    pub fn commit(&self, occasion: Occasion) -> io::Result<()> {
        let wanted = self.state.read().changes;
        let progress = &mut *self.progress.lock();
        if progress.durable >= wanted && occasion == Occasion::IfChanged {
            return Ok(());
        }
        self.commit_once(progress)?;
        let budget = self.budget();
        let bytes = self.pool.journal_bytes();
        // With room to spare, a checkpoint need not restate what is about to be pruned.
        let can_wait = self.state.read().tree.has_unpruned() && budget.room_bytes() > bytes;
        let is_long = bytes > budget.journal_limit_bytes() && !can_wait;
        if is_long || self.pool.journal_is_ragged() {
            // The caller's changes are durable, and the next commit will try again.
            let _ = self.begin_checkpoint(progress);
        }
        Ok(())
    }

    /// Replaces the journal by a checkpoint.
    pub fn checkpoint(&self) -> io::Result<()> {
        let mut progress = self.progress.lock();
        self.commit_once(&mut progress)?;
        self.begin_checkpoint(&mut progress)?;
        while progress.checkpoint.is_some() {
            self.commit_once(&mut progress)?;
            MutexGuard::bump(&mut progress);
        }
        Ok(())
    }

    /// Makes a checkpoint if that would at least halve the journal, or drop much padding.
    pub fn compact_journal(&self) -> io::Result<()> {
        let (needed, bytes) = (self.budget().checkpoint_bytes(), self.pool.journal_bytes());
        let slack = (256 << 10).max(6 * self.pool.row_bytes());
        let padded_bytes = self.progress.lock().padded_rows * self.pool.row_bytes();
        let is_padded = padded_bytes > LEAST_PADDED_BYTES.max(bytes / PADDED_PART)
            && needed <= QUICK_CHECKPOINT_BYTES;
        if bytes > 2 * needed + slack || is_padded || self.pool.journal_is_ragged() {
            self.checkpoint()?;
        }
        Ok(())
    }

    fn budget(&self) -> Budget {
        Budget::of(&self.state.read(), &self.pool)
    }

    fn commit_once(&self, progress: &mut Progress) -> io::Result<()> {
        // What failed last time is not staged on top of, while it still cannot be written.
        if !self.pool.is_writable() {
            return Err(io::Error::new(
                io::ErrorKind::ReadOnlyFilesystem,
                "nothing can be committed: the pool is read-only, or too few of its disks are online",
            ));
        }
        // A file at a time, so that little is left to place under the lock that cuts the commit.
        let files = self.state.read().gathered_files();
        (0..files).for_each(|_| self.state.write().place_some_gathered(&self.pool));
        let mut state = self.state.write();
        state.place_all_gathered(&self.pool);
        if let Some(Checkpoint::At(cursor)) = progress.checkpoint {
            let slice = SLICE_BYTES.min(self.pool.usage().unit_bytes / 4);
            let budget = slice.max(state.tree.pending_bytes());
            let next = state.tree.restate(cursor, budget as usize);
            progress.checkpoint = Some(next.map_or(Checkpoint::Ending, Checkpoint::At));
        }
        self.pool.stage(state.tree.take_changes());
        state.note_commit(&self.pool);
        let changes = state.changes;
        drop(state);
        let before = self.pool.journal_bytes();
        self.pool.commit()?;
        let grown = self.pool.journal_bytes().saturating_sub(before);
        progress.padded_rows += u64::from((1..=self.pool.row_bytes()).contains(&grown));
        assert!(progress.durable <= changes, "the count of changes fell");
        progress.durable = changes;
        if let Some(Checkpoint::Ending) = progress.checkpoint {
            // The pool may have segments left to restate, which the next commits carry.
            let ended = self.pool.end_checkpoint();
            if !matches!(ended, Ok(false)) {
                progress.checkpoint = None;
            }
            ended?;
        }
        Ok(())
    }

    /// Must follow a commit directly, so that the checkpoint opens its journal segment.
    fn begin_checkpoint(&self, progress: &mut Progress) -> io::Result<()> {
        if progress.checkpoint.is_none() {
            self.pool.begin_checkpoint()?;
            progress.checkpoint = Some(Checkpoint::At(Cursor::default()));
            progress.padded_rows = 0;
        }
        Ok(())
    }
}
