//! A segment: an append-only run of stripes, stored as one share on each of n disks.
//!
//! A stripe's packets have two numbers. The *shard* is the place in the codeword, data first.
//! The *packet* is the place in the placement: the shard plus the segment's rotation.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::{Mutex, MutexGuard};

use super::layout::Layout;
use super::stripes::{Stripe, Stripes};
use crate::disk::Buf;
use crate::format::block::{BLOCK_BYTES, Key, PAYLOAD_BYTES, Rows, bytes_of};
use crate::format::{DiskId, Packet, PoolId, SegmentId, Slot};

/// No segment holds more data, so that offsets fit in 32 bits.
pub const MAX_SEGMENT_BYTES: u64 = 1 << 31;

/// Parity is computed for so many blocks of each shard at a time, which stay in the cache.
const ENCODE_BLOCKS: usize = 8;

/// A packet of a stripe, as the codeword numbers it: the data first, then the parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard(pub usize);

/// The journal comes first, since all else depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Journal,
    Data,
}

/// A copy of a share on a disk that is not its seat: one that is being made, or that a move left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stray {
    pub slot: Slot,
    pub disk: DiskId,
}

pub struct Segment {
    pub id: SegmentId,
    pub kind: Kind,
    pub layout: Arc<Layout>,
    /// The nonce of the term that made it.
    pub salt: u64,
    pub key: Key,
    pins: AtomicUsize,
    /// These two are leaf locks.
    stripes: Mutex<Stripes>,
    seating: Mutex<Seating>,
}

struct Seating {
    seats: Box<[DiskId]>,
    strays: Vec<Stray>,
    lost: Vec<Range<u64>>,
}

/// A segment whose files stay on the disks for as long as this exists.
pub struct Pinned(Arc<Segment>);

impl Pinned {
    pub(super) fn new(segment: &Arc<Segment>) -> Pinned {
        segment.pins.fetch_add(1, SeqCst);
        Pinned(segment.clone())
    }
}

impl Clone for Pinned {
    fn clone(&self) -> Pinned {
        Pinned::new(&self.0)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        self.0.pins.fetch_sub(1, SeqCst);
    }
}

impl Deref for Pinned {
    type Target = Arc<Segment>;

    fn deref(&self) -> &Arc<Segment> {
        &self.0
    }
}

impl Segment {
    /// An open segment with no stripes.
    pub fn new(
        (pool, id, salt): (PoolId, SegmentId, u64),
        kind: Kind,
        layout: Arc<Layout>,
        seats: &[DiskId],
    ) -> Segment {
        assert_eq!(seats.len(), layout.slot_count(), "a seat for each slot");
        Segment {
            id,
            kind,
            layout,
            salt,
            key: Key::new(pool, id, salt),
            pins: AtomicUsize::new(0),
            stripes: Mutex::default(),
            seating: Mutex::new(Seating {
                seats: seats.into(),
                strays: Vec::new(),
                lost: Vec::new(),
            }),
        }
    }

