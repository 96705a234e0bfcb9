//! Making stripes durable.
//!
//! A disk that fails, or is full, misses the stripes, and the others go on without it for as long
//! as they can decode. But full disks never take the last of the margin from bytes that were safe.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Log;
use crate::disk::{Class, Job, Open, Pulse, Store, Writer, is_full};
use crate::format::names::Part;
use crate::format::{DiskId, SegmentId, Slot};
use crate::pool::members::{Member, Miss, Pen};
use crate::pool::segments::{Kind, Segment, Stripe};

/// A filesystem journals each write that extends a file, so few and large ones are faster.
const WRITE_BYTES: usize = 12 << 20;
/// A hard drive gets shorter ones. No read then waits long behind a write, and drives that share a
/// link take turns on it often enough to finish together.
const SEEKING_WRITE_BYTES: usize = 2 << 20;
const WRITE_PACKETS: usize = 512;

/// The stripes of a segment that are not yet durable.
#[derive(Clone)]
struct Batch {
    segment: Arc<Segment>,
    stripes: Vec<Arc<Stripe>>,
}

impl Batch {
    fn first_row(&self) -> u32 {
        self.stripes[0].rows.first
    }

    fn end_row(&self) -> u32 {
        self.stripes[self.stripes.len() - 1].rows.end()
    }

    /// A journal segment's files are made before the manifest names it.
    fn makes_files(&self) -> bool {
        self.segment.kind == Kind::Data && self.first_row() == 0
    }

    /// Writes one share's part, and returns the file, which has yet to be synced.
    fn write(
        &self,
        member: &Member,
        slot: Slot,
        store: &dyn Store,
        pulse: &Pulse,
    ) -> io::Result<Box<dyn Writer>> {
        let segment = &self.segment;
        let how = if self.makes_files() {
            Open::Create
        } else {
            Open::Existing
        };
        let file = store.writer(&member.file(segment.id, Part::Share), how)?;
        let enough = match member.disk.seeks() {
            true => SEEKING_WRITE_BYTES,
            false => WRITE_BYTES,
        };
        let start = segment.share_bytes(self.first_row());
        let mut packets = (self.stripes.iter())
            .flat_map(|stripe| (segment.shards_on(slot)).map(|shard| segment.shard(stripe, shard)));
        let mut at = start;
        while let Some(first) = packets.next() {
            let (mut parts, mut bytes) = (vec![first], first.len());
            while bytes < enough
                && parts.len() < WRITE_PACKETS
                && let Some(packet) = packets.next()
            {
                parts.push(packet);
                bytes += packet.len();
            }
            pulse.beat()?;
            if let Err(error) = file.write(at, &parts) {
                if is_full(&error) {
                    // What is left of the space goes to the commits that delete files.
                    file.truncate(start)?;
                }
                return Err(error);
            }
            at += bytes as u64;
        }
        Ok(file)
    }
}

/// Writes and syncs a disk's part of the batches, and then checks that the disk is still there.
fn send(member: &Arc<Member>, batches: Vec<(Batch, Slot)>) -> Job<()> {
    let owner = member.clone();
    member.disk.write(Class::Commit, move |store, pulse| {
        let write_all = || {
            // The first sync then commits the filesystem's own journal for all the files.
            let write = |(batch, slot): &(Batch, Slot)| batch.write(&owner, *slot, store, pulse);
            for batches in batches.chunks(64) {
                let files = batches.iter().map(write).collect::<io::Result<Vec<_>>>()?;
                files
                    .iter()
                    .try_for_each(|file| pulse.beat().and_then(|()| file.sync()))?;
            }
            Ok(())
        };
        let written = match batches.iter().any(|(b, _)| b.segment.kind == Kind::Journal) {
            true => owner.with_reserve(store, write_all),
            false => write_all(),
        };
        owner.measure(store)?;
        written?;
        if batches.iter().any(|(batch, _)| batch.makes_files()) {
            store.sync_dir()?;
        }
        store.check()
    })
}

impl Log {
    /// Makes every closed stripe of data durable, which frees its memory.
    pub fn flush(&self, pen: &mut Pen) -> io::Result<()> {
        let segments = self.open.lock().begin_flush();
        self.flush_began.notify_all();
        self.members.save_if_urgent(pen)?;
        self.write_stripes(pen, &segments)
    }

