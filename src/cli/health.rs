//! `status`, `repair` and `scrub`.

use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use super::pool::Pool;
use super::{Exit, printable, show, size};
use crate::control::Request;
use crate::report::{DiskState, PoolState, RepairReport, ScrubReport, Status};
use crate::{Access, Result};

#[derive(clap::Args)]
pub struct Args {
    /// A config file, or the mount point of a mounted pool
    pub pool: PathBuf,
}

#[derive(clap::Args)]
pub struct StatusArgs {
    #[command(flatten)]
    target: Args,
    /// Print metrics in the text format of Prometheus
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

#[derive(clap::Args)]
pub struct RepairArgs {
    #[command(flatten)]
    target: Args,
    /// Repair even if the absent disks could hold a newer history
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub struct ScrubArgs {
    #[command(flatten)]
    target: Args,
    /// Pause the running scrub, until this command is given again without the flag
    #[arg(long, conflicts_with_all = ["cancel", "json"])]
    pause: bool,
    /// Give the running or paused scrub up
    #[arg(long, conflicts_with = "json")]
    cancel: bool,
}

pub fn exit_of(status: &Status) -> Exit {
    match status.state {
        PoolState::Healthy => Exit::Done,
        PoolState::Degraded | PoolState::Repairing => Exit::Degraded,
        PoolState::Failed => Exit::Lost,
    }
}

pub fn status(args: &StatusArgs, json: bool) -> Result<Exit> {
    if args.prometheus {
        return super::metrics::run(&args.target.pool);
    }
    let status = Pool::reach(&args.target.pool, Access::ReadOnly)?.ask(Request::Status)?;
    show(json, &status, describe);
    Ok(exit_of(&status))
}

pub fn repair(args: &RepairArgs, json: bool) -> Result<Exit> {
    let pool = Pool::reach(&args.target.pool, Access::ReadWrite)?;
    report_repair(pool, Request::Repair { force: args.force }, json)
}

/// Makes a request that repairs, and shows its report.
pub fn report_repair(pool: Pool, request: Request, json: bool) -> Result<Exit> {
    let (report, status) = pool.finish(request)?;
    show(json, &report, |report| {
        describe_repair(report) + &describe(&status)
    });
    Ok(exit_of(&status))
}

pub fn scrub(args: &ScrubArgs, json: bool) -> Result<Exit> {
    let pool = Pool::reach(&args.target.pool, Access::ReadWrite)?;
    if args.pause || args.cancel {
        let (request, done) = match args.pause {
            true => (
                Request::PauseScrub,
                "The scrub is paused; `frfs scrub` goes on with it.",
            ),
            false => (Request::CancelScrub, "The scrub is cancelled."),
        };
        let (found, _): (bool, _) = pool.finish(request)?;
        super::say(if found {
            done
        } else {
            "No scrub has been begun."
        });
        return Ok(Exit::Done);
    }
    let (report, status) = pool.finish(Request::Scrub)?;
    show(json, &report, |report: &ScrubReport| {
        let (read, found, fixed) = (
            size(report.bytes_read),
            report.errors_found,
            report.errors_fixed,
        );
        format!(
            "Read {read}; found {found} errors and mended {fixed}.\n\n{}",
            describe(&status)
        )
    });
    Ok(match exit_of(&status) {
        _ if !report.lost_files.is_empty() => Exit::Lost,
        Exit::Done if report.errors_fixed < report.errors_found => Exit::Degraded,
        exit => exit,
    })
}

pub fn describe_repair(report: &RepairReport) -> String {
    let [written, read, decoded] = [
        report.bytes_written,
        report.bytes_read,
        report.bytes_decoded,
    ]
    .map(size);
    let helpers = report
        .helpers
        .iter()
        .map(|path| format!("  {}\n", printable(path)));
    let (count, helpers) = (report.helpers.len(), helpers.collect::<String>());
    format!("Wrote {written}, decoded {decoded}, read {read} from {count} disks.\n{helpers}\n")
}

fn next_step(status: &Status) -> Option<&'static str> {
    let any = |state| status.disks.iter().any(|disk| disk.state == state);
    Some(match status.state {
        _ if any(DiskState::Newer) => {
            "unmount the pool and mount it again, to go on from the newer disks"
        }
        _ if !status.lost_files.is_empty() => {
            "bring back any disk that is not online; else restore the lost files from a backup, or delete them"
        }
        PoolState::Failed => "bring back the disks that are not online",
        PoolState::Healthy if status.reshape.is_some() && status.progress.is_empty() => {
            "mount the pool, or run `frfs reshape` or `frfs remove` again, to finish it"
        }
        PoolState::Healthy if status.disks.iter().any(|disk| disk.leaving) => {
            match status.progress.is_empty() {
                true => "run `frfs repair`, to finish copying the disk that is being replaced",
                false => return None,
            }
        }
        PoolState::Healthy if any(DiskState::Blank) => {
            "run `frfs repair`, to take the blank disk back in"
        }
        PoolState::Healthy
            if status
                .disks
                .iter()
                .any(|disk| disk.state != DiskState::Online) =>
        {
            "the disks that are not online hold nothing now: bring them back, or `frfs remove` them"
        }
        PoolState::Healthy if status.disks.iter().any(|disk| disk.slow) => {
            "check the slow disk's drive and cable, or give it another with `frfs replace`"
        }
        PoolState::Healthy
            if status.snapshot_bytes > 0 && status.free_bytes < status.used_bytes / 100 =>
        {
            "the pool is full: delete files, or snapshots (`frfs snapshot list`)"
        }
        PoolState::Healthy => return None,
        _ if status.needs_force => {
            "the absent disks may hold a newer history: bring them back, or run `frfs repair --force`"
        }
        PoolState::Repairing => "wait for the repair",
        _ if any(DiskState::Blank) || any(DiskState::Stale) => {
            "run `frfs repair`; a mounted pool with auto_repair does so by itself"
        }
        _ if status.room_to_rebuild == Some(true) => {
            "bring back the disks that are not online, or run `frfs repair` to rebuild them in free space"
        }
        _ if status.rebuild_lacks_bytes.is_some() => {
            "there is too little room to rebuild: bring back the disks that are not online, delete files, or `frfs add` a disk"
        }
        _ => "give each disk that is not online its drive back, or another with `frfs replace`",
    })
}

pub fn describe(status: &Status) -> String {
    let mut lines = vec![
        format!(
            "  pool: {} ({}, {} data packets)",
            status.pool_id,
            printable(&status.code),
            status.data_packets
        ),
        format!(
            " state: {}{}",
            status.state,
            if status.writable {
                ""
            } else {
                ", too few disks to write"
            }
        ),
        format!(
            "  safe: any {} more disks may be lost{}",
            status.tolerates,
            (status.tolerates_zones).map_or(String::new(), |zones| format!(
                ", or any {zones} whole zones"
            ))
        ),
        format!(
            " space: {} used, {} free",
            size(status.used_bytes),
            size(status.free_bytes)
        ),
    ];
    lines.extend((status.snapshot_bytes > 0).then(|| {
        format!(
            "        snapshots alone hold {}",
            size(status.snapshot_bytes)
        )
    }));
    lines.extend(
        status
            .room_to_rebuild
            .map(|room| match (room, status.rebuild_lacks_bytes) {
                (true, _) => "  room: enough to rebuild a lost disk".into(),
                (false, Some(bytes)) => {
                    format!("  room: {} too little to rebuild a lost disk", size(bytes))
                }
                (false, None) => "  room: too few disks to rebuild a lost one on the others".into(),
            }),
    );
    lines.extend(status.paused_scrub.map(|scrub| {
        let until = if scrub.resumes_unasked {
            "the pool is mounted"
        } else {
            "`frfs scrub` is run"
        };
        let (done, total) = (size(scrub.done_bytes), size(scrub.total_bytes));
        format!(" scrub: {done} of {total} done, and paused until {until}")
    }));
    lines.extend(status.reshape.iter().map(|reshape| {
        let (code, left) = (printable(&reshape.from_code), size(reshape.remaining_bytes));
        format!(
            "   old: {left} still in {code}, {} data packets",
            reshape.from_data_packets
        )
    }));
    lines.extend(status.progress.iter().map(|job| {
        format!(
            "{:>6}: {} of {} done",
            job.task,
            size(job.done_bytes),
            size(job.total_bytes)
        )
    }));
    lines.extend(status.last_scrub.map(|scrub| {
        // The formatter takes no later year than 9999.
        let when = UNIX_EPOCH + Duration::from_secs(scrub.finished_at.min(200_000_000_000));
        let when = humantime::format_rfc3339_seconds(when);
        format!(
            " scrub: {when}, {} errors found, {} mended",
            scrub.errors_found, scrub.errors_fixed
        )
    }));
    lines.extend(
        status
            .lost_files
            .iter()
            .map(|path| format!("  lost: {}", printable(path))),
    );
    lines.extend(next_step(status).map(|step| format!("  next: {step}")));
    lines.push("\n  STATE          USED       FREE  FULL  READ WRITE CKSUM  DISK".into());
    for (at, disk) in status.disks.iter().chain(&status.spares).enumerate() {
        if at == status.disks.len() {
            lines.push("\n  SPARES".into());
        }
        let (used, free, errors) = (size(disk.used_bytes), size(disk.free_bytes), disk.errors);
        let notes = [
            disk.zone.as_ref().map(|zone| format!("zone {zone}")),
            disk.detail.clone(),
            disk.slow.then(|| "it is slow".into()),
            disk.leaving.then(|| "it is leaving the pool".into()),
        ];
        let notes: Vec<_> = notes.into_iter().flatten().collect();
        let detail = if notes.is_empty() {
            String::new()
        } else {
            format!(": {}", notes.join("; "))
        };
        let full = 100.0 * disk.used_bytes as f64
            / (disk.used_bytes.saturating_add(disk.free_bytes)).max(1) as f64;
        lines.push(format!(
            "  {:<8} {used:>10} {free:>10} {full:>4.0}% {:>5} {:>5} {:>5}  {}",
            disk.state,
            errors.read,
            errors.write,
            errors.checksum,
            printable(&(disk.path.clone() + &detail))
        ));
    }
    lines.join("\n")
}
