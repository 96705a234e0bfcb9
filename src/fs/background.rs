//! The threads of a pool that stays open: commits, the watch, repair, reshaping, and the cleaner.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::cleaner::Urgency;
use super::space::FLUSH_BYTES;
use super::{Fs, streams};
use crate::report::Status;

/// Leaves time for the commit itself, within the five seconds that are promised.
const COMMIT_INTERVAL: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(250);
const IDLE_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Background {
    threads: Mutex<Vec<JoinHandle<()>>>,
    stopped: Mutex<bool>,
    /// For the thread that commits, and for the others.
    alarms: [Condvar; 2],
    woken: AtomicBool,
}

impl Background {
    /// Has the committing thread look at once.
    pub fn wake(&self) {
        if !self.woken.swap(true, SeqCst) {
            let _stopped = self.stopped.lock();
            self.alarms[0].notify_all();
        }
    }

    /// Waits for a tick. Returns whether to go on.
    fn sleep(&self, wakeable: bool) -> bool {
        let mut stopped = self.stopped.lock();
        if !(*stopped || wakeable && self.woken.swap(false, SeqCst)) {
            self.alarms[usize::from(!wakeable)].wait_for(&mut stopped, TICK);
        }
        !*stopped
    }

    pub fn stop(&self) {
        *self.stopped.lock() = true;
        for alarm in &self.alarms {
            alarm.notify_all();
        }
        for thread in std::mem::take(&mut *self.threads.lock()) {
            let _ = thread.join();
        }
    }
}

struct Activity {
    /// The count of changes, and since when it has been that.
    changes: u64,
    since: Instant,
    /// The circumstances in which there was last nothing more to tidy.
    tidied: Option<(u64, bool, usize)>,
}

impl Fs {
    /// Starts the background threads, which run until [`Fs::close`]. `on_change` is called at the
    /// start, and whenever the state of the pool or of a disk changes. It must not block.
    pub fn start(self: &Arc<Self>, mut on_change: impl FnMut(&Status) + Send + 'static) {
        let mut committed = Instant::now();
        self.every_tick(true, move |fs| fs.commit_when_due(&mut committed));
        self.every_tick(false, |fs| fs.pool.repair_unasked());
        let mut failed_at = None;
        self.every_tick(false, move |fs| fs.resume_reshape(&mut failed_at));
        let mut activity = Activity {
            changes: 0,
            since: Instant::now(),
            tidied: None,
        };
        self.every_tick(false, move |fs| fs.tidy(&mut activity));
        let mut reported = None;
        let mut report = move |fs: &Fs| {
            let states = Some((fs.pool.states(), fs.pool.losses()));
            if reported != states {
                reported = states;
                on_change(&fs.complete(fs.pool.status()));
            }
        };
        self.spawn(move |fs| {
            while fs.background.sleep(false) {
                fs.pool.look();
                report(fs);
                fs.pool.tend();
            }
            // A script may unmount the moment that a repair or a reshape ends.
            report(fs);
        });
    }

    fn every_tick(self: &Arc<Self>, wakeable: bool, mut work: impl FnMut(&Fs) + Send + 'static) {
        self.spawn(move |fs| {
            while fs.background.sleep(wakeable) {
                work(fs);
            }
        });
    }

    fn spawn(self: &Arc<Self>, work: impl FnOnce(&Fs) + Send + 'static) {
        let fs = self.clone();
        let thread = std::thread::spawn(move || work(&fs));
        self.background.threads.lock().push(thread);
    }

    /// Errors are left to the operations that they concern; the work is tried again.
    fn commit_when_due(&self, committed: &mut Instant) {
        let urgent = {
            let tree = &self.state.read().tree;
            tree.has_emptied() || tree.pending_bytes() > FLUSH_BYTES / 8
        };
        if !self.pool.is_writable() || self.is_committed() {
            *committed = Instant::now();
        } else if committed.elapsed() >= if urgent { TICK } else { COMMIT_INTERVAL } {
            *committed = Instant::now();
            if let Err(error) = self.commit(true) {
                log::error!("a commit failed, and will be tried again: {error}");
            }
        }
        if self.pool.is_writable() && self.pool.usage().buffered_bytes > FLUSH_BYTES {
            let _ = self.pool.flush();
        }
    }

    fn tidy(&self, activity: &mut Activity) {
        self.pool.remove_retired();
        let (changes, tight) = {
            let (state, usage) = (self.state.read(), self.pool.usage());
            let room = self.room_bytes(&state.tree, &usage);
            (state.changes, room < 2 * usage.segment_limit_bytes)
        };
        if changes != activity.changes {
            (activity.changes, activity.since) = (changes, Instant::now());
        }
        let idle = activity.since.elapsed() >= IDLE_AFTER;
        let circumstances = Some((changes, idle, self.pool.losses().len()));
        if !self.pool.is_writable() || activity.tidied == circumstances {
            return;
        }
        let urgency = match idle || tight {
            true => Urgency::Idle,
            false => Urgency::Busy,
        };
        let tidy = || -> std::io::Result<()> {
            while self.clean(urgency)? && self.state.read().changes == changes {}
            if idle {
                self.pool.seal_where(|stream, _| streams::is_own(stream));
                self.commit(true)?;
                self.compact_journal()?;
            }
            Ok(())
        };
        activity.tidied = tidy().ok().and(circumstances);
    }
}
