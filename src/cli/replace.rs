//! `replace`.

use std::path::{Path, PathBuf};

use super::pool::Pool;
use super::{Exit, health};
use crate::config::{self, physical};
use crate::control::Request;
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

fn absolute(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).map_err(|e| Error::Usage(format!("{path:?}: {e}")))?;
    Ok(absolute.components().collect())
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let mount = crate::control::Mount::at(&args.pool);
    let path = mount.as_ref().map_or(&args.pool, |mount| &mount.source);
    let (old, new) = (physical(&absolute(&args.old)?), absolute(&args.new)?);
    let disks = Config::load(path)?.disks;
    let Some(index) = disks.iter().position(|disk| physical(disk) == old) else {
        return Err(Error::Usage(format!(
            "{old:?} is not among the disks of {path:?}"
        )));
    };
    let rewritten = config::with_disk(path, index, &new)?;
    let pool = Pool::reach(&args.pool, Access::ReadWrite)?;
    if let Pool::Mounted(mount) = &pool
        && physical(&new).starts_with(&mount.point)
    {
        return Err(Error::Usage(format!(
            "{new:?} is inside the pool; choose another directory"
        )));
    }
    pool.ask::<()>(Request::Replace {
        old: disks[index].clone(),
        new: new.clone(),
    })?;
    rewritten.save().map_err(|error| {
        Error::Failed(format!("{new:?} is now the disk, but {path:?} cannot be written ({error}); put it in `disks` by hand"))
    })?;
    health::repair_and_report(pool, false, json)
}
