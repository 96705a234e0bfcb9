//! How long a disk takes to answer, measured at each read, write and sync.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Machine, Open, Quick, Space, Store, Visit, Writer};

/// A request of this size is expected to take twice as long as a tiny one.
const DOUBLING_BYTES: usize = 1 << 20;

/// The middle one of so many requests is typical. So one spin-up, or two stalls, mean nothing.
const SAMPLES: usize = 5;

/// Syncs are rare, so those that are older than this no longer count against the disk.
const SYNC_MEMORY: Duration = Duration::from_secs(30);

/// The times of the last requests of one kind.
#[derive(Default)]
struct Samples {
    times: [Duration; SAMPLES],
    count: usize,
    latest_at: Option<Instant>,
}

impl Samples {
    fn add(&mut self, time: Duration, now: Instant) {
        self.times[self.count % SAMPLES] = time;
        (self.count, self.latest_at) = (self.count + 1, Some(now));
    }

    fn typical(&self) -> Duration {
        let mut times = self.times;
        times.sort();
        times[SAMPLES / 2]
    }

    fn latest(&self) -> Duration {
        self.times[(self.count + SAMPLES - 1) % SAMPLES]
    }
}

#[derive(Default)]
struct History {
    transfers: Samples,
    syncs: Samples,
    last_end: Option<Instant>,
    /// The transfers that are under way, and when one last ended or found the disk idle.
    running: usize,
    changed_at: Option<Instant>,
}

/// What a disk's recent requests took, each scaled to a small one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Latency {
    pub transfer: Duration,
    pub sync: Duration,
    /// Of the very last transfer.
    pub latest: Duration,
    /// For how long transfers have been under way, with none ending.
    pub silence: Duration,
    /// For how long none has been under way.
    pub idleness: Duration,
    /// When a request last ended.
    pub last_end: Option<Instant>,
}

pub struct Speed {
    machine: Arc<dyn Machine>,
    history: Mutex<History>,
}

enum Request {
    Transfer(usize),
    Sync,
}

impl Speed {
    pub fn new(machine: Arc<dyn Machine>) -> Arc<Speed> {
        let history = Mutex::default();
        Arc::new(Speed { machine, history })
    }

    pub fn latency(&self) -> Latency {
        let (now, history) = (self.machine.now(), self.history.lock());
        let recent = (history.syncs.latest_at).is_some_and(|at| now - at < SYNC_MEMORY);
        let unchanged = now.saturating_duration_since(history.changed_at.unwrap_or(now));
        Latency {
            transfer: history.transfers.typical(),
            sync: match recent {
                true => history.syncs.typical(),
                false => Duration::ZERO,
            },
            latest: history.transfers.latest(),
            silence: unchanged * u32::from(history.running > 0),
            idleness: unchanged * u32::from(history.running == 0),
            last_end: history.last_end,
        }
    }

    fn time<T>(&self, request: Request, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let (start, is_transfer) = (self.machine.now(), matches!(request, Request::Transfer(_)));
        if is_transfer {
            let history = &mut *self.history.lock();
            history.running += 1;
            history.changed_at = history
                .changed_at
                .filter(|_| history.running > 1)
                .or(Some(start));
        }
        let result = call();
        let (now, history) = (self.machine.now(), &mut *self.history.lock());
        // The time that a request waited behind another is the other's.
        let took = now - history.last_end.map_or(start, |end| end.max(start));
        history.last_end = Some(now);
        match request {
            Request::Sync => history.syncs.add(took, now),
            Request::Transfer(bytes) => {
                (history.running, history.changed_at) = (history.running - 1, Some(now));
                let scale = 1.0 + bytes as f64 / DOUBLING_BYTES as f64;
                history.transfers.add(took.div_f64(scale), now);
            }
        }
        result
    }
}

/// A store, or a writer, whose requests are timed.
pub struct Timed<T>(pub T, pub Arc<Speed>);

impl Store for Timed<Arc<dyn Store>> {
    fn read(&self, name: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        (self.1).time(Request::Transfer(buf.len()), || {
            self.0.read(name, offset, buf)
        })
    }

    fn writer(&self, name: &str, how: Open) -> io::Result<Box<dyn Writer>> {
        Ok(Box::new(Timed(self.0.writer(name, how)?, self.1.clone())))
    }

    fn read_quickly(&self, name: &str, at: u64, len: usize, take: &mut dyn FnMut(&[u8])) -> Quick {
        self.0.read_quickly(name, at, len, take)
    }

    fn lock(&self, lock: super::Lock) -> io::Result<()> {
        self.0.lock(lock)
    }

    fn unlock(&self) {
        self.0.unlock();
    }

    fn list(&self, visit: Visit) -> io::Result<()> {
        self.0.list(visit)
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        self.0.len(name)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.0.rename(from, to)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.remove(name)
    }

    fn sync_dir(&self) -> io::Result<()> {
        self.0.sync_dir()
    }

    fn check(&self) -> io::Result<()> {
        self.0.check()
    }

    fn needs_listing(&self) -> bool {
        self.0.needs_listing()
    }

    fn space(&self) -> io::Result<Space> {
        self.0.space()
    }
}

impl Writer for Timed<Box<dyn Writer>> {
    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let bytes = parts.iter().map(|part| part.len()).sum();
        (self.1).time(Request::Transfer(bytes), || self.0.write(offset, parts))
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.0.truncate(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.1.time(Request::Sync, || self.0.sync())
    }
}
