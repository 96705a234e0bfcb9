//! The reader: the data of segments, from whichever disks have it.
//!
//! Owns the cache of what has been read ahead, and the list of stripes in which reads have met bad
//! blocks. Reads `segments` and `members`, and the disks. It writes nothing.
//!
//! Invariant: only bytes from blocks that passed their checksum, or were decoded from such
//! blocks, leave this module.

mod cache;
mod gather;
mod shards;

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

pub use cache::CACHE_BYTES as READAHEAD_BYTES;
pub use gather::{Effort, Gather, Holder};
pub use shards::{Blocks, Shards, runs};

use super::context::Context;
use super::members::Members;
use super::segments::{Pinned, Segment, Shard, StripeNo, Stripes};
use crate::disk::Class;
use crate::format::SegmentId;
use crate::format::block::PAYLOAD_BYTES;
use cache::{Cache, Fetch};

/// The most stripes that wait to be mended. A scrub finds any others.
const MAX_DAMAGED: usize = 4096;

/// The most packets that one call reads at a time.
const MAX_IN_FLIGHT: usize = 64;

/// A place in a segment. The segment's files stay for as long as this exists.
#[derive(Clone)]
pub struct Source {
    segment: Pinned,
    offset: u64,
}

impl Source {
    pub fn new(segment: Pinned, offset: u64) -> Source {
        Source { segment, offset }
    }
}

/// The part of a run of data that lies in one packet on the disks.
struct Span {
    stripe: StripeNo,
    shard: Shard,
    /// Where it starts in the packet's payload.
    offset: usize,
    len: usize,
}

impl Span {
    /// The span at offset `at`, of no more than `len` bytes. `None` in the segment's tail.
    fn at(segment: &Segment, stripes: &Stripes, at: u64, len: u64) -> Option<Span> {
        let stripe = stripes.at_row(at / segment.layout.row_bytes());
        let rows = (stripe < stripes.end()).then(|| stripes.rows_of(stripe))?;
        let within = (at - segment.offset_of(rows.first)) as usize;
        let shard_bytes = rows.depth as usize * PAYLOAD_BYTES;
        let offset = within % shard_bytes;
        Some(Span {
            stripe,
            shard: Shard(within / shard_bytes),
            offset,
            len: len.min((shard_bytes - offset) as u64) as usize,
        })
    }

    fn gather(&self, segment: &Arc<Segment>, class: Class) -> Gather {
        let blocks = self.offset / PAYLOAD_BYTES..(self.offset + self.len).div_ceil(PAYLOAD_BYTES);
        let mut gather = Gather::new(segment, self.stripe, Some(blocks), class);
        gather.shards.want(self.shard);
        gather
    }
}

/// A span that a caller waits for.
struct Piece<'a> {
    request: usize,
    segment: Pinned,
    span: Span,
    out: &'a mut [u8],
    fetching: Fetching,
}

enum Fetching {
    Direct(Box<Gather>),
    Ahead(Arc<Fetch>),
}

pub struct Reader {
    context: Arc<Context>,
    members: Arc<Members>,
    cache: Mutex<Cache>,
    damaged: Mutex<BTreeSet<(SegmentId, StripeNo)>>,
}

impl Reader {
    pub fn new(context: Arc<Context>, members: Arc<Members>) -> Reader {
        Reader {
            context,
            members,
            cache: Mutex::default(),
            damaged: Mutex::default(),
        }
    }

    /// Fills each buffer from its source, all disks at once, and says for each whether it was.
    /// `meanwhile` is called once the reads have been started.
    /// `on_late` is called if a disk keeps the caller waiting, as one that is spinning up does.
    pub fn read(
        &self,
        requests: Vec<(Source, &mut [u8])>,
        class: Class,
        meanwhile: &dyn Fn(),
        on_late: &dyn Fn(),
    ) -> Vec<bool> {
        let (mut filled, mut in_flight) = (vec![true; requests.len()], VecDeque::new());
        let (alone, now) = (requests.len() == 1, self.context.now());
        for (request, (source, mut out)) in requests.into_iter().enumerate() {
            let (segment, mut at) = (source.segment, source.offset);
            let (start, end) = (at, at + out.len() as u64);
            if end > segment.len(&segment.stripes()) {
                filled[request] = false;
                continue;
            }
            while let Some(mut span) = next_span(&segment, &mut at, &mut out) {
                let fetch = self.cache.lock().find(segment.id, at, now);
                if let Some((_, fetched_to)) = &fetch {
                    span.len = span.len.min((fetched_to - at) as usize);
                }
                let part = out
                    .split_off_mut(..span.len)
                    .expect("a span lies in the request");
                let whole_request = alone && at == start && out.is_empty();
                at += span.len as u64;
                let fetching = match fetch {
                    Some((fetch, _)) => Fetching::Ahead(fetch),
                    None => {
                        let mut gather = span.gather(&segment, class);
                        // Several pieces are better read side by side, by the disks' threads.
                        if whole_request
                            && gather.copy_out_quickly(&self.members, span.shard, span.offset, part)
                        {
                            continue;
                        }
                        gather.start(&self.members);
                        Fetching::Direct(Box::new(gather))
                    }
                };
                in_flight.push_back(Piece {
                    request,
                    segment: segment.clone(),
                    span,
                    out: part,
                    fetching,
                });
                if in_flight.len() > MAX_IN_FLIGHT
                    && let Some(piece) = in_flight.pop_front()
                {
                    self.finish_piece(piece, class, on_late, &mut filled);
                }
            }
        }
        meanwhile();
        for piece in in_flight {
            self.finish_piece(piece, class, on_late, &mut filled);
        }
        filled
    }

