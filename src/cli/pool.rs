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

pub enum Pool {
    Mounted(Mount),
    Opened(Box<Fs>),
}

/// The id of the pool that a mount's daemon serves, if it is alive and answers to us.
pub fn served_by(mount: &Mount) -> Option<String> {
    let id = Call::start(mount, Request::Identify)?.answer().ok()?;
    Some(id.as_str()?.to_owned())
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
        let source = Options::source_name(path);
        let by_source =
            |mount: &Mount| mount.source == Path::new(&source) && served_by(mount).is_some();
        match Mount::all().into_iter().find(by_source) {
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
            let id = crate::fs::identify(disks, timeout);
            if let Some(mount) = Mount::all()
                .into_iter()
                .find(|m| id.is_some() && served_by(m) == id)
            {
                return Ok(Pool::Mounted(mount));
            }
            if Instant::now() > deadline {
                return Err(busy);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    /// The pool, for a command that cannot work through its daemon.
    pub fn unmounted(self) -> Result<Fs> {
        match self {
            Pool::Opened(fs) => Ok(*fs),
            Pool::Mounted(mount) => Err(Error::Busy(format!(
                "the pool is already mounted at {:?}; unmount it first",
                mount.point
            ))),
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
        let value = match self {
            Pool::Mounted(mount) => Call::start(mount, request)
                .ok_or_else(|| dead(mount))?
                .answer()?,
            Pool::Opened(fs) => control::execute(fs, request)?,
        };
        serde_json::from_value(value).map_err(|error| {
            Error::Failed(format!(
                "the daemon is of another version ({error}); mount the pool again"
            ))
        })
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
