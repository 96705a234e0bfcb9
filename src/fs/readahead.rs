//! Reading ahead of programs, so that all disks work at once and in long requests.
//!
//! A reader is followed through its file, wherever the file's bytes lie. A reader that goes on
//! from the end of one file to the file that was written next is followed along their segment, so
//! that many small files read like one large file.

use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::checks::file;
use super::{Fs, Ino};
use crate::pool::{Address, READAHEAD_BYTES};
use crate::tree::Node;

/// The readers that are told apart.
const MAX_READERS: usize = 128;

/// A reader is sequential after this much. One that began in the midst of a file must read more,
/// since it may be making large random reads.
const SEQUENTIAL_BYTES: u64 = 256 << 10;
const SEQUENTIAL_MIDWAY_BYTES: u64 = 3 << 20;

/// The window is a multiple of what has been read, but no more than the reader is likely to want
/// within `WINDOW_TIME`.
const WINDOW_FACTOR: u64 = 8;
const MAX_WINDOW_BYTES: u64 = 96 << 20;
const WINDOW_TIME: Duration = Duration::from_secs(8);

/// The readers that were active within this time share the cache.
const ACTIVE: Duration = Duration::from_secs(1);

/// After this long without a read, disks may be asleep.
const DROWSY: Duration = Duration::from_secs(5);
/// So much of a file is asked for at once then, which wakes the disks that it needs together.
const WAKING_BYTES: u64 = 64 << 20;

/// The most extents that one read looks ahead over.
const MAX_EXTENTS: usize = 1024;
/// What may lie between two files that are read one after the other: padding, or deleted files.
const MAX_GAP_BYTES: u32 = 256 << 10;

/// The readers, most recent last.
#[derive(Default)]
pub struct Readers(Mutex<Vec<Reader>>);

struct Reader {
    ino: Ino,
    /// Where its last read ended, and up to where the data has been asked for. That may be past
    /// the end of the file, in the bytes that follow in the segment.
    next: u64,
    asked_to: u64,
    /// The bytes that it has read in sequence, and since when.
    run: u64,
    began: Instant,
    last_read: Instant,
    origin: Origin,
    /// Once it has come to the end of the file: the file's size, and the address after its end.
    finished: Option<(u64, Address)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Midway,
    StartOfFile,
    EarlierFile,
}

/// What to read ahead after a read, and what if that read turns out late.
#[derive(Default)]
pub struct Ahead {
    pub now: Range<u64>,
    pub if_late: Range<u64>,
}

/// The address after the last byte of a file.
fn end_address(file: Node) -> Option<Address> {
    let size = file.attr().size;
    let last = file.extents(size.checked_sub(1)?..size).next()?.address;
    let offset = last.offset + 1;
    Some(Address { offset, ..last })
}

impl Reader {
    fn window(&self, now: Instant) -> u64 {
        let least = match self.origin {
            Origin::Midway => SEQUENTIAL_MIDWAY_BYTES,
            _ => SEQUENTIAL_BYTES,
        };
        let time = now.saturating_duration_since(self.began).as_secs_f64();
        let soon = self.run as f64 * WINDOW_TIME.as_secs_f64() / time.max(1e-3);
        match self.run >= least {
            true => (WINDOW_FACTOR * self.run)
                .min(soon as u64)
                .min(MAX_WINDOW_BYTES),
            false => 0,
        }
    }

    /// The bytes from the start of its file to `start`, if that follows the file in its segment.
    fn distance_to(&self, start: Address) -> Option<u64> {
        let (size, end) = self
            .finished
            .filter(|(_, end)| end.segment == start.segment)?;
        let gap = start.offset.checked_sub(end.offset)?;
        (gap <= MAX_GAP_BYTES).then_some(size + u64::from(gap))
    }
}

impl Readers {
    pub fn last_read(&self) -> Option<Instant> {
        self.0.lock().last().map(|reader| reader.last_read)
    }

