//! Memory aligned for direct I/O.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::BLOCK_BYTES;

/// Buffers this large are recycled. The allocator would return them to the kernel, and faulting
/// their pages in again costs more than coding them.
const RECYCLE_FROM_BYTES: usize = 128 << 10;
const RECYCLE_LIMIT_BYTES: usize = 64 << 20;

static RECYCLED: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// Bytes that start on a block boundary.
pub struct Buf {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buf {
    /// A buffer of arbitrary content, which the caller overwrites.
    pub fn scratch(len: usize) -> Buf {
        let size = len + BLOCK_BYTES;
        let memory = recycled(size).unwrap_or_else(|| vec![0; size]);
        let start = memory.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        Buf { memory, start, len }
    }

    /// `bytes`, padded with zeros to whole blocks.
    pub fn padded(bytes: &[u8]) -> Buf {
        let mut buf = Buf::scratch(bytes.len().next_multiple_of(BLOCK_BYTES));
        let (content, padding) = buf.split_at_mut(bytes.len());
        content.copy_from_slice(bytes);
        padding.fill(0);
        buf
    }
}

fn recycled(size: usize) -> Option<Vec<u8>> {
    if size < RECYCLE_FROM_BYTES {
        return None;
    }
    let mut recycled = RECYCLED.lock();
    let found = recycled.iter().rposition(|memory| memory.len() == size)?;
    Some(recycled.remove(found))
}

impl Drop for Buf {
    fn drop(&mut self) {
        if self.memory.len() < RECYCLE_FROM_BYTES {
            return;
        }
        let mut recycled = RECYCLED.lock();
        recycled.push(std::mem::take(&mut self.memory));
        let mut total: usize = recycled.iter().map(Vec::len).sum();
        while total > RECYCLE_LIMIT_BYTES {
            total -= recycled.remove(0).len();
        }
    }
}

impl Deref for Buf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.len]
    }
}

impl DerefMut for Buf {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.len]
    }
}
