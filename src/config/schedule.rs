//! The schedule of snapshots: when one is due, and which are kept.

use serde::Deserialize;

const HOUR_SECONDS: i64 = 3600;
const DAY_SECONDS: i64 = 24 * HOUR_SECONDS;
const WEEK_SECONDS: i64 = 7 * DAY_SECONDS;
/// 5 January 1970, the first Monday. Periods are counted from there, in UTC.
const MONDAY_SECONDS: i64 = 4 * DAY_SECONDS;

/// The most for each period. The three together leave room for snapshots by hand.
const MAX_KEPT: u32 = 3000;

/// How many snapshots a mounted pool keeps. With all zeros it takes none, and deletes none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Schedule {
    /// The first snapshot is kept from each of this many hours, of those that have a snapshot.
    pub hourly: u32,
    /// The same for days.
    pub daily: u32,
    /// The same for weeks.
    pub weekly: u32,
}

fn period_of(seconds: i64, period_seconds: i64) -> i64 {
    (seconds.saturating_sub(MONDAY_SECONDS)).div_euclid(period_seconds)
}

impl Schedule {
    pub(crate) fn check(&self) -> Result<(), String> {
        match self.hourly.max(self.daily).max(self.weekly) {
            ..=MAX_KEPT => Ok(()),
            _ => Err(format!(
                "in `snapshots`, each of hourly, daily and weekly must be at most {MAX_KEPT}"
            )),
        }
    }

    /// The length of each period that is in use, shortest first, and how many of it are kept.
    fn periods(&self) -> impl Iterator<Item = (i64, usize)> {
        let periods = [HOUR_SECONDS, DAY_SECONDS, WEEK_SECONDS].into_iter();
        let counts = [self.hourly, self.daily, self.weekly].map(|count| count as usize);
        periods.zip(counts).filter(|&(_, count)| count > 0)
    }

    /// Whether a snapshot is due at `now`, if the schedule took its last at `last`.
    pub(crate) fn is_due(&self, last: Option<i64>, now: i64) -> bool {
        self.periods().next().is_some_and(|(period, _)| {
            last.is_none_or(|last| period_of(last, period) != period_of(now, period))
        })
    }

    /// For each of the schedule's snapshots, whether it stays. `times` are in the order of their
    /// making, which counts for more than the clock: a clock may have been set wrong for a while.
    pub(crate) fn keeps(&self, times: &[i64]) -> Vec<bool> {
        let mut kept = vec![self.periods().next().is_none(); times.len()];
        for (period, count) in self.periods() {
            let is_first = |&at: &usize| {
                at == 0 || period_of(times[at - 1], period) != period_of(times[at], period)
            };
            for at in (0..times.len()).rev().filter(is_first).take(count) {
                kept[at] = true;
            }
        }
        kept
    }
}
