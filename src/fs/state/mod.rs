//! What file operations change, all under one lock, and a write's way from there to a stream.
//!
//! Invariants:
//! - A file's bytes are those that the tree maps, overlaid by its gathered writes. So whoever
//!   reads or changes a file's extents places the file's gathered writes first.
//! - A commit places all gathered writes before it is cut.
//! - Nothing here waits for a disk.

mod fragments;
mod gathered;
mod ledger;
mod streams;

use std::collections::BTreeSet;
use std::ops::Range;

use parking_lot::{Mutex, MutexGuard};

pub use fragments::{Evidence, Region, is_seek};
pub use ledger::{CHUNK_BYTES, Fill, LEAST_DEAD_PART, Ledger};

use crate::pool::{Address, Pool, SegmentId};
use crate::tree::{Extent, Ino, Tree};
use fragments::Fragments;
use gathered::{Gathered, Overlap};
use streams::{Choice, Streams, Write};

/// The most that is gathered, in all and of one file. A small pool gathers two segments' worth.
const MAX_GATHERED_BYTES: u64 = 64 << 20;
const MAX_GATHERED_FILE_BYTES: u64 = 8 << 20;

/// A smaller read is taken for a random read, which the order of a file does not help.
const LARGE_READ_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub struct State {
    pub tree: Tree,
    /// Counts the operations that have changed the tree.
    pub changes: u64,
    gathered: Gathered,
    streams: Streams,
    ledger: Ledger,
    /// Segments that the ledger has seen since the last commit, which may pad them.
    unpadded: BTreeSet<SegmentId>,
    /// A leaf lock, since reads take notes too.
    fragments: Mutex<Fragments>,
    /// Counts the bytes that writes have made dead.
    overwritten_bytes: u64,
    #[cfg(test)]
    pub moved_bytes: u64,
}

impl State {
    /// Takes a write of at least one byte to a regular file, before the file's size is changed.
    pub fn write(&mut self, pool: &Pool, ino: Ino, offset: u64, data: &[u8]) {
        match self.gathered.absorb(ino, offset, data) {
            Overlap::Absorbed => return,
            Overlap::Partial => self.place_gathered(pool, ino),
            Overlap::None => {}
        }
        let len = data.len() as u64;
        let write = Write { ino, offset, len };
        // Waiting wins nothing for a write that begins a file, continues a stream, or is long.
        let begins_file = offset == 0 && self.size_of(ino) == Some(0);
        if begins_file || self.streams.is_continued_by(write) || len >= MAX_GATHERED_FILE_BYTES {
            return self.place(pool, write, [data]);
        }
        self.gathered.add(ino, offset, data);
        self.tree.expect(ino, offset..offset + len);
        let limit = MAX_GATHERED_BYTES.min(2 * pool.usage().unit_bytes);
        while let Some((largest, bytes)) = self.gathered.largest()
            && (bytes >= MAX_GATHERED_FILE_BYTES || self.gathered.charged_bytes() > limit)
        {
            self.place_gathered(pool, largest);
        }
    }

    /// The memory that gathered writes take, which is more than the space that they will take.
    pub fn gathered_bytes(&self) -> u64 {
        self.gathered.charged_bytes()
    }

    pub fn gathered_files(&self) -> usize {
        self.gathered.files()
    }

    pub fn has_gathered(&self, ino: Ino) -> bool {
        self.gathered.has(ino)
    }

    /// Appends a file's gathered writes to the streams, in the order of the file.
    pub fn place_gathered(&mut self, pool: &Pool, ino: Ino) {
        let pieces = self.gathered.take(ino);
        self.tree.expect_nothing(ino);
        // The writes of a file that has been deleted never reach a disk.
        let Some(pieces) = pieces.filter(|_| self.size_of(ino).is_some()) else {
            return;
        };
        let pieces: Vec<_> = pieces.into_iter().collect();
        for run in pieces.chunk_by(|(offset, data), next| offset + data.len() as u64 == next.0) {
            let (offset, len) = (run[0].0, run.iter().map(|piece| piece.1.len() as u64).sum());
            let write = Write { ino, offset, len };
            self.place(pool, write, run.iter().map(|piece| &*piece.1));
        }
    }

    /// Places the gathered writes of one file, if any file has some.
    pub fn place_some_gathered(&mut self, pool: &Pool) {
        if let Some((ino, _)) = self.gathered.largest() {
            self.place_gathered(pool, ino);
        }
    }

