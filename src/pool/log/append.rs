//! Appending to the open segments, and describing them for the next commit. Nothing here waits
//! for a disk.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};

use super::Log;
use super::commit::{Changes, Commit};
use crate::format::block::PAYLOAD_BYTES;
use crate::format::commit::SegmentRecord;
use crate::format::{DiskId, SegmentId};
use crate::pool::segments::{Kind, Segment, StripeNo, Stripes};

/// Up to this much new data of a segment rides in the commit. More becomes a short stripe.
const INLINE_BYTES: u64 = 128 << 10;
/// A tail that commits have carried becomes a stripe at this size.
const MAX_TAIL_BYTES: usize = 2 << 20;

/// The stripes whose parity is ready when a flush begins. The rest is computed while those are written.
const PREPARED_STRIPES: usize = 2;

/// The segments that one commit restates for a checkpoint.
const RESTATED_SEGMENTS: usize = 8192;

/// A byte of a segment's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address {
    pub segment: SegmentId,
    pub offset: u32,
}

/// Names a run of appends that should lie together, in segments of their own. Each holds up to a
/// stripe's worth of memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    New(usize),
    /// Bytes that are in the pool already, and whose old place will be freed.
    Moved,
}

/// The data that is not yet in durable stripes.
pub struct Backlog {
    /// What no disk has yet.
    pub unwritten_bytes: u64,
    /// The part of that which is in closed stripes that no flush has taken.
    pub waiting_bytes: u64,
    /// The tails that a crash left in the journal.
    pub stranded_bytes: u64,
}

struct Appending {
    stream: Stream,
    segment: Arc<Segment>,
    /// The rows at which the segment ends.
    limit_rows: u32,
    /// In a spread pool, [`Members::joined_changes`] when its seats were chosen.
    ///
    /// [`Members::joined_changes`]: crate::pool::members::Members::joined_changes
    seated_at: Option<u64>,
}

/// What commits have said of a segment: its stripes, and its bytes.
type Described = (StripeNo, u64);

#[derive(Default)]
pub struct Open {
    streams: Vec<Appending>,
    /// The segments that the next commit must describe, and what earlier commits have said.
    changed: BTreeMap<SegmentId, (Arc<Segment>, Option<Described>)>,
    /// The segments with stripes or a tail that no disk has yet, and how much data that is.
    unwritten: BTreeMap<SegmentId, (Arc<Segment>, u64)>,
    unwritten_bytes: u64,
    /// The data of the stripes that have been closed since a flush last began.
    waiting_bytes: u64,
    flushes: u64,
    /// Whether a writer has computed the parity that the next flush needs first.
    is_prepared: bool,
    /// For the segments whose unwritten data replaces a safe copy, where that data ends.
    safe_to: BTreeMap<SegmentId, u64>,
    /// What the next commit will hold.
    staged: Option<Commit>,
    /// The segments that a commit frees, until that commit is durable.
    dying: BTreeSet<SegmentId>,
    /// The next segment that a checkpoint must restate.
    restating: Option<SegmentId>,
    /// The lengths of the tails that a crash left, and that only the journal holds.
    stranded: BTreeMap<SegmentId, u64>,
    stranded_bytes: u64,
    /// The seats of the open journal segment, and what it may take of each.
    journal_room: (Vec<DiskId>, u64),
}

impl Open {
    /// Makes a change that adds to a segment, and returns how many bytes.
    fn grow(&mut self, segment: &Arc<Segment>, change: impl FnOnce(&mut Stripes) -> u64) {
        let mut stripes = segment.stripes();
        let (before, id) = ((stripes.end(), segment.len(&stripes)), segment.id);
        let rows_before = stripes.rows();
        let bytes = change(&mut stripes);
        self.waiting_bytes += segment.offset_of(stripes.rows() - rows_before);
        if (stripes.end(), segment.len(&stripes)) != before {
            let described = (before.1 > 0).then_some(before);
            (self.changed.entry(id)).or_insert_with(|| (segment.clone(), described));
            self.unwritten.entry(id).or_insert((segment.clone(), 0)).1 += bytes;
            self.unwritten_bytes += bytes;
        }
    }

    fn close_tail(&mut self, segment: &Arc<Segment>) {
        self.grow(segment, |stripes| segment.close_tail(stripes));
    }

