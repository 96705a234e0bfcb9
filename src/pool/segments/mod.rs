//! The segments: which exist, what stripes each has, and on which disks its shares sit.
//!
//! Owns the table of segments, the layouts, and the count of what each disk holds. It does no I/O,
//! and uses no other owner.
//!
//! Invariants:
//! - A segment's seats are n different disks.
//! - The counters equal the sums over the table. Only this module changes what they count.
//! - No file of a segment is removed while the segment is [`Pinned`].
//! - No row of a segment is ever given a second content.
//!
//! Lock order: the table, then a segment.

mod layout;
mod losses;
mod segment;
mod stripes;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::RwLock;

pub use layout::Layout;
pub use segment::{Kind, MAX_SEGMENT_BYTES, Pinned, Segment, Shard, Stray};
pub use stripes::{Stripe, StripeNo, Stripes};

use crate::format::manifest::Version;
use crate::format::{DiskId, LayoutId, SegmentId, Slot};

/// The segments that a pass over the table takes under one lock.
const PAGE_SEGMENTS: usize = 1024;

/// Data that is known to be beyond recovery, by segment.
pub type Losses = BTreeMap<SegmentId, Vec<Range<u64>>>;

/// The shares that sit on a disk, whether or not the disk has them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Seated {
    pub shares: u64,
    pub bytes: u64,
}

/// Files that are no longer needed: a segment's shares on these disks.
pub struct Obsolete {
    pub segment: Arc<Segment>,
    pub disks: Vec<DiskId>,
    /// Whether the whole segment has been freed.
    pub freed: bool,
}

#[derive(Default)]
pub struct Segments {
    table: RwLock<Table>,
    /// Counts the changes of the losses.
    loss_changes: AtomicU64,
}

#[derive(Default)]
struct Table {
    layouts: BTreeMap<LayoutId, Arc<Layout>>,
    /// Every segment that the disks must have, journals too.
    live: BTreeMap<SegmentId, Arc<Segment>>,
    /// Freed segments whose files have not yet been removed.
    retired: BTreeMap<SegmentId, Arc<Segment>>,
    /// The live segments that have strays, and those that have losses.
    straying: BTreeSet<SegmentId>,
    lossy: BTreeSet<SegmentId>,
    counts: Counts,
    /// The term, once the pool has been opened for writing, and the segments made in it.
    term: Option<Version>,
    made: u32,
}

#[derive(Debug, Default, PartialEq)]
struct Counts {
    seated: BTreeMap<(DiskId, LayoutId), Seated>,
    /// The data in durable stripes, padding and dead bytes included.
    data_bytes: u64,
    journal_bytes: u64,
}

impl Counts {
    fn bytes_of(&mut self, kind: Kind) -> &mut u64 {
        match kind {
            Kind::Data => &mut self.data_bytes,
            Kind::Journal => &mut self.journal_bytes,
        }
    }

    fn add(&mut self, segment: &Segment) {
        let rows = segment.stripes().durable_rows();
        *self.bytes_of(segment.kind) += segment.offset_of(rows);
        for disk in segment.seats() {
            let seated = self.seated.entry((disk, segment.layout.id)).or_default();
            seated.shares += 1;
            seated.bytes += segment.share_bytes(rows);
        }
    }

    fn remove(&mut self, segment: &Segment) {
        let less = |count: &mut u64, by| *count = count.checked_sub(by).expect("it was counted");
        let rows = segment.stripes().durable_rows();
        less(self.bytes_of(segment.kind), segment.offset_of(rows));
        for disk in segment.seats() {
            let key = (disk, segment.layout.id);
            let seated = self.seated.entry(key).or_default();
            less(&mut seated.shares, 1);
            less(&mut seated.bytes, segment.share_bytes(rows));
            if seated.shares == 0 {
                self.seated.remove(&key);
            }
        }
    }
}

impl Table {
    /// Makes a change to a segment that the counters depend on.
    fn recount(&mut self, segment: &Segment, change: impl FnOnce()) {
        let counted = self.live.contains_key(&segment.id);
        if counted {
            self.counts.remove(segment);
        }
        change();
        if counted {
            self.counts.add(segment);
        }
    }
}

impl Segments {
    pub fn add_layout(&self, layout: Arc<Layout>) {
        self.table.write().layouts.insert(layout.id, layout);
    }

    pub fn layout(&self, id: LayoutId) -> Option<Arc<Layout>> {
        self.table.read().layouts.get(&id).cloned()
    }

