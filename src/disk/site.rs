//! The queue and the threads of one path, so that a disk which hangs takes no caller with it.
//!
//! Every job has a [`Class`], and each class has a queue and a number of jobs that may run at
//! once. A job's timeout starts when it does. A job that is still queued gives up only if all
//! that runs before it is silent for as long.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::Thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const THREAD_IDLE: Duration = Duration::from_secs(10);

/// A timeout is counted in short waits, so that a machine that was paused does not blame its disks.
const TIMEOUT_STEPS: u32 = 8;

/// How long after a program's read the background keeps its requests short.
const WARY: Duration = Duration::from_secs(2);
/// The longest that the background holds back one request for programs.
const MAX_YIELD: Duration = Duration::from_millis(100);
const SHORT_REQUEST_BYTES: usize = 512 << 10;
const LONG_REQUEST_BYTES: usize = 8 << 20;

/// Whom a job is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// A read that a program waits for.
    Program,
    /// A read that a program is expected to want soon.
    Readahead,
    /// Stripes, commits and labels, and the checks that they depend on.
    Commit,
    Repair,
    /// Scrubs and surveys.
    Scrub,
    /// The cleaner's reads, and the removal of files.
    Cleaning,
}

const CLASSES: [Class; 6] = [
    Class::Program,
    Class::Commit,
    Class::Readahead,
    Class::Repair,
    Class::Cleaning,
    Class::Scrub,
];

impl Class {
    /// How many of its jobs run at once. Two keep a drive busy, and more would make it seek.
    fn width(self) -> usize {
        match self {
            Class::Program => 8,
            Class::Commit => 4,
            Class::Repair => 3,
            Class::Readahead | Class::Scrub | Class::Cleaning => 2,
        }
    }

    fn is_background(self) -> bool {
        matches!(self, Class::Repair | Class::Scrub | Class::Cleaning)
    }
}

/// A path at which a disk may be, with the threads that serve it.
pub struct Site {
    path: PathBuf,
    timeout: Duration,
    threaded: bool,
    /// Bounded by the callers, which each wait for what they submit, or drop it.
    queues: Mutex<Queues>,
    work: Condvar,
    programs_done: Condvar,
    /// The signs of life of each class's jobs.
    beats: [AtomicU64; CLASSES.len()],
    /// Jobs that timed out and have not returned. While there is one the site takes no more,
    /// so a write that lands late cannot overwrite a newer one.
    overdue: AtomicUsize,
}

type Task = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queues {
    waiting: [VecDeque<Task>; CLASSES.len()],
    running: [usize; CLASSES.len()],
    /// The threads that run no job.
    idle: usize,
    last_program: Option<Instant>,
}

impl Queues {
    /// How many of a class's jobs could start now.
    fn startable(&self, class: Class) -> usize {
        let at = class as usize;
        self.waiting[at].len().min(class.width() - self.running[at])
    }

    fn take(&mut self) -> Option<(Class, Task)> {
        let class = CLASSES.into_iter().find(|&c| self.startable(c) > 0)?;
        self.running[class as usize] += 1;
        Some((class, self.waiting[class as usize].pop_front()?))
    }
}

/// Lets a long job show that it is not hung, and make way for programs.
pub struct Pulse {
    site: Arc<Site>,
    class: Class,
    /// 0 until the job has started.
    beats: AtomicU64,
    /// Whether nobody waits for the result any more.
    dropped: AtomicBool,
    timed_out: AtomicBool,
}

impl Pulse {
    /// Restarts the timeout. Fails if nobody waits any more, so that the job stops.
    pub fn beat(&self) -> io::Result<()> {
        self.beats.fetch_add(1, SeqCst);
        self.site.beats[self.class as usize].fetch_add(1, SeqCst);
        match self.timed_out.load(SeqCst) || self.dropped.load(SeqCst) {
            true => Err(no_answer()),
            false => Ok(()),
        }
    }

