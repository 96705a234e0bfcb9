//! What a pool says about itself. The field names are the JSON interface.
//!
//! Paths are text here: bytes that are not UTF-8 are written as `\xNN`.

use std::fmt::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

/// The health of a pool as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PoolState {
    /// Every packet is on all of its disks.
    Healthy,
    /// Copies are missing, and no repair is running.
    Degraded,
    /// Copies are missing, and a repair is running.
    Repairing,
    /// The disks that are present cannot decode everything, or files have lost bytes.
    #[default]
    Failed,
}

/// What was found at a disk's path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DiskState {
    /// Ours, and complete.
    Online,
    /// Ours, but it lacks packets. Repair gives it only those.
    Stale,
    /// Nothing, on the mount point recorded for the disk. It will be rebuilt.
    Blank,
    /// Nothing, on another mount point: the drive is not mounted. Never written.
    #[default]
    Missing,
    /// Another pool's label, or someone's files. Never written.
    Foreign,
    /// Ours, from a history that forked from this one. Never written.
    Diverged,
    /// Ours, and written since this opening's disks were. Open the pool again to go on from it.
    Newer,
    /// It gave errors or no answer. Still read where it can be, and probed for its return.
    Faulted,
    /// An empty directory, ready to take over from a disk that is missing or faulted.
    Spare,
}

/// Errors that a disk has given since it was last rebuilt from blank.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ErrorCounts {
    /// Reads that failed or timed out.
    pub read: u64,
    /// Writes and syncs that failed or timed out.
    pub write: u64,
    /// Blocks that failed their checksum.
    pub checksum: u64,
}

/// One disk in a [`Status`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DiskStatus {
    /// Where the disk is, or is expected.
    pub path: String,
    /// Its place in the code. A disk that is leaving has none, nor has any disk of a spread pool.
    pub slot: Option<usize>,
    /// The zone that the config puts it in.
    pub zone: Option<String>,
    /// Whether it answers far more slowly than the others.
    pub slow: bool,
    /// Whether its shares are on their way to other disks, after which the pool lets it go.
    pub leaving: bool,
    /// What was found there.
    pub state: DiskState,
    /// Why it is not online.
    pub detail: Option<String>,
    /// The bytes of segments that it holds.
    pub used_bytes: u64,
    /// Its share of the free space of its filesystem.
    pub free_bytes: u64,
    /// The bytes of the segments that it lacks, in whole or in part.
    pub missing_bytes: u64,
    /// Its errors.
    pub errors: ErrorCounts,
}

/// A long job.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Task {
    /// Rebuilding missing copies.
    Repair,
    /// Verifying every copy.
    Scrub,
    /// Moving data to a new layout.
    Reshape,
}

/// How far a running job is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// The job.
    pub task: Task,
    /// The bytes done.
    pub done_bytes: u64,
    /// The bytes in all.
    pub total_bytes: u64,
    /// The time since it began.
    pub elapsed_seconds: f64,
}

/// The last scrub that ran to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LastScrub {
    /// When it ended, in seconds since 1970.
    pub finished_at: u64,
    /// As in [`ScrubReport`].
    pub errors_found: u64,
    /// As in [`ScrubReport`].
    pub errors_fixed: u64,
}

/// A snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name, which is that of its directory in `.frfs/snapshots`.
    pub name: String,
    /// When it was taken, in seconds since 1970.
    pub created_at: u64,
    /// The bytes of file data that it alone holds, and that deleting it would free.
    pub unique_bytes: u64,
    /// Whether the schedule took it, and so will delete it in time.
    pub scheduled: bool,
}

/// A scrub that will go on from where it stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PausedScrub {
    /// The data that it has verified.
    pub done_bytes: u64,
    /// The data in all.
    pub total_bytes: u64,
    /// Whether a mounted pool goes on with it by itself, since only an unmount stopped it.
    pub resumes_unasked: bool,
}

/// Which state of a pool is given when its journal has lost commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SavedState {
    /// The state just before the first commit that is lost.
    Earlier,
    /// One that is pieced together from all records that can be read. The pool never was in it.
    Pieced,
}

/// What a journal has lost, and which state was saved all the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JournalDamage {
    /// The state that was saved.
    pub state: SavedState,
    /// The commits before the first that cannot be decoded.
    pub commits_before: u64,
    /// The commits, or runs of commits, that cannot be decoded.
    pub commits_damaged: u64,
    /// The commits after the first of those that can be decoded.
    pub commits_after: u64,
}

