//! The table of segments, and appending to those that are open. Nothing here waits for a disk.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::journal::Commit;
use super::read::Source;
use super::segment::{Content, Segment};
use super::{Address, Pool, SegmentId};
use crate::disk::label::Version;

/// Each holds a stripe's worth of memory.
const MAX_STREAMS: usize = 16;

/// A full stripe has packets of this many blocks, or fewer if there are many packets.
const MAX_DEPTH: usize = 64;
const MAX_STRIPE_BLOCKS: usize = 1024;

/// Names a run of appends that should lie together, in segments of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stream(pub u64);

/// Whether appended data is new, or is a copy of what is durable elsewhere and will replace it.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    New,
    Moved,
}

#[derive(Default)]
pub struct Table {
    /// Every segment that the disks must have, journals too.
    pub segments: BTreeMap<SegmentId, Arc<Segment>>,
    /// Open segments and their limit in rows, least recently used first.
    pub streams: Vec<(Stream, Arc<Segment>, u32)>,
    /// Those that the next commit must describe.
    pub changed: BTreeMap<SegmentId, Arc<Segment>>,
    /// Those with stripes or a tail that no disk has yet, and how much data that is.
    pub unwritten: BTreeMap<SegmentId, (Arc<Segment>, u64)>,
    /// What the next commit will hold.
    pub staged: Option<Commit>,
    /// Whether the next commit begins a checkpoint, and so describes every segment.
    pub restate: bool,
    /// The lengths of the tails that a crash left, and that only the journal holds.
    pub stranded: BTreeMap<SegmentId, u64>,
    /// Freed segments whose files have not yet been removed.
    pub retired: Vec<Arc<Segment>>,
    /// The term, once the pool has been opened for writing, and the segments made in it.
    pub term: Option<Version>,
    pub made: u32,
    /// The data in all segments, padding and dead bytes included.
    pub stored_bytes: u64,
}

impl Table {
    fn grew(&mut self, segment: &Arc<Segment>, bytes: u64) {
        let id = segment.id;
        self.changed.entry(id).or_insert_with(|| segment.clone());
        self.unwritten.entry(id).or_insert((segment.clone(), 0)).1 += bytes;
        self.stored_bytes += bytes;
    }

    pub fn close_tail(&mut self, segment: &Arc<Segment>, content: &mut Content) {
        if content.tail_bytes > 0 {
            let padding = segment.close_tail(content);
            self.grew(segment, padding);
        }
    }

    /// Ends the open segments for which `which` holds.
    pub fn seal_where(&mut self, which: impl Fn(Stream, SegmentId) -> bool) {
        let sealed: Vec<_> = (self.streams)
            .extract_if(.., |(stream, segment, _)| which(*stream, segment.id))
            .collect();
        for (_, segment, _) in sealed {
            self.close_tail(&segment, &mut segment.content());
        }
    }

    /// Takes a segment out of the table, to have its files removed.
    pub fn retire(&mut self, id: SegmentId) {
        if let Some(segment) = self.segments.remove(&id) {
            self.stored_bytes = (self.stored_bytes).saturating_sub(segment.len(&segment.content()));
            self.stranded.remove(&id);
            self.retired.push(segment);
        }
    }
}

impl Pool {
    /// The number of this opening for writing, which no other has. 0 until the pool is writable.
    pub fn term(&self) -> u32 {
        self.table.lock().term.map_or(0, |version| version.term)
    }

    pub(super) fn new_segment(&self, table: &mut Table) -> Arc<Segment> {
        let term = table.term.expect("only a writable pool appends");
        table.made = (table.made.checked_add(1)).expect("a term makes under 2^32 segments");
        let id = SegmentId::new(term.term, table.made);
        let segment = Segment::new(self.id, id, self.layout(), term.nonce);
        table.segments.insert(id, segment.clone());
        segment
    }

    /// Appends to a stream, and returns the address and length of each part. The pool must have
    /// been writable at some time.
    pub fn append(&self, stream: Stream, mut data: &[u8], origin: Origin) -> Vec<(Address, u32)> {
        let mut table = self.table.lock();
        let mut parts = Vec::new();
        while !data.is_empty() {
            let (segment, limit_rows) = self.open_segment(&mut table, stream);
            let mut content = segment.content();
            let depth = (MAX_STRIPE_BLOCKS / segment.layout.packets()).min(MAX_DEPTH) as u32;
            let depth = depth.min(limit_rows.saturating_sub(content.rows())).max(1);
            let address = Address {
                segment: segment.id,
                offset: segment.len(&content) as u32,
            };
            let taken = segment.extend_tail(&mut content, depth, data);
            table.grew(&segment, taken as u64);
            parts.push((address, taken as u32));
            data = &data[taken..];
            if origin == Origin::Moved {
                content.promised_bytes = segment.len(&content);
            }
            // A short stripe may have reached the limit already.
            if content.tail_bytes as u64 == segment.offset_of(depth) || content.rows() >= limit_rows
            {
                table.close_tail(&segment, &mut content);
            }
            if content.rows() >= limit_rows {
                table.streams.pop();
            }
        }
        parts
    }

    /// The stream's open segment, which becomes the last in `streams`.
    fn open_segment(&self, table: &mut Table, stream: Stream) -> (Arc<Segment>, u32) {
        match table.streams.iter().position(|open| open.0 == stream) {
            Some(at) => table.streams[at..].rotate_left(1),
            None => {
                if table.streams.len() == MAX_STREAMS {
                    let oldest = table.streams[0].0;
                    table.seal_where(|stream, _| stream == oldest);
                }
                let segment = self.new_segment(table);
                let rows = self.segment_limit_bytes(table) / segment.layout.row_bytes();
                table.streams.push((stream, segment, rows as u32));
            }
        }
        let (_, segment, limit_rows) = table.streams.last().expect("just put there");
        (segment.clone(), *limit_rows)
    }

    /// Ends the open segments for which `which` holds. Their streams go on in new ones.
    pub fn seal_where(&self, which: impl Fn(Stream, SegmentId) -> bool) {
        self.table.lock().seal_where(which);
    }

    /// The means to read at an address, if its segment exists.
    pub fn source(&self, address: Address) -> Option<Source> {
        Some(Source {
            segment: self.segment(address.segment)?,
            offset: address.offset.into(),
        })
    }

    pub(super) fn segment(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.table.lock().segments.get(&id).cloned()
    }

    pub(super) fn segments(&self) -> Vec<Arc<Segment>> {
        self.table.lock().segments.values().cloned().collect()
    }

    /// The data in a segment, or 0 if there is none such.
    pub fn segment_bytes(&self, id: SegmentId) -> u64 {
        self.segment(id).map_or(0, |s| s.len(&s.content()))
    }
}