    pub fn place_all_gathered(&mut self, pool: &Pool) {
        (0..self.gathered.files()).for_each(|_| self.place_some_gathered(pool));
    }

    fn size_of(&self, ino: Ino) -> Option<u64> {
        self.tree.get(ino).map(|inode| inode.attr.size)
    }

    /// Appends the pieces of a write to a stream, and points the file at them.
    fn place<'a>(&mut self, pool: &Pool, write: Write, pieces: impl IntoIterator<Item = &'a [u8]>) {
        let Write {
            ino,
            mut offset,
            len,
        } = write;
        let size = self.size_of(ino).unwrap_or(0);
        if offset > 0 || len < size {
            (self.fragments.get_mut()).note(Evidence::Written, ino, offset..offset + len);
        }
        let choice = self.streams.choose(pool, write, size.max(offset + len));
        let live_before = self.tree.live_bytes();
        for (address, len) in self.append(pool, choice, pieces) {
            self.tree.map(
                ino,
                Extent {
                    offset,
                    len,
                    address,
                },
            );
            offset += u64::from(len);
        }
        self.overwritten_bytes += live_before + len - self.tree.live_bytes();
    }

    /// Appends bytes that are being moved, and returns the address and length of each part.
    pub fn append_moved(&mut self, pool: &Pool, data: &[u8]) -> Vec<(Address, u32)> {
        #[cfg(test)]
        {
            self.moved_bytes += data.len() as u64;
        }
        self.append(pool, Choice::MOVED, [data])
    }

    /// Parts that lie together are joined, since each part takes a record.
    fn append<'a>(
        &mut self,
        pool: &Pool,
        choice: Choice,
        pieces: impl IntoIterator<Item = &'a [u8]>,
    ) -> Vec<(Address, u32)> {
        let mut parts: Vec<(Address, u32)> = Vec::new();
        for piece in pieces {
            for (address, len) in self.streams.append(pool, choice, piece) {
                match parts.last_mut() {
                    Some((last, last_len))
                        if last.segment == address.segment
                            && last.offset + *last_len == address.offset =>
                    {
                        *last_len += len;
                    }
                    _ => parts.push((address, len)),
                }
            }
        }
        parts
    }

    pub fn overwritten_bytes(&self) -> u64 {
        self.overwritten_bytes
    }

    /// Whether a segment may still be appended to.
    pub fn is_open(&self, segment: SegmentId) -> bool {
        self.streams.is_open(segment)
    }

    pub fn fill_of(&self, pool: &Pool, id: SegmentId) -> Fill {
        Fill {
            id,
            bytes: pool.segment_bytes(id),
            live_bytes: self.tree.live_in(id),
        }
    }

    /// The ledger, as of the last commit or call of [`State::update_ledger`].
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Brings the ledger up to date, in time that follows the segments that have changed.
    pub fn update_ledger(&mut self, pool: &Pool) -> &mut Ledger {
        let row_bytes = pool.row_bytes();
        for id in self.tree.take_changed_segments() {
            self.ledger.note(self.fill_of(pool, id), row_bytes);
            self.unpadded.insert(id);
        }
        &mut self.ledger
    }

    /// Must follow the staging of each commit.
    pub fn note_commit(&mut self, pool: &Pool) {
        self.streams.note_commit();
        let (mut changed, row_bytes) = (self.tree.take_changed_segments(), pool.row_bytes());
        changed.append(&mut self.unpadded);
        for id in changed {
            self.ledger.note(self.fill_of(pool, id), row_bytes);
        }
    }

    pub fn fragments(&self) -> MutexGuard<'_, Fragments> {
        self.fragments.lock()
    }

    /// Notes a program's read, if it is large and has to seek.
    pub fn note_read(&self, ino: Ino, range: Range<u64>) {
        if range.end - range.start < LARGE_READ_BYTES {
            return;
        }
        // With the bytes before, since the seek may lie between two reads.
        let mut runs = self
            .tree
            .runs_of(ino, range.start.saturating_sub(LARGE_READ_BYTES)..range.end);
        let Some(mut before) = runs.next() else {
            return;
        };
        if runs.any(|next| is_seek(std::mem::replace(&mut before, next), next)) {
            self.fragments().note(Evidence::Read, ino, range);
        }
    }
}
