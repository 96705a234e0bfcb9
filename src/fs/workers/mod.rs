//! The background work of a pool that stays open, as named workers.
//!
//! Invariants:
//! - A worker keeps its own state, and does its work in steps. A thread of its own calls the
//!   steps, or the simulator does, with no threads and in any order.
//! - A step takes the time from [`Pool::now`](crate::pool::Pool::now), and never sleeps.
//! - A step that fails leaves the error to the operations that it concerns, and is tried again.

mod commits;
mod snapshots;
mod threads;
mod tidy;
mod watch;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub(super) use threads::Threads;

use super::Fs;
use super::reshape::Reshaper;
use crate::report::Status;

/// How long a worker rests between steps.
pub(crate) const TICK: Duration = Duration::from_millis(250);

/// When a worker wants its next step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Next {
    AtOnce,
    AfterTick,
    /// After a tick, or as soon as writes pile up in memory.
    AfterTickOrWrites,
}

pub(crate) trait Worker: Send {
    fn step(&mut self, fs: &Fs) -> Next;

    /// Called once, after the last step.
    fn finish(&mut self, _: &Fs) {}
}

/// A function is a worker without state, which runs at each tick.
impl<F: FnMut(&Fs) + Send> Worker for F {
    fn step(&mut self, fs: &Fs) -> Next {
        self(fs);
        Next::AfterTick
    }
}

/// The worker that goes on with a scrub, also with one that an unmount cut short.
struct Scrubber;

impl Worker for Scrubber {
    fn step(&mut self, fs: &Fs) -> Next {
        match fs.pool.scrub_unasked() {
            true => Next::AtOnce,
            false => Next::AfterTick,
        }
    }
}

/// A worker, and the name of its thread. The kernel shows 15 bytes of a name.
pub(crate) type Named = (&'static str, Box<dyn Worker>);

fn named(name: &'static str, worker: impl Worker + 'static) -> Named {
    (name, Box::new(worker))
}

/// Every worker. `on_change` is as for [`Fs::start`].
pub(crate) fn all(on_change: impl FnMut(&Status) + Send + 'static) -> Vec<Named> {
    vec![
        named("commit", commits::Commits::default()),
        named("mend", |fs: &Fs| fs.pool.mend()),
        named("repair", |fs: &Fs| fs.pool.repair_unasked()),
        named("reshape", Reshaper::default()),
        named("scrub", Scrubber),
        named("snapshots", snapshots::Snapshots::default()),
        named("survey", |fs: &Fs| fs.pool.survey()),
        named("tidy", tidy::Tidy::default()),
        named("watch", watch::Watch::new(on_change)),
    ]
}

impl Fs {
    /// Starts the background threads, which run until [`Fs::close`]. `on_change` is called at the
    /// start, and whenever the state of the pool or of a disk changes. It must not block.
    pub fn start(self: &Arc<Self>, on_change: impl FnMut(&Status) + Send + 'static) {
        self.started.store(true, Relaxed);
        for (name, mut worker) in all(on_change) {
            let fs = self.clone();
            self.threads.spawn(name, move || {
                let mut next = Next::AfterTick;
                while fs.threads.wait(next) {
                    next = worker.step(&fs);
                }
                worker.finish(&fs);
            });
        }
    }
}
