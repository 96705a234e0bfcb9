//! The kernel's page cache, as far as a daemon can know it.
//!
//! A program writes through a mapping without a request, and the kernel hands the pages over
//! later. Until then the filesystem would report a hole where there is data. The only way to get
//! the pages sooner is to have the kernel drop them. That would be slow for whole files, so this
//! module notes where dirty pages can be: a page must be read or written before it is mapped.

use std::collections::hash_map::{Entry, HashMap};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fuser::{INodeNo, Notifier, OpenFlags};
use parking_lot::{Mutex, MutexGuard};

use crate::fs::{Fs, Ino, Stat};

const SHARDS: usize = 16;
/// Writeback has ended when no page has come for this long.
const QUIET: Duration = Duration::from_millis(20);
/// A program may go on writing for ever.
const MAX_SETTLE: Duration = Duration::from_secs(10);

/// The methods named `collect` wait for write requests, so a thread that serves requests must
/// not call them. Nor may they be called for a truncation, during which the kernel sends none.
pub struct Pages {
    kernel: Notifier,
    /// The files that may have pages in the cache. Each leaves when the kernel forgets it.
    files: [Mutex<HashMap<Ino, Cached>>; SHARDS],
    writebacks_begun: AtomicU64,
    writebacks_ended: AtomicU64,
}

#[derive(Clone, Default)]
struct Cached {
    /// Whether it was used through a descriptor that allows a writable mapping.
    mappable: bool,
    /// Counts the reads and writes.
    uses: u32,
    /// Spans the reads of a sparse file since its holes were last collected.
    holes: Option<Range<u64>>,
}

impl Cached {
    fn note_use(&mut self, flags: OpenFlags) {
        self.mappable |= flags.0 & libc::O_ACCMODE == libc::O_RDWR;
        self.uses = self.uses.wrapping_add(1);
    }
}

fn is_sparse(stat: &Stat) -> bool {
    stat.mode & libc::S_IFMT == libc::S_IFREG && stat.allocated_bytes < stat.size
}

/// The first hole at or after `offset` that is not the end of the file.
fn next_hole(fs: &Fs, ino: Ino, offset: u64) -> Option<Range<u64>> {
    let (start, size) = (fs.seek(ino, offset, true).ok()?, fs.stat(ino).ok()?.size);
    (start < size).then(|| start..fs.seek(ino, start, false).unwrap_or(size))
}

impl Pages {
    pub fn new(kernel: Notifier) -> Pages {
        Pages {
            kernel,
            files: Default::default(),
            writebacks_begun: AtomicU64::new(0),
            writebacks_ended: AtomicU64::new(0),
        }
    }

    fn shard(&self, ino: Ino) -> MutexGuard<'_, HashMap<Ino, Cached>> {
        self.files[(ino % SHARDS as u64) as usize].lock()
    }

    /// Must come before the answer to the read.
    pub fn note_read(&self, stat: &Stat, range: Range<u64>, flags: OpenFlags) {
        let mut shard = self.shard(stat.ino);
        let file = shard.entry(stat.ino).or_default();
        file.note_use(flags);
        match &mut file.holes {
            _ if !is_sparse(stat) => {}
            Some(span) => *span = span.start.min(range.start)..span.end.max(range.end),
            None => {
                file.holes = Some(range);
                drop(shard);
                // From now on `stat` must reach the daemon.
                let _ = self.kernel.inval_inode(INodeNo(stat.ino), -1, 0);
            }
        }
    }

    pub fn note_write(&self, ino: Ino, flags: OpenFlags) {
        self.shard(ino).entry(ino).or_default().note_use(flags);
    }

    /// Runs a write of pages that were dirty.
    pub fn write_back<T>(&self, write: impl FnOnce() -> T) -> T {
        self.writebacks_begun.fetch_add(1, SeqCst);
        let result = write();
        self.writebacks_ended.fetch_add(1, SeqCst);
        result
    }

    pub fn forget(&self, fs: &Fs, ino: Ino) {
        // The kernel may look the file up again at any moment, and use it. A listing takes a
        // shard's lock under the filesystem's, so the shard cannot stay locked over the check.
        let uses = || self.shard(ino).get(&ino).map(|file| file.uses);
        if let Some(before) = uses().filter(|_| !fs.is_referenced(ino))
            && let Entry::Occupied(file) = self.shard(ino).entry(ino)
            && file.get().uses == before
        {
            file.remove();
        }
    }

    pub fn has_any(&self, ino: Ino) -> bool {
        self.shard(ino).contains_key(&ino)
    }

    pub fn is_mappable(&self, ino: Ino) -> bool {
        let file = self.known(ino);
        file.mappable || file.holes.is_some()
    }

    /// Whether a mapping could have filled a hole, so that the file has more blocks than this.
    pub fn may_outdate(&self, stat: &Stat) -> bool {
        is_sparse(stat) && self.known(stat.ino).holes.is_some()
    }

    fn known(&self, ino: Ino) -> Cached {
        self.shard(ino).get(&ino).cloned().unwrap_or_default()
    }

    /// Has the kernel write the dirty pages of a range, and drop all its pages.
    fn collect(&self, ino: Ino, range: Range<u64>) {
        let (offset, len) = (range.start as i64, (range.end - range.start) as i64);
        // This fails only when the mount has gone, and its pages with it.
        let _ = self.kernel.inval_inode(INodeNo(ino), offset, len);
    }

    pub fn collect_file(&self, ino: Ino) {
        // To the kernel a length of 0 means all.
        self.collect(ino, 0..0);
    }

    pub fn collect_everything(&self) {
        for shard in &self.files {
            let files: Vec<_> = shard.lock().keys().copied().collect();
            files.into_iter().for_each(|ino| self.collect_file(ino));
        }
    }

    /// Collects the pages that lie in holes. The next store to one reads it again first.
    pub fn collect_holes(&self, fs: &Fs, ino: Ino) {
        let Cached {
            holes: Some(span),
            uses,
            ..
        } = self.known(ino)
        else {
            return;
        };
        let mut offset = span.start;
        while let Some(hole) = next_hole(fs, ino, offset).filter(|h| h.start < span.end) {
            offset = hole.end.max(offset + 1);
            self.collect(ino, hole);
        }
        if let Some(file) = self.shard(ino).get_mut(&ino) {
            file.holes.take_if(|_| file.uses == uses);
        }
    }

    /// As [`Fs::seek`], once the holes that the answer rests on have been collected.
    pub fn collect_and_seek(
        &self,
        fs: &Fs,
        ino: Ino,
        offset: u64,
        to_hole: bool,
    ) -> io::Result<u64> {
        let mut from = offset;
        while let Some(hole) = next_hole(fs, ino, from) {
            self.collect(ino, hole.clone());
            let is_filled = || {
                fs.seek(ino, hole.start, true)
                    .is_ok_and(|at| at >= hole.end)
            };
            if !to_hole || !is_filled() {
                break;
            }
            from = hole.end.max(from + 1);
        }
        fs.seek(ino, offset, to_hole)
    }

    /// Waits for the writeback that `sync(2)` has started. Not every kernel does so for FUSE.
    pub fn await_writeback(&self) {
        let deadline = Instant::now() + MAX_SETTLE;
        loop {
            let ended = self.writebacks_ended.load(SeqCst);
            std::thread::sleep(QUIET);
            if self.writebacks_begun.load(SeqCst) == ended || Instant::now() > deadline {
                return;
            }
        }
    }
}
