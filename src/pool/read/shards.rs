//! The verified blocks that have been found of one stripe, and decoding the rest from them.

use std::ops::Range;
use std::sync::Arc;

use crate::disk::Buf;
use crate::format::block::{self, BLOCK_BYTES, PAYLOAD_BYTES, Rows, bytes_of};
use crate::pool::segments::{Segment, Shard};

/// Blocks of one packet, and which of them are good.
pub struct Blocks {
    pub buf: Buf,
    pub valid: Vec<bool>,
    /// How many lay before the end of the file.
    pub present: usize,
}

impl Blocks {
    pub fn bad(&self) -> usize {
        self.valid.iter().filter(|&&valid| !valid).count()
    }

    /// Checks the first `present` blocks in `buf`, which are from block `first` of a shard.
    pub fn verify(
        segment: &Segment,
        rows: Rows,
        shard: Shard,
        first: usize,
        buf: Buf,
        present: usize,
    ) -> Blocks {
        let packet = segment.packet_of(shard);
        let is_good = |(at, block): (usize, &[u8])| {
            at < present && segment.key.verify(packet, rows, (first + at) as u32, block)
        };
        Blocks {
            valid: buf
                .chunks_exact(BLOCK_BYTES)
                .enumerate()
                .map(is_good)
                .collect(),
            buf,
            present,
        }
    }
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

/// The same range of blocks in each shard of a stripe.
pub struct Shards {
    pub segment: Arc<Segment>,
    pub rows: Rows,
    pub blocks: Range<usize>,
    pub wanted: Vec<Shard>,
    found: Vec<Option<Blocks>>,
}

impl Shards {
    pub fn new(segment: &Arc<Segment>, rows: Rows, blocks: Range<usize>) -> Shards {
        Shards {
            segment: segment.clone(),
            rows,
            blocks,
            wanted: Vec::new(),
            found: segment.shards().map(|_| None).collect(),
        }
    }

    pub fn want(&mut self, shard: Shard) {
        if !self.wanted.contains(&shard) {
            self.wanted.push(shard);
        }
    }

    /// Keeps the good blocks of a copy.
    pub fn absorb(&mut self, shard: Shard, copy: Blocks) {
        let Some(known) = &mut self.found[shard.0] else {
            self.found[shard.0] = Some(copy);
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

    /// Whether a block has been found. `at` counts from the start of `blocks`.
    pub fn has(&self, shard: Shard, at: usize) -> bool {
        self.found[shard.0].as_ref().is_some_and(|b| b.valid[at])
    }

    pub fn is_whole(&self, shard: Shard) -> bool {
        (self.found[shard.0].as_ref()).is_some_and(|blocks| !blocks.valid.contains(&false))
    }

    pub fn has_all_wanted(&self) -> bool {
        self.wanted.iter().all(|&shard| self.is_whole(shard))
    }

    /// How many more shards it would take to decode all that is missing of `needed`, once the
    /// shards for which `coming` holds have arrived.
    pub fn shortage(&self, needed: &[Shard], coming: impl Fn(Shard) -> bool) -> usize {
        let all = self.segment.shards();
        let expected = |at| {
            all.clone()
                .filter(|&s| self.has(s, at) || coming(s))
                .count()
        };
        let to_decode = |&at: &usize| needed.iter().any(|&shard| !self.has(shard, at));
        let fewest = (0..self.blocks.len()).filter(to_decode).map(expected).min();
        fewest.map_or(0, |n| self.segment.layout.data_packets().saturating_sub(n))
    }

    /// Decodes what it can of the wanted shards. Returns the bytes of the blocks that this gave.
    pub fn decode(&mut self) -> u64 {
        let (segment, len, mut decoded) = (self.segment.clone(), self.blocks.len(), 0);
        let data_only = (self.wanted.iter()).all(|shard| shard.0 < segment.layout.data_packets());
        let patterns = runs(len, |at| {
            let lacks = self.wanted.iter().any(|&shard| !self.has(shard, at));
            lacks.then(|| {
                segment
                    .shards()
                    .map(|s| self.has(s, at))
                    .collect::<Vec<_>>()
            })
        });
        for (run, pattern) in patterns {
            let blank = || Blocks {
                buf: Buf::scratch(len * BLOCK_BYTES),
                valid: vec![false; len],
                present: 0,
            };
            let mut shards: Vec<_> = (self.found.iter_mut())
                .map(|shard| &mut shard.get_or_insert_with(blank).buf[bytes_of(run.clone())])
                .zip(pattern.iter().copied())
                .collect();
            if (segment.layout.codec.reconstruct(&mut shards, data_only)).is_err() {
                continue;
            }
            for &shard in self.wanted.iter().filter(|shard| !pattern[shard.0]) {
                let blocks = self.found[shard.0].as_mut().expect("filled above");
                let from = (self.blocks.start + run.start) as u32;
                let bytes = &mut blocks.buf[bytes_of(run.clone())];
                (segment.key).stamp(segment.packet_of(shard), self.rows, from, bytes);
                decoded += bytes.len() as u64;
                blocks.valid[run.clone()].fill(true);
            }
        }
        decoded
    }

    /// Some blocks of a shard, which must all have been found.
    pub fn bytes(&self, shard: Shard, blocks: Range<usize>) -> &[u8] {
        let found = self.found[shard.0].as_ref().expect("it was found");
        assert!(
            !found.valid[blocks.clone()].contains(&false),
            "only verified bytes leave"
        );
        &found.buf[bytes_of(blocks)]
    }

    /// Fills `out` from a shard's payload at `offset`, if all those blocks were found.
    pub fn copy_out(&self, shard: Shard, offset: usize, out: &mut [u8]) -> bool {
        let offset = offset - self.blocks.start * PAYLOAD_BYTES;
        let needed = offset / PAYLOAD_BYTES..(offset + out.len()).div_ceil(PAYLOAD_BYTES);
        match &self.found[shard.0] {
            Some(blocks) if !blocks.valid[needed].contains(&false) => {
                block::get(&blocks.buf, offset, out);
                true
            }
            _ => false,
        }
    }

    /// The data of the segment that was found to be beyond recovery.
    pub fn lost(&self) -> Vec<Range<u64>> {
        if self.has_all_wanted() {
            return Vec::new();
        }
        let undecodable = |at| self.wanted.iter().any(|&shard| !self.has(shard, at));
        let of_shard = |shard| {
            let lost = |at| (undecodable(at) && !self.has(shard, at)).then_some(());
            let runs = runs(self.blocks.len(), lost).into_iter();
            runs.map(move |(run, ())| {
                let blocks = self.blocks.start + run.start..self.blocks.start + run.end;
                self.segment.data_range(self.rows, shard, blocks)
            })
        };
        self.segment.data_shards().flat_map(of_shard).collect()
    }
}