    fn finish_piece(&self, piece: Piece, class: Class, on_late: &dyn Fn(), filled: &mut [bool]) {
        let Piece { span, out, .. } = piece;
        let mut gather = match piece.fetching {
            Fetching::Direct(gather) => *gather,
            Fetching::Ahead(fetch) => {
                let shards = fetch.wait(|gather| self.finish(gather, on_late));
                let served = shards.copy_out(span.shard, span.offset, out);
                if Cache::serve(&fetch, out.len() as u64) {
                    self.cache.lock().remove(&fetch);
                }
                if served {
                    return;
                }
                // Disks may have returned since it was fetched.
                span.gather(&piece.segment, class)
            }
        };
        self.finish(&mut gather, on_late);
        filled[piece.request] &= gather.shards.copy_out(span.shard, span.offset, out);
    }

    /// Finishes a search, and lists its stripe for mending if it met a bad block.
    pub fn finish(&self, gather: &mut Gather, on_late: &dyn Fn()) {
        gather.finish(&self.members, on_late);
        let segment = &gather.shards.segment;
        // Blocks that cannot be mended are met again and again, and say nothing new of a disk.
        if !gather.damage.is_empty()
            && self.note_damage(segment.id, gather.stripe)
            && gather.shards.has_all_wanted()
            && segment.lost().is_empty()
        {
            (gather.damage.iter()).for_each(|(member, blocks)| member.note_bad_blocks(*blocks));
        }
    }

    /// Lists a stripe for mending. Returns whether it is newly listed.
    pub fn note_damage(&self, segment: SegmentId, stripe: StripeNo) -> bool {
        let mut damaged = self.damaged.lock();
        damaged.len() < MAX_DAMAGED && damaged.insert((segment, stripe))
    }

    /// The stripes in which reads have met bad blocks. Each stays listed until it is forgotten.
    pub fn damaged(&self) -> BTreeSet<(SegmentId, StripeNo)> {
        self.damaged.lock().clone()
    }

    pub fn forget_damage(&self, segment: SegmentId, stripe: StripeNo) {
        self.damaged.lock().remove(&(segment, stripe));
    }

    /// Starts to read some of a segment's data, which a program is expected to want soon.
    pub fn read_ahead(&self, segment: &Arc<Segment>, mut range: Range<u64>) {
        let (mut cache, now) = (self.cache.lock(), self.context.now());
        range.end = (range.end).min(segment.offset_of(segment.stripes().durable_rows()));
        let present = |slot| {
            self.members
                .is(segment.seat(slot), |m| m.was_given(segment.id))
        };
        let degraded = (segment.data_shards()).any(|shard| !segment.holders(shard).any(present));
        while let Some(gap) = (!range.is_empty())
            .then(|| cache.first_gap(segment.id, range.clone()))
            .flatten()
        {
            let stripes = segment.stripes();
            let Some(span) = Span::at(segment, &stripes, gap.start, gap.end - gap.start) else {
                break;
            };
            let rows = stripes.rows_of(span.stripe);
            drop(stripes);
            let rest = gap.start..segment.offset_of(rows.end());
            // A packet that must be decoded takes the same blocks of M others, so all are kept.
            let (mut gather, fetched) = match degraded
                && (range.end - gap.start) * 4 >= segment.offset_of(rows.depth)
                && cache.first_gap(segment.id, rest.clone()) == Some(rest.clone())
            {
                true => {
                    let mut gather = Gather::new(segment, span.stripe, None, Class::Readahead);
                    let shards = segment.data_shards().skip(span.shard.0);
                    shards.for_each(|shard| gather.shards.want(shard));
                    (gather, rest)
                }
                false => (
                    span.gather(segment, Class::Readahead),
                    gap.start..gap.start + span.len as u64,
                ),
            };
            if !cache.make_room(fetched.end - fetched.start, now) {
                break;
            }
            range.start = fetched.end;
            gather.start(&self.members);
            cache.insert(gather, fetched, now);
        }
    }

    /// Drops what was read ahead in vain.
    pub fn age_cache(&self) {
        self.cache.lock().age(self.context.now());
    }
}

/// Copies what is in memory at `at` to the start of `out`, and moves both past that. Returns the
/// span on the disks that comes next, if any does.
fn next_span(segment: &Segment, at: &mut u64, out: &mut &mut [u8]) -> Option<Span> {
    let stripes = segment.stripes();
    while !out.is_empty() {
        let Some(span) = Span::at(segment, &stripes, *at, out.len() as u64) else {
            stripes.read_tail((*at - segment.offset_of(stripes.rows())) as usize, out);
            break;
        };
        let Some(held) = stripes.held(span.stripe) else {
            return Some(span);
        };
        let within = (*at - segment.offset_of(held.rows.first)) as usize;
        held.read(within, out.split_off_mut(..span.len)?);
        *at += span.len as u64;
    }
    None
}
