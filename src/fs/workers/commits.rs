//! The worker that commits what nobody syncs, and writes stripes that pile up.

use std::time::{Duration, Instant};

use super::{Next, TICK, Worker};
use crate::fs::Fs;
use crate::fs::committer::Occasion;
use crate::fs::space::{EARLY_COMMIT_BYTES, FLUSH_BYTES};

/// Leaves time for the commit itself, within the five seconds that are promised.
const COMMIT_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Commits {
    /// When this worker last began a commit, or found nothing to commit.
    committed: Option<Instant>,
}

impl Worker for Commits {
    fn step(&mut self, fs: &Fs) -> Next {
        let interval = {
            let tree = &fs.state.read().tree;
            match tree.has_emptied() || tree.pending_bytes() > EARLY_COMMIT_BYTES {
                true => TICK,
                false => COMMIT_INTERVAL,
            }
        };
        let is_done = !fs.pool.is_writable() || fs.committer.is_done();
        let now = fs.pool.now();
        let committed = self.committed.get_or_insert(now);
        if is_done {
            *committed = now;
        } else if now - *committed >= interval {
            *committed = now;
            if let Err(error) = fs.committer.commit(Occasion::Always) {
                log::error!("a commit failed, and will be tried again: {error}");
            }
        }
        if fs.pool.is_writable() && fs.pool.usage().waiting_bytes > FLUSH_BYTES {
            let _ = fs.pool.flush();
        }
        Next::AfterTickOrWrites
    }
}
