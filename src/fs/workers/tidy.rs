//! The worker that runs the cleaner, and compacts the journal of an idle pool.

use std::io;
use std::time::{Duration, Instant};

use super::{Next, Worker};
use crate::fs::Fs;
use crate::fs::cleaner::{Activity, Need};
use crate::fs::committer::Occasion;

const IDLE_AFTER: Duration = Duration::from_secs(2);

/// While programs are at work, one window of a file is put in order in this time.
const BUSY_ORDER_INTERVAL: Duration = Duration::from_secs(1);

/// While programs are at work, one batch of small segments is merged in this time.
const BUSY_MERGE_INTERVAL: Duration = Duration::from_secs(10);

/// How often the cleaner tries again what it could not read.
const RETRY_INTERVAL: Duration = Duration::from_secs(3600);

/// How long the worker rests after an error.
const FAILURE_PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Tidy {
    /// What programs have done, and since when they have done no more.
    quiet: Option<(Work, Instant)>,
    /// The circumstances in which there was last nothing more to tidy.
    tidied: Option<Circumstances>,
    ordered_at: Option<Instant>,
    merged_at: Option<Instant>,
    retried_at: Option<Instant>,
    failed_at: Option<Instant>,
}

/// Counts what programs do that gives the cleaner work.
#[derive(Clone, Copy, PartialEq)]
struct Work {
    changes: u64,
    seeking_reads: u64,
}

#[derive(Clone, Copy, PartialEq)]
struct Circumstances {
    work: Work,
    need: Need,
    activity: Activity,
    /// Whether programs are reading. Merging would compete with them, and has no hurry.
    is_read: bool,
    live_bytes: u64,
    loss_changes: u64,
    is_reshaping: bool,
    /// Whether a repair, a scrub or a reshape runs. Each needs the disks more than a file's order.
    has_tasks: bool,
}

impl Worker for Tidy {
    fn step(&mut self, fs: &Fs) -> Next {
        fs.pool.remove_obsolete();
        let now = fs.pool.now();
        if now - *self.retried_at.get_or_insert(now) >= RETRY_INTERVAL {
            fs.cleaner.retry_unreadable();
            (self.retried_at, self.tidied) = (Some(now), None);
        }
        let circumstances = self.observe(fs, now);
        // Until deleted snapshots have been pruned, the cleaner would copy bytes that are about to die.
        if !fs.pool.is_writable()
            || fs.state.read().tree.has_unpruned()
            || self.tidied == Some(circumstances)
            || self.failed_at.is_some_and(|at| now - at < FAILURE_PAUSE)
        {
            return Next::AfterTick;
        }
        self.tidied = None;
        match self.tidy(fs, circumstances, now) {
            Ok(next) => {
                self.tidied = (next == Next::AfterTick).then_some(circumstances);
                self.failed_at = None;
                next
            }
            Err(error) => {
                if self.failed_at.replace(now).is_none() && !fs.pool.is_stopping() {
                    log::warn!("cleaning failed, and will be tried again: {error}");
                }
                Next::AfterTick
            }
        }
    }
}

impl Tidy {
    fn observe(&mut self, fs: &Fs, now: Instant) -> Circumstances {
        let state = fs.state.read();
        let (changes, live_bytes) = (state.changes, state.tree.live_bytes());
        let seeking_reads = state.fragments().reads();
        drop(state);
        let work = Work {
            changes,
            seeking_reads,
        };
        self.quiet.take_if(|quiet| quiet.0 != work);
        let activity = match now - self.quiet.get_or_insert((work, now)).1 >= IDLE_AFTER {
            true => Activity::Idle,
            false => Activity::Busy,
        };
        Circumstances {
            work,
            need: Need::of(&fs.budget(), activity),
            activity,
            is_read: (fs.readers.last_read()).is_some_and(|at| now - at.min(now) < IDLE_AFTER),
            live_bytes,
            loss_changes: fs.pool.loss_changes(),
            is_reshaping: fs.pool.is_reshaping(),
            has_tasks: !fs.pool.progress().is_empty(),
        }
    }

    /// Files are put in order first: that empties segments, which cleaning would have to copy.
    fn tidy(&mut self, fs: &Fs, circumstances: Circumstances, now: Instant) -> io::Result<Next> {
        let is_idle = circumstances.activity == Activity::Idle;
        let is_turn =
            |last: Option<Instant>, interval| is_idle || last.is_none_or(|at| now - at >= interval);
        if is_turn(self.ordered_at, BUSY_ORDER_INTERVAL) && !circumstances.has_tasks {
            self.ordered_at = Some(now);
            if fs.cleaner.put_in_order(circumstances.activity)? && is_idle {
                return Ok(Next::AtOnce);
            }
        }
        if fs.cleaner.clean(circumstances.need)? {
            return Ok(Next::AtOnce);
        }
        let activity = match circumstances.is_read {
            true => Activity::Busy,
            false => circumstances.activity,
        };
        if is_turn(self.merged_at, BUSY_MERGE_INTERVAL) && fs.cleaner.merge(activity)? {
            self.merged_at = Some(now);
            return Ok(Next::AtOnce);
        }
        if is_idle {
            fs.committer.commit(Occasion::Always)?;
            fs.committer.compact_journal()?;
        }
        Ok(Next::AfterTick)
    }
}
