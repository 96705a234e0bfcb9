//! How far repairs, scrubs and reshapes are, and holding them to `repair_rate`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::pool::context::Context;
use crate::report::{Progress, Task};

/// A task, which runs for as long as this exists.
pub struct Meter {
    context: Arc<Context>,
    task: Task,
    /// What was done before it was last resumed, and since.
    earlier_bytes: u64,
    done_bytes: AtomicU64,
    /// What has been done since, or waits for its turn.
    begun_bytes: AtomicU64,
    total_bytes: u64,
    started: Instant,
}

impl Meter {
    /// Counts work, once that keeps the task within `repair_rate`.
    pub fn pace(&self, bytes: u64) {
        let done = (self.begun_bytes.fetch_add(bytes, Relaxed) + bytes) as f64;
        let ahead = |rate| done / rate as f64 > self.started.elapsed().as_secs_f64();
        while self.context.settings().repair_rate.is_some_and(ahead) && !self.context.is_stopping()
        {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.done_bytes.fetch_add(bytes, Relaxed);
    }
}

pub struct Meters {
    context: Arc<Context>,
    running: Mutex<Vec<Weak<Meter>>>,
}

impl Meters {
    pub(super) fn new(context: Arc<Context>) -> Meters {
        let running = Mutex::default();
        Meters { context, running }
    }

    /// Starts a task of `total_bytes`, of which `earlier_bytes` are done already.
    pub fn start(&self, task: Task, earlier_bytes: u64, total_bytes: u64) -> Arc<Meter> {
        let meter = Arc::new(Meter {
            context: self.context.clone(),
            task,
            earlier_bytes,
            done_bytes: AtomicU64::new(0),
            begun_bytes: AtomicU64::new(0),
            total_bytes,
            started: Instant::now(),
        });
        let mut running = self.running.lock();
        running.retain(|meter| meter.strong_count() > 0);
        running.push(Arc::downgrade(&meter));
        meter
    }

    pub fn progress(&self) -> Vec<Progress> {
        let report = |meter: Arc<Meter>| Progress {
            task: meter.task,
            done_bytes: (meter
                .earlier_bytes
                .saturating_add(meter.done_bytes.load(Relaxed)))
            .min(meter.total_bytes),
            total_bytes: meter.total_bytes,
            elapsed_seconds: meter.started.elapsed().as_secs_f64(),
        };
        let running = self.running.lock();
        running
            .iter()
            .filter_map(Weak::upgrade)
            .map(report)
            .collect()
    }
}
