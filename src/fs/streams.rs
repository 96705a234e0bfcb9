//! Which segments a write goes to.
//!
//! A file gets segments of its own once it has been written in sequence for a while, so that
//! deleting it frees them at once. All else shares, so that the backing files follow the bytes
//! and not the number of files. What the cleaner moves is kept apart, since it tends to last.

use super::Ino;
use crate::pool::Stream;

const SHARED: Stream = Stream(0);
pub const MOVED: Stream = Stream(u64::MAX);

const LARGE_BYTES: u64 = 4 << 20;
const LARGE_WRITE_BYTES: u64 = 512 << 10;
const MAX_WRITERS: usize = 64;

/// The files written last, most recent last.
#[derive(Default)]
pub struct Streams(Vec<Writer>);

struct Writer {
    ino: Ino,
    next_offset: u64,
    run_bytes: u64,
}

impl Streams {
    pub fn for_write(&mut self, ino: Ino, size: u64, offset: u64, len: u64) -> Stream {
        let known = self.0.iter().rposition(|writer| writer.ino == ino);
        let known = known.map(|at| self.0.remove(at));
        let run_bytes = known
            .filter(|w| w.next_offset == offset)
            .map_or(0, |w| w.run_bytes);
        if self.0.len() == MAX_WRITERS {
            self.0.remove(0);
        }
        self.0.push(Writer {
            ino,
            next_offset: offset + len,
            run_bytes: run_bytes + len,
        });
        match run_bytes >= LARGE_BYTES || (size >= LARGE_BYTES && len >= LARGE_WRITE_BYTES) {
            true => Stream(ino),
            false => SHARED,
        }
    }
}

/// What the live bytes of a segment take once they are moved. Those that may get a segment of
/// their own are padded again, so their padding is nothing that cleaning could win.
pub fn moved_bytes(live_bytes: u64, row_bytes: u64) -> u64 {
    match live_bytes >= LARGE_WRITE_BYTES {
        true => live_bytes.next_multiple_of(row_bytes),
        false => live_bytes,
    }
}

pub fn is_own(stream: Stream) -> bool {
    stream != SHARED && stream != MOVED
}
