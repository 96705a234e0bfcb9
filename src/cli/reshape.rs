//! `reshape`.

use std::path::PathBuf;

use super::pool::Pool;
use super::{Exit, absolute, health, printable, show, size};
use crate::control::Request;
use crate::report::{ReshapeReport, Shape, path_text};
use crate::{Access, Config, Error, Fs, Result};

#[derive(clap::Args)]
pub struct Args {
    /// A config file, or the mount point of a mounted pool
    pool: PathBuf,
    /// The config that the pool is to have. Its disks are the pool's own, or empty
    new_config: PathBuf,
    /// Show the space, the losses survived and the bytes to move, and change nothing
    #[arg(long)]
    dry_run: bool,
}

/// A reshape that finished in the background has left only the new config true.
fn reach(args: &Args, new: &Config, access: Access) -> Result<Pool> {
    Pool::reach(&args.pool, access).or_else(|error| {
        let id = Config::load(&args.pool)
            .ok()
            .and_then(|old| Fs::identify(&old));
        match matches!(error, Error::Usage(_)) && id.is_some() && id == Fs::identify(new) {
            true => Pool::of_config(&args.new_config, new, access).or(Err(error)),
            false => Err(error),
        }
    })
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let (config, dry_run) = (absolute(&args.new_config)?, args.dry_run);
    let new = Config::load(&config)?;
    let pool = reach(
        args,
        &new,
        if dry_run {
            Access::ReadOnly
        } else {
            Access::ReadWrite
        },
    )?;
    pool.check_outside(new.disks.iter().chain(&new.settings.spares))?;
    let name = printable(&path_text(&config));
    let report: ReshapeReport = pool.ask(Request::Reshape { config, dry_run })?;
    if dry_run {
        show(json, &report, describe_plan);
        return Ok(Exit::Done);
    }
    let ((), status) = pool.finish(Request::FinishReshape)?;
    show(json, &report, |report| {
        describe(report, "is safe to remove")
            + &format!("\nThe pool's config is now {name}: use it to mount the pool, in fstab too.")
    });
    Ok(health::exit_of(&status))
}

pub fn describe_plan(report: &ReshapeReport) -> String {
    describe(report, "leaves") + "\nIt fits. Nothing was changed."
}

fn describe(report: &ReshapeReport, fate: &str) -> String {
    let row = |name: &str, cell: fn(&Shape) -> String| {
        format!(
            "{name:<16} {:>16} {:>16}\n",
            cell(&report.before),
            cell(&report.after)
        )
    };
    let mut text = format!("{:>33} {:>16}\n", "before", "after")
        + &row("code", |shape| printable(&shape.code))
        + &row("data packets", |shape| shape.data_packets.to_string())
        + &row("disks", |shape| shape.disks.to_string())
        + &row("losses survived", |shape| shape.tolerates.to_string())
        + &row("size", |shape| size(shape.total_bytes))
        + &row("free", |shape| size(shape.free_bytes))
        + &format!("\nData to move: {}\n", size(report.bytes_to_move))
        + &format!("Shares to copy: {}\n", size(report.bytes_to_copy));
    for (paths, verb) in [(&report.joining, "joins"), (&report.leaving, fate)] {
        text.extend(
            paths
                .iter()
                .map(|path| format!("{} {verb}\n", printable(path))),
        );
    }
    text
}
