//! Blocks and their checksums.
//!
//! A block is a payload and a trailer. The trailer names the stripe, so that a journal can be
//! read with no index, and has a checksum that fails anywhere but in the block's own place.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Packet, PoolId, SegmentId};

/// The unit of all disk I/O. Offsets, lengths and buffer addresses are multiples of it.
pub const BLOCK_BYTES: usize = 4096;

/// The bytes of a block that carry data or parity.
pub const PAYLOAD_BYTES: usize = BLOCK_BYTES - 16;
const CHECKSUM_AT: usize = BLOCK_BYTES - 8;

/// The rows of one stripe. A row is one block of every packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rows {
    pub first: u32,
    pub depth: u32,
}

impl Rows {
    pub fn end(self) -> u32 {
        self.first + self.depth
    }

    /// What a block's trailer says, whether or not it is true.
    pub fn claimed_by(block: &[u8]) -> Rows {
        let field = |at: usize| u32::from_le_bytes([0, 1, 2, 3].map(|i| block[at + i]));
        Rows {
            first: field(PAYLOAD_BYTES),
            depth: field(PAYLOAD_BYTES + 4),
        }
    }
}

/// What binds blocks to one segment of one history of one pool.
#[derive(Clone, Copy, Debug)]
pub struct Key(u64);

impl Key {
    pub fn new(pool: PoolId, segment: SegmentId, salt: u64) -> Key {
        let fields = [pool.0, segment.0, salt].map(u64::to_le_bytes);
        Key(xxh3_64_with_seed(fields.as_flattened(), 0))
    }

    /// A hash of `bytes` that nobody can make who does not know the segment's salt.
    pub fn hash(self, bytes: &[u8]) -> u64 {
        xxh3_64_with_seed(bytes, self.0)
    }

    fn checksum(self, packet: Packet, row: u32, block: &[u8]) -> [u8; 8] {
        let place = (packet.0 as u64) << 32 | u64::from(row);
        let content = xxh3_64_with_seed(&block[..CHECKSUM_AT], 0);
        let fields = [content, place].map(u64::to_le_bytes);
        self.hash(fields.as_flattened()).to_le_bytes()
    }

    /// Writes the trailers of consecutive blocks of a packet, from its block number `from`.
    pub fn stamp(self, packet: Packet, rows: Rows, from: u32, blocks: &mut [u8]) {
        for (block, row) in blocks
            .chunks_exact_mut(BLOCK_BYTES)
            .zip(rows.first + from..)
        {
            let claim = [rows.first, rows.depth].map(u32::to_le_bytes);
            block[PAYLOAD_BYTES..CHECKSUM_AT].copy_from_slice(claim.as_flattened());
            let checksum = self.checksum(packet, row, block);
            block[CHECKSUM_AT..].copy_from_slice(&checksum);
        }
    }

    /// Whether `block` is block number `number` of a packet.
    pub fn verify(self, packet: Packet, rows: Rows, number: u32, block: &[u8]) -> bool {
        Rows::claimed_by(block) == rows
            && block[CHECKSUM_AT..] == self.checksum(packet, rows.first + number, block)
    }
}

/// Where `len` bytes of payload from `offset` lie among consecutive blocks, block by block.
fn spans(offset: usize, len: usize) -> impl Iterator<Item = Range<usize>> {
    let end = offset + len;
    (offset / PAYLOAD_BYTES..end.div_ceil(PAYLOAD_BYTES)).map(move |block| {
        let start = block * PAYLOAD_BYTES;
        let shift = block * (BLOCK_BYTES - PAYLOAD_BYTES);
        offset.max(start) + shift..end.min(start + PAYLOAD_BYTES) + shift
    })
}

/// Copies `data` into the payloads of `blocks`, from payload byte `offset`.
pub fn put(blocks: &mut [u8], offset: usize, mut data: &[u8]) {
    for span in spans(offset, data.len()) {
        let (part, rest) = data.split_at(span.len());
        blocks[span].copy_from_slice(part);
        data = rest;
    }
}

/// Fills `out` from the payloads of `blocks`, from payload byte `offset`.
pub fn get(blocks: &[u8], offset: usize, mut out: &mut [u8]) {
    for span in spans(offset, out.len()) {
        let (part, rest) = out.split_at_mut(span.len());
        part.copy_from_slice(&blocks[span]);
        out = rest;
    }
}

/// The bytes that a range of blocks takes.
pub fn bytes_of(blocks: Range<usize>) -> Range<usize> {
    blocks.start * BLOCK_BYTES..blocks.end * BLOCK_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_verifies_only_in_its_own_place() {
        let key = |pool, segment, salt| Key::new(PoolId(pool), SegmentId(segment), salt);
        let rows = Rows { first: 8, depth: 4 };
        let mut block = [7; BLOCK_BYTES];
        key(1, 2, 3).stamp(Packet(5), rows, 1, &mut block);
        assert!(key(1, 2, 3).verify(Packet(5), rows, 1, &block));
        for other in [key(0, 2, 3), key(1, 0, 3), key(1, 2, 0)] {
            assert!(!other.verify(Packet(5), rows, 1, &block));
        }
        assert!(!key(1, 2, 3).verify(Packet(4), rows, 1, &block));
        assert!(!key(1, 2, 3).verify(Packet(5), rows, 2, &block));
        assert!(!key(1, 2, 3).verify(Packet(5), Rows { first: 9, depth: 4 }, 0, &block));
        for at in 0..BLOCK_BYTES {
            block[at] ^= 1;
            assert!(!key(1, 2, 3).verify(Packet(5), rows, 1, &block));
            block[at] ^= 1;
        }
    }
}
