//! The worker that takes and thins snapshots on the schedule, and prunes the past of deleted ones.

use std::time::{Duration, Instant};

use super::{Next, Worker};
use crate::fs::{Fs, Time};

/// An attempt in a full pool makes the cleaner work, so the next does not come at once.
const REST: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Snapshots {
    /// Whether the snapshots have been thinned since the mount, and since the last was taken.
    is_thinned: bool,
    resting_until: Option<Instant>,
}

impl Snapshots {
    fn follow_schedule(&mut self, fs: &Fs) -> crate::Result<()> {
        if !self.is_thinned {
            fs.thin_snapshots()?;
            self.is_thinned = true;
        }
        let taken = fs.take_scheduled_snapshot(Time::now());
        // A snapshot exists even if its commit has failed.
        self.is_thinned = matches!(taken, Ok(false));
        taken.map(drop)
    }
}

impl Worker for Snapshots {
    fn step(&mut self, fs: &Fs) -> Next {
        if fs.prune_past() {
            return Next::AtOnce;
        }
        let now = fs.pool.now();
        if fs.pool.is_writable()
            && self.resting_until.is_none_or(|until| now >= until)
            && let Err(error) = self.follow_schedule(fs)
        {
            log::warn!("the schedule of snapshots will try again in a minute: {error}");
            self.resting_until = Some(now + REST);
        }
        Next::AfterTick
    }
}
