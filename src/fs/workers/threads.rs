//! The workers' threads: resting between steps, waking early, and stopping.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex};

use super::{Next, TICK};

/// Open stripes cannot be written, however much memory they take, so not each write wakes a thread.
const WAKE_BYTES: u64 = 2 << 20;

#[derive(Default)]
pub struct Threads {
    handles: Mutex<Vec<JoinHandle<()>>>,
    stopped: Mutex<bool>,
    on_stop: Condvar,
    on_stop_or_writes: Condvar,
    /// The writes that have piled up since a thread last woke for them.
    piled_bytes: AtomicU64,
}

impl Threads {
    pub(super) fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) {
        let thread = std::thread::Builder::new().name(name.into()).spawn(work);
        let thread = thread.expect("the system has a thread for each worker");
        self.handles.lock().push(thread);
    }

    /// Counts a write that comes while stripes pile up in memory.
    pub fn note_write(&self, bytes: u64) {
        let before = self.piled_bytes.fetch_add(bytes, SeqCst);
        if before < WAKE_BYTES && before + bytes >= WAKE_BYTES {
            let _stopped = self.stopped.lock();
            self.on_stop_or_writes.notify_all();
        }
    }

    /// Waits until a worker's next step is due. Returns whether to take the step.
    pub(super) fn wait(&self, next: Next) -> bool {
        let mut stopped = self.stopped.lock();
        let alarm = match next {
            _ if *stopped => return false,
            Next::AtOnce => return true,
            Next::AfterTickOrWrites if self.piled_bytes.swap(0, SeqCst) >= WAKE_BYTES => {
                return true;
            }
            Next::AfterTickOrWrites => &self.on_stop_or_writes,
            Next::AfterTick => &self.on_stop,
        };
        alarm.wait_for(&mut stopped, TICK);
        !*stopped
    }

    /// Returns once every worker has finished.
    pub fn stop(&self) {
        *self.stopped.lock() = true;
        self.on_stop.notify_all();
        self.on_stop_or_writes.notify_all();
        for thread in std::mem::take(&mut *self.handles.lock()) {
            let _ = thread.join();
        }
    }
}
