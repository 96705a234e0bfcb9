//! The repairer: giving shares to the disks that should have them, and verifying those they have.
//!
//! Owns the running repair and scrub, and their progress. Uses all the owners above it. It writes
//! only to shares of stripes that are durable already.
//!
//! One operation serves rebuilding, replacing, adding, removing and balancing: give this share a
//! seat. The seat may be the disk that it is meant to be on now, or another.
//!
//! Invariants:
//! - Before a share in its seat is patched out of order, the disks say that its length proves
//!   nothing: by a marker, or in the manifest.
//! - A share moves in three steps: copy it durably, commit the new seat, remove the old file.
//! - Only verified blocks are written, and a block that was read and is good is never overwritten.
//! - Known losses only grow, until every copy of their stripe has been checked.
//! - One thread at a time rebuilds a segment.

mod assign;
mod mend;
mod meter;
mod pass;
mod rebuild;
mod scrub;
mod verify;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

pub use mend::Tally;
pub use meter::{Meter, Meters};
pub use pass::Occasion;
pub use scrub::Scrubbing;

use super::context::Context;
use super::health::Health;
use super::log::Log;
use super::members::{Member, Members};
use super::read::Reader;
use super::segments::{Kind, Segment, Segments};
use super::space::Space;
use crate::format::SegmentId;

pub struct Repairer {
    context: Arc<Context>,
    segments: Arc<Segments>,
    members: Arc<Members>,
    health: Arc<Health>,
    space: Arc<Space>,
    reader: Arc<Reader>,
    log: Arc<Log>,
    pub meters: Meters,
    /// Held by the one repair that runs. Has what the last one left.
    passes: Mutex<pass::Memory>,
    /// The tallies of those who wait for a repair.
    asked: Mutex<Vec<Weak<Mutex<Tally>>>>,
    /// Why the background has nothing to do for now.
    rest: Mutex<Option<pass::Rest>>,
    /// The segments that are being rebuilt.
    claimed: Mutex<BTreeSet<SegmentId>>,
    unclaimed: Condvar,
    /// Held by the thread that scrubs.
    scrubbing: Mutex<scrub::Run>,
    /// The members that have been here since the running scrub began, and whether each was
    /// distrusted then.
    scrubbed_whole: Mutex<BTreeMap<u64, bool>>,
    /// The data segments whose losses have changed since the journal last stated them.
    unrecorded: Mutex<BTreeSet<SegmentId>>,
}

impl Repairer {
    pub fn new(
        context: Arc<Context>,
        (segments, members): (Arc<Segments>, Arc<Members>),
        (health, space): (Arc<Health>, Arc<Space>),
        (reader, log): (Arc<Reader>, Arc<Log>),
    ) -> Repairer {
        Repairer {
            meters: Meters::new(context.clone()),
            context,
            segments,
            members,
            health,
            space,
            reader,
            log,
            passes: Mutex::default(),
            asked: Mutex::default(),
            rest: Mutex::default(),
            claimed: Mutex::default(),
            unclaimed: Condvar::new(),
            scrubbing: Mutex::default(),
            scrubbed_whole: Mutex::default(),
            unrecorded: Mutex::default(),
        }
    }

    /// A tally of every repair that ends while the tally exists, whoever began the repair. The
    /// background leaves the work to the caller meanwhile.
    pub fn ask(&self) -> Arc<Mutex<Tally>> {
        let (tally, mut asked) = (Arc::default(), self.asked.lock());
        asked.retain(|tally| tally.strong_count() > 0);
        asked.push(Arc::downgrade(&tally));
        tally
    }

    /// As [`Repairer::ask`], once a repair that is running has ended.
    pub fn ask_afresh(&self) -> Arc<Mutex<Tally>> {
        let _idle = self.passes.lock();
        self.ask()
    }

    fn askers(&self) -> Vec<Arc<Mutex<Tally>>> {
        self.asked.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Adds to a segment's losses those that were `found`, in place of any in what was `checked`.
    fn note_losses(&self, segment: &Segment, checked: Range<u64>, found: &[Range<u64>]) {
        if !found.is_empty() && segment.lost().is_empty() {
            log::error!("part of segment {} is beyond recovery", segment.id);
        }
        // A checkpoint cures the journal's losses, so they need no record.
        if self.segments.note_losses(segment, checked, found) && segment.kind == Kind::Data {
            self.unrecorded.lock().insert(segment.id);
        }
    }

    /// Commits the changes to the losses, if the pool can be written.
    pub fn record_losses(&self) {
        let lossy = std::mem::take(&mut *self.unrecorded.lock());
        if !lossy.is_empty() && self.log.commit_losses(lossy.clone()).is_err() {
            self.unrecorded.lock().extend(lossy);
        }
    }

    /// Whether a running scrub will have verified all of a member by its end.
    fn is_being_scrubbed(&self, member: &Member) -> bool {
        (self.members.manifest().scrub).is_some_and(|cursor| !cursor.paused)
            && self.scrubbed_whole.lock().contains_key(&member.instance)
    }
}
