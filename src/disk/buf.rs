//! Memory aligned for direct I/O.
//!
//! Large buffers are cut from huge pages, which a device takes as one piece and not as hundreds.
//! They are recycled, since faulting pages in costs more than coding them.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use memmap2::{Advice, MmapMut, MmapRaw};
use parking_lot::Mutex;

use crate::format::block::BLOCK_BYTES;

/// Large buffers come in multiples of this, so that one often fits the next request. It is more
/// than a thread keeps for its quick reads, which would hold a slab for good.
const LARGE_BYTES: usize = 128 << 10;
const SLAB_BYTES: usize = 8 << 20;
const RECYCLE_LIMIT_BYTES: usize = 160 << 20;

static STOCK: Mutex<Stock> = Mutex::new(Stock::EMPTY);

/// A part of a slab that no other piece overlaps. The slab is unmapped with its last piece.
struct Piece {
    slab: Arc<MmapRaw>,
    start: usize,
    len: usize,
}

/// The large buffers that are not in use.
struct Stock {
    /// Oldest first.
    recycled: Vec<Piece>,
    /// The rest of the newest slab.
    uncut: Option<Piece>,
    recently_used: bool,
}

impl Piece {
    fn map(len: usize) -> Option<Piece> {
        let slab = MmapMut::map_anon(len).ok()?;
        // Small pages work too.
        let _ = slab.advise(Advice::HugePage);
        Some(Piece {
            slab: Arc::new(slab.into()),
            start: 0,
            len,
        })
    }

    /// Takes `len` bytes off the front, if there are so many.
    fn cut(&mut self, len: usize) -> Option<Piece> {
        let (slab, start) = (self.slab.clone(), self.start);
        self.len = self.len.checked_sub(len)?;
        self.start += len;
        Some(Piece { slab, start, len })
    }

    fn bytes(&self) -> &[u8] {
        // SAFETY: the range lies in a private mapping, which starts as zeros and which `slab`
        // keeps alive. Only this piece reaches it.
        unsafe { std::slice::from_raw_parts(self.slab.as_ptr().add(self.start), self.len) }
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and the piece is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.slab.as_mut_ptr().add(self.start), self.len) }
    }
}

impl Stock {
    const EMPTY: Stock = Stock {
        recycled: Vec::new(),
        uncut: None,
        recently_used: false,
    };

    fn take(&mut self, len: usize) -> Option<Piece> {
        self.recently_used = true;
        if let Some(found) = self.recycled.iter().rposition(|piece| piece.len == len) {
            return Some(self.recycled.remove(found));
        }
        let piece = self.uncut.as_mut().and_then(|uncut| uncut.cut(len));
        piece.or_else(|| self.uncut.insert(Piece::map(len.max(SLAB_BYTES))?).cut(len))
    }

    fn give(&mut self, piece: Piece) {
        self.recently_used = true;
        self.recycled.push(piece);
        let mut total: usize = self.recycled.iter().map(|piece| piece.len).sum();
        while total > RECYCLE_LIMIT_BYTES {
            total -= self.recycled.remove(0).len;
        }
    }
}

/// Bytes that start on a block boundary.
pub struct Buf {
    memory: Memory,
    len: usize,
}

enum Memory {
    /// With the offset of its first block boundary.
    Heap(Vec<u8>, usize),
    Slab(Piece),
}

impl Buf {
    /// A buffer of arbitrary content, which the caller overwrites.
    pub fn scratch(len: usize) -> Buf {
        let large = || STOCK.lock().take(len.next_multiple_of(LARGE_BYTES));
        let memory = match (len >= LARGE_BYTES).then(large).flatten() {
            Some(piece) => Memory::Slab(piece),
            None => {
                let bytes = vec![0; len + BLOCK_BYTES];
                let start = bytes.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
                Memory::Heap(bytes, start)
            }
        };
        Buf { memory, len }
    }

    /// `bytes`, padded with zeros to whole blocks.
    pub fn padded(bytes: &[u8]) -> Buf {
        let mut buf = Buf::scratch(bytes.len().next_multiple_of(BLOCK_BYTES));
        let (content, padding) = buf.split_at_mut(bytes.len());
        content.copy_from_slice(bytes);
        padding.fill(0);
        buf
    }

    /// A buffer of `len` bytes that begins with the first `kept` of this one.
    pub fn resized(&self, kept: usize, len: usize) -> Buf {
        let mut buf = Buf::scratch(len);
        buf[..kept].copy_from_slice(&self[..kept]);
        buf
    }

    /// Frees the recycled buffers, if none has been used since the last call.
    pub fn age_stock() {
        let mut stock = STOCK.lock();
        if !std::mem::take(&mut stock.recently_used) {
            *stock = Stock::EMPTY;
        }
    }
}

impl Drop for Buf {
    fn drop(&mut self) {
        if let Memory::Slab(piece) =
            std::mem::replace(&mut self.memory, Memory::Heap(Vec::new(), 0))
        {
            STOCK.lock().give(piece);
        }
    }
}

impl Deref for Buf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap(bytes, start) => &bytes[*start..][..self.len],
            Memory::Slab(piece) => &piece.bytes()[..self.len],
        }
    }
}

impl DerefMut for Buf {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap(bytes, start) => &mut bytes[*start..][..self.len],
            Memory::Slab(piece) => &mut piece.bytes_mut()[..self.len],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_aligned_and_never_overlap() {
        let (mut rng, mut live) = (fastrand::Rng::with_seed(1), Vec::new());
        for round in 0..=255 {
            let most = [BLOCK_BYTES, 4 * LARGE_BYTES, SLAB_BYTES + LARGE_BYTES][round as usize % 3];
            let len = rng.usize(..most);
            let mut buf = Buf::scratch(len);
            assert_eq!((buf.len(), buf.as_ptr().addr() % BLOCK_BYTES), (len, 0));
            buf.fill(round);
            live.push((buf, round));
            if live.len() > 16 {
                let (buf, round) = live.swap_remove(rng.usize(..live.len()));
                assert!(*buf == vec![round; buf.len()]);
                Buf::age_stock();
            }
        }
    }
}