    /// Either all the closed stripes of `segments` become durable, or nothing changes.
    pub fn write_stripes(&self, pen: &mut Pen, segments: &[Arc<Segment>]) -> io::Result<()> {
        let batch_of = |segment: &Arc<Segment>| {
            let (stripes, segment) = (segment.stripes().unwritten().to_vec(), segment.clone());
            (!stripes.is_empty()).then_some(Batch { segment, stripes })
        };
        let batches: Vec<_> = segments.iter().filter_map(batch_of).collect();
        if batches.is_empty() {
            return Ok(());
        }
        self.members.require_quorum()?;
        let (began, mut jobs) = (self.context.now(), Vec::new());
        for member in self.members.such_that(Member::is_joined) {
            let its_part = |batch: &Batch| {
                let slot = batch.segment.slot_of(member.id)?;
                (member.gap(batch.segment.id).is_none()).then(|| (batch.clone(), slot))
            };
            let its: Vec<_> = batches.iter().filter_map(its_part).collect();
            let ids: Vec<_> = its.iter().map(|(batch, _)| batch.segment.id).collect();
            ids.iter().for_each(|&id| pen.sending(id, member.id));
            jobs.extend((!its.is_empty()).then(|| (send(&member, its), member, ids)));
        }
        // The disks' threads would each stop writing to compute the parity of their next stripe.
        for Batch { segment, stripes } in &batches {
            stripes.iter().for_each(|stripe| _ = segment.parity(stripe));
        }
        // For each share that was sent: why it was missed, if it was.
        let mut outcomes = BTreeMap::new();
        for (job, member, ids) in jobs {
            let miss = job.wait().err().map(|error| match is_full(&error) {
                true => Miss::Full,
                false => Miss::Away,
            });
            outcomes.extend(ids.into_iter().map(|id| ((id, member.id), miss)));
        }
        let waited = self.context.now() - began;
        (self.writing_nanos).fetch_add(waited.as_nanos().max(1) as u64, SeqCst);
        let miss_of = |id, disk| {
            outcomes
                .get(&(id, disk))
                .map_or(Some(Miss::Away), |miss| *miss)
        };
        let undecodable = batches.iter().find(|Batch { segment, .. }| {
            let took = |disk| miss_of(segment.id, disk).is_none();
            !segment.layout.decodable_from(&segment.seats(), took)
        });
        let full = outcomes.values().any(|&miss| miss == Some(Miss::Full));
        let endangered = batches.iter().any(|batch| {
            let (segment, seats) = (&batch.segment, batch.segment.seats());
            let lacks = |disk: &&DiskId| miss_of(segment.id, **disk).is_some();
            // A disk that was stale before it filled up had no safe copy to lose.
            let is_full = |&disk: &DiskId| {
                let was_whole = |member: &Member| !member.has_gaps() || member.has_overflowed();
                miss_of(segment.id, disk) == Some(Miss::Full) && self.members.is(disk, was_whole)
            };
            let start = segment.offset_of(batch.first_row());
            seats.iter().any(is_full)
                && seats.iter().filter(lacks).count() >= segment.layout.tolerates()
                && self.open.lock().replaces_safe_bytes(segment.id, start)
        });
        let verdict = self
            .members
            .require_quorum()
            .and_then(|()| match undecodable {
                None if endangered => Err(io::Error::new(
                    io::ErrorKind::StorageFull,
                    "a disk is full, and without it synced data would have no margin",
                )),
                None => Ok(()),
                Some(_) if full => Err(io::Error::new(
                    io::ErrorKind::StorageFull,
                    "too many disks are full",
                )),
                Some(Batch { segment, .. }) => Err(io::Error::other(format!(
                    "too few disks took the new stripes of segment {}",
                    segment.id
                ))),
            });
        for batch in batches.iter().filter(|_| verdict.is_ok()) {
            let segment = &batch.segment;
            for disk in segment.seats() {
                if let Some(why) = miss_of(segment.id, disk) {
                    self.members
                        .missed(pen, segment, disk, batch.end_row(), why);
                    if self.members.is(disk, Member::has_overflowed) {
                        self.left_short.lock().insert(segment.id);
                    }
                }
            }
            self.advance(batch);
        }
        pen.forget_finished(&self.segments);
        self.space.update();
        verdict
    }

    fn advance(&self, batch: &Batch) {
        let segment = &batch.segment;
        self.segments.advance(segment, batch.stripes.len());
        let bytes = segment.offset_of(batch.end_row() - batch.first_row());
        self.open.lock().written(segment.id, bytes);
        self.members.touch(segment.id);
    }

    /// The segments that went on without a full disk, and have not been made whole since.
    pub fn left_short(&self) -> Vec<SegmentId> {
        let mut short = self.left_short.lock();
        if !short.is_empty() {
            let full = self
                .members
                .such_that(|m| m.is_usable() && m.has_overflowed());
            short.retain(|&id| full.iter().any(|member| member.gap(id).is_some()));
        }
        short.iter().copied().collect()
    }
}
