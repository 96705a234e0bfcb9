//! Admitting operations: is the pool writable, and is there room in memory and on the disks?
//!
//! Writes stop short of a reserve, which holds the journal at its largest and the cleaner's
//! output. So a full pool can always delete, and then clean.

use std::io;

use parking_lot::RwLockWriteGuard;
use rustix::io::Errno;

use super::cleaner::Urgency;
use super::{Fs, State, ensure};
use crate::pool::Usage;
use crate::tree::Tree;

/// Writers wait while this much is not durable: stripes, and records.
pub const MAX_BUFFERED_BYTES: u64 = 160 << 20;
const MAX_PENDING_BYTES: u64 = 8 << 20;

/// The background starts to write at this much.
pub const FLUSH_BYTES: u64 = 16 << 20;

/// What a name or an attribute is charged.
pub const METADATA_BYTES: u64 = 1024;

/// The sizes that `df` shows. They are of data, before coding.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FsStats {
    /// What is used plus what is free.
    pub total_bytes: u64,
    /// What can be written, counting dead bytes that the cleaner can win back.
    pub free_bytes: u64,
    /// The inodes in use.
    pub files: u64,
    /// The empty files that there is room for.
    pub free_files: u64,
}

impl Fs {
    /// The sizes that `df` shows.
    pub fn stats(&self) -> FsStats {
        let (tree, usage) = (&self.state.read().tree, self.pool.usage());
        let dead = usage.data_bytes.saturating_sub(tree.live_bytes());
        let free_bytes = (usage.free_bytes + dead).saturating_sub(self.reserve_bytes(tree, &usage));
        FsStats {
            total_bytes: free_bytes + tree.live_bytes() + tree.metadata_bytes(),
            free_bytes,
            files: tree.files(),
            free_files: free_bytes / METADATA_BYTES,
        }
    }

    /// What the journal may still grow by: to its limit, then a checkpoint and as much again.
    pub(super) fn journal_reserve_bytes(&self, tree: &Tree, usage: &Usage) -> u64 {
        let to_limit =
            (self.journal_limit_bytes(tree, usage)).saturating_sub(self.pool.journal_bytes());
        to_limit + 2 * self.checkpoint_bytes(tree, usage) + 8 * self.pool.row_bytes()
    }

    pub(super) fn reserve_bytes(&self, tree: &Tree, usage: &Usage) -> u64 {
        self.journal_reserve_bytes(tree, usage) + 2 * usage.segment_limit_bytes + usage.owed_bytes
    }

    /// What the cleaner may take now.
    pub(super) fn cleaner_room_bytes(&self, tree: &Tree, usage: &Usage) -> u64 {
        usage
            .free_bytes
            .saturating_sub(self.journal_reserve_bytes(tree, usage))
    }

    /// What writes may take now.
    pub(super) fn room_bytes(&self, tree: &Tree, usage: &Usage) -> u64 {
        usage
            .free_bytes
            .saturating_sub(self.reserve_bytes(tree, usage))
    }

    /// Waits until an operation of `bytes` fits, and returns the lock under which it does.
    pub(super) fn admit(&self, bytes: u64) -> io::Result<RwLockWriteGuard<'_, State>> {
        let (mut exhausted, mut relieved) = (false, false);
        loop {
            let state = self.state.write();
            ensure(self.pool.is_writable(), Errno::ROFS)?;
            let usage = self.pool.usage();
            if usage.buffered_bytes > FLUSH_BYTES || state.tree.pending_bytes() > FLUSH_BYTES / 8 {
                self.background.wake();
            }
            let max_pending = MAX_PENDING_BYTES.min(usage.segment_limit_bytes / 2);
            if bytes > self.room_bytes(&state.tree, &usage) {
                drop(state);
                ensure(!exhausted, Errno::NOSPC)?;
                exhausted = !self.win_back_space(bytes)?;
            } else if bytes > 0 && !relieved && usage.buffered_bytes > MAX_BUFFERED_BYTES {
                drop(state);
                self.pool.flush()?;
                relieved = true;
            } else if !relieved && state.tree.pending_bytes() > max_pending {
                drop(state);
                // A deletion goes ahead regardless: it may be what lets the next commit succeed.
                self.sync()
                    .or_else(|error| if bytes > 0 { Err(error) } else { Ok(()) })?;
                relieved = true;
            } else {
                return Ok(state);
            }
        }
    }

    /// Frees what has died, cleaning if that is not enough. Returns whether more could be done.
    fn win_back_space(&self, bytes: u64) -> io::Result<bool> {
        self.commit(true)?;
        self.pool.remove_retired();
        self.pool.measure_space();
        if bytes <= self.room_bytes(&self.state.read().tree, &self.pool.usage()) {
            return Ok(true);
        }
        self.clean(Urgency::Full)
    }
}
