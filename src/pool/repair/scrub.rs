//! The scrub: a pass over every copy of every block.
//!
//! How far it is stands in the manifest, so it goes on after a remount, and can be paused.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::{Meter, Repairer, Tally};
use crate::format::SegmentId;
use crate::format::manifest::{ScrubCursor, ScrubRecord};
use crate::pool::members::Member;
use crate::pool::segments::{Kind, StripeNo};
use crate::report::{ScrubReport, Task};

/// The most of a scrub that a crash makes it repeat.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Run {
    /// The task, and when the manifest was last saved.
    running: Option<(Arc<Meter>, Instant)>,
    /// The report of the scrub that ended last, until another begins.
    report: Option<ScrubReport>,
}

/// Where a step has left the scrub.
pub enum Scrubbing {
    Running,
    Paused,
    /// With its report, unless it was cancelled or ended before the pool was opened.
    Over(Option<ScrubReport>),
}

impl Repairer {
    fn cursor(&self) -> Option<ScrubCursor> {
        self.members.manifest().scrub
    }

    /// Begins a scrub, or lets the one that has begun go on. `earlier` counts towards its report.
    pub fn begin_scrub(&self, earlier: Tally) {
        let mut run = self.scrubbing.lock();
        run.report = None;
        let fresh = ScrubCursor {
            segment: SegmentId::FIRST,
            stripe: 0,
            end: self.segments.next_id(),
            paused: false,
            done_bytes: 0,
            total_bytes: self.segments.bytes(Kind::Data) + self.segments.bytes(Kind::Journal),
            bytes_read: 0,
            errors_found: 0,
            errors_fixed: 0,
        };
        if self.cursor().is_none() {
            let whole = self.members.such_that(|m| m.is_usable() && !m.has_gaps());
            *self.scrubbed_whole.lock() =
                (whole.iter().map(|m| (m.instance, m.is_distrusted()))).collect();
        }
        self.members.note(|manifest| {
            let cursor = manifest.scrub.get_or_insert(fresh);
            cursor.paused = false;
            count(cursor, &earlier);
        });
        self.members.save_if_possible();
    }

    /// Pauses the scrub. Returns whether there was one.
    pub fn pause_scrub(&self) -> bool {
        let paused = (self.members).note(|m| m.scrub.as_mut().map(|cursor| cursor.paused = true));
        self.scrubbing.lock().running = None;
        self.members.save_if_possible();
        paused.is_some()
    }

    /// Gives the scrub up. Returns whether there was one.
    pub fn cancel_scrub(&self) -> bool {
        let cancelled = self.members.note(|manifest| manifest.scrub.take());
        self.scrubbing.lock().running = None;
        self.members.save_if_possible();
        cancelled.is_some()
    }

    /// Verifies the rest of the segment that the scrub has come to.
    pub fn scrub_step(&self) -> Scrubbing {
        let run = &mut *self.scrubbing.lock();
        let cursor = match self.cursor() {
            None => return Scrubbing::Over(run.report.clone()),
            Some(cursor) if cursor.paused => return Scrubbing::Paused,
            Some(cursor) => cursor,
        };
        let Some(id) = self
            .segments
            .first_from(cursor.segment)
            .filter(|&id| id < cursor.end)
        else {
            *run = Run {
                running: None,
                report: Some(self.end_scrub(cursor)),
            };
            return Scrubbing::Over(run.report.clone());
        };
        let now = self.context.now();
        let start = || {
            self.meters
                .start(Task::Scrub, cursor.done_bytes, cursor.total_bytes)
        };
        let (meter, saved_at) = run.running.get_or_insert_with(|| (start(), now));
        let advance = |segment, stripe: StripeNo, bytes, counted: &Tally| {
            self.members.note(|manifest| match &mut manifest.scrub {
                Some(cursor) => {
                    (cursor.segment, cursor.stripe) = (segment, stripe.0 as u32);
                    cursor.done_bytes = cursor.done_bytes.saturating_add(bytes);
                    count(cursor, counted);
                    !cursor.paused
                }
                None => false,
            })
        };
        let verified = self.segments.pin(id).map(|segment| {
            let first = StripeNo(if id == cursor.segment {
                cursor.stripe as usize
            } else {
                0
            });
            let stripes = first..segment.stripes().durable();
            self.verify(&segment, stripes, &mut |next, bytes, counted| {
                let goes_on = advance(id, next, bytes, &counted);
                meter.pace(bytes);
                match goes_on && !self.context.is_stopping() {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(()),
                }
            })
        });
        if verified.is_none_or(|flow| flow.is_continue()) {
            advance(id.next(), StripeNo(0), 0, &Tally::default());
        }
        self.record_losses();
        if now - *saved_at >= SAVE_INTERVAL {
            *saved_at = now;
            self.members.save_if_possible();
        }
        Scrubbing::Running
    }

    fn end_scrub(&self, cursor: ScrubCursor) -> ScrubReport {
        // A disk that has gone bad during the scrub may have done so behind it, too.
        let verified = |member: &Member| {
            let was_distrusted = self.scrubbed_whole.lock().get(&member.instance).copied();
            member.is_usable() && was_distrusted.is_some_and(|was| was || !member.is_distrusted())
        };
        (self.members.such_that(verified).iter()).for_each(|member| member.forgive());
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
        self.members.note(|manifest| {
            manifest.scrub = None;
            manifest.last_scrub = Some(ScrubRecord {
                finished_at: now.map_or(0, |since| since.as_secs()),
                errors_found: cursor.errors_found,
                errors_fixed: cursor.errors_fixed,
            });
        });
        self.members.save_if_possible();
        ScrubReport {
            bytes_read: cursor.bytes_read,
            errors_found: cursor.errors_found,
            errors_fixed: cursor.errors_fixed,
            lost_files: Vec::new(),
        }
    }
}

fn count(cursor: &mut ScrubCursor, tally: &Tally) {
    let read = tally.bytes_read + tally.bytes_verified;
    cursor.bytes_read = cursor.bytes_read.saturating_add(read);
    cursor.errors_found = cursor.errors_found.saturating_add(tally.errors_found);
    cursor.errors_fixed = cursor.errors_fixed.saturating_add(tally.errors_fixed);
}
