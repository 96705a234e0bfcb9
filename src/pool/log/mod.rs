//! The log: appending data, making it durable, and committing.
//!
//! Owns the open segments, the commit that is being put together, and the open journal segment.
//! Uses `segments`, `members`, `space` and `read`. It is the only writer of new stripes, and it
//! removes the files that a commit has made obsolete. `docs/design.md` has the argument that a
//! commit is safe.
//!
//! Invariants, in the order of a commit:
//! - A commit is written only when the stripes it names, the manifest, and the commit before it
//!   are durable.
//! - A commit is acknowledged only when each disk that has a part of its journal segment either
//!   has the commit or is suspect in a durable manifest.
//! - A share's seat changes only by a durable commit, or for the journal by the manifest.
//! - A file goes only after the commit or manifest that makes it obsolete is durable.
//!
//! Lock order: `removing`, the pen, `journal`, the lock of the pool's user, then `open`.

mod append;
mod commit;
mod flush;
mod journal;
mod recover;
mod remove;
mod replay;
mod shares;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub use append::{Address, Backlog, Stream};
pub use commit::{Changes, Move};
pub use recover::{Damage, Recovery, Replay};

use super::context::Context;
use super::members::Members;
use super::read::Reader;
use super::segments::Segments;
use super::space::Space;
use crate::format::SegmentId;

pub struct Log {
    context: Arc<Context>,
    segments: Arc<Segments>,
    members: Arc<Members>,
    space: Arc<Space>,
    reader: Arc<Reader>,
    /// What has been appended or staged, and is not yet durable.
    open: Mutex<append::Open>,
    flush_began: Condvar,
    /// Locked only by the holder of the pen.
    journal: Mutex<journal::Journal>,
    /// Held while files are removed, so that whoever needs their space can wait for it.
    removing: Mutex<()>,
    /// The segments that went on without a disk because the disk was full.
    left_short: Mutex<BTreeSet<SegmentId>>,
    /// How long stripes and commits have waited for the disks, in all.
    writing_nanos: AtomicU64,
}

impl Log {
    pub fn new(
        context: Arc<Context>,
        (segments, members): (Arc<Segments>, Arc<Members>),
        space: Arc<Space>,
        reader: Arc<Reader>,
    ) -> Log {
        Log {
            context,
            segments,
            members,
            space,
            reader,
            open: Mutex::default(),
            flush_began: Condvar::new(),
            journal: Mutex::default(),
            removing: Mutex::default(),
            left_short: Mutex::default(),
            writing_nanos: AtomicU64::new(0),
        }
    }

    /// How long stripes and commits have waited for the disks, in all.
    pub fn writing_time(&self) -> Duration {
        Duration::from_nanos(self.writing_nanos.load(SeqCst))
    }
}
