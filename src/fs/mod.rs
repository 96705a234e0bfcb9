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
//! Lock order: `moving`, the cleaner's, the committer's, `state`, then the pool's locks that span
//! no I/O.

mod acl;
mod admin;
mod admission;
mod attr;
pub(crate) mod cleaner;
mod committer;
mod data;
mod flags;
mod lost;
mod names;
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
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rustix::io::Errno;

pub use attr::{SetAttr, Stat};
pub use names::{NewNode, Rename};
pub use reshape::DiskChange;
pub(crate) use setid::Caller;
pub use snapshots::MAX_SNAPSHOTS;
pub(crate) use snapshots::check_name as check_snapshot_name;
pub use space::FsStats;

use crate::config::{Config, Schedule};
use crate::disk::{Host, Machine};
pub use crate::pool::Access;
use crate::pool::{self, Damage, Opening, Pool, Recovery, Settings};
use crate::tree::{Attr, Inode, Node, Tree};
pub use crate::tree::{Flags, Ino, NAME_MAX, ROOT, Time};
use crate::{Error, Result};
use cleaner::{Activity, Cleaner};
use committer::{Committer, Occasion};
use space::Budget;
use state::State;

/// The most causes of failed operations that are logged in a second.
const MAX_LOGGED_CAUSES: usize = 16;

/// An open pool. Until [`Fs::start`], nothing is committed or repaired unasked, and dropping it
/// without [`Fs::close`] is like a crash. After that it stays open until it is closed.
pub struct Fs {
    pub(crate) pool: Arc<Pool>,
    state: Arc<RwLock<State>>,
    pub(crate) committer: Arc<Committer>,
    pub(crate) cleaner: Cleaner,
    /// Held by the one thread that moves data for a reshape.
    moving: Mutex<()>,
    threads: workers::Threads,
    /// Whether the workers run.
    started: AtomicBool,
    readers: readahead::Readers,
    schedule: Schedule,
    lost: lost::Lost,
}

/// An inode to read, of the live tree or of a snapshot.
fn node(tree: &Tree, ino: Ino) -> io::Result<Node<'_>> {
    let gone = match crate::tree::is_frozen(ino) {
        true => Errno::STALE,
        false => Errno::NOENT,
    };
    Ok(tree.node(ino).ok_or(gone)?)
}

fn ensure(condition: bool, errno: Errno) -> io::Result<()> {
    condition.then_some(()).ok_or_else(|| errno.into())
}

/// The error that a file operation returns: a bare errno. Any other cause goes to the log.
fn errno(error: io::Error) -> io::Error {
    if error.raw_os_error().is_some() {
        return error;
    }
    log_failure(&error);
    match crate::disk::is_full(&error) {
        true => Errno::NOSPC.into(),
        false => Errno::IO.into(),
    }
}

/// Logs a cause, but the same cause only once a second: a program may retry without pause.
pub(crate) fn log_failure(error: &io::Error) {
    static RECENT: Mutex<Vec<(String, Instant)>> = Mutex::new(Vec::new());
    let (mut recent, cause) = (RECENT.lock(), error.to_string());
    recent.retain(|(_, at)| at.elapsed().as_secs() == 0);
    if recent.len() < MAX_LOGGED_CAUSES && recent.iter().all(|(text, _)| *text != cause) {
        log::error!("an operation failed: {cause}; see `frfs status`");
        recent.push((cause, Instant::now()));
    }
}

fn host() -> Arc<dyn Machine> {
    Arc::new(Host)
}

fn opening(config: &Config, access: Access) -> Opening<'_> {
    Opening {
        paths: &config.disks,
        expected: Some(&config.code),
        access,
        settings: config.settings.clone(),
        recovery: Recovery::Whole,
    }
}

pub(crate) fn identify(disks: &[PathBuf], timeout: Duration) -> Option<String> {
    pool::identify(&host(), disks, timeout).map(|id| id.to_string())
}

impl Fs {
    /// Makes a new pool. If any of its directories holds anything, nothing is changed.
    pub fn init(config: &Config) -> Result<()> {
        config.check().map_err(Error::Usage)?;
        Fs::init_on(host(), config)
    }

    pub(crate) fn init_on(machine: Arc<dyn Machine>, config: &Config) -> Result<()> {
        config.check_seats().map_err(Error::Usage)?;
        pool::init(&machine, &config.code, &config.disks, &config.settings)?;
        let (fs, _) = Fs::load(machine, opening(config, Access::ReadWrite))?;
        fs.pool.begin();
        let attr = Attr {
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            parent: ROOT,
            ..Attr::new(libc::S_IFDIR | 0o755, 2, Time::now())
        };
        let made = fs.modify(0, |state| {
            assert_eq!(state.tree.create(attr), Some(ROOT));
            Ok(())
        });
        made.map_err(|error| Error::Failed(format!("cannot write the new pool: {error}")))?;
        fs.close()
    }

