//! The members: which disks are here, what each lacks, and whether they may be written.
//!
//! Owns the roster of [`Member`]s, their gaps, the manifest, and the [`Pen`]. Uses `segments`.
//! It writes labels, and no other file.
//!
//! Invariants:
//! - [`Members::missed`] is the one way to say that a disk missed stripes, and
//!   [`Members::made_whole`] the one way to say that it has them again.
//! - A disk that was sent stripes and may lack one is *suspect* in the manifest, and the manifest
//!   is then *urgent*: nothing is acknowledged, and no file removed, until it has been saved.
//! - A member has gaps only in segments that sit on it.
//! - Stripes and labels are written, and urgent edits made, only by the holder of the pen.
//!
//! Lock order: the pen, the book, the roster, then a member.

mod book;
mod member;
mod quorum;
mod saving;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};

pub use member::{Cause, Gap, Identity, Member, Survey};

use super::context::Context;
use super::segments::{Layout, Segment, Segments, StripeNo};
use crate::format::label::Label;
use crate::format::{DiskId, LayoutId, SegmentId};

/// With more changed segments than this, it is as quick to look at all.
const MAX_TOUCHED: usize = 1 << 16;

/// The right to write stripes and labels. One thread has it at a time.
#[derive(Default)]
pub struct Pen {
    /// For each segment that may still grow, the disks that were sent stripes and missed none.
    writers: BTreeMap<SegmentId, BTreeSet<DiskId>>,
}

impl Pen {
    /// Notes that a disk's file of a segment is about to be written, so that the disk must become
    /// suspect if it misses a stripe.
    pub fn sending(&mut self, segment: SegmentId, disk: DiskId) {
        self.writers.entry(segment).or_default().insert(disk);
    }

    /// Forgets the segments that will not be written again.
    pub fn forget_finished(&mut self, segments: &Segments) {
        let may_grow = |segment: Arc<Segment>| !segment.stripes().is_finished();
        (self.writers).retain(|&id, _| segments.get(id).is_some_and(may_grow));
    }
}

/// Why a disk missed stripes.
#[derive(Clone, Copy, PartialEq)]
pub enum Miss {
    /// It failed, was absent, or lacked earlier stripes.
    Away,
    Full,
}

/// The segments whose protection may have changed.
pub enum Touched {
    These(BTreeSet<SegmentId>),
    All,
}

/// The members at one moment.
pub type Roster = Arc<BTreeMap<DiskId, Arc<Member>>>;

pub struct Members {
    context: Arc<Context>,
    segments: Arc<Segments>,
    pen: Mutex<Pen>,
    book: Mutex<book::Book>,
    roster: RwLock<Roster>,
    quorum: quorum::Quorum,
    touched: Mutex<Touched>,
}

impl Members {
    /// No members yet, and the manifest of `label`, whose layouts `segments` has.
    pub fn new(context: Arc<Context>, segments: Arc<Segments>, label: Label) -> Members {
        Members {
            context,
            segments,
            pen: Mutex::default(),
            book: Mutex::new(book::Book::new(label)),
            roster: RwLock::default(),
            quorum: Default::default(),
            touched: Mutex::new(Touched::All),
        }
    }

