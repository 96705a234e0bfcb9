//! Reaching a pool, mounted or not.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use crate::config::physical;
use crate::control::{self, Call, Mount, Request};
use crate::fuse::Options;
use crate::{Access, Config, Error, Fs, Result};

/// How long a command waits for a daemon that is closing the pool.
const BUSY_WAIT: Duration = Duration::from_secs(60);
/// How long the daemons of all other users together may take to say which pools they serve.
const STRANGERS_WAIT: Duration = Duration::from_secs(5);

pub enum Pool {
    Mounted(Mount),
    Opened(Box<Fs>),
}

/// The mount that was made from the config at `path`, and has a daemon.
fn mounted_from(path: &Path) -> Option<Mount> {
    let has_daemon = |mount: &Mount| Call::start(mount, Request::Identify).is_some();
    Mount::made_from(path).into_iter().find(has_daemon)
}

/// The mount whose daemon says that it serves the pool on these disks. It may be in another
/// mount namespace only.
fn serving(disks: &[PathBuf], timeout: Duration) -> Option<Mount> {
    let id = crate::fs::identify(disks, timeout)?;
    let serves = |mount: &Mount| {
        let said = Call::start(mount, Request::Identify).map(|mut call| call.answer());
        said.is_some_and(|said| said.is_ok_and(|said| said == id))
    };
    let (trusted, others): (Vec<_>, _) = Mount::all().into_iter().partition(Mount::is_trusted);
    (trusted.into_iter().find(serves))
        .or_else(|| control::served_mounts().into_iter().find(serves))
        .or_else(|| {
            let deadline = Instant::now() + STRANGERS_WAIT;
            others
                .into_iter()
                .take_while(|_| Instant::now() < deadline)
                .find(serves)
        })
}

/// The mount of the pool that the config at `path` describes.
pub fn mount_of(path: &Path, config: &Config) -> Option<Mount> {
    mounted_from(path).or_else(|| serving(&config.disks, config.settings.disk_timeout))
}

impl Pool {
    /// Finds a pool by its mount point or its config.
    pub fn reach(path: &Path, access: Access) -> Result<Pool> {
        match Mount::at(path) {
            Some(mount) => Ok(Pool::Mounted(mount)),
            None if path.is_dir() => Err(Error::Usage(format!(
                "{path:?} is neither a config file nor the mount point of a pool"
            ))),
            None => Pool::of_config(path, &Config::load(path)?, access),
        }
    }

    pub fn of_config(path: &Path, config: &Config, access: Access) -> Result<Pool> {
        match mounted_from(path) {
            Some(mount) => Ok(Pool::Mounted(mount)),
            None => Pool::open(&config.disks, config.settings.disk_timeout, || {
                Fs::open(config, access)
            }),
        }
    }

    /// Opens the pool on `disks`, unless it is mounted. Waits for a daemon that is closing it.
    pub fn open(
        disks: &[PathBuf],
        timeout: Duration,
        open: impl Fn() -> Result<Fs>,
    ) -> Result<Pool> {
        let deadline = Instant::now() + BUSY_WAIT;
        loop {
            let busy = match open() {
                Err(busy @ Error::Busy(_)) => busy,
                opened => return Ok(Pool::Opened(Box::new(opened?))),
            };
            if let Some(mount) = serving(disks, timeout) {
                return Ok(Pool::Mounted(mount));
            }
            if Instant::now() > deadline {
                return Err(busy);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// As [`Pool::open`], for a command that cannot work through a daemon. Also waits for a
    /// daemon that has no mount here any more, since whatever holds it may soon let go.
    pub fn open_alone(
        disks: &[PathBuf],
        timeout: Duration,
        open: impl Fn() -> Result<Fs>,
    ) -> Result<Fs> {
        let deadline = Instant::now() + BUSY_WAIT;
        loop {
            match Pool::open(disks, timeout, &open)? {
                Pool::Mounted(held) if held.copies().is_empty() && Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(250));
                }
                pool => return pool.unmounted(),
            }
        }
    }

    /// The pool, for a command that cannot work through its daemon.
    pub fn unmounted(self) -> Result<Fs> {
        match self {
            Pool::Opened(fs) => Ok(*fs),
            Pool::Mounted(held) if held.copies().is_empty() => Err(Error::Busy(format!(
                "a container or another program still holds the pool; `frfs unmount --force {:?}` ends that",
                held.point
            ))),
            Pool::Mounted(mount) => Err(Error::Busy(format!(
                "the pool is already mounted at {:?}; unmount it first",
                mount.point
            ))),
        }
    }

    /// The path of the config of the pool that was reached by `given`.
    pub fn config_path(&self, given: &Path) -> Result<PathBuf> {
        match self {
            Pool::Mounted(mount) if given.is_dir() => {
                let reshaped: Option<PathBuf> = self.ask(Request::NewConfig)?;
                Ok(reshaped.unwrap_or(Options::config_of(&mount.source)))
            }
            _ => Ok(given.to_owned()),
        }
    }

    /// Fails if a directory that is to be a disk lies in the pool's own mount.
    pub fn check_outside<'a>(&self, disks: impl IntoIterator<Item = &'a PathBuf>) -> Result<()> {
        let Pool::Mounted(mount) = self else {
            return Ok(());
        };
        match disks
            .into_iter()
            .find(|disk| physical(disk).starts_with(&mount.point))
        {
            Some(disk) => Err(Error::Usage(format!(
                "{disk:?} is inside the pool; choose another directory"
            ))),
            None => Ok(()),
        }
    }

    pub fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let dead = |mount: &Mount| {
            Error::Failed(format!(
                "the daemon of {:?} is gone, or in another network namespace; mount the pool again",
                mount.point
            ))
        };
        match self {
            Pool::Mounted(mount) => Call::start(mount, request)
                .ok_or_else(|| dead(mount))?
                .answer_as(),
            Pool::Opened(fs) => serde_json::from_value(control::execute(fs, request)?)
                .map_err(control::other_version),
        }
    }

    /// Makes a request, and closes the pool whatever came of it. Also returns the status after it.
    pub fn finish<T: DeserializeOwned>(
        self,
        request: Request,
    ) -> Result<(T, crate::report::Status)> {
        let answers = super::progress::during(&self, || self.ask(request))
            .and_then(|report| Ok((report, self.ask(Request::Status)?)));
        if let Pool::Opened(fs) = &self {
            fs.close()?;
        }
        answers
    }
}