    /// Whether a segment has the layout, or a freed one whose files have yet to go.
    pub fn uses_layout(&self, id: LayoutId) -> bool {
        let table = self.table.read();
        table.counts.seated.keys().any(|&(_, layout)| layout == id)
            || table.retired.values().any(|s| s.layout.id == id)
    }

    pub fn begin_term(&self, version: Version) {
        let mut table = self.table.write();
        assert!(table.term.is_none(), "an opening has one term");
        table.term = Some(version);
    }

    pub fn term(&self) -> Option<u32> {
        self.table.read().term.map(|version| version.term)
    }

    /// An id above that of every segment so far, and not above that of any later one.
    pub fn next_id(&self) -> SegmentId {
        let table = self.table.read();
        match table.term {
            Some(version) => SegmentId::new(version.term, table.made).next(),
            None => (table.live.keys().next_back()).map_or(SegmentId::FIRST, |last| last.next()),
        }
    }

    /// Makes an open segment. The pool must have a term.
    pub fn create(&self, make: impl FnOnce(SegmentId, u64) -> Segment) -> Arc<Segment> {
        let table = &mut *self.table.write();
        let term = table.term.expect("only a writable pool appends");
        table.made = (table.made.checked_add(1)).expect("a term makes under 2^32 segments");
        let segment = Arc::new(make(SegmentId::new(term.term, table.made), term.nonce));
        table.counts.add(&segment);
        table.live.insert(segment.id, segment.clone());
        segment
    }

    /// Adds a segment that recovery has found. Returns false if its id is taken.
    pub fn insert(&self, segment: Segment) -> bool {
        let table = &mut *self.table.write();
        let vacant = !table.live.contains_key(&segment.id);
        if vacant {
            table.counts.add(&segment);
            table.live.insert(segment.id, Arc::new(segment));
        }
        vacant
    }

    pub fn get(&self, id: SegmentId) -> Option<Arc<Segment>> {
        self.table.read().live.get(&id).cloned()
    }

    /// A segment, whose files then stay for as long as the result does.
    pub fn pin(&self, id: SegmentId) -> Option<Pinned> {
        self.table.read().live.get(&id).map(Pinned::new)
    }

    /// The segments from `first` on. The table is locked for a page of them at a time.
    pub fn from(&self, first: SegmentId) -> impl Iterator<Item = Arc<Segment>> {
        let page = |first| {
            let table = self.table.read();
            let page = table.live.range(first..).take(PAGE_SEGMENTS);
            let page: Vec<_> = page.map(|(_, segment)| segment.clone()).collect();
            Some(page).filter(|page| !page.is_empty())
        };
        let next = move |last: &Vec<Arc<Segment>>| {
            let last = last.last().filter(|_| last.len() == PAGE_SEGMENTS)?;
            page(last.id.next())
        };
        std::iter::successors(page(first), next).flatten()
    }

    /// The lowest id of a segment, from `first` on.
    pub fn first_from(&self, first: SegmentId) -> Option<SegmentId> {
        self.table
            .read()
            .live
            .range(first..)
            .next()
            .map(|(&id, _)| id)
    }

    pub fn all(&self) -> impl Iterator<Item = Arc<Segment>> {
        self.from(SegmentId::FIRST)
    }

    pub fn count(&self) -> u64 {
        self.table.read().live.len() as u64
    }

    /// The data in the durable stripes of the segments of one kind.
    pub fn bytes(&self, kind: Kind) -> u64 {
        let counts = &self.table.read().counts;
        match kind {
            Kind::Data => counts.data_bytes,
            Kind::Journal => counts.journal_bytes,
        }
    }

    /// What sits on each disk, by layout.
    pub fn seated(&self) -> BTreeMap<(DiskId, LayoutId), Seated> {
        self.table.read().counts.seated.clone()
    }

    pub fn seated_on(&self, disk: DiskId) -> Seated {
        let table = self.table.read();
        let its = (table.counts.seated).range((disk, LayoutId(0))..=(disk, LayoutId(u32::MAX)));
        its.fold(Seated::default(), |sum, (_, seated)| Seated {
            shares: sum.shares + seated.shares,
            bytes: sum.bytes + seated.bytes,
        })
    }

    /// Counts the next `stripes` of a segment as durable, and frees their memory.
    pub fn advance(&self, segment: &Segment, stripes: usize) {
        (self.table.write()).recount(segment, || segment.stripes().advance(stripes));
    }

