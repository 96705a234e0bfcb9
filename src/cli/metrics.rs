//! A status in the text format of Prometheus.

use std::path::Path;

use super::pool::Pool;
use super::{Exit, say};
use crate::control::{Mount, Request};
use crate::fuse::Options;
use crate::report::{DiskState, DiskStatus, PoolState, Status};
use crate::{Access, Config, Error, Fs, Result};

#[derive(Clone, Copy, PartialEq)]
enum Daemon {
    Serving,
    /// The pool is not mounted.
    Absent,
    /// It has left its mount behind, or does not answer.
    Dead,
}

/// Prints metrics whatever happens, since monitoring needs them most when something is wrong.
pub fn run(path: &Path) -> Result<Exit> {
    let asked = match Pool::reach(path, Access::ReadOnly) {
        Ok(pool @ Pool::Mounted(_)) => pool.ask(Request::Status).map(|s| (s, Daemon::Serving)),
        Ok(pool) => pool
            .ask(Request::Status)
            .map(|s| (s, daemon_of_unserved(path))),
        Err(Error::Unreadable { status, .. }) => Ok((*status, Daemon::Absent)),
        Err(error) => Err(error),
    };
    let metrics = match &asked {
        Ok((status, daemon)) => render(&status.pool_id, Some(status), *daemon),
        Err(_) => render(&identify(path).unwrap_or_default(), None, Daemon::Dead),
    };
    say(metrics.trim_end());
    asked.map(|(status, _)| super::health::exit_of(&status))
}

fn daemon_of_unserved(config: &Path) -> Daemon {
    match Mount::made_from(config).is_empty() {
        true => Daemon::Absent,
        false => Daemon::Dead,
    }
}

/// The id on the disks of a pool that gives no status.
fn identify(path: &Path) -> Option<String> {
    let config = Mount::at(path).map_or(path.to_owned(), |m| Options::config_of(&m.source));
    Fs::identify(&Config::load(&config).ok()?)
}

fn quoted(value: &str) -> String {
    format!(
        "\"{}\"",
        value
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('\n', "\\n")
    )
}

fn render(pool_id: &str, status: Option<&Status>, daemon: Daemon) -> String {
    let mut text = String::new();
    let mut metric = |name: &str, help: &str, samples: Vec<(String, u64)>| {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        text += &format!("# HELP frfs_{name} {help}\n# TYPE frfs_{name} {kind}\n");
        for (labels, value) in samples {
            text += &format!("frfs_{name}{{pool={}{labels}}} {value}\n", quoted(pool_id));
        }
    };
    let of_pool = |value: u64| vec![(String::new(), value)];
    let healthy = status.is_some_and(|status| status.state == PoolState::Healthy);
    metric(
        "healthy",
        "Whether every packet is on all of its disks, and no daemon has died.",
        of_pool((healthy && daemon != Daemon::Dead).into()),
    );
    metric(
        "mounted",
        "Whether a daemon serves the pool and answers.",
        of_pool((daemon == Daemon::Serving).into()),
    );
    let Some(status) = status else { return text };
    let of_disks = |value: fn(&DiskStatus) -> u64| {
        (status.disks.iter())
            .map(|disk| (format!(",disk={}", quoted(&disk.path)), value(disk)))
            .collect()
    };
    metric(
        "writable",
        "Whether enough disks are present to write.",
        of_pool(status.writable.into()),
    );
    metric(
        "tolerated_losses",
        "Further disk losses that are safe now.",
        of_pool(status.tolerates as u64),
    );
    if let Some(zones) = status.tolerates_zones {
        metric(
            "tolerated_zone_losses",
            "Whole zones that may be lost now.",
            of_pool(zones as u64),
        );
    }
    if let Some(has_room) = status.room_to_rebuild {
        metric(
            "room_to_rebuild",
            "Whether a lost disk can be rebuilt in the free space of the others.",
            of_pool(has_room.into()),
        );
    }
    metric(
        "lost_files",
        "Files with bytes beyond recovery.",
        of_pool(status.lost_files.len() as u64),
    );
    metric(
        "used_bytes",
        "Data and metadata, before coding.",
        of_pool(status.used_bytes),
    );
    metric(
        "snapshot_bytes",
        "File data that only snapshots hold.",
        of_pool(status.snapshot_bytes),
    );
    metric(
        "free_bytes",
        "Data that can still be written.",
        of_pool(status.free_bytes),
    );
    let scrubbed = status.last_scrub.map_or(0, |scrub| scrub.finished_at);
    metric(
        "last_scrub_timestamp_seconds",
        "When the last scrub ended, or 0.",
        of_pool(scrubbed),
    );
    metric(
        "disk_online",
        "Whether the disk is online.",
        of_disks(|d| (d.state == DiskState::Online).into()),
    );
    metric(
        "disk_slow",
        "Whether the disk answers far more slowly than the others.",
        of_disks(|d| d.slow.into()),
    );
    metric(
        "disk_used_bytes",
        "The shares that the disk holds.",
        of_disks(|d| d.used_bytes),
    );
    metric(
        "disk_missing_bytes",
        "Segments that the disk lacks.",
        of_disks(|d| d.missing_bytes),
    );
    metric(
        "disk_free_bytes",
        "Its share of its filesystem's free space.",
        of_disks(|d| d.free_bytes),
    );
    metric(
        "disk_read_errors_total",
        "Failed reads.",
        of_disks(|d| d.errors.read),
    );
    metric(
        "disk_write_errors_total",
        "Failed writes.",
        of_disks(|d| d.errors.write),
    );
    metric(
        "disk_checksum_errors_total",
        "Bad blocks.",
        of_disks(|d| d.errors.checksum),
    );
    text
}
