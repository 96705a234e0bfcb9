//! `snapshot`: taking, listing and deleting snapshots.

use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::pool::Pool;
use super::{Exit, printable, show, size};
use crate::control::Request;
use crate::report::SnapshotInfo;
use crate::{Access, Result};

#[derive(clap::Subcommand)]
pub enum Action {
    /// Take a snapshot of the whole pool, to be read at MOUNT/.frfs/snapshots/NAME
    Create {
        /// A config file, or the mount point of a mounted pool
        pool: PathBuf,
        /// By default, the date and time in UTC
        name: Option<String>,
    },
    /// List the snapshots, oldest first, with the space that each alone holds
    List {
        /// A config file, or the mount point of a mounted pool
        pool: PathBuf,
    },
    /// Delete a snapshot, and wait until its space is free
    Delete {
        /// A config file, or the mount point of a mounted pool
        pool: PathBuf,
        /// As `list` shows it
        name: String,
    },
}

#[derive(Serialize)]
struct List {
    snapshots: Vec<SnapshotInfo>,
}

#[derive(Serialize)]
struct Deleted {
    deleted: String,
}

pub fn run(action: Action, json: bool) -> Result<Exit> {
    match action {
        Action::Create { pool, name } => {
            // Before an unmounted pool is opened, which may take long and writes to its disks.
            name.as_deref()
                .map_or(Ok(()), crate::fs::check_snapshot_name)?;
            let taken = change(&pool, Request::CreateSnapshot { name })?;
            show(json, &taken, |taken: &SnapshotInfo| {
                format!("Took the snapshot {}.", printable(&taken.name))
            });
        }
        Action::List { pool } => {
            let snapshots = Pool::reach(&pool, Access::ReadOnly)?.ask(Request::Snapshots)?;
            show(json, &List { snapshots }, describe);
        }
        Action::Delete { pool, name } => {
            change::<()>(&pool, Request::DeleteSnapshot { name: name.clone() })?;
            show(json, &Deleted { deleted: name }, |report| {
                format!("Deleted the snapshot {}.", printable(&report.deleted))
            });
        }
    }
    Ok(Exit::Done)
}

/// Makes a request, and closes a pool that was opened for it.
fn change<T: DeserializeOwned>(path: &Path, request: Request) -> Result<T> {
    let pool = Pool::reach(path, Access::ReadWrite)?;
    let answer = pool.ask(request);
    let closed = match pool {
        Pool::Opened(fs) => fs.close(),
        _ => Ok(()),
    };
    answer.and_then(|answer| closed.map(|()| answer))
}

fn describe(list: &List) -> String {
    if list.snapshots.is_empty() {
        return "The pool has no snapshots.".into();
    }
    let row = |time: &str, bytes: &str, by: &str, name: &str| {
        format!("{time:20}  {bytes:>11}  {by:8}  {name}\n")
    };
    let rows = list.snapshots.iter().map(|snapshot| {
        let time = UNIX_EPOCH + Duration::from_secs(snapshot.created_at);
        row(
            &humantime::format_rfc3339_seconds(time).to_string(),
            &size(snapshot.unique_bytes),
            if snapshot.scheduled {
                "schedule"
            } else {
                "hand"
            },
            &printable(&snapshot.name),
        )
    });
    row("taken", "holds alone", "by", "name") + &rows.collect::<String>()
}