    pub fn stripes(&self) -> MutexGuard<'_, Stripes> {
        self.stripes.lock()
    }

    /// The disk of each slot.
    pub fn seats(&self) -> Vec<DiskId> {
        self.seating.lock().seats.to_vec()
    }

    pub fn seat(&self, slot: Slot) -> DiskId {
        self.seating.lock().seats[slot.0]
    }

    pub fn slot_of(&self, disk: DiskId) -> Option<Slot> {
        let seats = &self.seating.lock().seats;
        seats.iter().position(|&seat| seat == disk).map(Slot)
    }

    pub fn strays(&self) -> Vec<Stray> {
        self.seating.lock().strays.clone()
    }

    pub fn may_have_file_on(&self, disk: DiskId) -> bool {
        let seating = self.seating.lock();
        seating.seats.contains(&disk) || seating.strays.iter().any(|stray| stray.disk == disk)
    }

    /// The data that is known to be beyond recovery.
    pub fn lost(&self) -> Vec<Range<u64>> {
        self.seating.lock().lost.clone()
    }

    pub(super) fn set_lost(&self, lost: Vec<Range<u64>>) {
        self.seating.lock().lost = lost;
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.pins.load(SeqCst) > 0
    }

    pub(super) fn add_stray(&self, stray: Stray) -> bool {
        let vacant = !self.may_have_file_on(stray.disk);
        self.seating.lock().strays.extend(vacant.then_some(stray));
        vacant
    }

    pub(super) fn swap_seat(&self, slot: Slot, disk: DiskId) {
        let Seating { seats, strays, .. } = &mut *self.seating.lock();
        let stray = strays.iter_mut().find(|s| **s == Stray { slot, disk });
        let stray = stray.expect("a share is a stray before it is seated");
        std::mem::swap(&mut stray.disk, &mut seats[slot.0]);
    }

    /// Returns how many strays are left.
    pub(super) fn forget_strays(&self, disks: &[DiskId]) -> usize {
        let strays = &mut self.seating.lock().strays;
        strays.retain(|stray| !disks.contains(&stray.disk));
        strays.len()
    }

    fn rotation(&self) -> usize {
        (self.id.0 % self.layout.packets() as u64) as usize
    }

    pub fn packet_of(&self, shard: Shard) -> Packet {
        Packet((shard.0 + self.rotation()) % self.layout.packets())
    }

    pub fn shard_of(&self, packet: Packet) -> Shard {
        Shard((packet.0 + self.layout.packets() - self.rotation()) % self.layout.packets())
    }

    pub fn shards(&self) -> impl Iterator<Item = Shard> + Clone + use<> {
        (0..self.layout.packets()).map(Shard)
    }

    pub fn data_shards(&self) -> impl Iterator<Item = Shard> + use<> {
        (0..self.layout.data_packets()).map(Shard)
    }

    /// The shards of a slot, in the order of its share.
    pub fn shards_on(&self, slot: Slot) -> impl Iterator<Item = Shard> {
        let packets = self.layout.placement().packets_on(slot.0);
        packets.iter().map(|&packet| self.shard_of(Packet(packet)))
    }

    /// The slots that have a copy of a shard.
    pub fn holders(&self, shard: Shard) -> impl ExactSizeIterator<Item = Slot> {
        let slots = self.layout.placement().holders(self.packet_of(shard).0);
        slots.iter().map(|&slot| Slot(slot))
    }

    /// The offset, in the segment's data, at which a row begins.
    pub fn offset_of(&self, row: u32) -> u64 {
        u64::from(row) * self.layout.row_bytes()
    }

    /// The length of each share when it has `rows` rows.
    pub fn share_bytes(&self, rows: u32) -> u64 {
        u64::from(rows) * self.layout.share_row_bytes()
    }

    pub fn durable_share_bytes(&self) -> u64 {
        self.share_bytes(self.stripes().durable_rows())
    }

    /// Where a stripe's shard begins in the share of a slot that holds it.
    pub fn share_offset(&self, rows: Rows, slot: Slot, shard: Shard) -> u64 {
        let place = self.shards_on(slot).position(|held| held == shard);
        let place = place.expect("the slot holds the shard") as u64;
        self.share_bytes(rows.first) + place * u64::from(rows.depth) * BLOCK_BYTES as u64
    }

    /// The offsets, in the segment's data, of some blocks of a data shard.
    pub fn data_range(&self, rows: Rows, shard: Shard, blocks: Range<usize>) -> Range<u64> {
        let offset = |block: usize| {
            let within = (shard.0 * rows.depth as usize + block) * PAYLOAD_BYTES;
            self.offset_of(rows.first) + within as u64
        };
        offset(blocks.start)..offset(blocks.end)
    }

    /// The length of the data, with padding and tail.
    pub fn len(&self, stripes: &Stripes) -> u64 {
        self.offset_of(stripes.rows()) + stripes.tail_bytes() as u64
    }

    /// Pads the tail with zeros to whole rows and makes it a stripe. Returns the padding.
    pub fn close_tail(&self, stripes: &mut Stripes) -> u64 {
        let Some((mut data, used)) = stripes.take_tail() else {
            return 0;
        };
        let rows = Rows {
            first: stripes.rows(),
            depth: (used as u64).div_ceil(self.layout.row_bytes()) as u32,
        };
        let shard_bytes = rows.depth as usize * BLOCK_BYTES;
        let end = shard_bytes * self.layout.data_packets();
        let filled = used / PAYLOAD_BYTES * BLOCK_BYTES + used % PAYLOAD_BYTES;
        // A short stripe gives back the room of a full one, which nothing accounts for.
        if end > data.len() || end < data.len() / 2 {
            data = data.resized(filled, end);
        }
        data[filled..end].fill(0);
        for (shard, blocks) in self.shards().zip(data[..end].chunks_exact_mut(shard_bytes)) {
            self.key.stamp(self.packet_of(shard), rows, 0, blocks);
        }
        stripes.push(Stripe::new(rows, data));
        self.offset_of(rows.depth) - used as u64
    }

    /// Adds `bytes` as one stripe, to a segment that has no tail.
    pub fn push_stripe(&self, bytes: &[u8]) {
        let depth = (bytes.len() as u64).div_ceil(self.layout.row_bytes()) as usize;
        let (blocks, mut stripes) = (depth * self.layout.data_packets(), self.stripes());
        assert_eq!(stripes.tail_bytes(), 0);
        stripes.extend_tail(bytes, blocks, blocks);
        self.close_tail(&mut stripes);
    }

    /// Keeps in memory the last stripe that recovery found, made anew from its data.
    pub fn remake_last_stripe(&self, bytes: &[u8]) {
        self.stripes().forget_last();
        self.push_stripe(bytes);
        self.stripes().hold_last();
    }

    /// The blocks of one shard of a stripe in memory.
    pub fn shard<'a>(&self, stripe: &'a Stripe, shard: Shard) -> &'a [u8] {
        let depth = stripe.rows.depth as usize;
        let (blocks, index) = match shard.0.checked_sub(self.layout.data_packets()) {
            None => (stripe.data(), shard.0),
            Some(index) => (self.parity(stripe), index),
        };
        &blocks[bytes_of(index * depth..(index + 1) * depth)]
    }

    /// The parity shards of a stripe in memory, which the first caller computes.
    pub fn parity<'a>(&self, stripe: &'a Stripe) -> &'a [u8] {
        stripe.parity(|| self.encode(stripe))
    }

    /// Trailers are coded along with the payloads, then overwritten: one long slice is faster.
    fn encode(&self, stripe: &Stripe) -> Buf {
        let (data_packets, depth) = (self.layout.data_packets(), stripe.rows.depth as usize);
        let shard_bytes = depth * BLOCK_BYTES;
        let mut parity = Buf::scratch((self.layout.packets() - data_packets) * shard_bytes);
        for first in (0..depth).step_by(ENCODE_BLOCKS) {
            let part = bytes_of(first..depth.min(first + ENCODE_BLOCKS));
            let data = stripe.data().chunks_exact(shard_bytes).take(data_packets);
            let data: Vec<_> = data.map(|shard| &shard[part.clone()]).collect();
            let shards = parity.chunks_exact_mut(shard_bytes);
            let mut shards: Vec<_> = shards.map(|shard| &mut shard[part.clone()]).collect();
            self.layout.codec.encode(&data, &mut shards);
            for (blocks, shard) in shards.into_iter().zip(self.shards().skip(data_packets)) {
                (self.key).stamp(self.packet_of(shard), stripe.rows, first as u32, blocks);
            }
        }
        parity
    }
}