    pub fn pen(&self) -> MutexGuard<'_, Pen> {
        self.pen.lock()
    }

    /// The pen, unless someone is writing.
    pub fn try_pen(&self) -> Option<MutexGuard<'_, Pen>> {
        self.pen.try_lock()
    }

    pub fn roster(&self) -> Roster {
        self.roster.read().clone()
    }

    pub fn get(&self, id: DiskId) -> Option<Arc<Member>> {
        self.roster.read().get(&id).cloned()
    }

    pub fn such_that(&self, keep: impl Fn(&Member) -> bool) -> Vec<Arc<Member>> {
        let roster = self.roster();
        roster.values().filter(|m| keep(m)).cloned().collect()
    }

    /// Whether a disk is present, and passes a test.
    pub fn is(&self, id: DiskId, test: impl Fn(&Member) -> bool) -> bool {
        self.get(id).is_some_and(|member| test(&member))
    }

    /// Adds a member. The pen keeps any stripe from becoming durable meanwhile.
    pub fn insert(&self, _: &mut Pen, member: Arc<Member>) {
        let recorded = self.manifest().disk(member.id).map(|d| d.recent_errors);
        member.note_bad_blocks(recorded.unwrap_or(0));
        let twin = Arc::make_mut(&mut self.roster.write()).insert(member.id, member);
        assert!(twin.is_none(), "a disk has one member");
    }

    /// Takes a member out of use, and gives up its directory.
    pub fn remove(&self, member: &Member) {
        member.disk.retire();
        self.collect_errors(member);
        Arc::make_mut(&mut self.roster.write()).remove(&member.id);
        member.disk.unlock();
    }

    /// A layout that the manifest has.
    pub fn layout(&self, id: LayoutId) -> Arc<Layout> {
        (self.segments.layout(id)).expect("the segments have the manifest's layouts")
    }

    /// The layout of new data segments.
    pub fn data_layout(&self) -> Arc<Layout> {
        self.layout(self.manifest().data_layout)
    }

    /// A number for the zone of each disk. A disk that is in no zone has a number of its own.
    pub fn zones(&self) -> BTreeMap<DiskId, usize> {
        let manifest = self.manifest();
        let paths = manifest.disks.iter().map(|disk| disk.place.path());
        let numbers = self.context.settings().zone_numbers(paths);
        (manifest.disks.iter().map(|disk| disk.id))
            .zip(numbers)
            .collect()
    }

    /// For each slot of a segment, whether its disk can be relied on for the whole share.
    pub fn whole_slots(&self, segment: &Segment) -> Vec<bool> {
        let roster = self.roster();
        let is_whole = |disk| roster.get(&disk).is_some_and(|m| m.has_all_of(segment.id));
        segment.seats().into_iter().map(is_whole).collect()
    }

    /// Notes that a segment's protection may have changed.
    pub fn touch(&self, segment: SegmentId) {
        let mut touched = self.touched.lock();
        if let Touched::These(segments) = &mut *touched {
            segments.insert(segment);
            if segments.len() > MAX_TOUCHED {
                *touched = Touched::All;
            }
        }
    }

    /// What has been touched since the last call.
    pub fn take_touched(&self) -> Touched {
        std::mem::replace(&mut self.touched.lock(), Touched::These(BTreeSet::new()))
    }

    /// Notes that the stripes of a segment that are about to count as durable, up to `rows`, did
    /// not reach one of its disks.
    pub fn missed(&self, pen: &mut Pen, segment: &Segment, disk: DiskId, rows: u32, why: Miss) {
        let was_sent = (pen.writers.get_mut(&segment.id)).is_some_and(|disks| disks.remove(&disk));
        if was_sent || self.manifest().disk(disk).is_some_and(|d| !d.behind) {
            self.edit(pen, |manifest| {
                if let Some(record) = manifest.disk_mut(disk) {
                    record.suspects.extend(was_sent.then_some(segment.id));
                    record.behind = true;
                }
            });
        }
        let Some(member) = self.get(disk) else { return };
        let (was_whole, durable) = (!member.has_gaps(), segment.stripes().durable());
        let first = Gap {
            cause: Cause::Missed,
            trusted: if was_sent { StripeNo(0) } else { durable },
            file_bytes: segment.durable_share_bytes(),
            due_bytes: 0,
        };
        member.change_gap(segment.id, |gap| {
            Some(Gap {
                due_bytes: segment.share_bytes(rows),
                ..gap.unwrap_or(first)
            })
        });
        if why == Miss::Full && was_whole {
            member.note_overflow();
        }
    }

    /// Records a gap that a look at a member's files has found, or that a repair has left.
    pub fn found_gap(&self, member: &Member, segment: &Segment, gap: Gap) {
        member.change_gap(segment.id, |_| Some(gap));
        // The segment may have been freed meanwhile, or the share have moved.
        if self.segments.get(segment.id).is_none() || segment.slot_of(member.id).is_none() {
            member.change_gap(segment.id, |_| None);
        }
        self.touch(segment.id);
    }

    /// Notes that a member durably has the first `stripes` of its share, and nothing after them.
    pub fn made_whole(&self, pen: &mut Pen, member: &Member, segment: &Segment, stripes: StripeNo) {
        let (durable, finished, rows) = {
            let known = segment.stripes();
            let last = stripes.0.checked_sub(1).map(StripeNo);
            let rows = last.map_or(0, |last| known.rows_of(last).end());
            (known.durable(), known.is_finished(), rows)
        };
        if !finished {
            // It is trusted again, so it must become suspect if it misses the next stripe.
            pen.sending(segment.id, member.id);
        }
        // If the segment has grown meanwhile, the disk stays suspect until the next repair.
        if stripes >= durable {
            self.clear(member.id, segment.id);
        } else {
            let gap = Gap {
                cause: Cause::Missed,
                trusted: stripes,
                file_bytes: segment.share_bytes(rows),
                due_bytes: segment.durable_share_bytes(),
            };
            self.found_gap(member, segment, gap);
        }
    }

    /// Forgets that a disk lacks a segment, since it has it now or no longer should.
    pub fn clear(&self, disk: DiskId, segment: SegmentId) {
        if (self.manifest().disk(disk)).is_some_and(|record| record.suspects.contains(&segment)) {
            self.note(|manifest| manifest.disk_mut(disk).map(|d| d.suspects.remove(&segment)));
        }
        if let Some(member) = self.get(disk) {
            member.change_gap(segment, |_| None);
        }
        self.touch(segment);
    }

    /// Takes a segment out of the table, to have its files removed.
    pub fn retire(&self, _: &mut Pen, id: SegmentId) {
        self.segments.retire(id);
        for member in self.roster().values() {
            member.change_gap(id, |_| None);
        }
        self.touch(id);
    }

    /// Checks every gap against the segments.
    #[cfg(test)]
    pub fn check(&self) {
        for member in self.roster().values() {
            for (id, gap) in member.checked_gaps() {
                let segment = self.segments.get(id).expect("a gap is in a segment");
                assert!(segment.slot_of(member.id).is_some());
                assert_eq!(gap.due_bytes, segment.durable_share_bytes());
            }
        }
    }
}
