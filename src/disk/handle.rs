//! An open disk and its health.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::speed::{Speed, Timed};
use super::{Class, Latency, Machine, Pending, Pulse, Quick, Site, Store, is_full};
use crate::format::manifest::ErrorRecord;

/// A disk that takes longer than this gains nothing from a read that skips its queue.
const QUICK_LATENCY: Duration = Duration::from_millis(3);

/// A request that takes longer is a reason to ask other disks for a while.
const STALL: Duration = Duration::from_millis(100);

const LASTING: Duration = Duration::from_secs(10);

/// Why a disk is no longer written.
#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    /// Someone removed or cut its files, or the directory. The drive itself may be sound.
    Changed(String),
    /// It gave an error, or no answer.
    Failed(String),
}

/// A directory that has been opened.
///
/// A fault is final: a write that failed is never retried into success. The disk returns as a
/// new `Disk`, whose files are compared with the pool again.
pub struct Disk {
    site: Arc<Site>,
    /// `None` only while the disk is dropped.
    store: Option<Arc<dyn Store>>,
    fault: OnceLock<Fault>,
    speed: Arc<Speed>,
    /// Since when it has answered far more slowly than the other disks of its pool.
    slow_since: Mutex<Option<Instant>>,
    /// Errors that the manifest does not count yet.
    errors: Mutex<ErrorRecord>,
}

/// Work that a [`Disk`] is doing.
pub struct Job<T> {
    disk: Arc<Disk>,
    pending: Pending<T>,
    writes: bool,
}

impl Disk {
    pub fn new(machine: Arc<dyn Machine>, site: Arc<Site>, store: Arc<dyn Store>) -> Arc<Disk> {
        let speed = Speed::new(machine);
        Arc::new(Disk {
            site,
            store: Some(Arc::new(Timed(store, speed.clone()))),
            speed,
            slow_since: Mutex::default(),
            fault: OnceLock::new(),
            errors: Mutex::default(),
        })
    }

    pub fn path(&self) -> &Path {
        self.site.path()
    }

    pub fn is_hung(&self) -> bool {
        self.site.is_hung()
    }

    pub fn latency(&self) -> Latency {
        self.speed.latency()
    }

    /// About how long a new small request of `class` would take, if the disk keeps its usual pace.
    pub fn usual_wait(&self, class: Class) -> Duration {
        self.wait_at(self.latency(), class)
    }

    fn wait_at(&self, latency: Latency, class: Class) -> Duration {
        let each = latency.transfer.max(Duration::from_millis(1));
        each * (1 + self.site.backlog(class) as u32)
    }

    /// For choosing a copy: as [`Disk::usual_wait`], or longer if the disk has just kept a request
    /// waiting. An idle disk is taken to be quick, so that an old figure cannot keep it idle.
    pub fn expected_wait(&self, class: Class) -> Duration {
        let mut latency = self.latency();
        if latency.idleness > STALL {
            latency.transfer = Duration::ZERO;
        }
        let stall = latency.silence.max(latency.latest);
        self.wait_at(latency, class) + if stall > STALL { stall } else { Duration::ZERO }
    }

    /// Whether its requests take as long as those of a hard drive, or a network.
    pub fn seeks(&self) -> bool {
        self.latency().transfer >= QUICK_LATENCY
    }

    pub fn is_slow(&self) -> bool {
        self.slow_since.lock().is_some()
    }

    /// Whether it has been slow for longer than a busy machine could explain.
    pub fn stays_slow(&self, now: Instant) -> bool {
        (self.slow_since.lock())
            .is_some_and(|since| now.saturating_duration_since(since) >= LASTING)
    }

    pub fn set_slow(&self, slow: bool, now: Instant) {
        let mut since = self.slow_since.lock();
        *since = slow.then(|| since.unwrap_or(now));
    }

    /// As [`Store::needs_listing`].
    pub fn needs_listing(&self) -> bool {
        self.store.iter().any(|store| store.needs_listing())
    }

