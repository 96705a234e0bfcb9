//! A segment: an append-only run of stripes, and the tail that is not yet a stripe.
//!
//! A stripe's packets have two numbers. The *shard* is the place in the codeword, data first.
//! The *packet* is the place in the placement: the shard plus the segment's rotation.
//!
//! A stripe stays in memory until it is durable, so it can be read at once, and written again
//! if its disks fail first. No row is ever given a second content.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};

use super::block::{self, Key, PAYLOAD_BYTES, Rows, bytes_of};
use super::layout::Layout;
use crate::disk::label::{DiskId, PoolId, SegmentId};
use crate::disk::{BLOCK_BYTES, Buf};

/// No segment holds more data, so that offsets fit in 32 bits.
pub const MAX_SEGMENT_BYTES: u64 = 1 << 31;

pub struct Segment {
    pub id: SegmentId,
    pub layout: Arc<Layout>,
    /// The nonce of the term that made it.
    pub salt: u64,
    pub key: Key,
    /// A leaf lock.
    content: Mutex<Content>,
}

#[derive(Default)]
pub struct Content {
    /// The row after each stripe.
    pub ends: Vec<u32>,
    /// How many stripes are durable.
    pub durable: usize,
    /// Stripes in memory, by index: at least those that are not durable.
    pub held: BTreeMap<usize, Arc<Stripe>>,
    /// Bytes after the last stripe, already laid out in blocks.
    tail: Option<Buf>,
    pub tail_bytes: usize,
    /// The stripes and bytes that commits have described, if they have named the segment.
    pub logged: Option<(usize, u64)>,
    /// The end of the last bytes that are safe elsewhere until their stripe replaces them: a tail
    /// in the journal, or data that the cleaner has moved.
    pub promised_bytes: u64,
    /// Disks that have been sent its stripes, and have not yet missed one.
    pub writers: BTreeSet<DiskId>,
    /// Where the last read ended, and the bytes read in sequence up to there.
    pub reading: (u64, u64),
}

/// A stripe in memory.
pub struct Stripe {
    pub rows: Rows,
    data: Buf,
    /// Computed by the first disk thread that needs it, while the others write data.
    parity: OnceLock<Buf>,
}

impl Content {
    fn rows_before(&self, stripe: usize) -> u32 {
        self.ends[..stripe].last().copied().unwrap_or(0)
    }

    pub fn rows(&self) -> u32 {
        self.rows_before(self.ends.len())
    }

    pub fn durable_rows(&self) -> u32 {
        self.rows_before(self.durable)
    }

    pub fn stripe(&self, index: usize) -> Rows {
        let first = self.rows_before(index);
        let depth = self.ends[index] - first;
        Rows { first, depth }
    }

    /// The stripe that holds `row`, or the number of stripes if none does.
    pub fn stripe_at(&self, row: u64) -> usize {
        self.ends.partition_point(|&end| u64::from(end) <= row)
    }

    /// Fills `out` from the tail, which must reach that far.
    pub fn read_tail(&self, offset: usize, out: &mut [u8]) {
        block::get(self.tail.as_deref().unwrap_or_default(), offset, out);
    }
}

impl Segment {
    pub fn new(pool: PoolId, id: SegmentId, layout: Arc<Layout>, salt: u64) -> Arc<Segment> {
        Arc::new(Segment {
            id,
            layout,
            salt,
            key: Key::new(pool, id, salt),
            content: Mutex::default(),
        })
    }

