//! `frfs draw`: a picture of a placement.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::pool::Pool;
use super::{Exit, analyze, show};
use crate::code::{self, Code, Redundancy};
use crate::control::Request;
use crate::report::{DiskState, Status};
use crate::{Access, Error, Result};

#[derive(clap::Args)]
#[group(id = "draw")]
pub struct Args {
    #[command(flatten)]
    source: analyze::Args,
    /// The file to write, instead of standard output
    #[arg(short, long, value_name = "FILE.svg")]
    output: Option<PathBuf>,
    /// Draw these slots as lost too, counting from 0
    #[arg(long, value_name = "SLOT,…", value_delimiter = ',')]
    lost: Vec<usize>,
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let (code, status) = code_and_status(&args.source)?;
    let disks = code.placement().disks();
    if let Some(slot) = args.lost.iter().find(|&&slot| slot >= disks) {
        return Err(Error::Usage(format!(
            "no slot {slot}: the slots are 0 to {}",
            disks - 1
        )));
    }
    let is_lost = |slot| args.lost.contains(&slot) || status.iter().any(|s| !is_whole(s, slot));
    let lost: Vec<bool> = (0..disks).map(is_lost).collect();
    let svg = code::draw(&code, &lost);
    let slots: Vec<_> = (0..disks).filter(|&slot| lost[slot]).collect();
    let mut report = json!({ "code": code.spec(), "lost": slots });
    match &args.output {
        Some(path) => {
            std::fs::write(path, svg)
                .map_err(|error| Error::Failed(format!("cannot write {path:?}: {error}")))?;
            report["output"] = crate::report::path_text(path).into();
            show(json, &report, |_| format!("Wrote {path:?}."));
        }
        None => {
            report["svg"] = svg.as_str().into();
            show(json, &report, |_| svg);
        }
    }
    Ok(Exit::Done)
}

fn is_whole(status: &Status, slot: usize) -> bool {
    let mut in_slot = status.disks.iter().filter(|disk| disk.slot == Some(slot));
    in_slot.any(|disk| disk.state == DiskState::Online && disk.missing_bytes == 0)
}

fn code_and_status(source: &analyze::Args) -> Result<(Code, Option<Status>)> {
    match source.config.as_deref() {
        None => Ok((source.code()?, None)),
        Some(mount_point) if mount_point.is_dir() => {
            let status = status_of(mount_point)?;
            let code = Code::build(
                &status.code,
                None,
                Redundancy::DataPackets(status.data_packets),
            )
            .map_err(|error| Error::Usage(format!("{error}; draw the pool's config instead")))?;
            Ok((code, Some(status)))
        }
        Some(config) => {
            let code = source.code()?;
            // A config is worth drawing before its pool exists.
            let status = status_of(config)
                .inspect_err(|error| log::info!("drawing without the state of the disks: {error}"));
            let exists = |status: &Status| (0..status.disks.len()).any(|s| is_whole(status, s));
            Ok((code, status.ok().filter(exists)))
        }
    }
}

fn status_of(pool: &Path) -> Result<Status> {
    match Pool::reach(pool, Access::ReadOnly).and_then(|pool| pool.ask(Request::Status)) {
        Err(Error::Unreadable { status, .. }) => Ok(*status),
        status => status,
    }
}
