//! Status, repair and scrub: the pool's reports, with the names of the files that they concern.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use super::checks::file;
use super::{Fs, Ino};
use crate::Result;
use crate::report::{Codeword, PoolState, Progress, RepairReport, ScrubReport, Status};

impl Fs {
    /// The pool's id, as in [`Status::pool_id`].
    pub fn id(&self) -> String {
        self.pool.id().to_string()
    }

    /// Looks at the disks, and reports. With a hung disk this can take `disk_timeout`. Before
    /// [`Fs::start`] it also compares all their files with the pool, as the background would.
    pub fn status(&self) -> Status {
        self.pool.look();
        if !self.started.load(Relaxed) {
            self.pool.survey();
        }
        self.known_status()
    }

    /// The status as of the last look at the disks.
    pub(crate) fn known_status(&self) -> Status {
        self.complete(self.pool.status())
    }

    pub(super) fn complete(&self, status: Status) -> Status {
        let (stats, lost_files) = (self.stats(), self.lost_files());
        Status {
            state: if lost_files.is_empty() {
                status.state
            } else {
                PoolState::Failed
            },
            used_bytes: stats.total_bytes - stats.free_bytes,
            free_bytes: stats.free_bytes,
            snapshot_bytes: self.state.read().tree.snapshot_bytes(),
            lost_files,
            ..status
        }
    }

    /// The jobs that are running. Touches no disk.
    pub fn progress(&self) -> Vec<Progress> {
        self.pool.progress()
    }

    /// Rebuilds now all that can be. `force` goes on even if absent disks may hold a newer history.
    pub fn repair(&self, force: bool) -> Result<RepairReport> {
        if force {
            self.pool.force();
        }
        let mut report = self.pool.repair(std::time::Duration::ZERO)?;
        report.lost_files = self.lost_files();
        Ok(report)
    }

    /// Makes the empty directory `new` the disk that is at `old`, a path of the config. The
    /// caller puts it in the config; a repair fills it. Until then the old disk counts.
    pub fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        self.pool.replace(old, new)
    }

    /// Verifies every copy of every block and mends the bad ones, and checks the tree's extents.
    /// A scrub that was paused or cut short goes on from where it was.
    pub fn scrub(&self) -> Result<ScrubReport> {
        // Puts recent writes on the disks too. Without that there is still all the rest to verify.
        let _ = self.sync();
        let mut report = self.pool.scrub()?;
        let dangling = self.files_with(|extent| {
            let end = u64::from(extent.address.offset) + u64::from(extent.len);
            end > self.pool.segment_bytes(extent.address.segment)
        });
        report.errors_found += dangling.len() as u64;
        report.lost_files = [self.lost_files(), dangling].concat();
        Ok(report)
    }

    /// Pauses the scrub until [`Fs::scrub`] is called again. Returns whether there was one.
    pub fn pause_scrub(&self) -> Result<bool> {
        self.pool.pause_scrub()
    }

    /// Gives the scrub up, so that the next starts afresh. Returns whether there was one.
    pub fn cancel_scrub(&self) -> Result<bool> {
        self.pool.cancel_scrub()
    }

    /// Where a file's bytes are: up to `limit` runs, from `offset`.
    pub fn locate(&self, ino: Ino, offset: u64, limit: usize) -> io::Result<Vec<Codeword>> {
        let state = self.placed(ino);
        let mut runs = Vec::new();
        for extent in file(&state.tree, ino)?.extents(offset..u64::MAX) {
            let mut rest = Some(extent);
            while let Some(part) = rest {
                if runs.len() >= limit {
                    return Ok(runs);
                }
                let run = self.pool.locate(part.address, part.len.into());
                let run = run.ok_or(rustix::io::Errno::IO)?;
                let offset = part.offset;
                rest = part.within(&(offset + run.length..u64::MAX));
                runs.push(Codeword { offset, ..run });
            }
        }
        Ok(runs)
    }
}
