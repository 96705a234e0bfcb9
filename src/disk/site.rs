//! The threads that touch one path, so that a disk which hangs takes no caller with it.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const MAX_THREADS: usize = 8;
const THREAD_IDLE: Duration = Duration::from_secs(10);

/// A path at which a disk may be, with the threads that serve it.
pub struct Site {
    path: PathBuf,
    timeout: Duration,
    threaded: bool,
    /// Bounded by the callers, which each wait for what they submit.
    queue: Mutex<Queue>,
    work: Condvar,
    /// Jobs that timed out and have not returned. While there is one the site takes no more,
    /// so a write that lands late cannot overwrite a newer one.
    overdue: AtomicUsize,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
}

/// Lets a long job show that it is not hung.
#[derive(Default)]
pub struct Pulse {
    beats: AtomicU64,
    abandoned: AtomicBool,
}

impl Pulse {
    /// Restarts the timeout. Fails if it has already run out, so that the job stops.
    pub fn beat(&self) -> io::Result<()> {
        self.beats.fetch_add(1, Ordering::Relaxed);
        match self.abandoned.load(Ordering::SeqCst) {
            true => Err(no_answer()),
            false => Ok(()),
        }
    }
}

struct Slot<T> {
    pulse: Pulse,
    result: Mutex<Option<io::Result<T>>>,
    done: Condvar,
}

/// A job that has been submitted.
pub struct Pending<T> {
    site: Arc<Site>,
    slot: Arc<Slot<T>>,
}

fn no_answer() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "no answer within disk_timeout")
}

impl Site {
    pub fn new(path: &Path, timeout: Duration, threaded: bool) -> Arc<Site> {
        Arc::new(Site {
            path: path.to_owned(),
            timeout,
            threaded,
            queue: Mutex::default(),
            work: Condvar::new(),
            overdue: AtomicUsize::new(0),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_hung(&self) -> bool {
        self.overdue.load(Ordering::SeqCst) > 0
    }

    /// Starts a job. Jobs run in no particular order.
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&Pulse) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let pending = Pending {
            site: self.clone(),
            slot: Arc::new(Slot {
                pulse: Pulse::default(),
                result: Mutex::new(None),
                done: Condvar::new(),
            }),
        };
        if self.is_hung() {
            *pending.slot.result.lock() = Some(Err(no_answer()));
            return pending;
        }
        let (site, slot) = (self.clone(), pending.slot.clone());
        self.spawn(move || {
            let outcome = slot.pulse.beat().and_then(|()| job(&slot.pulse));
            let mut result = slot.result.lock();
            if slot.pulse.abandoned.load(Ordering::SeqCst) {
                site.overdue.fetch_sub(1, Ordering::SeqCst);
            }
            *result = Some(outcome);
            drop(result);
            slot.done.notify_one();
        });
        pending
    }

    /// Starts a job that nobody waits for.
    pub fn spawn(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        if !self.threaded {
            return job();
        }
        let mut queue = self.queue.lock();
        queue.jobs.push_back(Box::new(job));
        if queue.jobs.len() > queue.idle && queue.threads < MAX_THREADS {
            let site = self.clone();
            let thread = std::thread::Builder::new().name("frfs-disk".into());
            // Without a new thread the job waits for an old one, or times out.
            queue.threads += usize::from(thread.spawn(move || site.serve()).is_ok());
        }
        drop(queue);
        self.work.notify_one();
    }

    fn serve(&self) {
        let mut queue = self.queue.lock();
        loop {
            if let Some(job) = queue.jobs.pop_front() {
                parking_lot::MutexGuard::unlocked(&mut queue, job);
                continue;
            }
            queue.idle += 1;
            let waited = self.work.wait_for(&mut queue, THREAD_IDLE);
            queue.idle -= 1;
            if waited.timed_out() && queue.jobs.is_empty() {
                queue.threads -= 1;
                return;
            }
        }
    }
}

impl<T> Pending<T> {
    /// Waits for the result, until the job has shown no life for the site's timeout.
    pub fn wait(self) -> io::Result<T> {
        // Counting short waits, rather than reading a clock, keeps a machine that was suspended
        // from blaming its disks.
        const STEPS: u32 = 8;
        let Slot {
            pulse,
            result,
            done,
        } = &*self.slot;
        let mut result = result.lock();
        let (mut beats, mut silent_steps) = (pulse.beats.load(Ordering::Relaxed), 0);
        loop {
            if let Some(outcome) = result.take() {
                return outcome;
            }
            if silent_steps == STEPS || self.site.is_hung() {
                pulse.abandoned.store(true, Ordering::SeqCst);
                self.site.overdue.fetch_add(1, Ordering::SeqCst);
                return Err(no_answer());
            }
            done.wait_for(&mut result, self.site.timeout / STEPS);
            let latest = pulse.beats.load(Ordering::Relaxed);
            silent_steps = if latest == beats { silent_steps + 1 } else { 0 };
            beats = latest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hung_site_refuses_work_until_its_job_returns() {
        let site = Site::new(Path::new("d"), Duration::from_millis(40), true);
        let (release, released) = std::sync::mpsc::channel::<()>();
        let (start, started) = std::sync::mpsc::channel();
        let hung = site.submit(move |_| Ok((start.send(()), released.recv())));
        started.recv().unwrap();
        assert_eq!(hung.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert!(site.submit(|_| Ok(())).wait().is_err());
        release.send(()).unwrap();
        while site.is_hung() {
            std::thread::yield_now();
        }
    }
}
