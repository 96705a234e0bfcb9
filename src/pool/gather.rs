//! Getting verified blocks of one stripe: from a copy, else another copy, else by decoding.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::Pool;
use super::block::{self, PAYLOAD_BYTES, Rows, bytes_of};
use super::member::Member;
use super::segment::Segment;
use crate::disk::{BLOCK_BYTES, Buf, Job, QUICK_READ_BYTES};

/// Blocks of one packet, and which of them are good.
pub struct Blocks {
    pub buf: Buf,
    pub valid: Vec<bool>,
    /// How many lay before the end of the file.
    pub present: usize,
    /// How many the disk failed to read.
    pub unreadable: usize,
}

impl Blocks {
    fn is_whole(&self) -> bool {
        !self.valid.contains(&false)
    }
}

/// The search for the same range of blocks in some shards of a stripe.
pub struct Gather {
    pub segment: Arc<Segment>,
    pub stripe: usize,
    pub rows: Rows,
    blocks: Range<usize>,
    wanted: Vec<usize>,
    /// What has been found of each shard.
    pub shards: Vec<Option<Blocks>>,
    /// The shards and slots that have been asked.
    asked: Vec<(usize, usize)>,
    /// Shards and the slots to ask first for them.
    pub preferred: Vec<(usize, usize)>,
    reading: Vec<(usize, Arc<Member>, Job<Blocks>)>,
    /// Each read that was answered, with its length.
    pub sources: Vec<(Arc<Member>, u64)>,
    pub decoded_bytes: u64,
    /// Whether a copy that should be whole was not.
    pub met_damage: bool,
}

/// The maximal runs of positions at which `key` is the same `Some`.
pub fn runs<K: PartialEq>(len: usize, key: impl Fn(usize) -> Option<K>) -> Vec<(Range<usize>, K)> {
    let mut runs: Vec<(Range<usize>, K)> = Vec::new();
    for (at, key) in (0..len).filter_map(|at| Some((at, key(at)?))) {
        match runs.last_mut() {
            Some((run, last)) if run.end == at && *last == key => run.end += 1,
            _ => runs.push((at..at + 1, key)),
        }
    }
    runs
}

impl Gather {
    /// Prepares to gather `blocks`, or else all blocks, of a stripe that the segment has.
    pub fn new(segment: &Arc<Segment>, stripe: usize, blocks: Option<Range<usize>>) -> Gather {
        let rows = segment.content().stripe(stripe);
        Gather {
            segment: segment.clone(),
            stripe,
            rows,
            blocks: blocks.unwrap_or(0..rows.depth as usize),
            wanted: Vec::new(),
            shards: (0..segment.layout.packets()).map(|_| None).collect(),
            asked: Vec::new(),
            preferred: Vec::new(),
            reading: Vec::new(),
            sources: Vec::new(),
            decoded_bytes: 0,
            met_damage: false,
        }
    }

    pub fn want(&mut self, shard: usize) {
        if !self.wanted.contains(&shard) {
            self.wanted.push(shard);
        }
    }

    /// Starts to read and verify the copy of a shard that a slot holds.
    pub fn read_copy(&mut self, member: &Member, slot: usize, shard: usize) -> Job<Blocks> {
        self.asked.push((shard, slot));
        let (key, packet, rows) = (self.segment.key, self.segment.packet_of(shard), self.rows);
        let (name, blocks) = (member.file(self.segment.id, false), self.blocks.clone());
        let start = self.segment.file_offset(rows, slot, shard);
        member.disk.read(move |store, pulse| {
            let read = |from: usize, buf: &mut [u8]| {
                store.read(&name, start + (from * BLOCK_BYTES) as u64, buf)
            };
            let mut buf = Buf::scratch(blocks.len() * BLOCK_BYTES);
            let mut valid = vec![true; blocks.len()];
            let mut present = blocks.len();
            match read(blocks.start, &mut buf) {
                Ok(bytes) => present = bytes / BLOCK_BYTES,
                Err(error) if error.kind() == io::ErrorKind::NotFound => present = 0,
                // One bad sector must not cost its neighbours.
                Err(_) => {
                    for (at, block) in buf.chunks_exact_mut(BLOCK_BYTES).enumerate() {
                        pulse.beat()?;
                        valid[at] = read(blocks.start + at, block).is_ok_and(|n| n == block.len());
                    }
                }
            }
            let unreadable = valid.iter().filter(|&&valid| !valid).count();
            for (at, block) in buf.chunks_exact(BLOCK_BYTES).enumerate() {
                let number = (blocks.start + at) as u32;
                valid[at] = valid[at] && at < present && key.verify(packet, rows, number, block);
            }
            Ok(Blocks {
                buf,
                valid,
                present,
                unreadable,
            })
        })
    }

