//! `replace`.

use std::path::{Path, PathBuf};

use super::pool::Pool;
use super::{Exit, absolute, health};
use crate::config::{self, physical};
use crate::control::Request;
use crate::fuse::Options;
use crate::report::{Status, path_text};
use crate::{Access, Config, Error, Result};

#[derive(clap::Args)]
pub struct Args {
    /// A config file, or the mount point of a mounted pool
    pool: PathBuf,
    /// The disk to give up
    old: PathBuf,
    /// An empty directory. It may be OLD, to accept a new drive on another mount point
    new: PathBuf,
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let pool = Pool::reach(&args.pool, Access::ReadWrite)?;
    let path = match &pool {
        Pool::Mounted(mount) if args.pool.is_dir() => {
            let reshaped: Option<PathBuf> = pool.ask(Request::NewConfig)?;
            reshaped.unwrap_or(Options::config_of(&mount.source))
        }
        _ => args.pool.clone(),
    };
    let config = Config::load(&path)?;
    // The pool knows its disks as the config spells them.
    let as_listed = |given: &Path| {
        let (given, mut listed) = (
            absolute(given)?,
            config.disks.iter().chain(&config.settings.spares),
        );
        let place = physical(&given);
        Ok(listed
            .find(|disk| physical(disk) == place)
            .cloned()
            .unwrap_or(given))
    };
    let (old, new): (PathBuf, PathBuf) = (as_listed(&args.old)?, as_listed(&args.new)?);
    let status: Status = pool.ask(Request::Status)?;
    // A disk that a spare has taken over from is a spare itself, though the config calls it a disk.
    let spares = status
        .spares
        .iter()
        .filter(|_| !config.settings.spares.contains(&old));
    if status
        .disks
        .iter()
        .chain(spares)
        .all(|disk| disk.path != path_text(&old))
    {
        return Err(Error::Usage(format!(
            "{old:?} is not among the disks of {path:?}"
        )));
    }
    let rewritten = config::with_disk(&path, &old, &new)?;
    pool.check_outside([&new])?;
    pool.ask::<()>(Request::Replace {
        old,
        new: new.clone(),
    })?;
    rewritten.save().map_err(|error| {
        Error::Failed(format!("{new:?} is now the disk, but {path:?} cannot be written ({error}); put it in `disks` by hand"))
    })?;
    log::info!("the config {path:?} now lists {new:?}");
    health::repair_and_report(pool, false, json)
}
