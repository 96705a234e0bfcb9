//! Disks that hold the others up: those that are slow, and those that keep coming and going.
//!
//! Reads avoid a slow disk by themselves. While commits wait for one, it is *excused*: it misses
//! new stripes as an absent disk would, `status` counts that against the margin, and repair brings
//! it up to date at its own pace. It joins again when the pool is quiet.

use std::time::{Duration, Instant};

use super::Devices;
use super::watched::Watched;
use crate::disk::{Buf, Class, Job, Latency, Store};
use crate::format::block::BLOCK_BYTES;
use crate::format::names::LABEL;
use crate::pool::members::Member;

/// A disk is slow if its typical request takes this long, and so many times that of the others.
const SLOW: Duration = Duration::from_millis(100);
/// A sync waits for all that was written before it, so it may take longer.
const SLOW_SYNC: Duration = Duration::from_millis(500);
const SLOW_FACTOR: u32 = 5;

/// How often a slow disk is asked for a block, to see whether it has recovered.
const TRIAL_INTERVAL: Duration = Duration::from_secs(2);

/// Commits crawl if they have waited for the disks for more than half of a stretch this long.
const STRETCH: Duration = Duration::from_secs(2);
/// The pool is quiet when nothing has been written, or read, for this long.
const QUIET: Duration = Duration::from_secs(10);

/// The longest that a slow disk is excused before commits try it again.
const EXCUSE: Duration = Duration::from_secs(60);

/// A disk that has dropped out so often, each time within `MEMORY` of the last, waits before it
/// joins a busy pool: for `HOLD`, doubled with each further time up to `MEMORY`.
const UNRELIABLE_DROPS: u32 = 3;
const HOLD: Duration = Duration::from_secs(30);
const MEMORY: Duration = Duration::from_secs(1800);

/// How the disk at one path has behaved.
#[derive(Default)]
pub struct Conduct {
    drops: u32,
    last_drop: Option<Instant>,
    held_until: Option<Instant>,
    trial: Option<Job<()>>,
}

impl Conduct {
    pub fn dropped_out(&mut self, now: Instant) {
        let recent = self
            .last_drop
            .replace(now)
            .is_some_and(|at| now - at < MEMORY);
        self.drops = if recent { self.drops + 1 } else { 1 };
        if let Some(more) = self.drops.checked_sub(UNRELIABLE_DROPS) {
            self.held_until = Some(now + (HOLD * (1 << more.min(8))).min(MEMORY));
        }
    }
}

/// How much the log has been writing.
pub struct Traffic {
    /// When the present stretch began, and the log's writing time then.
    stretch: (Instant, Duration),
    /// When the writing time was last seen to grow, and to what.
    last_write: (Option<Instant>, Duration),
}

impl Traffic {
    pub fn new(now: Instant) -> Traffic {
        Traffic {
            stretch: (now, Duration::ZERO),
            last_write: (None, Duration::ZERO),
        }
    }
}

/// The time above which a request of a disk is slow, given what the same takes on the others.
fn threshold(mut others: Vec<Duration>) -> Duration {
    others.sort();
    (others.get(others.len() / 2)).map_or(Duration::MAX, |&typical| SLOW.max(typical * SLOW_FACTOR))
}

impl Devices {
    /// The thresholds of transfers and of syncs for a member.
    fn thresholds(&self, member: &Member) -> (Duration, Duration) {
        let others = self
            .members
            .such_that(|m| m.id != member.id && m.is_usable());
        let of = |part: fn(Latency) -> Duration| {
            threshold(others.iter().map(|m| part(m.disk.latency())).collect())
        };
        (
            of(|latency| latency.transfer),
            of(|latency| latency.sync).max(SLOW_SYNC),
        )
    }

    pub(super) fn find_slow_disks(&self) {
        for member in self.members.roster().values() {
            let latency = member.disk.latency();
            let slow = latency.transfer.max(latency.sync) > SLOW && {
                let (transfer, sync) = self.thresholds(member);
                latency.transfer > transfer || latency.sync > sync
            };
            member.disk.set_slow(slow, self.context.now());
        }
    }

    pub(super) fn is_held_out(&self, conduct: &Conduct, now: Instant) -> bool {
        let (last_write, _) = self.traffic.lock().last_write;
        conduct.held_until.is_some_and(|until| now < until)
            && last_write.is_some_and(|at| now - at < QUIET)
    }

    /// Finds out about disks that may be slow, and excuses one that commits are crawling behind.
    pub fn mind_the_pace(&self) {
        let (watched, now) = (&mut *self.watched.lock(), self.context.now());
        watched.iter_mut().for_each(|path| self.try_out(path, now));
        let (writing, mut traffic) = (self.log.writing_time(), self.traffic.lock());
        if writing > traffic.last_write.1 {
            traffic.last_write = (Some(now), writing);
        }
        let (began, before) = traffic.stretch;
        if now - began < STRETCH {
            return;
        }
        traffic.stretch = (now, writing);
        drop(traffic);
        let is_slow = |path: &&mut Watched| {
            path.member()
                .is_some_and(|m| m.is_joined() && m.disk.stays_slow(now))
        };
        let slow = watched
            .iter_mut()
            .find(is_slow)
            .filter(|_| 2 * (writing - before) > now - began);
        let Some((member, path)) = slow.and_then(|path| Some((path.member()?.clone(), path)))
        else {
            return;
        };
        // Speed is never bought with the last of the margin.
        let without = |other: &Member| other.is_joined() && other.id != member.id;
        if self.health.margin().tolerates >= 2 && self.members.is_quorum(without) {
            log::warn!(
                "{:?} is so slow that writes go on without it for now",
                path.path()
            );
            self.members.excuse(&mut self.members.pen(), &member);
            path.conduct.held_until = Some(now + EXCUSE);
        }
    }

    /// Reads a block from a disk that has just been slow, since reads that avoid it tell nothing.
    fn try_out(&self, path: &mut Watched, now: Instant) {
        path.conduct.trial.take_if(|trial| trial.poll().is_some());
        let Some(member) = path
            .member()
            .filter(|m| m.is_usable() && path.conduct.trial.is_none())
        else {
            return;
        };
        let latency = member.disk.latency();
        let since = |at: Option<Instant>| at.map_or(Duration::MAX, |at| now - at.min(now));
        let is_in_use =
            |other: &Member| other.id != member.id && since(other.disk.latency().last_end) < QUIET;
        let is_due = latency.latest.max(latency.transfer) > SLOW
            && latency.latest.max(latency.transfer) > self.thresholds(member).0
            && (!member.disk.is_slow() || latency.latest < SLOW || since(latency.last_end) >= TRIAL_INTERVAL)
            // Disks that want to sleep are left alone.
            && !self.members.such_that(is_in_use).is_empty();
        if is_due {
            let read = |store: &dyn Store, _: &_| {
                store
                    .read(LABEL, 0, &mut Buf::scratch(BLOCK_BYTES))
                    .map(drop)
            };
            path.conduct.trial = Some(member.disk.read(Class::Scrub, read));
        }
    }
}