    fn seal_where(&mut self, which: impl Fn(&Appending) -> bool) {
        let sealed: Vec<_> = self.streams.extract_if(.., |open| which(open)).collect();
        for Appending { segment, .. } in sealed {
            self.close_tail(&segment);
            segment.stripes().seal();
        }
    }

    /// The segments that have data which no disk has yet.
    fn unwritten(&self) -> Vec<Arc<Segment>> {
        self.unwritten
            .values()
            .map(|entry| entry.0.clone())
            .collect()
    }

    /// As [`Open::unwritten`], for a flush that takes all their closed stripes.
    pub fn begin_flush(&mut self) -> Vec<Arc<Segment>> {
        (self.waiting_bytes, self.flushes) = (0, self.flushes + 1);
        self.is_prepared = false;
        self.unwritten()
    }

    /// Notes that `bytes` of a segment have become durable.
    pub fn written(&mut self, id: SegmentId, bytes: u64) {
        // A segment that has died since is no longer counted.
        if let Some((_, left)) = self.unwritten.get_mut(&id) {
            *left = left.checked_sub(bytes).expect("they were appended");
            self.unwritten_bytes -= bytes;
            if *left == 0 {
                self.unwritten.remove(&id);
                self.safe_to.remove(&id);
            }
        }
    }

    /// Whether a segment's data from `offset` on has bytes that are safe elsewhere until then: in
    /// the journal, or in the segment that they are moved from.
    pub fn replaces_safe_bytes(&self, id: SegmentId, offset: u64) -> bool {
        self.safe_to.get(&id).is_some_and(|&end| offset < end)
    }

    pub fn staged(&mut self) -> &mut Option<Commit> {
        &mut self.staged
    }

    /// Notes that recovery has found a tail.
    pub fn strand(&mut self, id: SegmentId, bytes: u64) {
        self.stranded.insert(id, bytes);
        self.stranded_bytes += bytes;
    }

    /// Notes that a segment has been freed.
    pub fn forget(&mut self, id: SegmentId) {
        self.dying.remove(&id);
        self.stranded_bytes -= self.stranded.remove(&id).unwrap_or(0);
    }

    pub fn set_journal_room(&mut self, seats: Vec<DiskId>, share_bytes: u64) {
        self.journal_room = (seats, share_bytes);
    }

    /// Has the next commits describe every segment again, and leave no open tail to be restated.
    pub fn begin_restating(&mut self) {
        let open: Vec<_> = self.streams.iter().map(|s| s.segment.clone()).collect();
        open.iter().for_each(|segment| self.close_tail(segment));
        self.restating = Some(SegmentId::FIRST);
    }

    pub fn is_restating(&self) -> bool {
        self.restating.is_some()
    }

    /// What the segments that are not finished may still take of each disk.
    pub fn promised(&self) -> BTreeMap<DiskId, u64> {
        let mut rows: BTreeMap<_, _> = (self.unwritten.iter())
            .map(|(id, (segment, _))| (id, (segment, segment.stripes().rows())))
            .collect();
        let open = self.streams.iter();
        rows.extend(open.map(|open| (&open.segment.id, (&open.segment, open.limit_rows))));
        let (seats, bytes) = &self.journal_room;
        let mut promised: BTreeMap<_, _> = seats.iter().map(|&disk| (disk, *bytes)).collect();
        for (segment, rows) in rows.into_values() {
            let bytes = segment
                .share_bytes(rows)
                .saturating_sub(segment.durable_share_bytes());
            for disk in segment.seats() {
                *promised.entry(disk).or_default() += bytes;
            }
        }
        promised
    }
}

/// Adds to `records` what commits have not said of a segment. Returns whether it has new stripes.
fn describe(records: &mut Vec<SegmentRecord>, segment: &Segment, said: Option<Described>) -> bool {
    let (id, stripes) = (segment.id, segment.stripes());
    let restated = said.is_none_or(|(end, _)| end != stripes.end());
    if restated {
        records.push(SegmentRecord::Segment {
            id,
            layout: segment.layout.id,
            salt: segment.salt,
            runs: stripes.runs(),
            // These two can change before the commit is written, so they are filled in then.
            seats: Vec::new(),
            lost: Vec::new(),
        });
    }
    let said_bytes = said.map_or(0, |(_, bytes)| bytes);
    let offset = said_bytes.saturating_sub(segment.offset_of(stripes.rows())) as usize;
    if offset < stripes.tail_bytes() {
        let mut bytes = vec![0; stripes.tail_bytes() - offset];
        stripes.read_tail(offset, &mut bytes);
        records.push(SegmentRecord::Tail { id, offset, bytes });
    }
    said.unwrap_or_default().0 != stripes.end()
}

