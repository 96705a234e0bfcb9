//! Reshaping: does the data fit the new layout, and moving it there.
//!
//! The cleaner rewrites the data of an old code, and repair copies the shares of disks that leave.
//! All that a reshape knows is each segment's layout and seats, so it resumes after any interruption.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::Fs;
use super::committer::Occasion;
use super::space::Budget;
use super::workers::{Next, Worker};
use crate::pool::{Change, LayoutId, Meter, Plan};
use crate::report::{ReshapeReport, Shape, Task};
use crate::{Config, Error, Result};

/// The longest that a waiting reshape leaves a lost disk alone, and a failed one rests.
const PAUSE: Duration = Duration::from_secs(5);
const REPAIR_ATTEMPTS: u32 = 3;

/// A change to a pool's disks that keeps its code. The pool is spread from then on.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum DiskChange {
    /// Adds these empty directories.
    Add(Vec<PathBuf>),
    /// Moves this disk's shares to the others, and empties it.
    Remove(PathBuf),
}

impl DiskChange {
    fn as_change(&self) -> Change<'_> {
        match self {
            DiskChange::Add(paths) => Change::Add(paths),
            DiskChange::Remove(path) => Change::Remove(path),
        }
    }
}

impl Fs {
    /// What [`Fs::begin_reshape`] would begin. Fails as it would if the disks are unfit or the data would
    /// not fit. Changes nothing.
    pub fn plan_reshape(&self, config: &Config) -> Result<ReshapeReport> {
        config.check_seats().map_err(Error::Usage)?;
        Ok(self
            .plan(Change::Reshape(&config.code, &config.disks), config)?
            .1)
    }

    /// What [`Fs::begin_disk_change`] would begin. Fails as it would, and changes nothing.
    pub fn plan_disk_change(&self, change: &DiskChange, config: &Config) -> Result<ReshapeReport> {
        Ok(self.plan(change.as_change(), config)?.1)
    }

    fn plan(&self, change: Change, config: &Config) -> Result<(Plan, ReshapeReport)> {
        config.check().map_err(Error::Usage)?;
        let plan = self.pool.plan(change, &config.settings)?;
        self.check_fit(&plan).map(|report| (plan, report))
    }

    fn check_fit(&self, plan: &Plan) -> Result<ReshapeReport> {
        let (stats, segments) = (self.stats(), self.pool.data_segments());
        let (state, room) = (self.state.read(), &plan.room);
        let (tree, budget) = (
            &state.tree,
            Budget::of(&state, &self.pool).without_reshape(),
        );
        let moving = segments.iter().filter(|s| s.layout != plan.layout());
        let moving: Vec<_> = moving.map(|segment| tree.live_in(segment.id)).collect();
        let used = stats.total_bytes - stats.free_bytes;

        let bytes_to_move = match room.moving_bytes {
            0 => 0,
            _ => moving.iter().sum::<u64>() + tree.metadata_bytes(),
        };
        let on_the_way = budget.journal_reserve_bytes() + moving.iter().max().unwrap_or(&0);
        let at_the_end = bytes_to_move + budget.buffered_bytes() + budget.reserve_bytes();
        // Going on with a reshape that has begun can make nothing worse, nor can more room.
        let short = match plan.begun || !plan.shrinks {
            true => 0,
            false => (on_the_way.saturating_sub(room.free_bytes))
                .max(at_the_end.saturating_sub(room.final_bytes) + room.short_bytes),
        };
        if short > 0 {
            return Err(Error::Failed(format!(
                "the data would not fit: the pool holds {}, and the new layout is short of {}. \
                 Delete that much, or choose larger disks or more data packets. Nothing was changed",
                ByteSize(used),
                ByteSize(short)
            )));
        }
        let free_bytes = room.final_bytes.saturating_sub(at_the_end);
        Ok(ReshapeReport {
            before: Shape {
                total_bytes: stats.total_bytes,
                free_bytes: stats.free_bytes,
                ..plan.before.clone()
            },
            after: Shape {
                total_bytes: used + free_bytes,
                free_bytes,
                ..plan.after.clone()
            },
            bytes_to_move,
            bytes_to_copy: plan.copied_bytes,
            joining: plan.joining(),
            leaving: plan.leaving.clone(),
        })
    }

    /// Makes `config` that of the pool, and its layout that of new writes. The old data is moved
    /// by [`Fs::finish_reshape`], or by the background threads.
    pub fn begin_reshape(&self, config: &Config) -> Result<ReshapeReport> {
        config.check_seats().map_err(Error::Usage)?;
        self.begin_change(Change::Reshape(&config.code, &config.disks), config)
    }

    /// Adds or removes disks, and makes the settings of `config` those of the pool. The shares are
    /// moved by [`Fs::repair`] and then [`Fs::finish_reshape`], or by the background threads.
    pub fn begin_disk_change(&self, change: &DiskChange, config: &Config) -> Result<ReshapeReport> {
        self.begin_change(change.as_change(), config)
    }