    pub fn fault(&self) -> Option<&Fault> {
        self.fault.get()
    }

    pub fn fail(&self, fault: Fault) {
        let (Fault::Changed(reason) | Fault::Failed(reason)) = fault.clone();
        if self.fault.set(fault).is_ok() {
            log::warn!("disk {:?} is out of use: {reason}", self.path());
        }
    }

    /// Takes the disk out of use, through no fault of its own.
    pub fn retire(&self) {
        let _ = self.fault.set(Fault::Changed("it was let go".into()));
    }

    /// Takes the disk out of use because of `error`.
    pub fn fail_with(&self, error: &io::Error) {
        self.fail(match error.kind() {
            io::ErrorKind::NotFound => Fault::Changed(error.to_string()),
            _ => Fault::Failed(error.to_string()),
        });
    }

    pub fn errors(&self) -> parking_lot::MutexGuard<'_, ErrorRecord> {
        self.errors.lock()
    }

    /// Starts a job that changes nothing. Only a timeout faults the disk: one with bad sectors
    /// is still the best source for its other blocks.
    pub fn read<T: Send + 'static>(
        self: &Arc<Self>,
        class: Class,
        job: impl FnOnce(&dyn Store, &Pulse) -> io::Result<T> + Send + 'static,
    ) -> Job<T> {
        let store = self.store.clone().expect("the disk is open");
        Job {
            disk: self.clone(),
            pending: self.site.submit(class, move |pulse| job(&*store, pulse)),
            writes: false,
        }
    }

    /// As [`Store::read_quickly`], on the caller's thread.
    pub fn read_quickly(
        &self,
        name: &str,
        at: u64,
        len: usize,
        take: &mut dyn FnMut(&[u8]),
    ) -> Quick {
        match &self.store {
            Some(store) if self.fault().is_none() && !self.seeks() => {
                self.site.note_program();
                store.read_quickly(name, at, len, take)
            }
            _ => Quick::Unavailable,
        }
    }

    /// Starts a job that writes. Any error but a full filesystem faults the disk.
    pub fn write<T: Send + 'static>(
        self: &Arc<Self>,
        class: Class,
        job: impl FnOnce(&dyn Store, &Pulse) -> io::Result<T> + Send + 'static,
    ) -> Job<T> {
        let faulted = self.fault().is_some();
        let mut job = self.read(class, move |store, pulse| match faulted {
            true => Err(io::Error::other("the disk is out of use")),
            false => job(store, pulse),
        });
        job.writes = true;
        job
    }

    /// Gives up the directory's lock, and waits for that.
    pub fn unlock(self: &Arc<Self>) {
        let job = self.read(Class::Commit, |store, _| {
            store.unlock();
            Ok(())
        });
        // The lock of a hung disk goes with its last descriptor.
        let _ = job.pending.wait();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        // Closing a file can hang like any other call.
        let store = self.store.take();
        self.site.spawn(Class::Commit, move || drop(store));
    }
}

impl<T> Job<T> {
    /// As [`Pending::poll`].
    pub fn poll(&mut self) -> Option<io::Result<T>> {
        let result = self.pending.poll()?;
        if let Err(error) = &result
            && !is_full(error)
        {
            let kind = error.kind();
            if kind != io::ErrorKind::NotFound && self.disk.fault().is_none() {
                let mut errors = self.disk.errors();
                match self.writes {
                    true => errors.write += 1,
                    false => errors.read += 1,
                }
            }
            if self.writes || kind == io::ErrorKind::TimedOut {
                self.disk.fail_with(error);
            }
        }
        Some(result)
    }

    /// As [`Pending::pause`].
    pub fn pause(&self, at_most: Duration) {
        self.pending.pause(at_most);
    }

    pub fn wait(mut self) -> io::Result<T> {
        loop {
            match self.poll() {
                Some(result) => return result,
                None => self.pause(Duration::MAX),
            }
        }
    }
}
