//! The filesystem, usable without mounting it.
//!
//! An operation changes the tree and hands over its data under one lock, and a commit cuts both
//! under the same lock, so every commit is a tree that existed. No disk is waited for under it.
//!
//! Permissions are not checked here: on a mount, the kernel does that. Errors of file operations
//! carry an errno. [`Fs::lookup`], [`Fs::create`], [`Fs::create_unnamed`] and [`Fs::link`] each
//! take a reference to an inode, which keeps it alive without a name until [`Fs::forget`].
//!
//! [`Fs`] joins these owners. Each uses only the pool and the owners listed before it:
//!
//! | module | owns |
//! |---|---|
//! | `state` | the tree, the gathered writes, the streams and the ledger of segments, under the one lock |
//! | `space` | the budget: how the free space is divided |
//! | `committer` | commits and checkpoints |
//! | `cleaner` | moving live bytes, so that segments can be deleted and files are in order |
//!
//! `admission`, the file operations and the `workers` call the owners, and no owner calls back.
//!
//! Lock order: `moving`, `pruning`, the cleaner's, the committer's, `state`, then the pool's locks that span
//! no I/O.

mod acl;
mod admin;
mod admission;
mod attr;
mod checks;
pub(crate) mod cleaner;
mod committer;
mod data;
mod flags;
mod lost;
mod names;
mod open;
mod readahead;
mod reshape;
mod salvage;
mod setid;
mod snapshots;
mod space;
mod state;
#[cfg(test)]
mod tree_tests;
pub(crate) mod workers;
#[cfg(test)]
mod write_tests;
mod xattr;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};

pub use attr::{SetAttr, Stat};
pub(crate) use checks::log_failure;
pub use names::{NewNode, Rename};
pub(crate) use open::identify;
pub use reshape::DiskChange;
pub(crate) use setid::Caller;
pub use snapshots::MAX_SNAPSHOTS;
pub(crate) use snapshots::check_name as check_snapshot_name;
pub use space::FsStats;

use crate::config::Schedule;
pub use crate::pool::Access;
use crate::pool::Pool;
pub use crate::tree::{Flags, Ino, NAME_MAX, ROOT, Time};
use checks::{ensure, errno, node};
use cleaner::Cleaner;
use committer::{Committer, Occasion};
use open::host;
use space::Budget;
use state::State;

/// An open pool. Until [`Fs::start`], nothing is committed or repaired unasked, and dropping it
/// without [`Fs::close`] is like a crash. After that it stays open until it is closed.
pub struct Fs {
    pub(crate) pool: Arc<Pool>,
    state: Arc<RwLock<State>>,
    pub(crate) committer: Arc<Committer>,
    pub(crate) cleaner: Cleaner,
    /// Held by the one thread that moves data for a reshape.
    moving: Mutex<()>,
    /// Held for each slice of pruning, so that operations wait behind one slice at most.
    pruning: Mutex<()>,
    threads: workers::Threads,
    /// Whether the workers run.
    started: AtomicBool,
    readers: readahead::Readers,
    schedule: Schedule,
    lost: lost::Lost,
}

impl Fs {
    /// Makes everything durable that was done before the call. Concurrent callers share a commit.
    pub fn sync(&self) -> io::Result<()> {
        self.committer.commit(Occasion::IfChanged).map_err(errno)?;
        self.pool.restore_margin().map_err(errno)
    }

    /// The sizes that `df` shows.
    pub fn stats(&self) -> FsStats {
        let mut state = self.state.write();
        state.update_ledger(&self.pool);
        Budget::of(&state, &self.pool).stats()
    }

    /// The state, locked for reading, with all of a file's writes in the file's extents.
    fn placed(&self, ino: Ino) -> RwLockReadGuard<'_, State> {
        let state = self.state.read();
        if !state.has_gathered(ino) {
            return state;
        }
        drop(state);
        let mut state = self.state.write();
        state.place_gathered(&self.pool, ino);
        RwLockWriteGuard::downgrade(state)
    }

    /// Recomputes all that the tree counts, and panics if anything differs.
    #[cfg(test)]
    pub(crate) fn check_tree(&self) {
        self.state.read().tree.check();
    }

    fn budget(&self) -> Budget {
        Budget::of(&self.state.read(), &self.pool)
    }
}