/// The state of a pool and of each disk.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The pool's id, in hexadecimal. Empty when no label was found.
    pub pool_id: String,
    /// The pool's health.
    pub state: PoolState,
    /// The further disk losses that are proven safe now.
    pub tolerates: usize,
    /// The same of whole zones, if the config names any.
    pub tolerates_zones: Option<usize>,
    /// The spec of the code that new writes use.
    pub code: String,
    /// The data packets in each of its stripes.
    pub data_packets: usize,
    /// Whether each segment chooses its own disks.
    pub spread: bool,
    /// For a spread pool: whether the others can take the shares of the disks that are lost or, if
    /// none is, of the largest.
    pub room_to_rebuild: Option<bool>,
    /// How much less data would make that so. `None` also if the other disks are too few.
    pub rebuild_lacks_bytes: Option<u64>,
    /// Whether the disks that are present may be written: they decode, and are a majority or forced.
    pub writable: bool,
    /// Whether so many disks are absent that they could hold a newer history.
    pub needs_force: bool,
    /// The bytes of file data and metadata, before coding.
    pub used_bytes: u64,
    /// The bytes of file data that can still be written.
    pub free_bytes: u64,
    /// The part of `used_bytes` that is file data which only snapshots hold.
    pub snapshot_bytes: u64,
    /// The disks, in slot order. Those that a reshape is emptying come last, with no slot.
    pub disks: Vec<DiskStatus>,
    /// The paths of the config that no disk is at.
    pub spares: Vec<DiskStatus>,
    /// The reshape that is under way.
    pub reshape: Option<ReshapeStatus>,
    /// The jobs that are running.
    pub progress: Vec<Progress>,
    /// The scrub that has begun and is not running.
    pub paused_scrub: Option<PausedScrub>,
    /// The last scrub.
    pub last_scrub: Option<LastScrub>,
    /// Files in which a read, a repair or a scrub has found unrecoverable bytes.
    pub lost_files: Vec<String>,
}

/// What a reshape has left to do.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReshapeStatus {
    /// The spec of the code that the pool is leaving.
    pub from_code: String,
    /// The data packets in each of its stripes.
    pub from_data_packets: usize,
    /// What the segments of that code still hold, before coding.
    pub remaining_bytes: u64,
}

/// A pool on one side of a reshape.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Shape {
    /// The spec of its code.
    pub code: String,
    /// The data packets in each stripe.
    pub data_packets: usize,
    /// The number of its disks.
    pub disks: usize,
    /// The disk losses that it survives when it is healthy.
    pub tolerates: usize,
    /// Its size, before coding.
    pub total_bytes: u64,
    /// The part of that which is free.
    pub free_bytes: u64,
}

/// What a reshape does.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReshapeReport {
    /// The pool as it is. If a reshape is under way, the sizes are those of the moment.
    pub before: Shape,
    /// The pool as it will be.
    pub after: Shape,
    /// The data and metadata to rewrite, before coding.
    pub bytes_to_move: u64,
    /// The shares to copy from disk to disk, as they are stored.
    pub bytes_to_copy: u64,
    /// The directories that become disks.
    pub joining: Vec<String>,
    /// The disks that are emptied, and are safe to remove once the reshape has finished.
    pub leaving: Vec<String>,
}

/// What a repair did.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RepairReport {
    /// The bytes read from helpers.
    pub bytes_read: u64,
    /// The bytes written to the disks that were repaired.
    pub bytes_written: u64,
    /// The bytes that had no copy left, and were decoded.
    pub bytes_decoded: u64,
    /// The disks that packets were read from.
    pub helpers: Vec<String>,
    /// Files with bytes beyond recovery, by path from the pool's root, such as `/a/b`.
    pub lost_files: Vec<String>,
}

/// What a scrub found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ScrubReport {
    /// The bytes read from all disks.
    pub bytes_read: u64,
    /// Bad blocks, bad labels, incomplete segment files and faults in the tree.
    pub errors_found: u64,
    /// Those that were mended.
    pub errors_fixed: u64,
    /// Files with bytes beyond recovery, by path from the pool's root.
    pub lost_files: Vec<String>,
}

/// Where a run of a file's bytes is: consecutive bytes of one stripe.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Codeword {
    /// The run's offset in the file.
    pub offset: u64,
    /// Its length.
    pub length: u64,
    /// The segment, in hexadecimal, as in the names of its backing files.
    pub segment: String,
    /// The stripe's index in the segment.
    pub stripe: usize,
    /// Whether the bytes are too few for a stripe yet, and ride in the journal. The packets then
    /// are those of the stripe that they will join.
    pub in_journal: bool,
    /// The packets of the stripe.
    pub packets: Vec<PacketPlace>,
}

/// One packet of a [`Codeword`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PacketPlace {
    /// Its number in the placement.
    pub packet: usize,
    /// Whether it is parity rather than data.
    pub parity: bool,
    /// Whether it holds bytes of the run.
    pub holds_file: bool,
    /// The disks that it belongs on.
    pub disks: Vec<String>,
}

/// A path as text, with `\xNN` for each byte that is not UTF-8.
pub(crate) fn path_text(path: &Path) -> String {
    let mut text = String::new();
    for chunk in path.as_os_str().as_bytes().utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// Displays each value as its JSON name.
macro_rules! display_in_lower_case {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&format!("{self:?}").to_lowercase())
            }
        }
    )*};
}
display_in_lower_case!(PoolState, DiskState, Task);