    /// Beats, and returns the most bytes that the job's next request should have. A job of the
    /// background first lets the reads of programs finish, and keeps its requests short while
    /// there are such reads, since each of them waits behind one.
    pub fn next_request(&self) -> io::Result<usize> {
        let mut bytes = LONG_REQUEST_BYTES;
        if self.class.is_background() && self.site.threaded {
            let (mut queues, site) = (self.site.queues.lock(), &self.site);
            let reading = |queues: &mut Queues| queues.running[Class::Program as usize] > 0;
            let longest = MAX_YIELD.min(site.timeout / TIMEOUT_STEPS);
            (site.programs_done).wait_while_for(&mut queues, reading, longest);
            if queues.last_program.is_some_and(|at| at.elapsed() < WARY) {
                bytes = SHORT_REQUEST_BYTES;
            }
        }
        self.beat().map(|()| bytes)
    }
}

struct Shared<T> {
    pulse: Pulse,
    outcome: Mutex<Outcome<T>>,
}

struct Outcome<T> {
    result: Option<io::Result<T>>,
    waiter: Option<Thread>,
}

/// A job that has been submitted. Dropping it stops the job at its next beat.
pub struct Pending<T> {
    shared: Arc<Shared<T>>,
    /// The signs of life at the last poll, when that was, and for how long there have been none.
    watch: Option<((u64, u64), Instant, Duration)>,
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
            queues: Mutex::default(),
            work: Condvar::new(),
            programs_done: Condvar::new(),
            beats: Default::default(),
            overdue: AtomicUsize::new(0),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_hung(&self) -> bool {
        self.overdue.load(SeqCst) > 0
    }

    /// About how many requests a new job of `class` would wait for.
    pub fn backlog(&self, class: Class) -> usize {
        let queues = self.queues.lock();
        queues.running.iter().sum::<usize>() + queues.waiting[class as usize].len()
    }

    /// Notes a program's read that does not go through the queue.
    pub fn note_program(&self) {
        self.queues.lock().last_program = Some(Instant::now());
    }

    /// Starts a job. The jobs of a class start in order, but may run side by side.
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        class: Class,
        job: impl FnOnce(&Pulse) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let hung = self.is_hung();
        let shared = Arc::new(Shared {
            pulse: Pulse {
                site: self.clone(),
                class,
                beats: AtomicU64::new(0),
                dropped: AtomicBool::new(false),
                timed_out: AtomicBool::new(false),
            },
            outcome: Mutex::new(Outcome {
                result: hung.then(|| Err(no_answer())),
                waiter: None,
            }),
        });
        let pending = Pending {
            shared: shared.clone(),
            watch: None,
        };
        if !hung {
            self.spawn(class, move || {
                let pulse = &shared.pulse;
                let result = pulse.beat().and_then(|()| job(pulse));
                let mut outcome = shared.outcome.lock();
                if pulse.timed_out.load(SeqCst) {
                    pulse.site.overdue.fetch_sub(1, SeqCst);
                }
                outcome.result = Some(result);
                let waiter = outcome.waiter.take();
                drop(outcome);
                waiter.iter().for_each(Thread::unpark);
            });
        }
        pending
    }

    /// Starts a job that nobody waits for.
    pub fn spawn(self: &Arc<Self>, class: Class, job: impl FnOnce() + Send + 'static) {
        if !self.threaded {
            return job();
        }
        let mut queues = self.queues.lock();
        if matches!(class, Class::Program | Class::Readahead) {
            queues.last_program = Some(Instant::now());
        }
        queues.waiting[class as usize].push_back(Box::new(job));
        let startable: usize = CLASSES.iter().map(|&class| queues.startable(class)).sum();
        if startable > queues.idle {
            let site = self.clone();
            let thread = std::thread::Builder::new().name("frfs-disk".into());
            // Without a new thread the job waits for an old one, or times out.
            let started = usize::from(thread.spawn(move || site.serve()).is_ok());
            queues.idle += started;
        }
        drop(queues);
        if startable > 0 {
            self.work.notify_one();
        }
    }

    fn serve(&self) {
        let (mut queues, mut timed_out) = (self.queues.lock(), false);
        loop {
            if let Some((class, job)) = queues.take() {
                queues.idle -= 1;
                parking_lot::MutexGuard::unlocked(&mut queues, job);
                queues.idle += 1;
                queues.running[class as usize] -= 1;
                if class == Class::Program && queues.running[class as usize] == 0 {
                    self.programs_done.notify_all();
                }
                timed_out = false;
            } else if timed_out {
                queues.idle -= 1;
                return;
            } else {
                timed_out = self.work.wait_for(&mut queues, THREAD_IDLE).timed_out();
            }
        }
    }
}