    pub fn content(&self) -> MutexGuard<'_, Content> {
        self.content.lock()
    }

    fn rotation(&self) -> usize {
        (self.id.0 % self.layout.packets() as u64) as usize
    }

    pub fn packet_of(&self, shard: usize) -> usize {
        (shard + self.rotation()) % self.layout.packets()
    }

    pub fn shard_of(&self, packet: usize) -> usize {
        (packet + self.layout.packets() - self.rotation()) % self.layout.packets()
    }

    /// The shards on a slot, in the order of its file.
    pub fn shards_on(&self, slot: usize) -> impl Iterator<Item = usize> {
        let packets = self.layout.placement().packets_on(slot);
        packets.iter().map(|&packet| self.shard_of(packet))
    }

    /// The offset, in the segment's data, at which a row begins.
    pub fn offset_of(&self, row: u32) -> u64 {
        u64::from(row) * self.layout.row_bytes()
    }

    /// The length of each disk's file when it has `rows` rows.
    pub fn file_bytes(&self, rows: u32) -> u64 {
        u64::from(rows) * self.layout.disk_row_bytes()
    }

    pub fn durable_file_bytes(&self) -> u64 {
        self.file_bytes(self.content().durable_rows())
    }

    /// Where a stripe's shard begins in the file of a slot that holds it.
    pub fn file_offset(&self, rows: Rows, slot: usize, shard: usize) -> u64 {
        let place = self.shards_on(slot).position(|held| held == shard);
        let place = place.expect("the slot holds the shard") as u64;
        self.file_bytes(rows.first) + place * u64::from(rows.depth) * BLOCK_BYTES as u64
    }

    /// The offsets, in the segment's data, of some blocks of a data shard.
    pub fn data_range(&self, rows: Rows, shard: usize, blocks: Range<usize>) -> Range<u64> {
        let offset = |block: usize| {
            let within = (shard * rows.depth as usize + block) * PAYLOAD_BYTES;
            self.offset_of(rows.first) + within as u64
        };
        offset(blocks.start)..offset(blocks.end)
    }

    /// The length of the data, with padding and tail.
    pub fn len(&self, content: &Content) -> u64 {
        self.offset_of(content.rows()) + content.tail_bytes as u64
    }

    /// Adds to the tail as much of `data` as fits in `depth` rows, and returns how much that is.
    /// `depth` stays the same until the tail is closed.
    pub fn extend_tail(&self, content: &mut Content, depth: u32, data: &[u8]) -> usize {
        let blocks = self.layout.data_packets() * depth as usize;
        let tail = (content.tail).get_or_insert_with(|| Buf::scratch(blocks * BLOCK_BYTES));
        let taken = data.len().min(blocks * PAYLOAD_BYTES - content.tail_bytes);
        block::put(tail, content.tail_bytes, &data[..taken]);
        content.tail_bytes += taken;
        taken
    }

    /// Makes `data` the tail of a segment that has none.
    pub fn set_tail(&self, content: &mut Content, data: &[u8]) {
        if !data.is_empty() {
            let depth = (data.len() as u64).div_ceil(self.layout.row_bytes());
            self.extend_tail(content, depth as u32, data);
        }
    }

    /// Pads the tail with zeros to whole rows and makes it a stripe. Returns the padding.
    pub fn close_tail(&self, content: &mut Content) -> u64 {
        let Some(mut data) = content.tail.take() else {
            return 0;
        };
        let used = std::mem::take(&mut content.tail_bytes);
        let rows = Rows {
            first: content.rows(),
            depth: (used as u64).div_ceil(self.layout.row_bytes()) as u32,
        };
        let shard_bytes = rows.depth as usize * BLOCK_BYTES;
        let end = shard_bytes * self.layout.data_packets();
        data[used / PAYLOAD_BYTES * BLOCK_BYTES + used % PAYLOAD_BYTES..end].fill(0);
        if end < data.len() / 2 {
            // A short stripe gives back the room of a full one, which nothing accounts for.
            data = Buf::padded(&data[..end]);
        }
        for (shard, blocks) in data[..end].chunks_exact_mut(shard_bytes).enumerate() {
            self.key.stamp(self.packet_of(shard), rows, 0, blocks);
        }
        let parity = OnceLock::new();
        let stripe = Arc::new(Stripe { rows, data, parity });
        content.held.insert(content.ends.len(), stripe);
        content.ends.push(rows.end());
        self.offset_of(rows.depth) - used as u64
    }

    /// The blocks of one shard of a stripe in memory.
    pub fn shard<'a>(&self, stripe: &'a Stripe, shard: usize) -> &'a [u8] {
        let depth = stripe.rows.depth as usize;
        let (blocks, index) = match shard.checked_sub(self.layout.data_packets()) {
            None => (&stripe.data, shard),
            Some(index) => (stripe.parity.get_or_init(|| self.encode(stripe)), index),
        };
        &blocks[bytes_of(index * depth..(index + 1) * depth)]
    }

    /// Trailers are coded along with the payloads, then overwritten: one long slice is faster.
    fn encode(&self, stripe: &Stripe) -> Buf {
        let data_packets = self.layout.data_packets();
        let shard_bytes = stripe.rows.depth as usize * BLOCK_BYTES;
        let data: Vec<_> = stripe
            .data
            .chunks_exact(shard_bytes)
            .take(data_packets)
            .collect();
        let mut parity = Buf::scratch((self.layout.packets() - data_packets) * shard_bytes);
        let mut shards: Vec<_> = parity.chunks_exact_mut(shard_bytes).collect();
        self.layout.codec.encode(&data, &mut shards);
        for (blocks, shard) in shards.into_iter().zip(data_packets..) {
            self.key
                .stamp(self.packet_of(shard), stripe.rows, 0, blocks);
        }
        parity
    }
}

impl Stripe {
    /// Fills `out` from the stripe's data.
    pub fn read(&self, offset: usize, out: &mut [u8]) {
        block::get(&self.data, offset, out);
    }
}
