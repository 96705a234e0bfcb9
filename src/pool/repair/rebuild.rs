//! Writing shares of one segment, each to its own seat or to a new one.
//!
//! Each block comes from the share's old seat if that reads, else from a neighbour's copy, and is
//! decoded only when no copy is left. The reads run ahead of the writes.

use std::collections::VecDeque;
use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::Repairer;
use super::mend::{Mend, Own, Patch, Tally, apply};
use crate::code::plan_repair;
use crate::disk::{Class, Job, Open, Store, Writer, is_full};
use crate::format::names::Part;
use crate::format::{Packet, SegmentId, Slot};
use crate::pool::log::Move;
use crate::pool::members::{Cause, Gap, Member, Pen};
use crate::pool::segments::{Pinned, Segment, Shard, StripeNo};

/// How much of each share is being read ahead of the writes, in at least two stripes.
const AHEAD_BYTES: u64 = 18 << 20;
const AHEAD_STRIPES: usize = 64;
const WRITE_BYTES: u64 = 16 << 20;

/// A disk that is to have the share of a slot.
#[derive(Clone)]
pub struct Destination {
    pub slot: Slot,
    pub member: Arc<Member>,
}

/// How far a rebuild is, for whoever paces it.
pub enum Step {
    /// So many bytes are about to be written.
    Writing(u64),
    /// The last read has been started, so the disks can be given the next segment.
    AllAsked,
}

/// A share that is being written.
struct Target {
    to: Destination,
    /// What it lacked, if the disk is its seat already.
    gap: Option<Gap>,
    /// The file's length before the rebuild.
    old_bytes: u64,
    marked: bool,
    /// `None` once a write has failed.
    file: Option<Arc<dyn Writer>>,
    patches: Vec<Patch>,
    writing: VecDeque<Job<u64>>,
    /// Whether it has been given every block so far, and whether one was beyond recovery.
    complete: bool,
    lossy: bool,
    bad_blocks: u64,
}

/// How the rebuilding of one segment ended.
pub struct Rebuilt<'a> {
    claim: Claim<'a>,
    stripes: StripeNo,
    targets: Vec<Target>,
}

/// What a rebuild achieved.
#[derive(Default)]
pub struct Settled {
    /// The shares that are whole in their seats now.
    pub filled: usize,
    /// Those that are durable on new seats, which have yet to be committed.
    pub moves: Vec<Move>,
    /// Whether a share cannot be completed from the disks that are present.
    pub lossy: bool,
}

/// The sole right to rebuild a segment.
struct Claim<'a>(&'a Repairer, Pinned);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.claimed.lock().remove(&self.1.id);
        self.0.unclaimed.notify_all();
    }
}

impl Target {
    fn trusted(&self) -> StripeNo {
        self.gap.map_or(StripeNo(0), |gap| gap.trusted)
    }

    /// Starts to write the patches, and waits until no more than `at_most` writes are running.
    fn write(&mut self, at_most: usize, tally: &mut Tally) {
        let patches = std::mem::take(&mut self.patches);
        if let Some(file) = self.file.clone().filter(|_| !patches.is_empty()) {
            let write = move |_: &dyn Store, pulse: &_| {
                apply(&*file, &patches, pulse).map(|()| patches.iter().map(Patch::len).sum())
            };
            (self.writing).push_back(self.to.member.disk.write(Class::Repair, write));
        }
        while self.writing.len() > at_most
            && let Some(job) = self.writing.pop_front()
        {
            match job.wait() {
                Ok(bytes) => tally.bytes_written += bytes,
                Err(error) => self.give_up(&error),
            }
        }
    }

    fn give_up(&mut self, error: &io::Error) {
        self.writing.drain(..).for_each(|job| drop(job.wait()));
        // What is left of the space goes to commits.
        if let Some(file) = self.file.take().filter(|_| is_full(error)) {
            let old_bytes = self.old_bytes;
            let cut = move |_: &dyn Store, _: &_| file.truncate(old_bytes);
            drop(self.to.member.disk.write(Class::Repair, cut).wait());
        }
    }