    /// Notes that `disk` is about to be given a share that does not sit on it. Returns false if the
    /// disk has, or may have, a file of the segment already.
    pub fn expect_stray(&self, segment: &Pinned, stray: Stray) -> bool {
        let mut table = self.table.write();
        let added = segment.add_stray(stray);
        if added && table.live.contains_key(&segment.id) {
            table.straying.insert(segment.id);
        }
        added
    }

    /// Gives a share the seat on which it was a stray. Its old seat becomes the stray.
    pub fn reseat(&self, segment: &Pinned, slot: Slot, disk: DiskId) {
        (self.table.write()).recount(segment, || segment.swap_seat(slot, disk));
    }

    /// Takes a segment out of the table, to have its files removed.
    pub fn retire(&self, id: SegmentId) {
        let table = &mut *self.table.write();
        if let Some(segment) = table.live.remove(&id) {
            table.counts.remove(&segment);
            table.straying.remove(&id);
            if table.lossy.remove(&id) {
                self.loss_changes.fetch_add(1, SeqCst);
            }
            table.retired.insert(id, segment);
        }
    }

    /// Whether a disk's file of a segment is needed, or is being removed or written already.
    pub fn accounts_for(&self, id: SegmentId, disk: DiskId) -> bool {
        let table = self.table.read();
        let segment = table.live.get(&id).or(table.retired.get(&id));
        segment.is_some_and(|segment| segment.may_have_file_on(disk))
    }

    /// The files of up to `limit` segments that may be removed, once the manifest is durable.
    /// They stay accounted for until [`Segments::removed`].
    pub fn obsolete(&self, limit: usize) -> Vec<Obsolete> {
        // The write lock keeps a mover from pinning a segment and adding a stray meanwhile.
        let table = self.table.write();
        let freed = table.retired.values().map(|segment| (segment, true));
        let moved = table.straying.iter().map(|id| (&table.live[id], false));
        let obsolete = |(segment, freed): (&Arc<Segment>, bool)| {
            let seats = segment.seats().into_iter().filter(|_| freed);
            let strays = segment.strays().into_iter().map(|stray| stray.disk);
            Obsolete {
                segment: segment.clone(),
                disks: seats.chain(strays).collect(),
                freed,
            }
        };
        let unpinned = freed.chain(moved).filter(|(s, _)| !s.is_pinned());
        unpinned.take(limit).map(obsolete).collect()
    }

    pub fn removed(&self, files: &Obsolete) {
        let (mut table, id) = (self.table.write(), files.segment.id);
        if files.freed {
            table.retired.remove(&id);
        } else if files.segment.forget_strays(&files.disks) == 0 {
            table.straying.remove(&id);
        }
    }

    /// Withdraws the losses of a segment that lie in `checked`, and adds those that were `found`.
    /// Returns whether that changed them.
    pub fn note_losses(
        &self,
        segment: &Segment,
        checked: Range<u64>,
        found: &[Range<u64>],
    ) -> bool {
        if found.is_empty() && segment.lost().is_empty() {
            return false;
        }
        let mut table = self.table.write();
        let (before, id) = (segment.lost(), segment.id);
        let after = losses::revise(&before, checked, found);
        if after == before || !table.live.contains_key(&id) {
            return false;
        }
        match after.is_empty() {
            true => table.lossy.remove(&id),
            false => table.lossy.insert(id),
        };
        segment.set_lost(after);
        self.loss_changes.fetch_add(1, SeqCst);
        true
    }

    pub fn losses(&self) -> Losses {
        let table = self.table.read();
        (table.lossy.iter().map(|&id| (id, table.live[&id].lost()))).collect()
    }

    /// A number that changes whenever [`Segments::losses`] does.
    pub fn loss_changes(&self) -> u64 {
        self.loss_changes.load(SeqCst)
    }

    /// Recomputes every counter, and compares.
    #[cfg(test)]
    pub fn check(&self) {
        let (table, mut counts) = (self.table.read(), Counts::default());
        for (id, segment) in &table.live {
            counts.add(segment);
            assert_eq!(table.lossy.contains(id), !segment.lost().is_empty());
            assert_eq!(table.straying.contains(id), !segment.strays().is_empty());
            let strays = segment.strays().into_iter().map(|stray| stray.disk);
            let disks: Vec<_> = segment.seats().into_iter().chain(strays).collect();
            assert_eq!(BTreeSet::from_iter(&disks).len(), disks.len());
        }
        assert_eq!(counts, table.counts);
    }
}
