//! Making, opening and closing a pool.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::cleaner::{Activity, Cleaner};
use super::committer::{Committer, Occasion};
use super::{Access, Fs, ROOT, State, Time};
use crate::config::{Config, Schedule};
use crate::disk::{Host, Machine};
use crate::pool::{self, Damage, Opening, Pool, Recovery, Settings};
use crate::tree::{Attr, Inode};
use crate::{Error, Result};

pub(super) fn host() -> Arc<dyn Machine> {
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

    pub(super) fn load(
        machine: Arc<dyn Machine>,
        opening: Opening,
    ) -> Result<(Fs, Option<Damage>)> {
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
            pruning: Mutex::default(),
            threads: Default::default(),
            started: AtomicBool::new(false),
            readers: Default::default(),
            schedule: Schedule::default(),
            lost: Default::default(),
        };
        Ok((fs, damage))
    }

    pub(super) fn begin(self, access: Access) -> Result<Fs> {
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
}
