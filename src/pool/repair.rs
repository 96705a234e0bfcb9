//! Rebuilding the copies that disks lack.
//!
//! The work is derived from the members' gaps, and those from their files, so a repair resumes
//! after any interruption. While a file is being filled, a marker beside it says that its length
//! proves nothing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::commit::Writing;
use super::member::{Gap, Member};
use super::mend::{Mend, Patch, Tally, apply};
use super::progress::Meter;
use super::segment::Segment;
use super::{Access, Pool};
use crate::code::plan_repair;
use crate::disk::{Job, Writer};
use crate::report::{RepairReport, Task, path_text};
use crate::{Error, Result};

/// How much a repair has the disks do at a time.
struct Stride {
    /// The stripes that are being read ahead of the writes.
    stripes: usize,
    write_bytes: usize,
}

const LONG_STRIDE: Stride = Stride {
    stripes: 12,
    write_bytes: 8 << 20,
};
/// While programs read, since their reads wait behind all that a disk has been given.
const SHORT_STRIDE: Stride = Stride {
    stripes: 2,
    write_bytes: 512 << 10,
};

/// The stripes for which a repair expects another read.
const WARY_STRIPES: usize = 64;

/// The segments that a repair could not finish.
pub type Stuck = BTreeMap<super::SegmentId, Obstacle>;

#[derive(PartialEq)]
pub enum Obstacle {
    /// A disk did not take what it was given, perhaps for want of space.
    Write,
    /// The rest is beyond recovery.
    Loss,
}

/// A copy that is being rebuilt.
struct Target {
    member: Arc<Member>,
    gap: Gap,
    /// `None` once a write has failed.
    file: Option<Arc<dyn Writer>>,
    patches: Vec<Patch>,
    writing: Option<Job<u64>>,
    complete: bool,
}

/// How the rebuilding of one segment ended.
pub struct Rebuilt {
    stripes: usize,
    targets: Vec<Target>,
}

impl Rebuilt {
    /// Whether all that could be recovered is durable on `member`.
    pub fn reached(&self, member: &Member) -> bool {
        (self.targets.iter()).any(|t| t.member.id == member.id && t.file.is_some())
    }
}

impl Target {
    fn open(segment: &Segment, member: Arc<Member>, open_journal: bool) -> Option<Target> {
        let gap = member.gap(segment.id)?;
        // Recovery needs its witnesses, and a marked disk is none. It verifies the last commit of
        // an open journal each time, so completing that one needs no marker.
        let stays_witness = open_journal
            && gap.trusted + 1 >= segment.content().durable
            && member.inventory.lock().contains_key(&(segment.id, false));
        let (name, marker) = (
            member.file(segment.id, false),
            member.file(segment.id, true),
        );
        let job = member.disk.write(move |store, _| {
            if !stays_witness {
                store.writer(&marker, true)?;
                store.sync_dir()?;
            }
            Ok((Arc::from(store.writer(&name, true)?), store.len(&name)?))
        });
        let (file, file_bytes) = job.wait().ok()?;
        Some(Target {
            member,
            gap: Gap { file_bytes, ..gap },
            file: Some(file),
            patches: Vec::new(),
            writing: None,
            complete: true,
        })
    }

    /// Waits for the last write, and starts the next.
    fn write(&mut self, tally: &mut Tally) {
        match self.writing.take().map(Job::wait) {
            Some(Ok(bytes)) => tally.bytes_written += bytes,
            Some(Err(_)) => self.file = None,
            None => {}
        }
        let patches = std::mem::take(&mut self.patches);
        if let Some(file) = self.file.clone().filter(|_| !patches.is_empty()) {
            self.writing = Some(self.member.disk.write(move |_, _| {
                apply(&*file, &patches)?;
                Ok(patches.iter().map(|p| p.bytes().len() as u64).sum())
            }));
        }
    }

    fn close(&mut self, segment: &Segment, file_bytes: u64, tally: &mut Tally) {
        self.write(tally);
        self.write(tally);
        let Some(file) = self.file.clone() else {
            return;
        };
        let marker = self.complete.then(|| self.member.file(segment.id, true));
        let job = self.member.disk.write(move |store, _| {
            // Whatever lies beyond is from a write that failed or was never committed.
            if let Some(marker) = &marker {
                file.truncate(file_bytes)?;
                file.sync()?;
                store.remove(marker)?;
            } else {
                file.sync()?;
            }
            store.sync_dir()?;
            store.check()
        });
        if job.wait().is_err() {
            self.file = None;
        }
    }
}

impl Pool {
    /// Rebuilds all that can be rebuilt, blank disks too. It waits for no delay but `spare_delay`.
    pub fn repair(&self, force: bool, spare_delay: std::time::Duration) -> Result<RepairReport> {
        self.look();
        if force && self.access != Access::ReadOnly {
            self.force();
        }
        self.require_repairable()?;
        let stuck = &mut *self.repairing.lock();
        let had_term = self.has_term();
        self.admit(true, true);
        if !had_term {
            // A disk with a manifest that was never confirmed is refused until a term supersedes it.
            self.look();
            self.admit(true, true);
        }
        self.use_spares(spare_delay);
        stuck.clear();
        let tally = self.fill_gaps(stuck);
        Ok(RepairReport {
            bytes_read: tally.bytes_read,
            bytes_written: tally.bytes_written,
            bytes_decoded: tally.bytes_decoded,
            helpers: tally.helpers.iter().map(|path| path_text(path)).collect(),
            lost_files: Vec::new(),
        })
    }