    /// The id of the pool on the config's disks, if they have labels. Takes no lock.
    pub(crate) fn identify(config: &Config) -> Option<String> {
        identify(&config.disks, config.settings.disk_timeout)
    }

    /// Opens a pool, and recovers it if it was not closed. Without a majority of its disks it
    /// opens all the same, and writes fail with `EROFS`.
    pub fn open(config: &Config, access: Access) -> Result<Fs> {
        config.check().map_err(Error::Usage)?;
        Fs::open_on(host(), config, access)
    }

    pub(crate) fn open_on(
        machine: Arc<dyn Machine>,
        config: &Config,
        access: Access,
    ) -> Result<Fs> {
        let (mut fs, _) = Fs::load(machine, opening(config, access))?;
        fs.schedule = config.snapshots;
        fs.begin(access)
    }

    /// Opens a pool for reading from any of its disks that can decode it, with no config.
    pub fn open_disks(disks: &[PathBuf]) -> Result<Fs> {
        let access = Access::ReadOnly;
        let opening = Opening {
            paths: disks,
            expected: None,
            access,
            settings: Settings::default(),
            recovery: Recovery::Whole,
        };
        Fs::load(host(), opening)?.0.begin(access)
    }

    fn load(machine: Arc<dyn Machine>, opening: Opening) -> Result<(Fs, Option<Damage>)> {
        let mut state = State::default();
        let (pool, damage) = Pool::open(machine, opening, &mut |r| state.tree.replay(r))?;
        state.tree.finish_replay();
        let (pool, state) = (Arc::new(pool), Arc::new(RwLock::new(state)));
        let committer = Arc::new(Committer::new(pool.clone(), state.clone()));
        let fs = Fs {
            cleaner: Cleaner::new(pool.clone(), state.clone(), committer.clone()),
            pool,
            state,
            committer,
            moving: Mutex::default(),
            threads: Default::default(),
            started: AtomicBool::new(false),
            readers: Default::default(),
            schedule: Schedule::default(),
            lost: Default::default(),
        };
        Ok((fs, damage))
    }

    fn begin(self, access: Access) -> Result<Fs> {
        let mut state = self.state.write();
        if state.tree.get(ROOT).and_then(Inode::directory).is_none() {
            return Err(self
                .pool
                .unreadable("it has no root, so `frfs init` did not finish"));
        }
        if access != Access::ReadOnly {
            self.pool.begin();
        }
        if self.pool.is_writable() {
            // Files that were open at a crash, or at an unmount.
            for ino in state.tree.orphans() {
                state.tree.remove(ino);
                state.changes += 1;
            }
        }
        drop(state);
        Ok(self)
    }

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

    /// Stops the background, commits, and lets go of the disks.
    pub fn close(&self) -> Result<()> {
        self.pool.stop();
        self.threads.stop();
        self.state.write().place_all_gathered(&self.pool);
        self.pool.seal_where(|_, _| true);
        let committed = self.committer.commit(Occasion::IfChanged);
        if committed.is_ok() && self.pool.is_writable() {
            // A mount may be too short for the background to merge the segments of earlier ones.
            // That can wait, as can the last tails and the space that they leave in the journal.
            let _ = self.cleaner.merge(Activity::Busy);
            self.pool.seal_where(|_, _| true);
            let _ = (self.committer.commit(Occasion::Always))
                .and_then(|()| self.committer.compact_journal());
        }
        self.pool.close();
        committed.map_err(|error| {
            Error::Failed(format!(
                "the last changes could not be committed ({error}); all that was synced is safe"
            ))
        })
    }

    /// Runs an operation that takes up to `bytes` of space, or 0 if it must work in a full pool.
    fn modify<T>(
        &self,
        bytes: u64,
        change: impl FnOnce(&mut State) -> io::Result<T>,
    ) -> io::Result<T> {
        self.modify_reserved(bytes, |_| 0, change)
    }

    /// As [`Fs::modify`], where `fallocate` has set aside the `prepaid` part of `bytes`.
    fn modify_reserved<T>(
        &self,
        bytes: u64,
        prepaid: impl Fn(&Tree) -> u64,
        change: impl FnOnce(&mut State) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut state = self.admit(bytes, prepaid).map_err(errno)?;
        let result = change(&mut state)?;
        state.changes += 1;
        Ok(result)
    }
}
