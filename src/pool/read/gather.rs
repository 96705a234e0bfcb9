//! Asking the disks for blocks of one stripe: a copy, else another copy, else enough to decode.
//!
//! Of the copies, the one whose disk should answer soonest is asked. If a program waits and the
//! answer is late, another is asked as well. A copy that fails costs one failed read: it is read
//! again, block by block, only if nothing else will do.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::shards::{Blocks, Shards};
use crate::disk::{Buf, Class, Job, QUICK_READ_BYTES, Quick};
use crate::format::block::{self, BLOCK_BYTES, PAYLOAD_BYTES};
use crate::format::manifest::Role;
use crate::format::names::Part;
use crate::format::{DiskId, Slot};
use crate::pool::members::{Member, Members, Survey};
use crate::pool::segments::{Segment, Shard, StripeNo};

/// A read is late after this, plus a multiple of the time that a small one would take, and that
/// time once more for each MiB.
const LEAST_PATIENCE: Duration = Duration::from_millis(50);
const PATIENCE_FACTOR: u32 = 4;
/// Decoding reads many disks, so it stands in for a late read only after this much more.
const DECODING_PATIENCE: Duration = Duration::from_millis(500);

/// A copy of a shard.
#[derive(Clone)]
pub struct Holder {
    pub shard: Shard,
    pub slot: Slot,
    pub member: Arc<Member>,
}

/// What a read error costs.
#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// All the blocks that were asked for.
    Once,
    /// Only the blocks that cannot be read one by one.
    BlockByBlock,
}

struct Reading {
    holder: Holder,
    effort: Effort,
    job: Job<Blocks>,
    /// When another copy is asked, if anybody waits for this one.
    late_at: Option<Instant>,
}

/// The search for the same range of blocks in some shards of a stripe.
pub struct Gather {
    pub shards: Shards,
    pub stripe: StripeNo,
    class: Class,
    /// Shards and the slots to ask first for them.
    pub preferred: Vec<(Shard, Slot)>,
    asked: Vec<(Shard, DiskId)>,
    reading: Vec<Reading>,
    /// The copies that gave a read error, and have not been read block by block.
    failed: Vec<Holder>,
    /// Each read that was answered, with its length.
    pub sources: Vec<(Arc<Member>, u64)>,
    /// The bad blocks of copies that should have been whole. A failed read counts as one.
    pub damage: Vec<(Arc<Member>, u64)>,
    pub decoded_bytes: u64,
}

impl Gather {
    /// Prepares to gather `blocks`, or else all blocks, of a stripe that the segment has.
    pub fn new(
        segment: &Arc<Segment>,
        stripe: StripeNo,
        blocks: Option<Range<usize>>,
        class: Class,
    ) -> Gather {
        let rows = segment.stripes().rows_of(stripe);
        Gather {
            shards: Shards::new(segment, rows, blocks.unwrap_or(0..rows.depth as usize)),
            stripe,
            class,
            preferred: Vec::new(),
            asked: Vec::new(),
            reading: Vec::new(),
            failed: Vec::new(),
            sources: Vec::new(),
            damage: Vec::new(),
            decoded_bytes: 0,
        }
    }

    fn offset_in(&self, holder: &Holder) -> u64 {
        let Shards {
            segment,
            rows,
            blocks,
            ..
        } = &self.shards;
        segment.share_offset(*rows, holder.slot, holder.shard) + (blocks.start * BLOCK_BYTES) as u64
    }

    /// Keeps the search from asking for a copy.
    pub fn rule_out(&mut self, holder: &Holder) {
        self.asked.push((holder.shard, holder.member.id));
    }