    pub(super) fn require_repairable(&self) -> Result<()> {
        if self.access == Access::ReadOnly {
            return Err(Error::Failed(
                "the pool is open read-only; unmount it and try again".into(),
            ));
        }
        if self.needs_force() {
            return Err(Error::Failed(
                "so few disks are present that the others could hold a newer history. Bring them \
                 back, or if they are gone for good, run `frfs repair --force`"
                    .into(),
            ));
        }
        Ok(())
    }

    /// The background's share of repair: what reads have found, and with `auto_repair` all gaps.
    pub fn repair_unasked(&self) {
        if self.require_repairable().is_err() {
            return;
        }
        self.mend_damaged();
        if self.settings().auto_repair {
            let stuck = &mut *self.repairing.lock();
            if self.arrivals.swap(false, SeqCst) {
                stuck.clear();
            }
            if self.freed.swap(false, SeqCst) {
                stuck.retain(|_, obstacle| *obstacle == Obstacle::Loss);
            }
            self.fill_gaps(stuck);
        }
    }

    /// Fills the gaps that a deletion was allowed to leave on a full disk, or fails with `ENOSPC`.
    pub fn restore_margin(&self) -> std::io::Result<()> {
        while !self.left_short.lock().is_empty() {
            self.remove_retired();
            let short = self.still_short(&mut self.writing.lock());
            let Some(segment) = short.first().and_then(|&id| self.segment(id)) else {
                continue;
            };
            let _repairing = self.repairing.lock();
            let targets = self.targets_of(&segment);
            let count = targets.len();
            let rebuilt = self.rebuild(&segment, targets, None, &mut Tally::default());
            if self.settle(&mut self.writing.lock(), &segment, &rebuilt) < count {
                return Err(rustix::io::Errno::NOSPC.into());
            }
        }
        Ok(())
    }

    /// Whether a disk of the layout is out of use, or a repair has work that it can do.
    pub fn awaits_repair(&self) -> bool {
        let gaps = |member: Arc<Member>| member.gaps.lock().keys().copied().collect::<Vec<_>>();
        let usable = self.members_where(Member::is_usable).into_iter();
        let mut gaps = usable
            .flat_map(gaps)
            .filter(|&id| self.segment(id).is_some());
        !(self.layout().disks.iter()).all(|&id| self.member_is(id, Member::is_joined))
            || gaps.any(|id| {
                self.repairing
                    .try_lock()
                    .is_none_or(|stuck| !stuck.contains_key(&id))
            })
    }

    /// The members that a repair can give a part of a segment.
    pub(super) fn targets_of(&self, segment: &Segment) -> Vec<Arc<Member>> {
        self.members_where(|member| member.is_usable() && member.gap(segment.id).is_some())
    }

    /// Rebuilds the gaps of the usable members, except in `stuck` segments, to which it adds.
    pub(super) fn fill_gaps(&self, stuck: &mut Stuck) -> Tally {
        let mut tally = Tally::default();
        loop {
            let mut ids = BTreeSet::new();
            for member in self.members_where(Member::is_usable) {
                ids.extend(
                    member
                        .gaps
                        .lock()
                        .keys()
                        .filter(|id| !stuck.contains_key(id)),
                );
            }
            let mut work: Vec<_> = ids.into_iter().filter_map(|id| self.segment(id)).collect();
            if work.is_empty() || self.is_stopping() {
                break;
            }
            // The least protected first; among equals the journal, on which all else depends.
            work.sort_by_cached_key(|segment| {
                let tolerance = self.tolerance_of(segment);
                (tolerance, segment.content().logged.is_some())
            });
            let bytes = |s: &Arc<Segment>| s.durable_file_bytes() * self.targets_of(s).len() as u64;
            let meter = self.start_task(Task::Repair, work.iter().map(bytes).sum());
            // A segment that is held cannot be deleted, so only the one in hand is.
            let work: Vec<_> = work.into_iter().map(|segment| segment.id).collect();
            let work = work.into_iter().filter_map(|id| self.segment(id));
            for segment in work.take_while(|_| !self.is_stopping()) {
                let targets = self.targets_of(&segment);
                let count = targets.len();
                let rebuilt = self.rebuild(&segment, targets, Some(&meter), &mut tally);
                let settled = self.settle(&mut self.writing.lock(), &segment, &rebuilt);
                tally.errors_found += count as u64;
                tally.errors_fixed += settled as u64;
                if settled < count {
                    let written = rebuilt.targets.iter().filter(|t| t.file.is_some()).count();
                    let obstacle = match written < count {
                        true => Obstacle::Write,
                        false => Obstacle::Loss,
                    };
                    stuck.insert(segment.id, obstacle);
                }
                self.note_losses(&segment, &mut tally, false);
            }
        }
        if tally.errors_fixed > 0 {
            log::info!("repair wrote {} bytes", tally.bytes_written);
            let cleared_suspects = {
                let manifests = self.manifest.lock();
                manifests.current.disks != manifests.saved.manifest.disks
            };
            if cleared_suspects {
                self.save_manifest_if_possible();
            }
            self.measure_space();
        }
        tally
    }