impl Log {
    /// Appends to a stream, and returns the address and length of each part. The pool must have
    /// been writable at some time.
    pub fn append(&self, stream: Stream, mut data: &[u8]) -> Vec<(Address, u32)> {
        let (open, mut parts) = (&mut *self.open.lock(), Vec::new());
        while !data.is_empty() {
            let (segment, limit_rows) = self.open_segment(open, stream);
            let (layout, mut full) = (&segment.layout, false);
            open.grow(&segment, |stripes| {
                let depth = (layout
                    .full_depth()
                    .min(limit_rows.saturating_sub(stripes.rows())))
                .max(1);
                let blocks_in = |depth: u32| depth as usize * layout.data_packets();
                let last = stripes.end().0.checked_sub(1).map(StripeNo);
                let likely = last.map_or(0, |last| blocks_in(stripes.rows_of(last).depth));
                let room = blocks_in(depth) * PAYLOAD_BYTES - stripes.tail_bytes();
                let part = data
                    .split_off(..data.len().min(room))
                    .expect("it is that long");
                let address = Address {
                    segment: segment.id,
                    offset: segment.len(stripes) as u32,
                };
                parts.push((address, part.len() as u32));
                stripes.extend_tail(part, likely, blocks_in(depth));
                full = part.len() == room;
                part.len() as u64
            });
            if stream == Stream::Moved {
                open.safe_to.insert(segment.id, u64::MAX);
            }
            if full {
                open.close_tail(&segment);
            }
            if segment.stripes().rows() >= limit_rows {
                open.seal_where(|open| open.stream == stream);
            }
        }
        parts
    }

    /// The stream's open segment and its limit in rows.
    fn open_segment(&self, open: &mut Open, stream: Stream) -> (Arc<Segment>, u32) {
        // Once a disk has come or gone, other seats may be better. A short stripe may also have
        // reached the limit.
        let changes = self.members.joined_changes();
        open.seal_where(|open| {
            open.stream == stream
                && (open.seated_at.is_some_and(|then| then != changes)
                    || open.segment.stripes().rows() >= open.limit_rows)
        });
        if let Some(open) = open.streams.iter().find(|open| open.stream == stream) {
            return (open.segment.clone(), open.limit_rows);
        }
        let layout = self.members.data_layout();
        let mut seating = self.space.seat(&layout, Kind::Data, &open.promised());
        if seating.cramped && !open.streams.is_empty() {
            open.seal_where(|_| true);
            seating = self.space.seat(&layout, Kind::Data, &open.promised());
        }
        let segment = self.segments.create(|id, salt| {
            let ids = (self.context.id, id, salt);
            Segment::new(ids, Kind::Data, layout, &seating.disks)
        });
        open.streams.push(Appending {
            stream,
            segment: segment.clone(),
            limit_rows: seating.rows,
            seated_at: self.members.manifest().is_spread().then_some(changes),
        });
        (segment, seating.rows)
    }

    /// Ends the open segments for which `which` holds. Their streams go on in new ones.
    pub fn seal_where(&self, which: impl Fn(Stream, SegmentId) -> bool) {
        (self.open.lock()).seal_where(|open| which(open.stream, open.segment.id));
    }

    /// Runs `change` with no segment open, so that each segment is made wholly before it or after.
    pub fn with_all_sealed<T>(&self, change: impl FnOnce() -> T) -> T {
        let mut open = self.open.lock();
        open.seal_where(|_| true);
        change()
    }

