//! A status in the text format of Prometheus.

use crate::report::{DiskState, DiskStatus, PoolState, Status};

fn quoted(value: &str) -> String {
    format!(
        "\"{}\"",
        value
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('\n', "\\n")
    )
}

pub fn render(status: &Status) -> String {
    let mut text = String::new();
    let mut metric = |name: &str, help: &str, samples: Vec<(String, u64)>| {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        text += &format!("# HELP frfs_{name} {help}\n# TYPE frfs_{name} {kind}\n");
        for (labels, value) in samples {
            text += &format!(
                "frfs_{name}{{pool={}{labels}}} {value}\n",
                quoted(&status.pool_id)
            );
        }
    };
    let of_pool = |value: u64| vec![(String::new(), value)];
    let of_disks = |value: fn(&DiskStatus) -> u64| {
        (status.disks.iter())
            .map(|disk| (format!(",disk={}", quoted(&disk.path)), value(disk)))
            .collect()
    };
    metric(
        "healthy",
        "Whether every packet is on all of its disks.",
        of_pool((status.state == PoolState::Healthy).into()),
    );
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
