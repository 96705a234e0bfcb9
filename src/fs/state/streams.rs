//! Which stream a write goes to. A stream is a run of appends that fills one segment after another.
//!
//! Invariants:
//! - There are six streams, however many files are written: one that all files share, one for what
//!   the cleaner moves, which tends to last, and four *lanes*.
//! - No segment is ended early for a file's sake, so the backing files follow the bytes.
//!
//! A large file that is written fast borrows a lane, so that deleting the file frees whole
//! segments. The next file goes on in the lane's open segment.

use crate::pool::{Address, Pool, SegmentId, Stream};
use crate::tree::Ino;

/// Each stream in use costs a commit one more seek on each disk, and a stripe of memory.
const LANES: usize = 4;
const SHARED: usize = 0;
const MOVED: usize = 1;
const FIRST_LANE: usize = 2;

/// A file borrows a lane when it is this large and would fill half a segment, and this much of it
/// has come in one run.
const LARGE_FILE_BYTES: u64 = 32 << 20;
const LONG_RUN_BYTES: u64 = 4 << 20;

/// A lane is given back when it has had less than this between two commits.
const SLOW_LANE_BYTES: u64 = 1 << 20;

/// A range of a file that is to be appended.
#[derive(Clone, Copy)]
pub struct Write {
    pub ino: Ino,
    pub offset: u64,
    pub len: u64,
}

/// One of the streams.
#[derive(Clone, Copy)]
pub struct Choice(usize);

impl Choice {
    pub const MOVED: Choice = Choice(MOVED);
}

#[derive(Default)]
pub struct Streams {
    streams: [Tip; FIRST_LANE + LANES],
    /// The bytes of all writes so far, which serve as a clock.
    written_bytes: u64,
}

/// The end of a stream.
#[derive(Default)]
struct Tip {
    segment: Option<SegmentId>,
    /// The last bytes of the stream, as far back as they are consecutive in one file.
    run: Option<Write>,
    /// `written_bytes` when the stream was last used.
    used_at: u64,
    bytes_since_commit: u64,
}

impl Tip {
    fn is_continued_by(&self, write: Write) -> bool {
        (self.run).is_some_and(|run| run.ino == write.ino && run.offset + run.len == write.offset)
    }

    /// The length of the run that `write` would end.
    fn run_bytes_with(&self, write: Write) -> u64 {
        let continued = self.run.filter(|_| self.is_continued_by(write));
        continued.map_or(0, |run| run.len) + write.len
    }
}

impl Streams {
    /// Whether a write would lie right after the bytes that come before it in its file.
    pub fn is_continued_by(&self, write: Write) -> bool {
        self.streams.iter().any(|tip| tip.is_continued_by(write))
    }

    /// Whether a segment may still be appended to.
    pub fn is_open(&self, segment: SegmentId) -> bool {
        self.streams.iter().any(|tip| tip.segment == Some(segment))
    }

    /// Chooses the stream for a write to a file of `file_bytes`. The caller appends all of it.
    pub fn choose(&mut self, pool: &Pool, write: Write, file_bytes: u64) -> Choice {
        let lane_where = |test: &dyn Fn(&Tip) -> bool| {
            (FIRST_LANE..self.streams.len()).find(|&lane| test(&self.streams[lane]))
        };
        let is_own = |tip: &Tip| tip.run.is_some_and(|run| run.ino == write.ino);
        let is_free =
            |tip: &Tip| tip.run.is_none() || self.written_bytes - tip.used_at >= LARGE_FILE_BYTES;
        let deserves_lane = file_bytes > LARGE_FILE_BYTES
            && self.streams[SHARED].run_bytes_with(write) >= LONG_RUN_BYTES
            && file_bytes > pool.usage().segment_limit_bytes / 2;
        let borrowed = || lane_where(&is_own).or_else(|| lane_where(&is_free));
        let index = lane_where(&|tip| tip.is_continued_by(write))
            .or_else(|| deserves_lane.then(borrowed).flatten())
            .unwrap_or(SHARED);

        self.written_bytes += write.len;
        let tip = &mut self.streams[index];
        let len = tip.run_bytes_with(write);
        let offset = write.offset + write.len - len;
        tip.run = Some(Write {
            offset,
            len,
            ..write
        });
        tip.used_at = self.written_bytes;
        tip.bytes_since_commit += write.len;
        Choice(index)
    }

    /// Appends to a stream, and returns the address and length of each part.
    pub fn append(&mut self, pool: &Pool, choice: Choice, data: &[u8]) -> Vec<(Address, u32)> {
        let stream = match choice.0 {
            MOVED => Stream::Moved,
            other => Stream::New(other),
        };
        let parts = pool.append(stream, data);
        if let Some((address, _)) = parts.last() {
            self.streams[choice.0].segment = Some(address.segment);
        }
        parts
    }

    /// Takes back the lanes of files that have slowed down.
    pub fn note_commit(&mut self) {
        for tip in &mut self.streams[FIRST_LANE..] {
            if std::mem::take(&mut tip.bytes_since_commit) < SLOW_LANE_BYTES {
                tip.run = None;
            }
        }
    }
}