    /// Keeps the good blocks of a copy.
    pub fn absorb(&mut self, shard: usize, copy: Blocks) {
        let Some(known) = &mut self.shards[shard] else {
            self.shards[shard] = Some(copy);
            return;
        };
        for at in 0..copy.valid.len() {
            if copy.valid[at] && !known.valid[at] {
                let bytes = bytes_of(at..at + 1);
                known.buf[bytes.clone()].copy_from_slice(&copy.buf[bytes]);
                known.valid[at] = true;
            }
        }
    }

    pub fn has(&self, shard: usize, at: usize) -> bool {
        self.shards[shard].as_ref().is_some_and(|b| b.valid[at])
    }

    fn is_whole(&self, shard: usize) -> bool {
        self.shards[shard].as_ref().is_some_and(Blocks::is_whole)
    }

    /// The best slot that has not been asked for a shard.
    fn next_source(&self, pool: &Pool, shard: usize) -> Option<(usize, Arc<Member>)> {
        let layout = &self.segment.layout;
        let holders = layout.placement().holders(self.segment.packet_of(shard));
        let candidates = holders.iter().enumerate().filter_map(|(place, &slot)| {
            let member = pool.member(layout.disks[slot])?;
            let gap = member.gap(self.segment.id);
            let start = self.segment.file_offset(self.rows, slot, shard);
            let hopeless = member.disk.is_hung() || gap.is_some_and(|gap| gap.file_bytes <= start);
            let rank = (
                member.disk.fault().is_some(),
                gap.is_some_and(|gap| gap.trusted <= self.stripe),
                !self.preferred.contains(&(shard, slot)),
                // Copies take turns, stripe by stripe.
                (place + self.stripe) % holders.len(),
            );
            (!hopeless && !self.asked.contains(&(shard, slot))).then_some((rank, slot, member))
        });
        let best = candidates.min_by_key(|&(rank, ..)| rank);
        best.map(|(_, slot, member)| (slot, member))
    }

    /// Fills `out` from a shard's payload at `offset`, if its best copy answers at once and is good.
    pub fn copy_out_quickly(
        &self,
        pool: &Pool,
        shard: usize,
        offset: usize,
        out: &mut [u8],
    ) -> bool {
        let (segment, len) = (&self.segment, self.blocks.len() * BLOCK_BYTES);
        let Some((slot, member)) = self
            .next_source(pool, shard)
            .filter(|_| len <= QUICK_READ_BYTES)
        else {
            return false;
        };
        let start =
            segment.file_offset(self.rows, slot, shard) + (self.blocks.start * BLOCK_BYTES) as u64;
        let (packet, mut filled) = (segment.packet_of(shard), false);
        member
            .disk
            .read_quickly(&member.file(segment.id, false), start, len, &mut |blocks| {
                let mut numbered = blocks
                    .chunks_exact(BLOCK_BYTES)
                    .zip(self.blocks.start as u32..);
                filled = numbered
                    .all(|(block, number)| segment.key.verify(packet, self.rows, number, block));
                if filled {
                    block::get(blocks, offset - self.blocks.start * PAYLOAD_BYTES, out);
                }
            });
        filled
    }

    fn ask(&mut self, pool: &Pool, shard: usize) -> bool {
        let Some((slot, member)) = self.next_source(pool, shard) else {
            return false;
        };
        let job = self.read_copy(&member, slot, shard);
        self.reading.push((shard, member, job));
        true
    }

