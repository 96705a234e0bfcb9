//! `frfs draw`: a picture of a placement.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::pool::Pool;
use super::{Exit, analyze, locate, printable, show};
use crate::code::{self, Code, Redundancy};
use crate::control::Request;
use crate::report::{Codeword, DiskState, DiskStatus, Status};
use crate::{Access, Config, Error, Result};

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

/// What is drawn.
struct Subject {
    code: Code,
    /// The slots whose disks are not whole.
    lost: Vec<usize>,
    seats: Seats,
}

enum Seats {
    /// Each slot has one disk for all segments.
    Fixed,
    /// The pool is spread.
    Varying,
    /// The disk of each slot in one segment.
    Of { segment: String, disks: Vec<String> },
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let Subject { code, lost, seats } = Subject::named(&args.source)?;
    let disks = code.placement().disks();
    if let Some(slot) = args.lost.iter().find(|&&slot| slot >= disks) {
        return Err(Error::Usage(format!(
            "no slot {slot}: the slots are 0 to {}",
            disks - 1
        )));
    }
    let is_lost = |slot| args.lost.contains(&slot) || lost.contains(&slot);
    let lost: Vec<bool> = (0..disks).map(is_lost).collect();
    let svg = code::draw_with_notes(&code, &lost, &seats.notes());
    let slots: Vec<_> = (0..disks).filter(|&slot| lost[slot]).collect();
    let mut report = json!({ "code": code.spec(), "lost": slots });
    if let Seats::Of { segment, disks } = seats {
        (report["segment"], report["seats"]) = (segment.into(), disks.into());
    }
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

impl Seats {
    fn notes(&self) -> Vec<String> {
        match self {
            Seats::Fixed => Vec::new(),
            Seats::Varying => vec![
                "The pool is spread: the disk of each slot varies by segment.".into(),
                "Draw a file of the mounted pool to see its disks, and which are lost.".into(),
            ],
            Seats::Of { segment, disks } => {
                let seat = |(slot, disk): (usize, &String)| format!("{slot}: {}", printable(disk));
                let heading = format!("The disks of segment {segment}:");
                let seats = disks.iter().enumerate().map(seat);
                std::iter::once(heading).chain(seats).collect()
            }
        }
    }
}

impl Subject {
    fn named(source: &analyze::Args) -> Result<Subject> {
        let Some(path) = source.config.as_deref() else {
            return Ok(Subject::bare(source.code()?, Seats::Fixed));
        };
        if path.is_dir() {
            let status = status_of(path)?;
            let code = rebuilt(&status.code, status.data_packets)?;
            return Ok(Subject::of_pool(code, &status));
        }
        let code = match source.code() {
            Ok(code) => code,
            Err(not_a_config) => {
                let (pool, file) = locate::pool_of(path).map_err(|_| not_a_config)?;
                return Subject::of_file(path, &pool, &file);
            }
        };
        if Config::load(path).is_ok_and(|config| config.settings.spread) {
            return Ok(Subject::bare(code, Seats::Varying));
        }
        // A config is worth drawing before its pool exists.
        let status = status_of(path)
            .inspect_err(|error| log::info!("drawing without the state of the disks: {error}"));
        Ok(match status {
            Ok(status) if status.disks.iter().any(is_whole) => Subject::of_pool(code, &status),
            _ => Subject::bare(code, Seats::Fixed),
        })
    }

    fn bare(code: Code, seats: Seats) -> Subject {
        Subject {
            code,
            lost: Vec::new(),
            seats,
        }
    }

    fn of_pool(code: Code, status: &Status) -> Subject {
        if status.disks.iter().all(|disk| disk.slot.is_none()) {
            return Subject::bare(code, Seats::Varying);
        }
        Subject {
            lost: lost_slots(&code, status, |slot, disk| disk.slot == Some(slot)),
            ..Subject::bare(code, Seats::Fixed)
        }
    }

    /// The first segment of a file of a mounted pool.
    fn of_file(path: &Path, pool: &Pool, file: &std::fs::Metadata) -> Result<Subject> {
        let Some(first) = locate::codewords_from(pool, file, 0)?.into_iter().next() else {
            return Err(Error::Usage(format!(
                "{path:?} has no data on the disks; draw another file"
            )));
        };
        let status: Status = pool.ask(Request::Status)?;
        // During a reshape, the segment may still have the old code.
        let old = (status.reshape.iter()).map(|old| (&old.from_code, old.from_data_packets));
        for (spec, data_packets) in old.chain([(&status.code, status.data_packets)]) {
            let code = rebuilt(spec, data_packets)?;
            if let Some(disks) = seating(&code, &first) {
                let lost = lost_slots(&code, &status, |slot, disk| disk.path == disks[slot]);
                let segment = first.segment;
                let seats = Seats::Of { segment, disks };
                return Ok(Subject { code, lost, seats });
            }
        }
        Err(Error::Failed(format!(
            "the first segment of {path:?} lacks a disk for some slot; see `frfs locate`"
        )))
    }
}

/// The disk of each slot, if `codeword` is a codeword of `code`. No two slots hold the same
/// packets, so a slot's disk is the disk that has all of the slot's packets.
fn seating(code: &Code, codeword: &Codeword) -> Option<Vec<String>> {
    let (placement, places) = (code.placement(), &codeword.packets);
    let data_packets = places.iter().filter(|place| !place.parity).count();
    if (places.len(), data_packets) != (placement.packets(), code.data_packets()) {
        return None;
    }
    let seat = |packets: &Vec<usize>| {
        let has_all = |disk: &&String| packets.iter().all(|&p| places[p].disks.contains(disk));
        places[packets[0]].disks.iter().find(has_all).cloned()
    };
    placement.incidence().iter().map(seat).collect()
}

fn is_whole(disk: &DiskStatus) -> bool {
    disk.state == DiskState::Online && disk.missing_bytes == 0
}

fn lost_slots(
    code: &Code,
    status: &Status,
    has_slot: impl Fn(usize, &DiskStatus) -> bool,
) -> Vec<usize> {
    let is_lost = |&slot: &usize| {
        !status
            .disks
            .iter()
            .any(|d| has_slot(slot, d) && is_whole(d))
    };
    (0..code.placement().disks()).filter(is_lost).collect()
}

fn rebuilt(spec: &str, data_packets: usize) -> Result<Code> {
    Code::build(spec, None, Redundancy::DataPackets(data_packets))
        .map_err(|error| Error::Usage(format!("{error}; draw the pool's config instead")))
}

fn status_of(pool: &Path) -> Result<Status> {
    match Pool::reach(pool, Access::ReadOnly).and_then(|pool| pool.ask(Request::Status)) {
        Err(Error::Unreadable { status, .. }) => Ok(*status),
        status => status,
    }
}