    /// Makes the file durable. One that is complete has `share_bytes`, and no marker.
    fn close(&mut self, id: SegmentId, share_bytes: u64) -> Option<Job<()>> {
        let (file, member) = (self.file.clone()?, self.to.member.clone());
        let (complete, marked, old_bytes) = (self.complete, self.marked, self.old_bytes);
        // The manifest cannot keep a list of the shares that are beyond recovery, so the disk does.
        self.marked = (marked && !complete) || (self.lossy && self.gap.is_some());
        let (stays_marked, marker) = (self.marked, member.file(id, Part::Marker));
        Some(self.to.member.disk.write(Class::Repair, move |store, _| {
            // Whatever lies beyond is from a write that failed or was never committed.
            if complete && old_bytes > share_bytes {
                file.truncate(share_bytes)?;
            }
            file.sync()?;
            match (marked, stays_marked) {
                (true, false) => store.remove(&marker)?,
                (false, true) => drop(store.writer(&marker, Open::Create)?),
                _ => {}
            }
            store.sync_dir()?;
            store.check()?;
            member.measure(store)
        }))
    }
}

impl Rebuilt<'_> {
    /// Whether all that could be recovered is durable on `member`.
    fn reached(&self, member: &Member) -> bool {
        (self.targets.iter()).any(|t| t.to.member.id == member.id && t.file.is_some())
    }
}

