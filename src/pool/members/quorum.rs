//! The majority rule: which sets of disks may be written.
//!
//! A *quorum* is a strict majority of the active disks, and of those that were active before a
//! change that is not yet confirmed. It must also decode the journal, and a new segment.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::{Member, Members, Pen};
use crate::format::DiskId;

#[derive(Default)]
pub struct Quorum {
    /// Whether the joined disks were a quorum when that was last checked.
    writable: AtomicBool,
    /// The members that had joined then, and a count of the changes to that list.
    joined: Mutex<Vec<u64>>,
    changes: AtomicU64,
    /// When writes are forced, the number of disks that stands for a majority.
    forced: Mutex<Option<usize>>,
}

fn is_majority(voters: &[DiskId], has: impl Fn(DiskId) -> bool) -> bool {
    2 * voters.iter().filter(|&&disk| has(disk)).count() > voters.len()
}

impl Members {
    pub fn is_writable(&self) -> bool {
        self.quorum.writable.load(SeqCst)
    }

    /// A number that changes when a disk joins, or is seen to have dropped out.
    pub fn joined_changes(&self) -> u64 {
        self.quorum.changes.load(SeqCst)
    }

    /// Whether the members for which `counts` holds may be written.
    pub fn is_quorum(&self, counts: impl Fn(&Member) -> bool) -> bool {
        let forced = *self.quorum.forced.lock();
        let enough = forced.is_some_and(|disks| self.such_that(&counts).len() >= disks);
        (enough || self.is_majority(&counts)) && self.can_decode(&counts)
    }

    fn is_majority(&self, counts: impl Fn(&Member) -> bool) -> bool {
        let roster = self.roster();
        let has = |id| roster.get(&id).is_some_and(|member| counts(member));
        (self.manifest().voters()).all(|voters| is_majority(&voters, has))
    }

    /// Whether the members for which `counts` holds are enough for the journal and a new segment.
    pub fn can_decode(&self, counts: impl Fn(&Member) -> bool) -> bool {
        let (roster, manifest) = (self.roster(), self.manifest());
        let has = |id| roster.get(&id).is_some_and(|member| counts(member));
        let layout = self.layout(manifest.data_layout);
        let takes_new = match manifest.slots_of(layout.id) {
            Some(slots) => layout.decodable_from(slots, has),
            None => {
                let present = manifest.active().filter(|disk| has(disk.id)).count();
                present + layout.tolerates() >= layout.slot_count()
            }
        };
        takes_new
            && (manifest.journals.iter())
                .all(|j| self.layout(j.layout).decodable_from(&j.seats, has))
    }

    /// Brings [`Members::is_writable`] up to date, and fails if it is false.
    pub fn require_quorum(&self) -> io::Result<()> {
        // One caller at a time, so that an older answer never replaces a newer one.
        let mut joined = self.quorum.joined.lock();
        let now: Vec<_> = (self.such_that(Member::is_joined).iter())
            .map(|member| member.instance)
            .collect();
        let (writable, released) = (self.is_quorum(Member::is_joined), self.roster().is_empty());
        if std::mem::replace(&mut *joined, now) != *joined {
            self.quorum.changes.fetch_add(1, SeqCst);
        }
        if self.quorum.writable.swap(writable, SeqCst) && !writable && !released {
            log::error!("too few disks are left to write; writes fail until some return");
        }
        (writable.then_some(())).ok_or_else(|| io::Error::other("too few disks are left to write"))
    }

    /// Whether the disks that are absent could have been written without those that are here.
    pub fn needs_force(&self) -> bool {
        // A directory that has been replaced, or has lost its label, would not know of that.
        let absent = |id| !self.is(id, |member| member.serial().is_some());
        // One set of voters is enough: the absent disks may have finished a change, or undone it.
        self.segments.term().is_none()
            && self.quorum.forced.lock().is_none()
            && (self.manifest().voters()).any(|voters| is_majority(&voters, absent))
    }

    /// Allows writes with the disks that are present, though they are no majority.
    pub fn force(&self) {
        if !self.is_quorum(Member::is_usable) {
            *self.quorum.forced.lock() = Some(self.such_that(Member::is_usable).len());
        }
    }

    /// Has a member that carries this term's label take new stripes.
    pub fn enlist(&self, _: &mut Pen, member: &Member) {
        member.set_joined(true);
        if self.is_majority(Member::is_joined) {
            // Force was given for the losses of the time, not for later ones.
            *self.quorum.forced.lock() = None;
        }
    }

    /// Stops sending stripes and labels to a member, which misses them as if it were absent.
    pub fn excuse(&self, _: &mut Pen, member: &Member) {
        member.set_joined(false);
        let _ = self.require_quorum();
    }

    /// Lets go of all disks, so that another process can open the pool.
    pub fn release(&self) {
        let members = std::mem::take(&mut *self.roster.write());
        let _ = self.require_quorum();
        members.values().for_each(|member| member.disk.unlock());
    }
}