    /// Adds to the next commit the changes, and all appends so far.
    pub fn stage(&self, changes: Changes) {
        let open = &mut *self.open.lock();
        if changes.records.is_empty()
            && changes.dead.is_empty()
            && open.changed.is_empty()
            && open.restating.is_none()
        {
            return;
        }
        let mut commit = open.staged.take().unwrap_or_default();
        commit.add_tree_records(changes.records, changes.breaks);
        for &id in &changes.dead {
            open.streams.retain(|open| open.segment.id != id);
            open.changed.remove(&id);
            open.unwritten_bytes -= open.unwritten.remove(&id).map_or(0, |entry| entry.1);
            open.safe_to.remove(&id);
            open.dying.insert(id);
            commit.free(id);
        }
        for (segment, said) in open.changed.clone().into_values() {
            let (len, tail) = {
                let stripes = segment.stripes();
                (segment.len(&stripes), stripes.tail_bytes())
            };
            if len - said.unwrap_or_default().1 > INLINE_BYTES || tail > MAX_TAIL_BYTES {
                open.close_tail(&segment);
            } else if tail > 0 {
                let safe_to = open.safe_to.entry(segment.id).or_default();
                *safe_to = len.max(*safe_to);
            }
            if describe(&mut commit.segments, &segment, said) {
                commit.needs.insert(segment.id, segment);
            }
        }
        open.changed.clear();
        if let Some(first) = open.restating {
            let mut segments = self.segments.from(first);
            for segment in segments.by_ref().take(RESTATED_SEGMENTS) {
                if segment.kind == Kind::Data && !open.dying.contains(&segment.id) {
                    describe(&mut commit.segments, &segment, None);
                }
            }
            open.restating = segments.next().map(|segment| segment.id);
        }
        open.staged = Some(commit);
    }

    /// Whether a disk has come or gone since an open segment of a spread pool was seated.
    pub(super) fn has_outdated_seats(&self) -> bool {
        let changes = self.members.joined_changes();
        let is_outdated = |open: &Appending| open.seated_at.is_some_and(|then| then != changes);
        self.open.lock().streams.iter().any(is_outdated)
    }

    /// The segments that may still grow, or that have stripes which are not durable.
    pub fn unfinished(&self) -> Vec<Arc<Segment>> {
        let open = self.open.lock();
        let streams = open.streams.iter().map(|open| open.segment.clone());
        streams.chain(open.unwritten()).collect()
    }

    /// What the segments that are not finished may still take of each disk.
    pub fn promised(&self) -> BTreeMap<DiskId, u64> {
        self.open.lock().promised()
    }

    pub fn backlog(&self) -> Backlog {
        let open = self.open.lock();
        Backlog {
            unwritten_bytes: open.unwritten_bytes,
            waiting_bytes: open.waiting_bytes,
            stranded_bytes: open.stranded_bytes,
        }
    }

    /// Waits for up to `patience` until a flush has taken the stripes that wait. Meanwhile it
    /// computes the parity of the first few, for which the disks would otherwise stand idle.
    pub fn await_flush(&self, patience: Duration) {
        let mut open = self.open.lock();
        let first = open.flushes;
        if !std::mem::replace(&mut open.is_prepared, true) {
            let segments = open.unwritten();
            MutexGuard::unlocked(&mut open, || {
                let stripes = segments.iter().flat_map(|segment| {
                    let stripes = segment.stripes().unwritten().to_vec();
                    stripes.into_iter().map(move |stripe| (segment, stripe))
                });
                let bare = stripes.filter(|(_, stripe)| !stripe.has_parity());
                (bare.take(PREPARED_STRIPES)).for_each(|(segment, s)| _ = segment.parity(&s));
            });
        }
        let waits = |open: &mut Open| open.waiting_bytes > 0 && open.flushes == first;
        self.flush_began.wait_while_for(&mut open, waits, patience);
    }

    pub fn is_stranded(&self, id: SegmentId) -> bool {
        self.open.lock().stranded.contains_key(&id)
    }

    /// Recomputes the counters, and compares.
    #[cfg(test)]
    pub fn check(&self) {
        let open = self.open.lock();
        for (segment, bytes) in open.unwritten.values() {
            let stripes = segment.stripes();
            let durable = segment.offset_of(stripes.durable_rows());
            assert_eq!(*bytes, segment.len(&stripes) - durable);
        }
        let unwritten = open.unwritten.values().map(|entry| entry.1);
        assert_eq!(open.unwritten_bytes, unwritten.sum::<u64>());
        assert_eq!(open.stranded_bytes, open.stranded.values().sum::<u64>());
    }
}