    fn begin_change(&self, change: Change, config: &Config) -> Result<ReshapeReport> {
        // What has been deleted makes room. A pool that cannot commit is refused further on.
        let _ = self.sync();
        self.pool.remove_obsolete();
        let (plan, report) = self.plan(change, config)?;
        self.pool.begin_reshape(&plan, config.settings.clone())?;
        Ok(report)
    }

    /// Returns once all data is in the newest layout, and the disks that it does without have
    /// been emptied. A disk that is lost meanwhile is repaired first.
    pub fn finish_reshape(&self) -> Result<()> {
        let (target, mut attempts) = (self.pool.target(), 0);
        while let Err(error) = self.move_all(target) {
            let why = if self.pool.target() != target {
                return Err(Error::Failed("another reshape has taken over".into()));
            } else if self.pool.is_stopping() {
                "the pool is being unmounted".into()
            } else if error.raw_os_error() == Some(libc::ENOSPC) {
                "the disks are full; delete files, or reshape back".into()
            } else if attempts < REPAIR_ATTEMPTS {
                // Whoever is removing a disk gets the time to finish.
                let settings = self.pool.settings();
                std::thread::sleep(settings.repair_delay.min(PAUSE));
                let repaired = self.pool.repair(settings.spare_delay)?.bytes_written > 0;
                attempts = if repaired && !self.pool.awaits_repair() {
                    0
                } else {
                    attempts + 1
                };
                continue;
            } else if self.pool.awaits_repair() {
                "a disk is not online; bring it back or replace it".into()
            } else {
                format!(
                    "{error}; `frfs scrub` names any files that are beyond recovery, which must be deleted"
                )
            };
            return Err(Error::Failed(format!(
                "the reshape has paused: {why}. It goes on when the pool is mounted, or the command is given again"
            )));
        }
        Ok(())
    }

    fn move_all(&self, target: LayoutId) -> io::Result<()> {
        let _moving = self.moving.lock();
        let meter = self.start_moving(target);
        while let Some(next) = self.move_some(target, &meter)? {
            if next != Next::AtOnce {
                std::thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(())
    }

    fn start_moving(&self, target: LayoutId) -> Arc<Meter> {
        let segments = self.pool.data_segments();
        let outdated = segments.iter().filter(|s| s.layout != target);
        let total = outdated.map(|s| self.state.read().tree.live_in(s.id)).sum();
        self.pool.start_task(Task::Reshape, total)
    }

    /// One step towards the `target` layout. Returns when to take the next, unless that was all.
    pub(crate) fn move_some(&self, target: LayoutId, meter: &Meter) -> io::Result<Option<Next>> {
        let may_go_on = || match () {
            () if self.pool.target() != target => Err(io::Error::other("another has taken over")),
            () if self.pool.is_stopping() => Err(io::Error::other("the pool is closing")),
            () if self.pool.awaits_repair() => Err(io::Error::other("repair comes first")),
            () => Ok(()),
        };
        if !self.pool.is_reshaping() && self.pool.target() == target {
            return Ok(None);
        }
        may_go_on()?;
        self.committer.commit(Occasion::Always)?;
        if self.pool.has_outdated_journal() {
            self.committer.checkpoint()?;
            self.pool.remove_obsolete();
            return Ok(Some(Next::AtOnce));
        }
        let before_chunk = |bytes| {
            meter.pace(bytes);
            may_go_on()
        };
        if self.cleaner.move_outdated(before_chunk)? {
            return Ok(Some(Next::AtOnce));
        }
        self.pool.finish_reshape()?;
        // A reader, such as a scrub, may still hold a segment of the old layout.
        Ok(self.pool.is_reshaping().then_some(Next::AfterTick))
    }
}

/// The worker that goes on with a reshape while no command does.
#[derive(Default)]
pub(super) struct Reshaper {
    /// The layout that the last step moved towards, and the progress so far.
    running: Option<(LayoutId, Arc<Meter>)>,
    failed_at: Option<Instant>,
}

impl Worker for Reshaper {
    fn step(&mut self, fs: &Fs) -> Next {
        let (pool, target) = (&fs.pool, fs.pool.target());
        let running = self.running.take().filter(|running| running.0 == target);
        let is_due = pool.is_reshaping()
            && pool.is_writable()
            && !pool.awaits_repair()
            && self.failed_at.is_none_or(|at| pool.now() - at > PAUSE);
        let Some(_moving) = is_due.then(|| fs.moving.try_lock()).flatten() else {
            return Next::AfterTick;
        };
        let meter = running.map_or_else(|| fs.start_moving(target), |running| running.1);
        match fs.move_some(target, &meter) {
            Ok(Some(next)) => {
                self.running = Some((target, meter));
                return next;
            }
            Err(error) if pool.target() == target => {
                if self.failed_at.replace(pool.now()).is_none() {
                    log::warn!("the reshape has paused, and will be tried again: {error}");
                }
            }
            _ => self.failed_at = None,
        }
        Next::AfterTick
    }
}
