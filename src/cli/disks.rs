//! `add` and `remove`.

use std::path::PathBuf;

use super::pool::Pool;
use super::{Exit, health, reshape, show};
use crate::config::{self, Rewritten};
use crate::control::Request;
use crate::fs::DiskChange;
use crate::report::{ReshapeReport, Status, path_text};
use crate::{Access, Config, Error, Result};

#[derive(clap::Args)]
pub struct Args {
    /// A config file, or the mount point of a mounted pool
    pool: PathBuf,
    /// Show the space and the bytes to copy, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub struct AddArgs {
    #[command(flatten)]
    common: Args,
    /// One empty directory for each new disk
    #[arg(required = true, value_name = "DIR")]
    dirs: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub struct RemoveArgs {
    #[command(flatten)]
    common: Args,
    /// The disk to do without, whether it works or is dead
    dir: PathBuf,
}

/// The pool, and the path and content of its config.
fn reach(args: &Args) -> Result<(Pool, PathBuf, Config)> {
    let access = if args.dry_run {
        Access::ReadOnly
    } else {
        Access::ReadWrite
    };
    let pool = Pool::reach(&args.pool, access)?;
    let path = pool.config_path(&args.pool)?;
    let config = Config::load(&path)?;
    Ok((pool, path, config))
}

pub fn add(args: &AddArgs, json: bool) -> Result<Exit> {
    let (pool, path, config) = reach(&args.common)?;
    let dirs = args.dirs.iter().map(|dir| super::as_listed(&config, dir));
    let mut dirs = dirs.collect::<Result<Vec<_>>>()?;
    pool.check_outside(&dirs)?;
    let rewritten = config::with_disks_added(&path, &dirs)?;
    // A crash may have come between the pool taking a disk in and the config saying so.
    let status: Status = pool.ask(Request::Status)?;
    let is_active =
        |dir: &PathBuf| (status.disks.iter()).any(|d| d.path == path_text(dir) && !d.leaving);
    dirs.retain(|dir| {
        !is_active(dir) || config.disks.contains(dir) || config.settings.spares.contains(dir)
    });
    change(pool, DiskChange::Add(dirs), rewritten, &args.common, json)
}

pub fn remove(args: &RemoveArgs, json: bool) -> Result<Exit> {
    let (pool, path, config) = reach(&args.common)?;
    let dir = super::as_listed(&config, &args.dir)?;
    let rewritten = config::without_disk(&path, &dir).map_err(|error| {
        let way_out = match config.settings.spread {
            true => "",
            false => "; `frfs add` a disk first, or `frfs reshape` to a code with fewer slots",
        };
        Error::Usage(format!(
            "{dir:?} cannot be removed, and nothing was changed. Without it, {error}{way_out}"
        ))
    })?;
    change(pool, DiskChange::Remove(dir), rewritten, &args.common, json)
}

fn change(
    pool: Pool,
    change: DiskChange,
    rewritten: Rewritten,
    args: &Args,
    json: bool,
) -> Result<Exit> {
    let (config, dry_run) = (rewritten.draft_path().to_owned(), args.dry_run);
    let plan: ReshapeReport = pool.ask(Request::ChangeDisks {
        change,
        config,
        dry_run,
    })?;
    if dry_run {
        show(json, &plan, reshape::describe_plan);
        return Ok(Exit::Done);
    }
    rewritten.save().map_err(|error| {
        Error::Failed(format!("the pool's disks have changed, but its config cannot be written ({error}); change `disks` by hand, and set `spread = true`"))
    })?;
    health::report_repair(pool, Request::FinishDisks, json)
}
