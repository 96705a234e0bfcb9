//! `replace`.

use std::path::PathBuf;

use super::pool::Pool;
use super::{Exit, as_listed, health};
use crate::config;
use crate::control::Request;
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
    let path = pool.config_path(&args.pool)?;
    let config = Config::load(&path)?;
    let (old, new) = (
        as_listed(&config, &args.old)?,
        as_listed(&config, &args.new)?,
    );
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
    health::report_repair(pool, Request::Repair { force: false }, json)
}
