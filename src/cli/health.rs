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
    repair_and_report(
        Pool::reach(&args.target.pool, Access::ReadWrite)?,
        args.force,
        json,
    )
}

pub fn repair_and_report(pool: Pool, force: bool, json: bool) -> Result<Exit> {
    let (report, status) = pool.finish(Request::Repair { force })?;
    show(json, &report, |report| {
        describe_repair(report) + &describe(&status)
    });
    Ok(exit_of(&status))
}

pub fn scrub(args: &Args, json: bool) -> Result<Exit> {
    let (report, status) = Pool::reach(&args.pool, Access::ReadWrite)?.finish(Request::Scrub)?;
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
            "mount the pool, or run `frfs reshape` again, to finish the reshape"
        }
        PoolState::Healthy => return None,
        _ if status.needs_force => {
            "the absent disks may hold a newer history: bring them back, or run `frfs repair --force`"
        }
        PoolState::Repairing => "wait for the repair",
        _ if any(DiskState::Blank) || any(DiskState::Stale) => {
            "run `frfs repair`; a mounted pool with auto_repair does so by itself"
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
        format!("  safe: any {} more disks may be lost", status.tolerates),
        format!(
            " space: {} used, {} free",
            size(status.used_bytes),
            size(status.free_bytes)
        ),
    ];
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
    lines.push("\n  STATE          USED       FREE  READ WRITE CKSUM  DISK".into());
    for (at, disk) in status.disks.iter().chain(&status.spares).enumerate() {
        if at == status.disks.len() {
            lines.push("\n  SPARES".into());
        }
        let (used, free, errors) = (size(disk.used_bytes), size(disk.free_bytes), disk.errors);
        let detail = disk
            .detail
            .as_deref()
            .or((disk.slot.is_none() && status.reshape.is_some()).then_some("it is being emptied"))
            .map(|detail| format!(": {detail}"))
            .unwrap_or_default();
        lines.push(format!(
            "  {:<8} {used:>10} {free:>10} {:>5} {:>5} {:>5}  {}",
            disk.state,
            errors.read,
            errors.write,
            errors.checksum,
            printable(&(disk.path.clone() + &detail))
        ));
    }
    lines.join("\n")
}
