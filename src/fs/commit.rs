//! Group commit, and the checkpoints that ride in the commits.

use std::io;

use super::Fs;
use crate::tree::{Cursor, Tree};

/// The least of a checkpoint that a commit carries. It carries more when more has changed, so a
/// checkpoint always keeps ahead of the journal's growth.
const SLICE_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub struct Committing {
    /// The count of changes that are durable.
    durable: u64,
    checkpoint: Checkpoint,
}

#[derive(Default)]
enum Checkpoint {
    #[default]
    None,
    At(Cursor),
    /// Its last slice has been staged.
    Ending,
}

impl Fs {
    /// Makes everything durable that was done before the call. Concurrent callers share a commit.
    pub fn sync(&self) -> io::Result<()> {
        self.commit(false)?;
        self.pool.restore_margin()
    }

    pub(super) fn is_committed(&self) -> bool {
        let committing = self.committing.lock();
        committing.durable == self.state.read().changes
            && matches!(committing.checkpoint, Checkpoint::None)
    }

    /// With `housekeeping`, commits even if no operation is waiting for it.
    pub(super) fn commit(&self, housekeeping: bool) -> io::Result<()> {
        let wanted = self.state.read().changes;
        let committing = &mut *self.committing.lock();
        if committing.durable >= wanted && !housekeeping {
            return Ok(());
        }
        self.commit_once(committing)?;
        let limit = self.journal_limit_bytes(&self.state.read().tree, &self.pool.usage());
        if self.pool.journal_bytes() > limit || self.pool.journal_is_ragged() {
            // The caller's changes are durable, and the next commit will try again.
            let _ = self.begin_checkpoint(committing);
        }
        Ok(())
    }

    fn commit_once(&self, committing: &mut Committing) -> io::Result<()> {
        // What failed last time is not staged on top of, while it still cannot be written.
        super::ensure(self.pool.is_writable(), rustix::io::Errno::IO)?;
        let mut state = self.state.write();
        if let Checkpoint::At(cursor) = committing.checkpoint {
            let slice = SLICE_BYTES.min(self.pool.usage().segment_limit_bytes / 4);
            let budget = slice.max(state.tree.pending_bytes());
            let next = state.tree.restate(cursor, budget as usize);
            committing.checkpoint = next.map_or(Checkpoint::Ending, Checkpoint::At);
        }
        self.pool.stage(state.tree.take_changes());
        let changes = state.changes;
        drop(state);
        self.pool.commit()?;
        committing.durable = changes;
        if matches!(committing.checkpoint, Checkpoint::Ending) {
            committing.checkpoint = Checkpoint::None;
            self.pool.end_checkpoint()?;
        }
        Ok(())
    }

    /// Must follow a commit directly, so that the checkpoint opens its journal segment.
    fn begin_checkpoint(&self, committing: &mut Committing) -> io::Result<()> {
        if matches!(committing.checkpoint, Checkpoint::None) {
            self.pool.begin_checkpoint()?;
            committing.checkpoint = Checkpoint::At(Cursor::default());
        }
        Ok(())
    }

    /// Replaces the journal by a checkpoint.
    pub(crate) fn checkpoint(&self) -> io::Result<()> {
        let mut committing = self.committing.lock();
        self.commit_once(&mut committing)?;
        self.begin_checkpoint(&mut committing)?;
        while !matches!(committing.checkpoint, Checkpoint::None) {
            self.commit_once(&mut committing)?;
            parking_lot::MutexGuard::bump(&mut committing);
        }
        Ok(())
    }

    /// Makes a checkpoint if that would at least halve the journal.
    pub(super) fn compact_journal(&self) -> io::Result<()> {
        let needed = self.checkpoint_bytes(&self.state.read().tree, &self.pool.usage());
        let slack = (256 << 10).max(6 * self.pool.row_bytes());
        if self.pool.journal_bytes() > 2 * needed + slack || self.pool.journal_is_ragged() {
            self.checkpoint()?;
        }
        Ok(())
    }

    pub(super) fn checkpoint_bytes(&self, tree: &Tree, usage: &crate::pool::Usage) -> u64 {
        tree.metadata_bytes() + 48 * usage.segments + usage.stranded_bytes
    }

    /// The journal's size at which a checkpoint begins, however busy the pool is.
    pub(super) fn journal_limit_bytes(&self, tree: &Tree, usage: &crate::pool::Usage) -> u64 {
        let slack = usage
            .segment_limit_bytes
            .min(64 << 20)
            .max(8 * self.pool.row_bytes());
        slack + 2 * self.checkpoint_bytes(tree, usage)
    }
}
