//! Reading whole stripes ahead of a sequential reader.
//!
//! This keeps all disks busy, and decodes a degraded stripe once instead of once per packet.
//! It follows segments, not files, so small files that were written together gain as well.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::Pool;
use super::gather::Gather;
use super::read::Source;
use super::segment::Segment;
use crate::disk::label::SegmentId;

/// A reader is sequential after this much. Less could be one large random read.
const SEQUENTIAL_BYTES: u64 = 2 << 20;
const MAX_AHEAD_BYTES: u64 = 16 << 20;
const MAX_AHEAD_STRIPES: usize = 32;

/// When the cache is full, further readers go without, rather than evict what is still unread.
const CACHE_BYTES: u64 = 96 << 20;

#[derive(Default)]
pub struct Cache {
    stripes: BTreeMap<(SegmentId, usize), Arc<Fetch>>,
    bytes: u64,
    /// For each segment, the stripe before which nothing is fetched again.
    fetched_to: BTreeMap<SegmentId, usize>,
}

/// The data of one stripe, on its way or arrived.
pub struct Fetch {
    key: (SegmentId, usize),
    bytes: u64,
    started: Mutex<Option<Gather>>,
    finished: OnceLock<Gather>,
    served_bytes: AtomicU64,
    recently_used: AtomicBool,
}

impl Fetch {
    pub fn wait(&self, pool: &Pool) -> &Gather {
        self.finished.get_or_init(|| {
            let mut gather = self.started.lock().take().expect("it is finished once");
            pool.finish_gather(&mut gather);
            gather
        })
    }
}

impl Cache {
    fn retain(&mut self, keep: impl Fn(&Fetch) -> bool) {
        self.stripes.retain(|_, fetch| keep(fetch));
        self.bytes = self.stripes.values().map(|fetch| fetch.bytes).sum();
        let stripes = &self.stripes;
        (self.fetched_to).retain(|&id, _| stripes.range((id, 0)..=(id, usize::MAX)).count() > 0);
    }

    /// Drops what has not been used since the last call.
    pub fn age(&mut self) {
        self.retain(|fetch| fetch.recently_used.swap(false, Ordering::Relaxed));
    }

    pub fn forget(&mut self, segment: SegmentId) {
        self.retain(|fetch| fetch.key.0 != segment);
    }
}

impl Pool {
    /// Notes a read, and returns how much has been read in sequence before it.
    pub(super) fn note_read(&self, source: &Source, len: u64) -> u64 {
        let mut content = source.segment.content();
        let (end, run) = content.reading;
        // The kernel's readahead arrives a little out of order, and overwrites leave gaps.
        let slack = (64 << 10) + run.min(8 << 20) / 2;
        if source.offset.abs_diff(end) > slack {
            content.reading = (source.offset + len, len);
            return 0;
        }
        // Only progress counts, so that a reader who stays in one place never looks sequential.
        let progress = (source.offset + len).saturating_sub(end);
        content.reading = (end + progress, run + progress.min(len));
        run
    }

    /// The stripe, if it is in the cache. For a sequential reader it and the next are put there.
    pub(super) fn prefetched(
        &self,
        segment: &Arc<Segment>,
        stripe: usize,
        run_bytes: u64,
    ) -> Option<Arc<Fetch>> {
        let mut cache = self.cache.lock();
        if run_bytes >= SEQUENTIAL_BYTES && self.machine.threaded() {
            let content = segment.content();
            let ahead = run_bytes.min(MAX_AHEAD_BYTES) / segment.layout.row_bytes();
            let last = content.stripe_at(u64::from(content.stripe(stripe).end()) + ahead);
            let end = (last + 1)
                .min(content.durable)
                .min(stripe + MAX_AHEAD_STRIPES);
            drop(content);
            let resume = cache.fetched_to.get(&segment.id).copied();
            let resume = resume.filter(|&to| (stripe..=end + MAX_AHEAD_STRIPES).contains(&to));
            for next in resume.unwrap_or(stripe)..end {
                if cache.bytes > CACHE_BYTES {
                    break;
                }
                if !cache.stripes.contains_key(&(segment.id, next)) {
                    let fetch = self.fetch(segment, next);
                    cache.bytes += fetch.bytes;
                    cache.stripes.insert(fetch.key, fetch);
                }
                cache.fetched_to.insert(segment.id, next + 1);
            }
            // What the reader has left far behind was overwritten or skipped.
            let behind = (segment.id, 0)..(segment.id, stripe.saturating_sub(4));
            if cache.stripes.range(behind.clone()).next().is_some() {
                cache.retain(|fetch| !behind.contains(&fetch.key));
            }
        }
        let fetch = cache.stripes.get(&(segment.id, stripe))?;
        fetch.recently_used.store(true, Ordering::Relaxed);
        Some(fetch.clone())
    }

    fn fetch(&self, segment: &Arc<Segment>, stripe: usize) -> Arc<Fetch> {
        let mut gather = Gather::new(segment, stripe, None);
        (0..segment.layout.data_packets()).for_each(|shard| gather.want(shard));
        gather.start(self);
        Arc::new(Fetch {
            key: (segment.id, stripe),
            bytes: segment.offset_of(gather.rows.depth),
            started: Mutex::new(Some(gather)),
            finished: OnceLock::new(),
            served_bytes: AtomicU64::new(0),
            recently_used: AtomicBool::new(true),
        })
    }

    /// Counts bytes that a stripe has served, and drops it when all have been.
    pub(super) fn consume(&self, fetch: &Fetch, bytes: u64) {
        if fetch.served_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes >= fetch.bytes {
            self.cache.lock().retain(|other| other.key != fetch.key);
        }
    }
}
