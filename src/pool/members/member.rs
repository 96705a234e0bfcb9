//! A directory that is one of the pool's disks, and what is known of its shares.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::disk::{Buf, Disk, Fault, Open, Space, Store, is_full};
use crate::format::manifest::Mounting;
use crate::format::names::{Part, RESERVE, SegmentFile};
use crate::format::{DiskId, PoolId, SegmentId};
use crate::pool::segments::StripeNo;
use crate::report::DiskState;

/// Room for a label and a few commits: enough to delete files on a disk that something else
/// has filled.
const RESERVE_FILE_BYTES: u64 = 128 << 10;

/// A disk that has given so many bad blocks counts for nothing until all of it has been verified.
const MAX_RECENT_ERRORS: u64 = 16;

/// Orders events across all members.
fn tick() -> u64 {
    static CLOCK: AtomicU64 = AtomicU64::new(1);
    CLOCK.fetch_add(1, SeqCst)
}

/// What a directory's label says of it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Identity {
    /// It is the directory that the manifest names, with this serial.
    Named(u64),
    /// It is another directory that was once the same disk. Its files prove nothing.
    Superseded,
    /// It has no label, and only the names of its files say whose it is.
    Unlabelled,
}

/// How far a member's files have been compared with the segments.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Survey {
    /// Not yet, and it may lack anything.
    Pending,
    /// Not yet, but the manifest says that it missed nothing.
    Presumed,
    Done,
}

/// An incomplete or doubtful share.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gap {
    pub cause: Cause,
    /// The stripes before this one are known to be whole.
    pub trusted: StripeNo,
    /// The file has nothing to read from here on.
    pub file_bytes: u64,
    /// The length of the whole share.
    pub due_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// The disk missed stripes, or lost them.
    Missed,
    /// The same, and a marker on the disk says so.
    Marked,
    /// It was given every stripe, but has had too many bad blocks elsewhere.
    Doubted,
}

/// Every member is read. One that is *usable* may be repaired. One that has also *joined* has
/// this term's label, and takes new stripes.
pub struct Member {
    pub id: DiskId,
    pub disk: Arc<Disk>,
    pub mount: Mounting,
    pub identity: Identity,
    /// Tells it from other members that were, or will be, the same disk.
    pub instance: u64,
    pool: PoolId,
    joined: AtomicBool,
    recent_errors: AtomicU64,
    /// Held by the disk's threads while they write or spend the reserve file. Whether there is one.
    reserve: Mutex<Option<bool>>,
    /// These two are leaf locks.
    shares: Mutex<Shares>,
    /// The free space, and when it was asked for, so that an older answer never replaces a newer.
    space: Mutex<(Space, u64)>,
}

struct Shares {
    gaps: BTreeMap<SegmentId, Gap>,
    /// The sum over the gaps of `due_bytes`, and of the part of that which the files lack.
    due_bytes: u64,
    absent_bytes: u64,
    survey: Survey,
    /// The segments that need no survey: those from this one on, and those in the set.
    known: (SegmentId, BTreeSet<SegmentId>),
    /// Counts the reasons to look for obsolete files, and how many of them a sweep has met.
    litter: (u64, u64),
    /// Whether its first gap came from a full filesystem.
    overflowed: bool,
}

impl Gap {
    fn absent_bytes(&self) -> u64 {
        self.due_bytes - self.file_bytes.min(self.due_bytes)
    }
}

impl Member {
    pub fn new(
        (pool, id): (PoolId, DiskId),
        disk: Arc<Disk>,
        mount: Mounting,
        identity: Identity,
    ) -> Member {
        Member {
            pool,
            id,
            disk,
            mount,
            identity,
            instance: tick(),
            joined: AtomicBool::new(false),
            recent_errors: AtomicU64::new(0),
            reserve: Mutex::default(),
            space: Mutex::default(),
            shares: Mutex::new(Shares {
                gaps: BTreeMap::new(),
                due_bytes: 0,
                absent_bytes: 0,
                survey: Survey::Pending,
                known: (SegmentId(u64::MAX), BTreeSet::new()),
                litter: (1, 0),
                overflowed: false,
            }),
        }
    }

    pub fn serial(&self) -> Option<u64> {
        match self.identity {
            Identity::Named(serial) => Some(serial),
            _ => None,
        }
    }

    pub fn is_usable(&self) -> bool {
        self.serial().is_some() && self.disk.fault().is_none()
    }

