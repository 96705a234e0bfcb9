//! Admitting operations: is the pool writable, and is there room in memory and on the disks?
//!
//! An operation that does not fit does the work that makes it fit, without the state's lock: it
//! writes stripes, commits or cleans.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::{Mutex, RwLockWriteGuard};
use rustix::io::Errno;

use super::committer::Occasion;
use super::space::{Budget, FLUSH_BYTES};
use super::workers::TICK;
use super::{Fs, State, ensure, errno};
use crate::tree::Tree;

/// Writers wait while this much waits for the next flush. So one flush follows another without a
/// pause, and each is long enough that a hard drive spends little of it on the sync.
const MAX_WAITING_BYTES: u64 = 128 << 20;

/// A writer flushes for itself when unwritten stripes take this much memory, as they come to if
/// flushes fail. That is more than the open stripes of all streams take, which no flush can write.
const MAX_BUFFERED_BYTES: u64 = 400 << 20;

impl Fs {
    /// Runs an operation that takes up to `bytes` of space, or 0 if it must work in a full pool.
    pub(super) fn modify<T>(
        &self,
        bytes: u64,
        change: impl FnOnce(&mut State) -> io::Result<T>,
    ) -> io::Result<T> {
        self.modify_reserved(bytes, |_| 0, change)
    }

    /// As [`Fs::modify`], where `fallocate` has set aside the `prepaid` part of `bytes`.
    pub(super) fn modify_reserved<T>(
        &self,
        bytes: u64,
        prepaid: impl Fn(&Tree) -> u64,
        change: impl FnOnce(&mut State) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut state = self.admit(bytes, prepaid).map_err(errno)?;
        let result = change(&mut state)?;
        state.changes += 1;
        Ok(result)
    }

    /// Runs an operation that is too long for one hold of the lock. Once its first step has been
    /// admitted, no other is refused: the kernel takes an operation that fails for not done at all.
    pub(super) fn modify_in_steps<S>(
        &self,
        bytes: u64,
        mut steps: impl Iterator<Item = S>,
        mut change: impl FnMut(&mut State, S) -> io::Result<()>,
    ) -> io::Result<()> {
        if let Some(first) = steps.next() {
            self.modify(bytes, |state| change(state, first))?;
        }
        steps.try_for_each(|step| {
            self.relieve_records();
            let mut state = self.state.write();
            state.changes += 1;
            let changed = change(&mut state, step);
            RwLockWriteGuard::unlock_fair(state);
            changed
        })
    }

    /// Commits if many records wait, for work that goes ahead regardless.
    fn relieve_records(&self) {
        if self.budget().has_too_many_records() {
            let _ = self.committer.commit(Occasion::Always);
        }
    }

    /// Admits an operation that helps to empty a full pool, but may add more records than it frees
    /// bytes. Such operations may use half of the cleaner's reserve, and no more.
    pub(super) fn require_credit(&self) -> io::Result<()> {
        let fits = |budget: &Budget| budget.cleaner_room_bytes() >= budget.segment_bytes();
        while self.pool.is_writable() && !fits(&self.budget()) {
            if !self.win_back_space(fits).map_err(errno)? {
                return Err(self.no_space());
            }
        }
        Ok(())
    }

    /// The same, for an operation that adds nothing unless snapshots keep what it replaces.
    pub(super) fn require_credit_for_snapshots(&self) -> io::Result<()> {
        let has_snapshots = self.state.read().tree.snapshots().count() > 0;
        match has_snapshots {
            true => self.require_credit(),
            false => Ok(()),
        }
    }

    /// Waits until an operation of `bytes` fits, and returns the lock under which it does.
    fn admit(
        &self,
        bytes: u64,
        prepaid: impl Fn(&Tree) -> u64,
    ) -> io::Result<RwLockWriteGuard<'_, State>> {
        let (mut exhausted, mut relieved) = (false, false);
        loop {
            let state = self.state.write();
            ensure(self.pool.is_writable(), Errno::ROFS)?;
            let budget = Budget::of(&state, &self.pool);
            if budget.waiting_bytes() > FLUSH_BYTES {
                self.threads.note_write(bytes);
            }
            let prepaid = prepaid(&state.tree);
            // A write that was promised its space may take some of the cleaner's.
            let is_owed = exhausted && prepaid == bytes && bytes <= budget.cleaner_room_bytes();
            if !budget.fits(bytes, prepaid) && !is_owed {
                drop(state);
                if exhausted {
                    return Err(self.no_space());
                }
                exhausted = !self.win_back_space(|budget| budget.fits(bytes, prepaid))?;
            } else if bytes > 0 && !relieved && budget.buffered_bytes() > MAX_BUFFERED_BYTES {
                drop(state);
                self.pool.flush()?;
                relieved = true;
            } else if bytes > 0 && budget.waiting_bytes() > MAX_WAITING_BYTES {
                drop(state);
                match self.started.load(Relaxed) && !self.pool.is_stopping() {
                    true => self.pool.await_flush(TICK),
                    false => self.pool.flush()?,
                }
            } else if !relieved && budget.has_too_many_records() {
                drop(state);
                // A deletion goes ahead regardless: it may be what lets the next commit succeed.
                (self.committer.commit(Occasion::IfChanged))
                    .or_else(|error| if bytes > 0 { Err(error) } else { Ok(()) })?;
                relieved = true;
            } else {
                return Ok(state);
            }
        }
    }

    /// The error of a full pool. The log is told if snapshots are a cause, once a minute at most.
    pub(super) fn no_space(&self) -> io::Error {
        static LOGGED: Mutex<Option<Instant>> = Mutex::new(None);
        let mut logged = LOGGED.lock();
        if logged.is_none_or(|at| at.elapsed() > Duration::from_secs(60))
            && let Some(advice) = self.space_in_snapshots()
        {
            log::warn!("the pool is full: {advice}");
            *logged = Some(Instant::now());
        }
        Errno::NOSPC.into()
    }

    /// Frees what has died, cleaning if that is not enough. Returns whether more could be done.
    fn win_back_space(&self, fits: impl Fn(&Budget) -> bool) -> io::Result<bool> {
        while self.prune_past() {}
        self.committer.commit(Occasion::Always)?;
        self.pool.remove_obsolete();
        self.pool.measure_space();
        Ok(fits(&self.budget()) || self.cleaner.make_room(fits)?)
    }

    /// Drops a slice of what only deleted snapshots and files had. Returns whether there was any.
    pub(crate) fn prune_past(&self) -> bool {
        if !self.state.read().tree.has_unpruned() {
            return false;
        }
        let _alone = self.pruning.lock();
        self.relieve_records();
        let mut state = self.state.write();
        let pruned = state.tree.prune();
        state.changes += u64::from(pruned);
        // Whoever waits for the lock, or for this processor, goes before the next slice.
        RwLockWriteGuard::unlock_fair(state);
        std::thread::yield_now();
        pruned
    }

    /// What to tell someone whose pool is full, if snapshots hold any of its space.
    pub(super) fn space_in_snapshots(&self) -> Option<String> {
        let held = self.state.read().tree.snapshot_bytes();
        (held > 0).then(|| {
            format!(
                "snapshots hold {} that no file uses; see `frfs snapshot list`, and delete some",
                ByteSize(held)
            )
        })
    }
}
