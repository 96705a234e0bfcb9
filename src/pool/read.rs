//! Reading a segment's data.

use std::io;
use std::sync::Arc;

use rustix::io::Errno;

use super::Pool;
use super::block::PAYLOAD_BYTES;
use super::gather::Gather;
use super::prefetch::Fetch;
use super::segment::Segment;

/// The most stripes that wait to be mended. A scrub finds any others.
const MAX_DAMAGED: usize = 4096;

/// The most packets that one call reads at a time.
const MAX_IN_FLIGHT: usize = 64;

/// A place in a segment. The segment's files stay for as long as this exists.
#[derive(Clone)]
pub struct Source {
    pub(super) segment: Arc<Segment>,
    pub(super) offset: u64,
}

/// The part of a read that lies in one packet.
struct Piece<'a> {
    request: usize,
    segment: Arc<Segment>,
    stripe: usize,
    shard: usize,
    offset: usize,
    out: &'a mut [u8],
}

enum Fetching {
    Direct(Box<Gather>),
    Prefetched(Arc<Fetch>),
}

impl Piece<'_> {
    fn gather(&self) -> Box<Gather> {
        let end = (self.offset + self.out.len()).div_ceil(PAYLOAD_BYTES);
        let blocks = self.offset / PAYLOAD_BYTES..end;
        let mut gather = Box::new(Gather::new(&self.segment, self.stripe, Some(blocks)));
        gather.want(self.shard);
        gather
    }
}

impl Pool {
    /// Fills each buffer from its source, all disks at once. Fails if any cannot be recovered.
    pub fn read(&self, requests: Vec<(Source, &mut [u8])>) -> io::Result<()> {
        self.expect_reads();
        match self.read_each(requests).contains(&false) {
            true => Err(Errno::IO.into()),
            false => Ok(()),
        }
    }

    /// As [`Pool::read`], but says for each buffer whether it was filled.
    pub fn read_each(&self, requests: Vec<(Source, &mut [u8])>) -> Vec<bool> {
        let mut filled = vec![true; requests.len()];
        let mut in_flight = std::collections::VecDeque::new();
        for (request, (source, out)) in requests.into_iter().enumerate() {
            let sequential = self.note_read(&source, out.len() as u64);
            let Some(pieces) = split(request, &source, out) else {
                filled[request] = false;
                continue;
            };
            // Several pieces are better read side by side, by the disks' threads.
            let alone = filled.len() == 1 && pieces.len() == 1;
            for piece in pieces {
                let fetching = match self.prefetched(&piece.segment, piece.stripe, sequential) {
                    Some(fetch) => Fetching::Prefetched(fetch),
                    None => {
                        let mut gather = piece.gather();
                        if alone
                            && gather.copy_out_quickly(self, piece.shard, piece.offset, piece.out)
                        {
                            continue;
                        }
                        gather.start(self);
                        Fetching::Direct(gather)
                    }
                };
                in_flight.push_back((piece, fetching));
                if in_flight.len() > MAX_IN_FLIGHT
                    && let Some((piece, fetching)) = in_flight.pop_front()
                {
                    self.finish_piece(piece, fetching, &mut filled);
                }
            }
        }
        for (piece, fetching) in in_flight {
            self.finish_piece(piece, fetching, &mut filled);
        }
        filled
    }

    fn finish_piece(&self, piece: Piece, fetching: Fetching, filled: &mut [bool]) {
        let mut gather = match fetching {
            Fetching::Direct(gather) => gather,
            Fetching::Prefetched(fetch) => {
                if fetch
                    .wait(self)
                    .copy_out(piece.shard, piece.offset, piece.out)
                {
                    self.consume(&fetch, piece.out.len() as u64);
                    return;
                }
                // Disks may have returned since it was fetched.
                piece.gather()
            }
        };
        self.finish_gather(&mut gather);
        filled[piece.request] &= gather.copy_out(piece.shard, piece.offset, piece.out);
    }

    /// Finishes a read, and queues its stripe for mending if it met a bad block.
    pub(super) fn finish_gather(&self, gather: &mut Gather) {
        gather.finish(self);
        if gather.met_damage {
            let mut damaged = self.damaged.lock();
            if damaged.len() < MAX_DAMAGED {
                damaged.insert((gather.segment.id, gather.stripe));
            }
        }
    }
}

/// Copies what is in memory, and returns the rest. `None` if the segment is too short.
fn split<'a>(request: usize, source: &Source, mut out: &'a mut [u8]) -> Option<Vec<Piece<'a>>> {
    let segment = &source.segment;
    let content = segment.content();
    let mut at = source.offset;
    if at + out.len() as u64 > segment.len(&content) {
        return None;
    }
    let mut pieces = Vec::new();
    while !out.is_empty() {
        let stripe = content.stripe_at(at / segment.layout.row_bytes());
        if stripe == content.ends.len() {
            content.read_tail((at - segment.offset_of(content.rows())) as usize, out);
            break;
        }
        let rows = content.stripe(stripe);
        let within = (at - segment.offset_of(rows.first)) as usize;
        let shard_bytes = rows.depth as usize * PAYLOAD_BYTES;
        let (shard, offset) = (within / shard_bytes, within % shard_bytes);
        let (part, rest) = out.split_at_mut(out.len().min(shard_bytes - offset));
        at += part.len() as u64;
        out = rest;
        match content.held.get(&stripe) {
            Some(held) => held.read(within, part),
            None => pieces.push(Piece {
                request,
                segment: segment.clone(),
                stripe,
                shard,
                offset,
                out: part,
            }),
        }
    }
    Some(pieces)
}
