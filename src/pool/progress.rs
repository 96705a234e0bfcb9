//! How far repairs, scrubs and reshapes are.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::Pool;
use crate::report::{Progress, Task};

/// A running task. It has ended when only the pool's list refers to it.
pub struct Meter {
    task: Task,
    done_bytes: AtomicU64,
    total_bytes: u64,
    started: Instant,
}

impl Pool {
    /// Counts work, and pauses while it is ahead of `repair_rate`.
    pub fn pace(&self, meter: &Meter, bytes: u64) {
        let done = meter.done_bytes.fetch_add(bytes, Ordering::Relaxed) as f64;
        let ahead = |rate| done / rate as f64 > meter.started.elapsed().as_secs_f64();
        while self.settings().repair_rate.is_some_and(ahead) && !self.is_stopping() {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub fn start_task(&self, task: Task, total_bytes: u64) -> Arc<Meter> {
        let meter = Arc::new(Meter {
            task,
            done_bytes: AtomicU64::new(0),
            total_bytes,
            started: Instant::now(),
        });
        self.tasks.lock().push(meter.clone());
        meter
    }

    pub fn progress(&self) -> Vec<Progress> {
        let mut tasks = self.tasks.lock();
        tasks.retain(|meter| Arc::strong_count(meter) > 1);
        let report = |meter: &Arc<Meter>| Progress {
            task: meter.task,
            done_bytes: meter
                .done_bytes
                .load(Ordering::Relaxed)
                .min(meter.total_bytes),
            total_bytes: meter.total_bytes,
            elapsed_seconds: meter.started.elapsed().as_secs_f64(),
        };
        tasks.iter().map(report).collect()
    }
}
