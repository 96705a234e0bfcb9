//! Admitting operations: is the pool writable, and is there room in memory and on the disks?
//!
//! An operation that does not fit does the work that makes it fit, without the state's lock: it
//! writes stripes, commits or cleans.

use std::io;

use parking_lot::RwLockWriteGuard;
use rustix::io::Errno;

use super::cleaner::Urgency;
use super::committer::Occasion;
use super::space::{Budget, EARLY_COMMIT_BYTES, FLUSH_BYTES};
use super::{Fs, State, ensure};

/// Writers wait while this much is not durable: stripes, and records.
const MAX_BUFFERED_BYTES: u64 = 160 << 20;
const MAX_PENDING_BYTES: u64 = 8 << 20;

impl Fs {
    /// Waits until an operation of `bytes` fits, and returns the lock under which it does.
    pub(super) fn admit(&self, bytes: u64) -> io::Result<RwLockWriteGuard<'_, State>> {
        let (mut exhausted, mut relieved) = (false, false);
        loop {
            let state = self.state.write();
            ensure(self.pool.is_writable(), Errno::ROFS)?;
            let (budget, pending) = (Budget::of(&state, &self.pool), state.tree.pending_bytes());
            if budget.buffered_bytes() > FLUSH_BYTES || pending > EARLY_COMMIT_BYTES {
                self.threads.wake();
            }
            if bytes > budget.room_bytes() {
                drop(state);
                ensure(!exhausted, Errno::NOSPC)?;
                exhausted = !self.win_back_space(bytes)?;
            } else if bytes > 0 && !relieved && budget.buffered_bytes() > MAX_BUFFERED_BYTES {
                drop(state);
                self.pool.flush()?;
                relieved = true;
            } else if !relieved && pending > MAX_PENDING_BYTES.min(budget.segment_bytes() / 2) {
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
        self.committer.commit(Occasion::Always)?;
        self.pool.remove_retired();
        self.pool.measure_space();
        if bytes <= self.budget().room_bytes() {
            return Ok(true);
        }
        self.cleaner.clean(Urgency::Full)
    }
}