impl Repairer {
    fn claim(&self, segment: &Pinned) -> Claim<'_> {
        let mut claimed = self.claimed.lock();
        (self.unclaimed).wait_while(&mut claimed, |claimed| claimed.contains(&segment.id));
        claimed.insert(segment.id);
        Claim(self, segment.clone())
    }

    fn open_target(&self, segment: &Segment, to: Destination) -> Option<Target> {
        let (member, id) = (&to.member, segment.id);
        let gap = match segment.seat(to.slot) == member.id {
            true => Some(member.gap(id)?),
            false => None,
        };
        // Recovery needs its witnesses, and a marked disk is none. It verifies the last commit of
        // an open journal each time, so completing that one needs no marker.
        let stays_witness = self.members.manifest().open_journal() == Some(id)
            && self.segments.term().is_none()
            && gap.is_some_and(|gap| gap.trusted.next() >= segment.stripes().durable());
        // A share that is not in its seat is nothing to anyone until the move is committed.
        let needs_marker = gap.is_some() && !self.members.is_distrusted_durably(member, id);
        let (name, marker) = (member.file(id, Part::Share), member.file(id, Part::Marker));
        let job = member.disk.write(Class::Repair, move |store, _| {
            let mut marked = store.len(&marker).is_ok();
            if needs_marker && !(stays_witness && store.len(&name).is_ok()) {
                store.writer(&marker, Open::Create)?;
                store.sync_dir()?;
                marked = true;
            }
            let (file, mut bytes) = (store.writer(&name, Open::Create)?, store.len(&name)?);
            if gap.is_none() && bytes > 0 {
                file.truncate(0)?;
                bytes = 0;
            }
            Ok((Arc::from(file), bytes, marked))
        });
        let (file, old_bytes, marked) = job.wait().ok()?;
        // The file may have been cut since its gap was found.
        let rows = old_bytes / segment.layout.share_row_bytes();
        let gap = gap.map(|gap| Gap {
            trusted: gap.trusted.min(segment.stripes().at_row(rows)),
            ..gap
        });
        Some(Target {
            to,
            gap,
            old_bytes,
            marked,
            file: Some(file),
            patches: Vec::new(),
            writing: VecDeque::new(),
            complete: true,
            lossy: false,
            bad_blocks: 0,
        })
    }

    /// For each shard of the targets, the slot to copy it from.
    fn helpers(&self, segment: &Segment, targets: &[Target]) -> Vec<(Shard, Slot)> {
        let whole = self.members.whole_slots(segment);
        let (sound, lacking): (Vec<_>, Vec<_>) =
            (targets.iter().map(|target| target.to.slot)).partition(|slot| whole[slot.0]);
        let wanted: Vec<_> = segment
            .layout
            .slots()
            .map(|s| lacking.contains(&s))
            .collect();
        let transfers = plan_repair(&segment.layout.code, &whole, &wanted).into_iter();
        let from_neighbours =
            transfers.filter_map(|t| Some((segment.shard_of(Packet(t.packet)), Slot(t.from?))));
        let from_old_seat = |slot| segment.shards_on(slot).map(move |shard| (shard, slot));
        (sound
            .into_iter()
            .flat_map(from_old_seat)
            .chain(from_neighbours))
        .collect()
    }

    /// Gives each destination all durable stripes of its share, unless `pace` breaks off.
    pub(super) fn rebuild(
        &self,
        segment: &Pinned,
        destinations: Vec<Destination>,
        tally: &mut Tally,
        pace: &mut dyn FnMut(Step) -> ControlFlow<()>,
    ) -> Rebuilt<'_> {
        let claim = self.claim(segment);
        let open = |to| self.open_target(segment, to);
        let mut targets: Vec<_> = destinations.into_iter().filter_map(open).collect();
        let (end, rows) = {
            let stripes = segment.stripes();
            (stripes.durable(), stripes.durable_rows())
        };
        let helpers = self.helpers(segment, &targets);
        let mut next = targets.iter().map(Target::trusted).min().unwrap_or(end);
        let (mut window, mut ahead_rows) = (VecDeque::new(), 0);
        loop {
            while next < end
                && window.len() < AHEAD_STRIPES
                && (window.len() < 2 || segment.share_bytes(ahead_rows) < AHEAD_BYTES)
            {
                let mut mend = Mend::new(segment, next, Class::Repair);
                mend.gather.preferred.clone_from(&helpers);
                let start = segment.share_bytes(mend.gather.shards.rows.first);
                for (at, target) in targets.iter().enumerate() {
                    if target.file.is_some() && target.trusted() <= next {
                        let own = if start < target.old_bytes {
                            Own::Verify
                        } else {
                            Own::Absent
                        };
                        mend.add(at, &target.to.member, target.to.slot, own);
                    }
                }
                mend.start(&self.members);
                ahead_rows += mend.gather.shards.rows.depth;
                window.push_back(mend);
                next = next.next();
                if next == end {
                    let _ = pace(Step::AllAsked);
                }
            }
            let Some(mend) = window.pop_front() else {
                break;
            };
            let depth = mend.gather.shards.rows.depth;
            ahead_rows -= depth;
            if pace(Step::Writing(
                segment.share_bytes(depth) * targets.len() as u64,
            ))
            .is_break()
            {
                targets
                    .iter_mut()
                    .for_each(|target| target.complete = false);
                break;
            }
            let (needs, lost) = mend.finish(&self.reader, targets.len(), tally);
            self.note_losses(segment, 0..0, &lost);
            for (needs, target) in needs.into_iter().zip(&mut targets) {
                target.lossy |= needs.incomplete;
                target.complete &= !needs.incomplete;
                target.bad_blocks += needs.bad_blocks;
                if target.gap.is_some_and(|gap| gap.cause == Cause::Doubted) {
                    target.to.member.disk.errors().checksum += needs.rotten_blocks;
                }
                target.patches.extend(needs.patches);
                if target.patches.iter().map(Patch::len).sum::<u64>() >= WRITE_BYTES
                    || target.patches.len() >= 16 * AHEAD_STRIPES
                {
                    target.write(1, tally);
                }
            }
        }
        targets
            .iter_mut()
            .for_each(|target| target.write(usize::MAX, tally));
        targets.iter_mut().for_each(|target| target.write(0, tally));
        let share_bytes = segment.share_bytes(rows);
        let closing: Vec<_> =
            (targets.iter_mut().map(|t| t.close(segment.id, share_bytes))).collect();
        for (target, job) in targets.iter_mut().zip(closing) {
            if job.is_some_and(|job| job.wait().is_err()) {
                target.file = None;
            }
        }
        Rebuilt {
            claim,
            stripes: end,
            targets,
        }
    }

    /// Closes the gaps that a rebuild has filled, and returns the moves that it has prepared.
    pub(super) fn settle(&self, pen: &mut Pen, rebuilt: &Rebuilt, tally: &mut Tally) -> Settled {
        let (segment, mut settled) = (&rebuilt.claim.1, Settled::default());
        for target in &rebuilt.targets {
            let Destination { slot, member } = target.to.clone();
            let done = target.complete && target.file.is_some() && member.is_usable();
            settled.lossy |= target.lossy;
            let errors = match target.gap.map(|gap| gap.cause) {
                Some(Cause::Doubted) => target.bad_blocks,
                Some(_) => 1,
                None => u64::from(
                    !self
                        .members
                        .is(segment.seat(slot), |m| m.has_all_of(segment.id)),
                ),
            };
            tally.errors_found += errors;
            tally.errors_fixed += errors * u64::from(done);
            match target.gap {
                None if done => settled.moves.push(Move {
                    segment: segment.clone(),
                    slot,
                    to: member,
                }),
                // The old seat stays, since it may return with the blocks that nobody else has.
                None => {}
                Some(_) if done => {
                    self.members
                        .made_whole(pen, &member, segment, rebuilt.stripes);
                    settled.filled += 1;
                }
                Some(gap) => {
                    let due_bytes = segment.durable_share_bytes();
                    let gap = Gap {
                        cause: if target.marked {
                            Cause::Marked
                        } else {
                            gap.cause
                        },
                        file_bytes: target.file.as_ref().map_or(target.old_bytes, |_| due_bytes),
                        due_bytes,
                        ..gap
                    };
                    self.members.found_gap(&member, segment, gap);
                }
            }
        }
        settled
    }

    /// Fills the gaps that full disks were left with, or fails if one is still too full.
    pub fn restore_margin(&self) -> io::Result<()> {
        for round in 0.. {
            let short = self.log.left_short();
            if short.is_empty() {
                break;
            }
            if round == 0 {
                self.log.remove_obsolete();
            }
            for segment in short.into_iter().filter_map(|id| self.segments.pin(id)) {
                let destination = |member: Arc<Member>| {
                    let slot = segment.slot_of(member.id)?;
                    member.gap(segment.id).map(|_| Destination { slot, member })
                };
                let full = self
                    .members
                    .such_that(|m| m.is_usable() && m.has_overflowed());
                let full: Vec<_> = full.into_iter().filter_map(destination).collect();
                let (tally, go_on) = (&mut Tally::default(), &mut |_| ControlFlow::Continue(()));
                let rebuilt = self.rebuild(&segment, full.clone(), tally, go_on);
                let filled = self.settle(&mut self.members.pen(), &rebuilt, tally).filled;
                let lacking = full.iter().find(|to| to.member.gap(segment.id).is_some());
                if let Some(to) = lacking.filter(|_| filled < full.len()) {
                    return Err(io::Error::new(
                        io::ErrorKind::StorageFull,
                        format!(
                            "{:?} is full, so the last changes are on the other disks only",
                            to.member.disk.path()
                        ),
                    ));
                }
            }
            self.space.update();
        }
        Ok(())
    }

    /// Gives each member all of the last commit of a journal that a crash left open, durably.
    /// A member for which that fails is faulted.
    pub fn complete_last_commit(&self, journal: &Pinned, members: &[Arc<Member>]) {
        let Some(last) = journal.stripes().durable().0.checked_sub(1).map(StripeNo) else {
            return;
        };
        let destination = |member: &Arc<Member>| {
            let (slot, bytes) = (journal.slot_of(member.id)?, journal.durable_share_bytes());
            let gap = member.gap(journal.id).unwrap_or(Gap {
                cause: Cause::Missed,
                trusted: last,
                file_bytes: bytes,
                due_bytes: bytes,
            });
            let trusted = gap.trusted.min(last);
            self.members
                .found_gap(member, journal, Gap { trusted, ..gap });
            let member = member.clone();
            Some(Destination { slot, member })
        };
        let holders: Vec<_> = members.iter().filter_map(destination).collect();
        let (tally, go_on) = (&mut Tally::default(), &mut |_| ControlFlow::Continue(()));
        let rebuilt = self.rebuild(journal, holders.clone(), tally, go_on);
        self.settle(&mut self.members.pen(), &rebuilt, tally);
        for to in holders.iter().filter(|to| !rebuilt.reached(&to.member)) {
            (to.member.disk).fail_with(&io::Error::other("its journal cannot be completed"));
        }
    }
}
