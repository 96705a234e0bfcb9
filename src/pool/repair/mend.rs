//! Working out the writes that make some copies of one stripe whole.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use crate::disk::{Buf, Class, Job, Pulse, Writer};
use crate::format::Slot;
use crate::format::block::BLOCK_BYTES;
use crate::pool::members::{Member, Members};
use crate::pool::read::{Blocks, Effort, Gather, Holder, Reader, Shards, runs};
use crate::pool::segments::{Segment, Shard, StripeNo};

/// The most parts in one write.
const WRITE_PARTS: usize = 256;

/// What repairs and scrubs count.
#[derive(Clone, Default)]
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
}

impl Tally {
    pub fn add(&mut self, other: Tally) {
        self.bytes_read += other.bytes_read;
        self.bytes_verified += other.bytes_verified;
        self.bytes_written += other.bytes_written;
        self.bytes_decoded += other.bytes_decoded;
        self.errors_found += other.errors_found;
        self.errors_fixed += other.errors_fixed;
        self.helpers.extend(other.helpers);
    }
}

/// Verified blocks, and where they go in a share.
pub struct Patch {
    offset: u64,
    source: Arc<Shards>,
    shard: Shard,
    blocks: Range<usize>,
}

impl Patch {
    pub fn len(&self) -> u64 {
        (self.blocks.len() * BLOCK_BYTES) as u64
    }
}

/// Writes patches, joining those that are adjacent into requests as long as the disk should get.
pub fn apply(file: &dyn Writer, patches: &[Patch], pulse: &Pulse) -> io::Result<()> {
    for run in patches.chunk_by(|a, b| a.offset + a.len() == b.offset) {
        let mut rest = (run
            .iter()
            .map(|p| p.source.bytes(p.shard, p.blocks.clone())))
        .peekable();
        let mut offset = run[0].offset;
        while rest.peek().is_some() {
            let (mut room, mut parts) = (pulse.next_request()?, Vec::new());
            while let Some(next) = rest
                .peek_mut()
                .filter(|_| room > 0 && parts.len() < WRITE_PARTS)
            {
                let part = next
                    .split_off(..room.min(next.len()))
                    .expect("it is that long");
                room -= part.len();
                parts.push(part);
                rest.next_if(|next| next.is_empty());
            }
            file.write(offset, &parts)?;
            offset += parts.iter().map(|part| part.len() as u64).sum::<u64>();
        }
    }
    Ok(())
}

/// What is done about a target's own copy of a stripe.
#[derive(Clone, Copy, PartialEq)]
pub enum Own {
    /// It is read, and only its bad blocks are written.
    Verify,
    /// There is none.
    Absent,
}

/// One packet of one target.
struct Wanted {
    target: usize,
    holder: Holder,
    check: Option<Job<Blocks>>,
    /// The blocks that the target has.
    valid: Vec<bool>,
}

pub struct Mend {
    pub gather: Gather,
    packets: Vec<Wanted>,
}

/// What one target needs for a stripe.
#[derive(Default)]
pub struct Needs {
    pub patches: Vec<Patch>,
    /// The blocks that it lacks, and those of them that were read and failed their checksum.
    pub bad_blocks: u64,
    pub rotten_blocks: u64,
    /// Whether its file ended early.
    pub short: bool,
    /// Whether some of its bad blocks cannot be recovered.
    pub incomplete: bool,
}

impl Mend {
    pub fn new(segment: &Arc<Segment>, stripe: StripeNo, class: Class) -> Mend {
        let mut gather = Gather::new(segment, stripe, None, class);
        let held = segment.stripes().held(stripe).cloned();
        if let Some(held) = held {
            for shard in segment.shards() {
                let blocks = Blocks {
                    buf: Buf::padded(segment.shard(&held, shard)),
                    valid: vec![true; held.rows.depth as usize],
                    present: 0,
                };
                gather.shards.absorb(shard, blocks);
            }
        }
        let packets = Vec::new();
        Mend { gather, packets }
    }

    /// Adds the packets of a slot, which `member` is to have as target number `target`.
    pub fn add(&mut self, target: usize, member: &Arc<Member>, slot: Slot, own: Own) {
        let segment = self.gather.shards.segment.clone();
        for shard in segment.shards_on(slot) {
            let member = member.clone();
            let holder = Holder {
                shard,
                slot,
                member,
            };
            let check = (own == Own::Verify).then(|| self.gather.read_copy(&holder, Effort::Once));
            if check.is_none() {
                self.gather.shards.want(shard);
                self.gather.rule_out(&holder);
            }
            self.packets.push(Wanted {
                target,
                holder,
                check,
                valid: vec![false; self.gather.shards.blocks.len()],
            });
        }
    }

    /// Starts to read from helpers, unless the targets' own copies may make that needless.
    pub fn start(&mut self, members: &Members) {
        if self.packets.iter().all(|packet| packet.check.is_none()) {
            self.gather.start(members);
        }
    }

    /// Returns the needs of each of the `targets`, and the data that is beyond recovery.
    pub fn finish(
        self,
        reader: &Reader,
        targets: usize,
        tally: &mut Tally,
    ) -> (Vec<Needs>, Vec<Range<u64>>) {
        let Mend {
            mut gather,
            mut packets,
        } = self;
        let depth = gather.shards.blocks.len();
        let mut needs: Vec<_> = (0..targets).map(|_| Needs::default()).collect();
        // A copy that gives a read error is written anew, unless its own blocks are needed for that.
        for effort in [Effort::Once, Effort::BlockByBlock] {
            let mut failed = Vec::new();
            for (at, packet) in packets.iter_mut().enumerate() {
                match packet.check.take().map(Job::wait) {
                    Some(Ok(blocks)) => {
                        tally.bytes_verified += (blocks.present * BLOCK_BYTES) as u64;
                        needs[packet.target].short |= blocks.present < depth;
                        if effort == Effort::Once {
                            let rotten = blocks.bad() - (depth - blocks.present);
                            needs[packet.target].rotten_blocks += rotten as u64;
                        }
                        packet.valid.clone_from(&blocks.valid);
                        gather.shards.absorb(packet.holder.shard, blocks);
                    }
                    Some(Err(_)) => failed.push(at),
                    None => {}
                }
                if packet.valid.contains(&false) {
                    gather.shards.want(packet.holder.shard);
                }
            }
            reader.finish(&mut gather, &|| ());
            if failed.is_empty() || gather.shards.has_all_wanted() || effort != Effort::Once {
                break;
            }
            for at in failed {
                packets[at].check =
                    Some(gather.read_copy(&packets[at].holder, Effort::BlockByBlock));
            }
        }
        for (helper, bytes) in gather.sources {
            tally.bytes_read += bytes;
            tally.helpers.insert(helper.disk.path().to_owned());
        }
        tally.bytes_decoded += gather.decoded_bytes;
        let source = Arc::new(gather.shards);
        for Wanted {
            target,
            holder,
            valid,
            ..
        } in packets
        {
            let (shard, needs) = (holder.shard, &mut needs[target]);
            let start = source.segment.share_offset(source.rows, holder.slot, shard);
            for (blocks, found) in runs(depth, |at| (!valid[at]).then(|| source.has(shard, at))) {
                needs.bad_blocks += blocks.len() as u64;
                needs.incomplete |= !found;
                needs.patches.extend(found.then(|| Patch {
                    offset: start + (blocks.start * BLOCK_BYTES) as u64,
                    source: source.clone(),
                    shard,
                    blocks,
                }));
            }
        }
        (needs, source.lost())
    }
}
