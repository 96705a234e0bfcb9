//! Data that has been read ahead, and has not been asked for yet.
//!
//! A segment's bytes never change and its id is never reused, so nothing here goes out of date.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::gather::Gather;
use super::shards::Shards;
use crate::format::SegmentId;

/// When the cache is full, further readers go without, rather than evict what is about to be read.
pub const CACHE_BYTES: u64 = 192 << 20;

/// How long data is kept that nobody has touched, and the same while others wait for its room.
const KEEP: Duration = Duration::from_secs(30);
const KEEP_WHEN_FULL: Duration = Duration::from_secs(3);

/// Some data of one stripe, on its way or arrived.
pub struct Fetch {
    segment: SegmentId,
    /// The data that it has, and how much of that has yet to be served.
    range: Range<u64>,
    unserved: AtomicU64,
    started: Mutex<Option<Gather>>,
    finished: OnceLock<Shards>,
}

impl Fetch {
    /// The blocks, once `finish` has been called, by this thread or another.
    pub fn wait(&self, finish: impl FnOnce(&mut Gather)) -> &Shards {
        self.finished.get_or_init(|| {
            let mut gather = self.started.lock().take().expect("it is finished once");
            finish(&mut gather);
            gather.shards
        })
    }

    fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }
}

#[derive(Default)]
pub struct Cache {
    /// By segment and start, with when each was last used. They do not overlap.
    fetches: BTreeMap<(SegmentId, u64), (Arc<Fetch>, Instant)>,
    bytes: u64,
}

impl Cache {
    /// The fetch that has the byte at `offset`, and where its data ends.
    pub fn find(
        &mut self,
        segment: SegmentId,
        offset: u64,
        now: Instant,
    ) -> Option<(Arc<Fetch>, u64)> {
        let mut before = self.fetches.range_mut((segment, 0)..=(segment, offset));
        let (_, (fetch, used)) = before
            .next_back()
            .filter(|(_, (f, _))| offset < f.range.end)?;
        *used = now;
        Some((fetch.clone(), fetch.range.end))
    }

    /// The first run of `range` that no fetch has.
    pub fn first_gap(&self, segment: SegmentId, mut range: Range<u64>) -> Option<Range<u64>> {
        let earlier = self.fetches.range((segment, 0)..(segment, range.start));
        let later = self
            .fetches
            .range((segment, range.start)..(segment, range.end));
        for (_, (fetch, _)) in earlier.rev().take(1).chain(later) {
            if fetch.range.start > range.start {
                return Some(range.start..fetch.range.start);
            }
            range.start = range.start.max(fetch.range.end);
        }
        (!range.is_empty()).then_some(range)
    }

    /// Whether `bytes` more fit, once what has long been unused is dropped.
    pub fn make_room(&mut self, bytes: u64, now: Instant) -> bool {
        if self.bytes + bytes > CACHE_BYTES {
            self.drop_unused(KEEP_WHEN_FULL, now);
        }
        self.bytes + bytes <= CACHE_BYTES
    }

    /// Adds a fetch of `range`, which no other has any of.
    pub fn insert(&mut self, gather: Gather, range: Range<u64>, now: Instant) {
        let segment = gather.shards.segment.id;
        let fetch = Arc::new(Fetch {
            segment,
            unserved: AtomicU64::new(range.end - range.start),
            range,
            started: Mutex::new(Some(gather)),
            finished: OnceLock::new(),
        });
        self.bytes += fetch.bytes();
        let replaced = (self.fetches).insert((segment, fetch.range.start), (fetch, now));
        assert!(replaced.is_none(), "fetches do not overlap");
    }

    /// Counts bytes that a fetch has served. Returns whether it has served all.
    pub fn serve(fetch: &Fetch, bytes: u64) -> bool {
        let less = |unserved: u64| Some(unserved.saturating_sub(bytes));
        (fetch.unserved.fetch_update(Relaxed, Relaxed, less)).is_ok_and(|before| before <= bytes)
    }

    pub fn remove(&mut self, fetch: &Arc<Fetch>) {
        let key = (fetch.segment, fetch.range.start);
        if (self.fetches.get(&key)).is_some_and(|(kept, _)| Arc::ptr_eq(kept, fetch)) {
            self.fetches.remove(&key);
            self.bytes -= fetch.bytes();
        }
    }

    fn drop_unused(&mut self, age: Duration, now: Instant) {
        self.fetches.retain(|_, (_, used)| now - *used < age);
        self.bytes = self.fetches.values().map(|(fetch, _)| fetch.bytes()).sum();
    }

    pub fn age(&mut self, now: Instant) {
        self.drop_unused(KEEP, now);
    }
}
