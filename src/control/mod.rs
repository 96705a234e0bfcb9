//! The daemon, and the requests that commands make of a pool.

mod clients;
pub mod daemon;
mod events;
mod mounts;
mod socket;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use mounts::{Mount, mount_namespace};
pub use socket::{Call, served_mounts};

use crate::{Config, Error, Fs, Result};

const LOCATE_RUNS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// The pool's id.
    Identify,
    Status,
    Progress,
    Sync,
    Repair {
        force: bool,
    },
    Scrub,
    PauseScrub,
    CancelScrub,
    Replace {
        old: PathBuf,
        new: PathBuf,
    },
    /// Begins a reshape to the config at this path, or only plans it.
    Reshape {
        config: PathBuf,
        dry_run: bool,
    },
    FinishReshape,
    /// Begins to add or remove disks, with the settings of this config, or only plans it.
    ChangeDisks {
        change: crate::fs::DiskChange,
        config: PathBuf,
        dry_run: bool,
    },
    /// Repairs, and then lets go of the disks that are leaving. The answer is the repair's.
    FinishDisks,
    /// The config that was last given to a reshape, or else the one that was mounted.
    NewConfig,
    Locate {
        ino: u64,
        offset: u64,
    },
    CreateSnapshot {
        name: Option<String>,
    },
    Snapshots,
    DeleteSnapshot {
        name: String,
    },
    /// Answered twice: at once, and when the daemon has closed the pool.
    AwaitClose,
    /// The daemon's [`Mount`], or null if the daemon is ending.
    Describe,
    /// Mounts the pool again, for a command in this mount namespace. The answer is false if the
    /// daemon is ending.
    Attach {
        point: PathBuf,
        options: Vec<String>,
        namespace: PathBuf,
    },
    /// Comes before a remount with these options.
    Remount {
        options: Vec<String>,
    },
    /// Ends the daemon as a signal does.
    Stop,
}

pub type Answer = std::result::Result<Value, Refusal>;

/// An [`Error`] on its way to the client.
#[derive(Serialize, Deserialize)]
pub struct Refusal {
    usage: bool,
    message: String,
}

impl From<&Error> for Refusal {
    fn from(error: &Error) -> Refusal {
        Refusal {
            usage: matches!(error, Error::Usage(_)),
            message: error.to_string(),
        }
    }
}

impl Refusal {
    fn into_error(self) -> Error {
        match self.usage {
            true => Error::Usage(self.message),
            false => Error::Failed(self.message),
        }
    }
}

/// Carries out a request, in the daemon or on a pool that a command has opened.
pub fn execute(fs: &Fs, request: Request) -> Result<Value> {
    let value = match request {
        Request::Identify => serde_json::to_value(fs.id()),
        Request::Status => serde_json::to_value(fs.status()),
        Request::Progress => serde_json::to_value(fs.progress()),
        Request::Repair { force } => serde_json::to_value(fs.repair(force)?),
        Request::Sync => Ok(fs
            .sync()
            .map_err(|e| Error::Failed(format!("cannot commit: {e}")))?
            .into()),
        Request::Scrub => serde_json::to_value(fs.scrub()?),
        Request::PauseScrub => Ok(fs.pause_scrub()?.into()),
        Request::CancelScrub => Ok(fs.cancel_scrub()?.into()),
        Request::ChangeDisks {
            change,
            config,
            dry_run,
        } => serde_json::to_value(match dry_run {
            true => fs.plan_disk_change(&change, &Config::load(&config)?)?,
            false => fs.begin_disk_change(&change, &Config::load(&config)?)?,
        }),
        Request::FinishDisks => {
            let report = fs.repair(false)?;
            serde_json::to_value(fs.finish_reshape().map(|()| report)?)
        }
        Request::Replace { old, new } => Ok(fs.replace(&old, &new)?.into()),
        Request::Locate { ino, offset } => {
            let runs = fs.locate(ino, offset, LOCATE_RUNS);
            serde_json::to_value(runs.map_err(|e| Error::Failed(format!("cannot locate it: {e}")))?)
        }
        Request::Reshape { config, dry_run } => serde_json::to_value(match dry_run {
            true => fs.plan_reshape(&Config::load(&config)?)?,
            false => fs.begin_reshape(&Config::load(&config)?)?,
        }),
        Request::CreateSnapshot { name } => {
            serde_json::to_value(fs.create_snapshot(name.as_deref())?)
        }
        Request::Snapshots => serde_json::to_value(fs.snapshots()),
        Request::DeleteSnapshot { name } => Ok(fs.delete_snapshot(&name)?.into()),
        Request::FinishReshape => Ok(fs.finish_reshape()?.into()),
        // These concern the daemon, which answers them itself.
        Request::NewConfig
        | Request::AwaitClose
        | Request::Describe
        | Request::Attach { .. }
        | Request::Remount { .. }
        | Request::Stop => Ok(Value::Null),
    };
    value.map_err(|error| Error::Failed(error.to_string()))
}

pub fn other_version(error: serde_json::Error) -> Error {
    Error::Failed(format!(
        "the daemon is of another version ({error}); mount the pool again"
    ))
}