    /// Notes a read of a file, whose first byte is at `address`.
    pub fn note(
        &self,
        ino: Ino,
        file: Node,
        read: Range<u64>,
        address: Option<Address>,
        now: Instant,
    ) -> Ahead {
        let mut readers = self.0.lock();
        let since = |at| now.saturating_duration_since(at);
        let drowsy = readers
            .last()
            .is_none_or(|last| since(last.last_read) >= DROWSY);
        // The kernel's own readahead arrives a little out of order.
        let continues = |reader: &Reader| {
            reader.ino == ino && read.start.abs_diff(reader.next) <= (reader.run / 2).min(4 << 20)
        };
        let start = address.filter(|_| read.start == 0);
        let mut earlier = readers.iter().enumerate().rev();
        let earlier =
            start.and_then(|start| earlier.find_map(|(at, r)| Some((at, r.distance_to(start)?))));
        let mut reader = match (earlier, readers.iter().rposition(continues)) {
            (Some((at, distance)), _) => {
                let earlier = readers.remove(at);
                // Nothing has been asked for past the end of that segment.
                let segment = |address: Option<Address>| address.map(|address| address.segment);
                let stays = segment(end_address(file)) == segment(start);
                Reader {
                    ino,
                    next: 0,
                    asked_to: earlier.asked_to.saturating_sub(distance) * u64::from(stays),
                    origin: Origin::EarlierFile,
                    finished: None,
                    ..earlier
                }
            }
            (None, Some(at)) => readers.remove(at),
            (None, None) => Reader {
                ino,
                next: read.start,
                asked_to: 0,
                run: 0,
                began: now,
                last_read: now,
                origin: if read.start == 0 {
                    Origin::StartOfFile
                } else {
                    Origin::Midway
                },
                finished: None,
            },
        };
        // Only progress counts, so that a reader who stays in one place never looks sequential.
        reader.run += read
            .end
            .saturating_sub(reader.next)
            .min(read.end - read.start);
        (reader.next, reader.last_read) = (reader.next.max(read.end), now);
        let size = file.attr().size;
        if read.end == size {
            reader.finished = end_address(file).map(|end| (size, end));
        }
        let (mut window, mut ahead) = (reader.window(now), Ahead::default());
        if window > 0 {
            let is_active =
                |other: &&Reader| since(other.last_read) < ACTIVE && other.asked_to > other.next;
            window =
                window.min(READAHEAD_BYTES / (2 + readers.iter().filter(is_active).count() as u64));
            let end = match reader.origin {
                Origin::EarlierFile => reader.next + window,
                _ => size.min(reader.next + window),
            };
            // Few and long requests are better than one for each read.
            let from = reader.asked_to.max(reader.next);
            if end >= from + window / 4 || (end == size && end > from) {
                (ahead.now, reader.asked_to) = (from..end, end);
            }
        }
        if drowsy && (reader.origin != Origin::Midway || window > 0) {
            ahead.if_late = reader.next..size.min(reader.next + WAKING_BYTES);
        }
        if readers.len() == MAX_READERS {
            // Random reads must not push the sequential readers out.
            let idle = readers
                .iter()
                .position(|r| r.asked_to <= r.next || since(r.last_read) > WINDOW_TIME);
            readers.remove(idle.unwrap_or(0));
        }
        readers.push(reader);
        ahead
    }
}

impl Fs {
    /// Starts to read a range of a file, and past the file's end what follows it in its segment.
    pub(crate) fn read_ahead(&self, ino: Ino, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let state = self.state.read();
        let Ok(file) = file(&state.tree, ino) else {
            return;
        };
        let (size, extents) = (
            file.attr().size,
            file.extents(range.clone()).take(MAX_EXTENTS),
        );
        let mut runs: Vec<_> = extents
            .map(|extent| (extent.address, u64::from(extent.len)))
            .collect();
        if let Some(end) = end_address(file).filter(|_| range.end > size) {
            let skipped = range.start.saturating_sub(size);
            let offset = end.offset.saturating_add(skipped as u32);
            runs.push((Address { offset, ..end }, range.end - size - skipped));
        }
        drop(state);
        runs.dedup_by(|(next, more), (start, len)| {
            let joins = next.segment == start.segment
                && u64::from(next.offset) == u64::from(start.offset) + *len;
            *len += if joins { *more } else { 0 };
            joins
        });
        for (address, len) in runs {
            self.pool.read_ahead(address, len);
        }
    }
}