    /// Starts the reads that suffice if they all succeed.
    pub fn start(&mut self, pool: &Pool) {
        let mut out_of_copies = Vec::new();
        for shard in self.wanted.clone() {
            if !self.is_whole(shard) && !self.is_reading(shard) && !self.ask(pool, shard) {
                out_of_copies.push(shard);
            }
        }
        if out_of_copies.is_empty() {
            return;
        }
        let all = 0..self.shards.len();
        let expected = |at| {
            let coming = |&shard: &usize| self.has(shard, at) || self.is_reading(shard);
            all.clone().filter(coming).count()
        };
        let to_decode = |&at: &usize| out_of_copies.iter().any(|&shard| !self.has(shard, at));
        let fewest = (0..self.blocks.len()).filter(to_decode).map(expected).min();
        let mut short = (self.segment.layout.data_packets()).saturating_sub(fewest.unwrap_or(0));
        for shard in all {
            if short > 0 && !self.is_whole(shard) && !self.is_reading(shard) {
                short -= usize::from(self.ask(pool, shard));
            }
        }
    }

    fn is_reading(&self, shard: usize) -> bool {
        self.reading.iter().any(|read| read.0 == shard)
    }

    /// Reads until the wanted shards are whole, or nothing more can be done for them.
    pub fn finish(&mut self, pool: &Pool) {
        self.start(pool);
        while !self.reading.is_empty() {
            for (shard, member, job) in std::mem::take(&mut self.reading) {
                let Ok(copy) = job.wait() else { continue };
                self.met_damage |= !copy.is_whole() && member.gap(self.segment.id).is_none();
                if copy.present > 0 {
                    self.sources
                        .push((member, (copy.present * BLOCK_BYTES) as u64));
                }
                self.absorb(shard, copy);
            }
            self.start(pool);
        }
        if self.wanted.iter().any(|&shard| !self.is_whole(shard)) {
            self.decode();
        }
    }

    fn decode(&mut self) {
        let (segment, len) = (self.segment.clone(), self.blocks.len());
        let data_packets = segment.layout.data_packets();
        let data_only = self.wanted.iter().all(|&shard| shard < data_packets);
        let patterns = runs(len, |at| {
            let pattern: Vec<_> = (0..self.shards.len()).map(|s| self.has(s, at)).collect();
            self.wanted.iter().any(|&s| !pattern[s]).then_some(pattern)
        });
        for (run, pattern) in patterns {
            let blank = || Blocks {
                buf: Buf::scratch(len * BLOCK_BYTES),
                valid: vec![false; len],
                present: 0,
                unreadable: 0,
            };
            let mut shards: Vec<_> = (self.shards.iter_mut())
                .map(|shard| &mut shard.get_or_insert_with(blank).buf[bytes_of(run.clone())])
                .zip(pattern.iter().copied())
                .collect();
            if segment
                .layout
                .codec
                .reconstruct(&mut shards, data_only)
                .is_err()
            {
                continue;
            }
            for &shard in self.wanted.iter().filter(|&&shard| !pattern[shard]) {
                let blocks = self.shards[shard].as_mut().expect("filled above");
                let from = (self.blocks.start + run.start) as u32;
                let bytes = &mut blocks.buf[bytes_of(run.clone())];
                segment
                    .key
                    .stamp(segment.packet_of(shard), self.rows, from, bytes);
                self.decoded_bytes += bytes.len() as u64;
                blocks.valid[run.clone()].fill(true);
            }
        }
    }

    /// Fills `out` from a shard's payload at `offset`, if all those blocks were found.
    pub fn copy_out(&self, shard: usize, offset: usize, out: &mut [u8]) -> bool {
        let offset = offset - self.blocks.start * PAYLOAD_BYTES;
        let needed = offset / PAYLOAD_BYTES..(offset + out.len()).div_ceil(PAYLOAD_BYTES);
        match &self.shards[shard] {
            Some(blocks) if !blocks.valid[needed].contains(&false) => {
                block::get(&blocks.buf, offset, out);
                true
            }
            _ => false,
        }
    }

    /// The data of the segment that was found to be beyond recovery.
    pub fn lost(&self) -> Vec<Range<u64>> {
        let undecodable = |at| self.wanted.iter().any(|&shard| !self.has(shard, at));
        let of_shard = |shard| {
            let lost = |at| (undecodable(at) && !self.has(shard, at)).then_some(());
            runs(self.blocks.len(), lost)
                .into_iter()
                .map(move |(run, ())| {
                    let blocks = self.blocks.start + run.start..self.blocks.start + run.end;
                    self.segment.data_range(self.rows, shard, blocks)
                })
        };
        (0..self.segment.layout.data_packets())
            .flat_map(of_shard)
            .collect()
    }
}
