//! Segments over the disks: append, commit, read, repair, scrub; and membership.
//!
//! The pool knows nothing of files. Its user appends bytes, gets addresses, and commits opaque
//! records that point to them. `docs/design.md` has a glossary, and the argument that a commit is
//! safe.
//!
//! Each rule has one owner, in a folder that opens with what it owns and keeps true. An owner uses
//! only those above it in this list, and [`Pool`] only joins them.
//!
//! | owner | has |
//! |---|---|
//! | `context` | The machine and the settings. |
//! | `segments` | The table of segments, their stripes and seats, and the layouts. |
//! | `members` | The disks that are here, what each lacks, the manifest and the majority rule. |
//! | `health` | How well each segment is protected. |
//! | `space` | What fits, and where a new segment sits. |
//! | `read` | Verified data, and what has been read ahead. |
//! | `log` | Appends, commits, recovery, and the removal of obsolete files. |
//! | `repair` | Rebuilding and moving shares, scrubs, and losses. |
//! | `devices` | What is at each path; surveys; disks that come and go. |

mod care;
mod context;
mod devices;
mod health;
mod init;
mod locate;
mod log;
mod members;
mod open;
mod read;
mod repair;
mod segments;
mod settings;
mod space;
mod status;
mod usage;
mod zone;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use self::log::{Address, Changes, Damage, Recovery, Stream};
pub use devices::{Change, Plan};
pub use init::init;
pub use open::{Opening, identify};
pub use read::{READAHEAD_BYTES, Source};
pub use repair::Meter;
pub use segments::Losses;
pub use settings::{Access, Settings};
pub use usage::{SegmentUse, Usage};
pub use zone::{Zone, path_matches};

pub use crate::format::{LayoutId, SegmentId};

use self::log::Log;
use crate::disk::Class;
use crate::format::PoolId;
use crate::report::Task;

pub struct Pool {
    context: Arc<context::Context>,
    segments: Arc<segments::Segments>,
    members: Arc<members::Members>,
    health: Arc<health::Health>,
    space: Arc<space::Space>,
    reader: Arc<read::Reader>,
    log: Arc<Log>,
    repairer: Arc<repair::Repairer>,
    devices: devices::Devices,
    /// Whether a label was of an older format when the pool was opened.
    outdated: bool,
}

impl Pool {
    pub fn id(&self) -> PoolId {
        self.context.id
    }

    /// The number of this opening for writing, which no other has. 0 until the pool is writable.
    pub fn term(&self) -> u32 {
        self.segments.term().unwrap_or(0)
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.context.settings()
    }

    /// The present, on the machine's clock.
    pub fn now(&self) -> Instant {
        self.context.now()
    }

    pub fn is_writable(&self) -> bool {
        self.members.is_writable()
    }

    /// Makes long jobs end early, now and from now on.
    pub fn stop(&self) {
        self.context.stop();
    }

    pub fn is_stopping(&self) -> bool {
        self.context.is_stopping()
    }

    /// The means to read at an address, if its segment exists.
    pub fn source(&self, address: Address) -> Option<Source> {
        Some(Source::new(
            self.segments.pin(address.segment)?,
            address.offset.into(),
        ))
    }

    /// Fills each buffer from its source, for a program. Fails if any cannot be recovered.
    /// `meanwhile` is called once the reads have been started.
    /// `on_late` is called if a disk keeps the program waiting, as one that is spinning up does.
    pub fn read(
        &self,
        requests: Vec<(Source, &mut [u8])>,
        meanwhile: &dyn Fn(),
        on_late: &dyn Fn(),
    ) -> io::Result<()> {
        match self
            .reader
            .read(requests, Class::Program, meanwhile, on_late)
            .contains(&false)
        {
            true => Err(io::Error::other(
                "too few good copies are left to recover the data",
            )),
            false => Ok(()),
        }
    }

    /// Reads for the cleaner, and says for each buffer whether it was filled.
    pub fn read_each(&self, requests: Vec<(Source, &mut [u8])>) -> Vec<bool> {
        self.reader.read(requests, Class::Cleaning, &|| (), &|| ())
    }

    /// Starts to read `len` bytes at an address, which a program is expected to want soon.
    pub fn read_ahead(&self, address: Address, len: u64) {
        if let Some(segment) = self.segments.get(address.segment) {
            let start = u64::from(address.offset);
            self.reader.read_ahead(&segment, start..start + len);
        }
    }

    /// As [`Log::append`].
    pub fn append(&self, stream: Stream, data: &[u8]) -> Vec<(Address, u32)> {
        self.log.append(stream, data)
    }

    /// As [`Log::seal_where`].
    pub fn seal_where(&self, which: impl Fn(Stream, SegmentId) -> bool) {
        self.log.seal_where(which);
    }

    /// As [`Log::flush`].
    pub fn flush(&self) -> io::Result<()> {
        self.log.flush(&mut self.members.pen())
    }

    /// As [`Log::await_flush`].
    pub fn await_flush(&self, patience: Duration) {
        self.log.await_flush(patience);
    }

    /// As [`Log::stage`].
    pub fn stage(&self, changes: Changes) {
        self.log.stage(changes);
    }

    /// As [`Log::commit`].
    pub fn commit(&self) -> io::Result<()> {
        self.log.commit()
    }

    /// Fills the gaps that commits have left on full disks, or fails if one is still too full.
    pub fn restore_margin(&self) -> io::Result<()> {
        self.repairer.restore_margin()
    }

    /// As [`Log::begin_checkpoint`].
    pub fn begin_checkpoint(&self) -> io::Result<()> {
        self.log.begin_checkpoint()
    }

    /// As [`Log::end_checkpoint`].
    pub fn end_checkpoint(&self) -> io::Result<bool> {
        self.log.end_checkpoint()
    }

    /// As [`Log::journal_is_ragged`].
    pub fn journal_is_ragged(&self) -> bool {
        self.log.journal_is_ragged()
    }

    /// As [`Log::has_outdated_journal`].
    pub fn has_outdated_journal(&self) -> bool {
        self.log.has_outdated_journal()
    }

    /// As [`Log::remove_obsolete`].
    pub fn remove_obsolete(&self) {
        self.log.remove_obsolete();
    }

    /// Asks the disks for their free space.
    pub fn measure_space(&self) {
        self.space.measure();
    }

    /// What is known to be beyond recovery.
    pub fn losses(&self) -> Losses {
        self.segments.losses()
    }

    /// A number that changes whenever [`Pool::losses`] does.
    pub fn loss_changes(&self) -> u64 {
        self.segments.loss_changes()
    }

    /// Starts to count the progress of a task, which runs for as long as the result exists.
    pub fn start_task(&self, task: Task, total_bytes: u64) -> Arc<Meter> {
        self.repairer.meters.start(task, 0, total_bytes)
    }

    /// Commits records that the pool has not made, as a bug or a forger would.
    #[cfg(test)]
    pub fn commit_forged(&self, segments: Vec<crate::format::commit::SegmentRecord>) {
        let pen = &mut *self.members.pen();
        let (journal, tree) = (self.log.roll_journal(pen).unwrap(), Vec::new());
        let contents = crate::format::commit::Contents { segments, tree };
        journal.push_stripe(&contents.encode(journal.key));
        self.log.write_stripes(pen, &[journal]).unwrap();
    }

    /// Recomputes the counters of every owner, and compares.
    #[cfg(test)]
    pub fn check(&self) {
        self.segments.check();
        self.members.check();
        self.health.check();
        self.log.check();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.members.release();
    }
}