impl<T> Pending<T> {
    /// The result, if the job has ended or has timed out. Otherwise the end of the job will wake
    /// this thread from [`Pending::pause`]. Not to be called again after it has given a result.
    pub fn poll(&mut self) -> Option<io::Result<T>> {
        let Shared { pulse, outcome } = &*self.shared;
        let mut outcome = outcome.lock();
        if let Some(result) = outcome.result.take() {
            return Some(result);
        }
        let life = match pulse.beats.load(SeqCst) {
            0 => (0, pulse.site.beats[pulse.class as usize].load(SeqCst)),
            own => (own, 0),
        };
        let (now, timeout) = (Instant::now(), pulse.site.timeout);
        let silence = match self.watch {
            Some((seen, at, silence)) if seen == life => {
                silence + (now - at).min(timeout / TIMEOUT_STEPS)
            }
            _ => Duration::ZERO,
        };
        self.watch = Some((life, now, silence));
        if silence >= timeout || pulse.site.is_hung() {
            pulse.timed_out.store(true, SeqCst);
            pulse.site.overdue.fetch_add(1, SeqCst);
            return Some(Err(no_answer()));
        }
        outcome.waiter = Some(std::thread::current());
        None
    }

    /// Sleeps until any job that this thread has polled ends, for no longer than `at_most`, or
    /// until this job should be polled again.
    pub fn pause(&self, at_most: Duration) {
        std::thread::park_timeout(at_most.min(self.shared.pulse.site.timeout / TIMEOUT_STEPS));
    }

    /// Waits for the result, until the job has shown no life for the site's timeout.
    pub fn wait(mut self) -> io::Result<T> {
        loop {
            match self.poll() {
                Some(result) => return result,
                None => self.pause(Duration::MAX),
            }
        }
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        self.shared.pulse.dropped.store(true, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn a_hung_site_refuses_work_until_its_job_returns() {
        let site = Site::new(Path::new("d"), Duration::from_millis(40), true);
        let (release, released) = channel::<()>();
        let (start, started) = channel();
        let hung = site.submit(Class::Commit, move |_| {
            Ok((start.send(()), released.recv()))
        });
        started.recv().unwrap();
        assert_eq!(hung.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert!(site.submit(Class::Program, |_| Ok(())).wait().is_err());
        release.send(()).unwrap();
        while site.is_hung() {
            std::thread::yield_now();
        }
    }

    #[test]
    fn a_full_class_holds_up_only_its_own_jobs_and_their_wait_is_no_timeout() {
        let timeout = Duration::from_secs(1);
        let site = Site::new(Path::new("d"), timeout, true);
        let done = Arc::new(AtomicBool::new(false));
        let busy = |_| {
            let done = done.clone();
            site.submit(Class::Scrub, move |pulse| {
                while !done.load(SeqCst) {
                    pulse.beat()?;
                    std::thread::sleep(Duration::from_millis(5));
                }
                Ok(())
            })
        };
        let running: Vec<_> = (0..Class::Scrub.width()).map(busy).collect();
        let (mut queued, began) = (site.submit(Class::Scrub, |_| Ok(7)), Instant::now());
        assert_eq!(site.submit(Class::Program, |_| Ok(1)).wait().unwrap(), 1);
        while began.elapsed() < 2 * timeout {
            assert!(queued.poll().is_none());
            queued.pause(Duration::MAX);
        }
        done.store(true, SeqCst);
        assert_eq!(queued.wait().unwrap(), 7);
        assert!(running.into_iter().all(|job| job.wait().is_ok()));
    }
}