    pub fn is_joined(&self) -> bool {
        self.is_usable() && self.joined.load(SeqCst)
    }

    /// Whether it has joined, or had when it failed.
    pub fn was_joined(&self) -> bool {
        self.joined.load(SeqCst)
    }

    pub(super) fn set_joined(&self, joined: bool) {
        self.joined.store(joined, SeqCst);
    }

    /// Its state, and why it is not online.
    pub fn state(&self) -> (DiskState, String) {
        let why = match (self.disk.fault(), self.serial()) {
            (Some(Fault::Failed(why)), _) => return (DiskState::Faulted, why.clone()),
            (Some(Fault::Changed(why)), _) => why,
            (None, None) => "its label is lost, damaged or out of date",
            _ if self.is_distrusted() => "it has given many bad blocks, and must be verified",
            _ if self.survey() == Survey::Pending => "its files are being compared with the pool",
            _ if self.has_gaps() => "it lacks packets, or they have yet to be verified",
            _ => return (DiskState::Online, String::new()),
        };
        (DiskState::Stale, why.to_owned())
    }

    pub fn file(&self, segment: SegmentId, part: Part) -> String {
        let (pool, disk) = (self.pool, self.id);
        let file = SegmentFile {
            pool,
            disk,
            segment,
            part,
        };
        file.name()
    }

    /// What a name in its directory is, if that is a file of its own.
    pub fn parse(&self, name: &str) -> Option<SegmentFile> {
        SegmentFile::parse(name).filter(|file| (file.pool, file.disk) == (self.pool, self.id))
    }

    /// Whether it can be relied on for all of its share of a segment that sits on it.
    pub fn has_all_of(&self, segment: SegmentId) -> bool {
        self.is_usable() && !self.is_distrusted() && self.gap_if_known(segment) == Some(None)
    }

    /// Whether it was given all of its share, whatever may have become of the blocks since.
    pub fn was_given(&self, segment: SegmentId) -> bool {
        let given = |gap: Option<Gap>| gap.is_none_or(|gap| gap.cause == Cause::Doubted);
        self.is_usable() && self.gap_if_known(segment).is_some_and(given)
    }

    fn gap_if_known(&self, segment: SegmentId) -> Option<Option<Gap>> {
        let shares = self.shares.lock();
        (shares.survey != Survey::Pending || !shares.awaits_survey(segment))
            .then(|| shares.gaps.get(&segment).copied())
    }

    pub fn gap(&self, segment: SegmentId) -> Option<Gap> {
        self.shares.lock().gaps.get(&segment).copied()
    }

    pub fn has_gaps(&self) -> bool {
        !self.shares.lock().gaps.is_empty()
    }

    /// The bytes of the shares that have gaps.
    pub fn missing_bytes(&self) -> u64 {
        self.shares.lock().due_bytes
    }

    /// The part of [`Member::missing_bytes`] that takes no space on the disk yet.
    pub fn absent_bytes(&self) -> u64 {
        self.shares.lock().absent_bytes
    }

    /// The first of some segments whose gap the disk's own files would not show after a restart.
    pub(super) fn first_unmarked_gap(
        &self,
        among: std::ops::Range<SegmentId>,
    ) -> Option<SegmentId> {
        let shares = self.shares.lock();
        let mut gaps = shares.gaps.range(among.start..among.end.max(among.start));
        (gaps.find(|(_, gap)| gap.cause != Cause::Marked)).map(|(&id, _)| id)
    }

    pub(super) fn change_gap(
        &self,
        id: SegmentId,
        change: impl FnOnce(Option<Gap>) -> Option<Gap>,
    ) {
        let shares = &mut *self.shares.lock();
        let old = shares.gaps.remove(&id);
        if let Some(old) = old {
            shares.due_bytes -= old.due_bytes;
            shares.absent_bytes -= old.absent_bytes();
        }
        if let Some(new) = change(old) {
            shares.due_bytes += new.due_bytes;
            shares.absent_bytes += new.absent_bytes();
            shares.gaps.insert(id, new);
        }
        shares.overflowed &= !shares.gaps.is_empty();
    }

    /// Whether it was whole until its filesystem was too full for a stripe, and is not yet again.
    pub fn has_overflowed(&self) -> bool {
        self.shares.lock().overflowed
    }

    pub(super) fn note_overflow(&self) {
        self.shares.lock().overflowed = true;
    }