    /// Records what was beyond recovery. Only a scrub of the whole segment can withdraw a loss.
    pub(super) fn note_losses(&self, segment: &Segment, tally: &mut Tally, exhaustive: bool) {
        let mut losses = self.losses.lock();
        if !tally.lost.is_empty() {
            log::error!("part of segment {} is beyond recovery", segment.id);
            losses.insert(segment.id, std::mem::take(&mut tally.lost));
        } else if exhaustive {
            losses.remove(&segment.id);
        }
    }

    /// Has repairs take short strides for a while.
    pub(super) fn expect_reads(&self) {
        self.wary_stripes.store(WARY_STRIPES, Relaxed);
    }

    /// The stride for the next stripe.
    fn stride(&self) -> Stride {
        match (self.wary_stripes).fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) {
            Ok(_) => SHORT_STRIDE,
            Err(_) => LONG_STRIDE,
        }
    }

    /// Gives `members` all durable stripes of a segment.
    pub(super) fn rebuild(
        &self,
        segment: &Arc<Segment>,
        members: Vec<Arc<Member>>,
        meter: Option<&Meter>,
        tally: &mut Tally,
    ) -> Rebuilt {
        let layout = &segment.layout;
        let open_journal = self.manifest.lock().open_journal() == Some(segment.id);
        let open = |member| Target::open(segment, member, open_journal);
        let mut targets: Vec<_> = members.into_iter().filter_map(open).collect();
        let (stripes, rows) = {
            let content = segment.content();
            (content.durable, content.durable_rows())
        };
        let wanted = layout.slots_where(|id| targets.iter().any(|t| t.member.id == id));
        let plan = plan_repair(&layout.code, &self.whole_slots(segment), &wanted);
        let preferred: Vec<_> = (plan.iter())
            .filter_map(|transfer| Some((segment.shard_of(transfer.packet), transfer.from?)))
            .collect();
        let mut next = targets
            .iter()
            .map(|t| t.gap.trusted)
            .min()
            .unwrap_or(stripes);
        let mut window = VecDeque::new();
        loop {
            let stride = self.stride();
            while next < stripes && window.len() < stride.stripes {
                let mut mend = Mend::new(segment, next);
                mend.gather.preferred.clone_from(&preferred);
                let start = segment.file_bytes(mend.gather.rows.first);
                for (at, target) in targets.iter().enumerate() {
                    if target.file.is_some() && target.gap.trusted <= next {
                        mend.add(at, &target.member, start < target.gap.file_bytes);
                    }
                }
                mend.start(self);
                window.push_back(mend);
                next += 1;
            }
            let Some(mend) = window.pop_front() else {
                break;
            };
            if let Some(meter) = meter {
                self.pace(
                    meter,
                    segment.file_bytes(mend.gather.rows.depth) * targets.len() as u64,
                );
                if self.is_stopping() {
                    targets
                        .iter_mut()
                        .for_each(|target| target.complete = false);
                    break;
                }
            }
            for (needs, target) in mend
                .finish(self, targets.len(), tally)
                .into_iter()
                .zip(&mut targets)
            {
                target.complete &= !needs.incomplete;
                target.patches.extend(needs.patches);
                if target
                    .patches
                    .iter()
                    .map(|p| p.bytes().len())
                    .sum::<usize>()
                    >= stride.write_bytes
                {
                    target.write(tally);
                }
            }
        }
        for target in &mut targets {
            target.close(segment, segment.file_bytes(rows), tally);
        }
        Rebuilt { stripes, targets }
    }

    /// Closes the gaps that were filled, and returns how many those are.
    pub(super) fn settle(&self, _: &mut Writing, segment: &Segment, rebuilt: &Rebuilt) -> usize {
        let (durable, file_bytes) = {
            let content = segment.content();
            (content.durable, segment.file_bytes(content.durable_rows()))
        };
        let mut settled = 0;
        for Target {
            member,
            gap,
            file,
            complete,
            ..
        } in &rebuilt.targets
        {
            let mut gap = Gap { file_bytes, ..*gap };
            if *complete && file.is_some() && member.is_usable() {
                settled += 1;
                gap.trusted = rebuilt.stripes;
                // It is trusted again, so it must become suspect if it misses the next stripe.
                segment.content().writers.insert(member.id);
                if let Some(disk) = self.manifest.lock().current.disk_mut(member.id) {
                    disk.suspects.remove(&segment.id);
                }
            }
            // The segment may have grown meanwhile. The rest is left for the next round.
            match gap.trusted == durable {
                true => member.gaps.lock().remove(&segment.id),
                false => member.gaps.lock().insert(segment.id, gap),
            };
        }
        settled
    }
}
