//! Segments over the disks: append, commit, read, repair, scrub; and membership.
//!
//! The pool knows nothing of files. Its user appends bytes, gets addresses, and commits opaque
//! records that point to them. `docs/design.md` has the argument that a commit is safe.
//!
//! Invariants:
//! - A commit is written only when the stripes it names, and the manifest, are durable.
//! - A commit is acknowledged only when each disk that has a part of its journal segment either
//!   has the commit or is called suspect in a durable manifest.
//! - A segment's files go only after the commit or manifest that frees it is durable.
//!
//! Lock order: `reshaping`, `repairing`, `watched`, `removing`, `writing`, (the user's lock), `table`, `cache`,
//! `manifest`, `members`, then leaf locks. Only the first five are held across I/O.

mod admit;
mod append;
mod block;
mod commit;
mod flush;
mod gather;
mod init;
mod journal;
mod layout;
mod locate;
mod member;
mod membership;
mod mend;
mod open;
mod prefetch;
mod probe;
mod progress;
mod read;
mod recover;
mod repair;
mod replace;
mod reshape;
mod reshape_plan;
mod scrub;
mod segment;
mod space;
mod spares;
mod status;
mod watch;
mod watched;
mod zone;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

pub use append::{Origin, Stream};
pub use commit::Changes;
pub use init::init;
pub use open::identify;
pub use progress::Meter;
pub use read::Source;
pub use reshape_plan::Plan;
pub use space::{SegmentUse, Usage};
pub use zone::{Zone, path_matches};

use crate::disk::label::{DiskId, PoolId};
pub use crate::disk::label::{LayoutId, SegmentId};
use crate::disk::{Machine, Site};
use layout::Layout;
use member::Member;

/// What an opened pool may do to its disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Nothing is written, and other readers may have the pool open too.
    ReadOnly,
    /// Written while the disks that are present decode and are a majority.
    ReadWrite,
    /// Written even without a majority. If the absent disks hold a newer history, it forks.
    Force,
}

/// A byte of a segment's data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address {
    pub segment: SegmentId,
    pub offset: u32,
}

/// How a pool looks after itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Whether a mounted pool rebuilds disks unasked.
    pub auto_repair: bool,
    /// How long a disk must stay blank before it does.
    pub repair_delay: Duration,
    /// How long a disk may take to answer.
    pub disk_timeout: Duration,
    /// The most bytes in a second for a repair to write, a scrub to verify or a reshape to move.
    pub repair_rate: Option<u64>,
    /// Empty directories, to take over from disks that are missing or faulted.
    pub spares: Vec<PathBuf>,
    /// How long a disk must stay so before that.
    pub spare_delay: Duration,
    /// Whether the pool may have more disks than its code has slots.
    pub spread: bool,
    /// How many of the largest disks a spread pool keeps the room to rebuild.
    pub reserve_disks: usize,
    /// The disks that fail together. `None` if the config does not say.
    pub zones: Option<Vec<Zone>>,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            auto_repair: true,
            repair_delay: Duration::from_secs(5),
            disk_timeout: Duration::from_secs(30),
            repair_rate: None,
            spares: Vec::new(),
            spare_delay: Duration::from_secs(600),
            spread: false,
            reserve_disks: 0,
            zones: None,
        }
    }
}

/// Data that cannot be recovered from the disks that are present, by segment.
pub type Losses = BTreeMap<SegmentId, Vec<Range<u64>>>;

pub struct Pool {
    pub id: PoolId,
    machine: Arc<dyn Machine>,
    access: Access,
    settings: RwLock<Arc<Settings>>,
    /// In the manifest's order: new segments use the last. They change only under `writing`.
    layouts: RwLock<Arc<[Arc<Layout>]>>,

    /// Held while disks enter or leave the manifest.
    reshaping: Mutex<()>,

    /// Held by the one repair that runs. Has what the last one left.
    repairing: Mutex<repair::Stuck>,
    watched: Mutex<Vec<watched::Watched>>,
    /// Held while files are removed, so that whoever needs their space can wait for it.
    removing: Mutex<()>,
    writing: Mutex<commit::Writing>,
    table: Mutex<append::Table>,
    cache: Mutex<prefetch::Cache>,
    manifest: Mutex<membership::Manifests>,
    members: RwLock<BTreeMap<DiskId, Arc<Member>>>,

    /// Stripes in which a read met a bad block.
    damaged: Mutex<BTreeSet<(SegmentId, usize)>>,
    losses: Mutex<Losses>,
    /// Segments that went on without a full disk, so that a deletion could be committed.
    left_short: Mutex<BTreeSet<SegmentId>>,
    tasks: Mutex<Vec<Arc<progress::Meter>>>,
    tolerances: Mutex<status::Tolerances>,

    /// Whether the joined disks are a quorum.
    writable: AtomicBool,
    /// Whether a disk has arrived since the last repair began.
    arrivals: AtomicBool,
    /// Whether space has been freed since then.
    freed: AtomicBool,
    stopping: AtomicBool,
    /// The stripes that a repair has yet to rebuild in short strides, because a program has read.
    wary_stripes: AtomicUsize,
    /// The data that the disks had room for, when last asked.
    free_bytes: AtomicU64,
    /// The part of that which a reshape will take.
    owed_bytes: AtomicU64,
    /// The data in the journal segments.
    journal_bytes: AtomicU64,
}

impl Pool {
    pub fn is_writable(&self) -> bool {
        self.writable.load(Ordering::SeqCst)
    }

    /// The present, on the machine's clock.
    pub fn now(&self) -> Instant {
        self.machine.now()
    }

    /// Makes repairs and scrubs end early, now and from now on.
    pub fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::SeqCst)
    }

    /// What repairs and scrubs have found to be beyond recovery.
    pub fn losses(&self) -> Losses {
        self.losses.lock().clone()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.read().clone()
    }

    fn layouts(&self) -> Arc<[Arc<Layout>]> {
        self.layouts.read().clone()
    }

    /// The layout of new segments.
    fn layout(&self) -> Arc<Layout> {
        self.layouts
            .read()
            .last()
            .expect("a manifest has a layout")
            .clone()
    }

    fn site(&self, path: &std::path::Path) -> Arc<Site> {
        Site::new(path, self.settings().disk_timeout, self.machine.threaded())
    }

    fn member(&self, id: DiskId) -> Option<Arc<Member>> {
        self.members.read().get(&id).cloned()
    }

    fn members_where(&self, keep: impl Fn(&Member) -> bool) -> Vec<Arc<Member>> {
        let members = self.members.read();
        members.values().filter(|m| keep(m)).cloned().collect()
    }

    fn member_is(&self, id: DiskId, test: impl Fn(&Member) -> bool) -> bool {
        self.member(id).is_some_and(|member| test(&member))
    }

    /// Lets go of the disks, so that another process can open the pool.
    fn release(&self) {
        self.writable.store(false, Ordering::SeqCst);
        let members = std::mem::take(&mut *self.members.write());
        members.values().for_each(|member| member.disk.unlock());
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.release();
    }
}