    pub fn survey(&self) -> Survey {
        self.shares.lock().survey
    }

    pub fn set_survey(&self, survey: Survey) {
        self.shares.lock().survey = survey;
    }

    /// Notes the segments that need no survey: `compared`, and all from `next` on.
    pub fn set_known(&self, next: SegmentId, compared: BTreeSet<SegmentId>) {
        self.shares.lock().known = (next, compared);
    }

    pub fn awaits_survey(&self, segment: SegmentId) -> bool {
        self.shares.lock().awaits_survey(segment)
    }

    /// If it may have obsolete files that nothing accounts for, a ticket for [`Member::swept`].
    pub fn needs_sweep(&self) -> Option<u64> {
        let (reasons, met) = self.shares.lock().litter;
        (reasons > met).then_some(reasons)
    }

    pub fn note_litter(&self) {
        self.shares.lock().litter.0 += 1;
    }

    pub fn swept(&self, ticket: u64) {
        self.shares.lock().litter.1 = ticket;
    }

    pub fn recent_errors(&self) -> u64 {
        self.recent_errors.load(SeqCst)
    }

    pub fn note_bad_blocks(&self, count: u64) {
        let more = |errors: u64| Some(errors.saturating_add(count));
        let _ = self.recent_errors.fetch_update(SeqCst, SeqCst, more);
    }

    /// Forgets the bad blocks, once all of the disk has been verified or is listed to be.
    pub fn forgive(&self) {
        self.recent_errors.store(0, SeqCst);
    }

    pub fn is_distrusted(&self) -> bool {
        self.recent_errors() >= MAX_RECENT_ERRORS
    }

    /// The free space of its filesystem, when that was last measured.
    pub fn space(&self) -> Space {
        self.space.lock().0
    }

    /// Measures the free space. For the disk's own threads.
    pub fn measure(&self, store: &dyn Store) -> io::Result<()> {
        let (order, space) = (tick(), store.space()?);
        let mut latest = self.space.lock();
        if order > latest.1 {
            *latest = (space, order);
        }
        Ok(())
    }

    /// Writes the reserve file if there is none. A disk that is too full for it does without.
    pub fn restore_reserve(&self, store: &dyn Store) -> io::Result<()> {
        let mut reserve = self.reserve.lock();
        let is_whole = || store.len(RESERVE).is_ok_and(|n| n == RESERVE_FILE_BYTES);
        // Space that has just been won goes to the commit that needed it.
        if *reserve.get_or_insert_with(is_whole)
            || store.space()?.free_bytes <= 4 * RESERVE_FILE_BYTES
        {
            return Ok(());
        }
        // Zeros would take no space on a filesystem that compresses.
        let mut ballast = Buf::scratch(RESERVE_FILE_BYTES as usize);
        fastrand::Rng::with_seed(0).fill(&mut ballast);
        let written = store.writer(RESERVE, Open::Create).and_then(|file| {
            file.write(0, &[&ballast])?;
            file.sync()
        });
        *reserve = Some(written.is_ok());
        match written {
            Err(error) if is_full(&error) => store.remove(RESERVE),
            other => other,
        }
    }

    /// Runs a small write that must not fail for want of space, if need be at the cost of the
    /// reserve file. `write` must begin afresh each time.
    pub fn with_reserve<T>(
        &self,
        store: &dyn Store,
        write: impl Fn() -> io::Result<T>,
    ) -> io::Result<T> {
        match write() {
            Err(error) if is_full(&error) => {
                let mut reserve = self.reserve.lock();
                *reserve = Some(false);
                store.remove(RESERVE)?;
                store.sync_dir()?;
                write()
            }
            other => other,
        }
    }

    /// Recomputes the sums over the gaps and compares. Returns the gaps.
    #[cfg(test)]
    pub(super) fn checked_gaps(&self) -> BTreeMap<SegmentId, Gap> {
        let shares = self.shares.lock();
        let sum = |of: fn(&Gap) -> u64| shares.gaps.values().map(of).sum::<u64>();
        assert_eq!(shares.due_bytes, sum(|gap| gap.due_bytes));
        assert_eq!(shares.absent_bytes, sum(Gap::absent_bytes));
        shares.gaps.clone()
    }
}

impl Shares {
    fn awaits_survey(&self, segment: SegmentId) -> bool {
        self.survey != Survey::Done && segment < self.known.0 && !self.known.1.contains(&segment)
    }
}
