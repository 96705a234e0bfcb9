//! `locate`.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::pool::Pool;
use super::{Exit, printable, show};
use crate::control::{Mount, Request};
use crate::report::{Codeword, path_text};
use crate::{Error, Result};

#[derive(clap::Args)]
pub struct Args {
    /// A file on a mounted pool
    path: PathBuf,
}

#[derive(serde::Serialize)]
struct Located {
    path: String,
    size: u64,
    codewords: Vec<Codeword>,
}

/// The mounted pool that has the file at `path`.
pub fn pool_of(path: &Path) -> Result<(Pool, Metadata)> {
    let metadata = path
        .metadata()
        .map_err(|error| Error::Usage(format!("{path:?}: {error}")))?;
    let device = format!(
        "{}:{}",
        rustix::fs::major(metadata.dev()),
        rustix::fs::minor(metadata.dev())
    );
    let mount = Mount::all()
        .into_iter()
        .find(|mount| mount.device == device && metadata.is_file());
    let mount =
        mount.ok_or_else(|| Error::Usage(format!("{path:?} is not a file on a mounted pool")))?;
    Ok((Pool::Mounted(mount), metadata))
}

/// Some of a file's codewords, from `offset` on. There are none past the file's last data.
pub fn codewords_from(pool: &Pool, file: &Metadata, offset: u64) -> Result<Vec<Codeword>> {
    let ino = file.ino();
    pool.ask(Request::Locate { ino, offset })
}

pub fn run(Args { path }: &Args, json: bool) -> Result<Exit> {
    let (pool, metadata) = pool_of(path)?;
    let mut codewords: Vec<Codeword> = Vec::new();
    loop {
        let offset = codewords.last().map_or(0, |last| last.offset + last.length);
        let more = codewords_from(&pool, &metadata, offset)?;
        if more.is_empty() {
            break;
        }
        codewords.extend(more);
    }
    show(
        json,
        &Located {
            path: path_text(path),
            size: metadata.len(),
            codewords,
        },
        describe,
    );
    Ok(Exit::Done)
}

fn describe(located: &Located) -> String {
    let mut lines = vec![format!(
        "{}: {} bytes",
        printable(&located.path),
        located.size
    )];
    for run in &located.codewords {
        let riding = if run.in_journal {
            " (in the journal until the stripe is written)"
        } else {
            ""
        };
        let end = run.offset + run.length;
        lines.push(format!(
            "bytes {}..{end}: segment {}, stripe {}{riding}",
            run.offset, run.segment, run.stripe
        ));
        for place in &run.packets {
            let role = match (place.parity, place.holds_file) {
                (true, _) => "parity",
                (false, true) => "this file",
                (false, false) => "data",
            };
            lines.push(format!(
                "  packet {:>3} {role:<9}  {}",
                place.packet,
                printable(&place.disks.join("  "))
            ));
        }
    }
    lines.join("\n")
}
