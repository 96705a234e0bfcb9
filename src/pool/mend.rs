//! Working out the writes that make some copies of one stripe whole.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::Pool;
use super::block::bytes_of;
use super::gather::{Blocks, Gather, runs};
use super::member::Member;
use super::segment::Segment;
use crate::disk::{BLOCK_BYTES, Buf, Job, Writer};

/// What repairs and scrubs count.
#[derive(Default)]
pub struct Tally {
    /// Read from helpers.
    pub bytes_read: u64,
    /// Read from the copies under examination.
    pub bytes_verified: u64,
    pub bytes_written: u64,
    pub bytes_decoded: u64,
    pub errors_found: u64,
    pub errors_fixed: u64,
    pub helpers: BTreeSet<PathBuf>,
    /// The data of the segment in hand that is beyond recovery.
    pub lost: Vec<Range<u64>>,
}

/// Verified blocks, and where they go in a disk's file.
pub struct Patch {
    offset: u64,
    source: Arc<Gather>,
    shard: usize,
    blocks: Range<usize>,
}

impl Patch {
    pub fn bytes(&self) -> &[u8] {
        let blocks = self.source.shards[self.shard].as_ref();
        &blocks.expect("it was gathered").buf[bytes_of(self.blocks.clone())]
    }
}

/// Writes patches, joining those that are adjacent.
pub fn apply(file: &dyn Writer, patches: &[Patch]) -> io::Result<()> {
    let adjacent = |a: &Patch, b: &Patch| a.offset + a.bytes().len() as u64 == b.offset;
    for run in patches.chunk_by(adjacent).flat_map(|run| run.chunks(256)) {
        file.write(
            run[0].offset,
            &run.iter().map(Patch::bytes).collect::<Vec<_>>(),
        )?;
    }
    Ok(())
}

/// One packet of one target. It is read first if the target may have it.
struct Copy {
    target: usize,
    slot: usize,
    shard: usize,
    check: Option<Job<Blocks>>,
}

pub struct Mend {
    pub gather: Gather,
    copies: Vec<Copy>,
}

/// What one target needs for a stripe.
#[derive(Default)]
pub struct Needs {
    pub patches: Vec<Patch>,
    pub bad_blocks: u64,
    pub unreadable_blocks: u64,
    /// Whether its file ended early.
    pub short: bool,
    /// Whether some of its bad blocks cannot be recovered.
    pub incomplete: bool,
}

impl Mend {
    pub fn new(segment: &Arc<Segment>, stripe: usize) -> Mend {
        let mut gather = Gather::new(segment, stripe, None);
        let held = segment.content().held.get(&stripe).cloned();
        for shard in held.iter().flat_map(|_| 0..segment.layout.packets()) {
            let blocks = held.iter().map(|held| Blocks {
                buf: Buf::padded(segment.shard(held, shard)),
                valid: vec![true; held.rows.depth as usize],
                present: 0,
                unreadable: 0,
            });
            blocks.for_each(|blocks| gather.absorb(shard, blocks));
        }
        let copies = Vec::new();
        Mend { gather, copies }
    }

    /// Adds a target's packets: to be verified and patched if `check`, else written whole.
    pub fn add(&mut self, target: usize, member: &Member, check: bool) {
        let segment = self.gather.segment.clone();
        let slot = segment
            .layout
            .slot_of(member.id)
            .expect("a target is in the layout");
        for shard in segment.shards_on(slot) {
            let check = check.then(|| self.gather.read_copy(member, slot, shard));
            if check.is_none() {
                self.gather.want(shard);
            }
            self.copies.push(Copy {
                target,
                slot,
                shard,
                check,
            });
        }
    }

    /// Starts to read from helpers, unless the targets' own copies may make that needless.
    pub fn start(&mut self, pool: &Pool) {
        if self.copies.iter().all(|copy| copy.check.is_none()) {
            self.gather.start(pool);
        }
    }

    /// Returns the needs of each of the `targets`.
    pub fn finish(mut self, pool: &Pool, targets: usize, tally: &mut Tally) -> Vec<Needs> {
        let depth = self.gather.rows.depth as usize;
        let mut needs: Vec<_> = (0..targets).map(|_| Needs::default()).collect();
        let mut validity = Vec::new();
        for copy in &mut self.copies {
            let mut valid = vec![false; depth];
            if let Some(Ok(blocks)) = copy.check.take().map(Job::wait) {
                tally.bytes_verified += (blocks.present * BLOCK_BYTES) as u64;
                needs[copy.target].short |= blocks.present < depth;
                needs[copy.target].unreadable_blocks += blocks.unreadable as u64;
                valid.clone_from(&blocks.valid);
                self.gather.absorb(copy.shard, blocks);
            }
            if valid.contains(&false) {
                self.gather.want(copy.shard);
            }
            validity.push(valid);
        }
        pool.finish_gather(&mut self.gather);
        for (helper, bytes) in self.gather.sources.drain(..) {
            tally.bytes_read += bytes;
            tally.helpers.insert(helper.disk.path().to_owned());
        }
        tally.bytes_decoded += self.gather.decoded_bytes;
        tally.lost.extend(self.gather.lost());
        let source = Arc::new(self.gather);
        for (copy, valid) in self.copies.iter().zip(validity) {
            let start = source
                .segment
                .file_offset(source.rows, copy.slot, copy.shard);
            let needs = &mut needs[copy.target];
            for (blocks, found) in
                runs(depth, |at| (!valid[at]).then(|| source.has(copy.shard, at)))
            {
                needs.bad_blocks += blocks.len() as u64;
                needs.incomplete |= !found;
                needs.patches.extend(found.then(|| Patch {
                    offset: start + (blocks.start * BLOCK_BYTES) as u64,
                    source: source.clone(),
                    shard: copy.shard,
                    blocks,
                }));
            }
        }
        needs
    }
}