    /// Starts to read and verify a copy. The search does not ask for that copy again.
    pub fn read_copy(&mut self, holder: &Holder, effort: Effort) -> Job<Blocks> {
        self.rule_out(holder);
        let (segment, rows, shard) = (self.shards.segment.clone(), self.shards.rows, holder.shard);
        let (name, start) = (
            holder.member.file(segment.id, Part::Share),
            self.offset_in(holder),
        );
        let blocks = self.shards.blocks.clone();
        holder.member.disk.read(self.class, move |store, pulse| {
            let (mut buf, mut done) = (Buf::scratch(blocks.len() * BLOCK_BYTES), 0);
            while done < buf.len() {
                let len = match (pulse.next_request()?, effort) {
                    (most, Effort::Once) => most.min(buf.len() - done),
                    (_, Effort::BlockByBlock) => BLOCK_BYTES,
                };
                let part = &mut buf[done..done + len];
                let read = match store.read(&name, start + done as u64, part) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => 0,
                    Err(_) if effort == Effort::BlockByBlock => {
                        part.fill(0);
                        len
                    }
                    other => other?,
                };
                done += read;
                if read < len {
                    break;
                }
            }
            let present = done / BLOCK_BYTES;
            Ok(Blocks::verify(
                &segment,
                rows,
                shard,
                blocks.start,
                buf,
                present,
            ))
        })
    }

    /// The best copy of a shard that has not been asked for.
    fn next_holder(&self, members: &Members, shard: Shard) -> Option<Holder> {
        let (segment, roster) = (&self.shards.segment, members.roster());
        let copies = segment.holders(shard).len();
        let ranked = segment
            .holders(shard)
            .enumerate()
            .filter_map(|(place, slot)| {
                let member = roster.get(&segment.seat(slot))?.clone();
                let holder = Holder {
                    shard,
                    slot,
                    member,
                };
                let (disk, gap) = (&holder.member.disk, holder.member.gap(segment.id));
                let hopeless =
                    disk.is_hung() || gap.is_some_and(|g| g.file_bytes <= self.offset_in(&holder));
                let doubtful = gap.is_some_and(|gap| gap.trusted <= self.stripe)
                    || holder.member.is_distrusted()
                    || holder.member.survey() == Survey::Pending;
                let rank = (
                    disk.fault().is_some(),
                    doubtful,
                    disk.is_slow(),
                    !self.preferred.contains(&(shard, slot)),
                    disk.expected_wait(self.class),
                    // Copies that are as good take turns, stripe by stripe.
                    (place + self.stripe.0) % copies,
                );
                let fresh = !self.asked.contains(&(shard, holder.member.id));
                (fresh && !hopeless).then_some((rank, holder))
            });
        let best = ranked.min_by_key(|&(rank, _)| rank);
        best.map(|(_, holder)| holder)
            .or_else(|| self.next_stray(members, shard))
    }

    /// A disk that is not a seat but may have a copy: one that a share is moving to or has left.
    fn next_stray(&self, members: &Members, shard: Shard) -> Option<Holder> {
        let (segment, manifest) = (&self.shards.segment, members.manifest());
        let strays = segment.strays();
        segment.holders(shard).find_map(|slot| {
            let moved = strays.iter().filter(|s| s.slot == slot).map(|s| s.disk);
            let heir = Role::ReplacedBy(segment.seat(slot));
            let replaced = manifest
                .disks
                .iter()
                .filter(|d| d.role == heir)
                .map(|d| d.id);
            let mut unasked =
                (moved.chain(replaced)).filter(|&d| !self.asked.contains(&(shard, d)));
            let member = unasked.find_map(|disk| members.get(disk))?;
            Some(Holder {
                shard,
                slot,
                member,
            })
        })
    }

    /// Fills `out` from a shard's payload at `offset`, if its best copy answers at once and is good.
    pub fn copy_out_quickly(
        &mut self,
        members: &Members,
        shard: Shard,
        offset: usize,
        out: &mut [u8],
    ) -> bool {
        let Shards {
            segment,
            rows,
            blocks,
            ..
        } = &self.shards;
        let len = blocks.len() * BLOCK_BYTES;
        let holder = (len <= QUICK_READ_BYTES).then(|| self.next_holder(members, shard));
        let Some(holder) = holder.flatten() else {
            return false;
        };
        let (name, start) = (
            holder.member.file(segment.id, Part::Share),
            self.offset_in(&holder),
        );
        let (packet, mut filled) = (segment.packet_of(shard), false);
        let outcome = holder
            .member
            .disk
            .read_quickly(&name, start, len, &mut |read| {
                let mut numbered = read.chunks_exact(BLOCK_BYTES).zip(blocks.start as u32..);
                filled = numbered.all(|(block, at)| segment.key.verify(packet, *rows, at, block));
                if filled {
                    block::get(read, offset - blocks.start * PAYLOAD_BYTES, out);
                }
            });
        if outcome == Quick::Failed {
            self.rule_out(&holder);
            self.note_damage(&holder, 1);
            self.failed.push(holder);
        }
        filled
    }

    fn ask(&mut self, holder: Holder, effort: Effort) {
        let mebibytes = (self.shards.blocks.len() * BLOCK_BYTES) as u32 >> 20;
        let patience = holder.member.disk.usual_wait(self.class) * (PATIENCE_FACTOR + mebibytes);
        let late_at = matches!(self.class, Class::Program | Class::Readahead)
            .then(|| Instant::now() + LEAST_PATIENCE + patience);
        let job = self.read_copy(&holder, effort);
        self.reading.push(Reading {
            holder,
            effort,
            job,
            late_at,
        });
    }

    fn ask_next(&mut self, members: &Members, shard: Shard) -> bool {
        let holder = self.next_holder(members, shard);
        holder
            .map(|holder| self.ask(holder, Effort::Once))
            .is_some()
    }

    /// Whether a shard is being read, and that read has been late for no longer than `grace`.
    fn is_coming(&self, shard: Shard, now: Instant, grace: Duration) -> bool {
        let on_time = |read: &Reading| read.late_at.is_none_or(|at| now < at + grace);
        (self.reading.iter()).any(|read| read.holder.shard == shard && on_time(read))
    }

    /// Starts the reads that suffice, if all that are on time succeed.
    pub fn start(&mut self, members: &Members) {
        let (now, mut out_of_copies) = (Instant::now(), Vec::new());
        for shard in self.shards.wanted.clone() {
            if !self.shards.is_whole(shard)
                && !self.is_coming(shard, now, Duration::ZERO)
                && !self.ask_next(members, shard)
                && !self.is_coming(shard, now, DECODING_PATIENCE)
            {
                out_of_copies.push(shard);
            }
        }
        if out_of_copies.is_empty() {
            return;
        }
        let coming = |gather: &Gather, shard| gather.is_coming(shard, now, DECODING_PATIENCE);
        let mut short = self.shards.shortage(&out_of_copies, |s| coming(self, s));
        for shard in self.shards.segment.shards() {
            if short > 0 && !self.shards.is_whole(shard) && !coming(self, shard) {
                short -= usize::from(self.ask_next(members, shard));
            }
        }
    }

    fn note_damage(&mut self, holder: &Holder, bad_blocks: u64) {
        let (segment, member) = (&self.shards.segment, &holder.member);
        if bad_blocks > 0 && segment.seat(holder.slot) == member.id && member.was_given(segment.id)
        {
            self.damage.push((member.clone(), bad_blocks));
        }
    }

    /// Takes in the reads that have ended. Returns whether there were any.
    fn collect(&mut self) -> bool {
        let before = self.reading.len();
        for mut read in std::mem::take(&mut self.reading) {
            match read.job.poll() {
                None => self.reading.push(read),
                Some(Ok(copy)) => {
                    if read.effort == Effort::Once {
                        self.note_damage(&read.holder, copy.bad() as u64);
                    }
                    let bytes = (copy.present * BLOCK_BYTES) as u64;
                    (self.sources).extend((bytes > 0).then_some((read.holder.member, bytes)));
                    self.shards.absorb(read.holder.shard, copy);
                }
                Some(Err(error)) if error.kind() == io::ErrorKind::TimedOut => {}
                Some(Err(_)) => {
                    self.note_damage(&read.holder, 1);
                    (self.failed).extend((read.effort == Effort::Once).then_some(read.holder));
                }
            }
        }
        self.reading.len() < before
    }

    /// Reads until the wanted shards are whole, or nothing more can be done for them. `on_late` is
    /// called once if a read turns out late.
    pub fn finish(&mut self, members: &Members, on_late: &dyn Fn()) {
        let mut on_late = Some(on_late);
        loop {
            self.collect();
            if self.shards.has_all_wanted() {
                break;
            }
            self.start(members);
            let (now, wanted) = (Instant::now(), &self.shards.wanted);
            let awaited =
                |&s: &Shard| !self.shards.is_whole(s) && self.is_coming(s, now, DECODING_PATIENCE);
            if !wanted.iter().any(awaited) && self.shards.shortage(wanted, |_| false) == 0 {
                break;
            }
            if self.reading.is_empty() {
                let Some(holder) = self.failed.pop() else {
                    break;
                };
                self.ask(holder, Effort::BlockByBlock);
            }
            if self.collect() {
                continue;
            }
            let late_times = || self.reading.iter().filter_map(|read| read.late_at);
            if let Some(on_late) = on_late.take_if(|_| late_times().any(|at| at <= now)) {
                on_late();
            }
            let deadlines = late_times().flat_map(|at| [at, at + DECODING_PATIENCE]);
            let next = deadlines.filter(|&at| at > now).min();
            let pause = next.map_or(Duration::MAX, |at| {
                at.saturating_duration_since(Instant::now())
            });
            self.reading[0].job.pause(pause);
        }
        self.reading.clear();
        if !self.shards.has_all_wanted() {
            self.decoded_bytes += self.shards.decode();
        }
    }
}
