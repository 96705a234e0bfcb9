//! The space budget: how the free space is divided between writes, the cleaner and the journal.
//!
//! Invariant: writes stop short of a reserve, which holds the journal at its largest and the
//! cleaner's output. So a full pool can always delete, and then clean.
//!
//! A budget is only arithmetic on the counters of the pool and the tree. It changes nothing.

use super::state::{LEAST_DEAD_PART, State};
use crate::pool::{Pool, Usage};

/// The background starts to write stripes when they take this much memory.
pub const FLUSH_BYTES: u64 = 16 << 20;

/// The background commits early when this many bytes of records wait.
pub const EARLY_COMMIT_BYTES: u64 = 2 << 20;

/// Operations and the cleaner commit first when more than this waits.
const MAX_PENDING_BYTES: u64 = 8 << 20;

/// What a name or an attribute is charged.
pub const METADATA_BYTES: u64 = 1024;

/// What a checkpoint takes to describe a segment.
const SEGMENT_RECORD_BYTES: u64 = 64;

/// The sizes that `df` shows. They are of data, before coding.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FsStats {
    /// What is used plus what is free.
    pub total_bytes: u64,
    /// What can be written, counting dead bytes that the cleaner can win back.
    pub free_bytes: u64,
    /// The inodes in use.
    pub files: u64,
    /// The empty files that there is room for.
    pub free_files: u64,
}

/// The division of the space at one moment.
#[derive(Clone, Copy)]
pub struct Budget {
    usage: Usage,
    row_bytes: u64,
    journal_bytes: u64,
    live_bytes: u64,
    metadata_bytes: u64,
    /// Of writes that are not yet in a stream.
    gathered_bytes: u64,
    /// Of records that are not yet in a commit.
    pending_bytes: u64,
    /// Dead bytes that the cleaner leaves alone.
    unwinnable_bytes: u64,
    /// Set aside by `fallocate`.
    allocated_bytes: u64,
    files: u64,
}

impl Budget {
    pub fn of(state: &State, pool: &Pool) -> Budget {
        Budget {
            usage: pool.usage(),
            row_bytes: pool.row_bytes(),
            journal_bytes: pool.journal_bytes(),
            live_bytes: state.tree.live_bytes(),
            metadata_bytes: state.tree.metadata_bytes(),
            allocated_bytes: state.tree.reserved_bytes(),
            gathered_bytes: state.gathered_bytes(),
            pending_bytes: state.tree.pending_bytes(),
            unwinnable_bytes: state.ledger().unwinnable_bytes(),
            files: state.tree.files(),
        }
    }

    /// The same, without the space that is held back for a running reshape.
    pub fn without_reshape(mut self) -> Budget {
        self.usage.owed_bytes = 0;
        self
    }

    /// The size of a segment, for counting reserves and batches.
    pub fn segment_bytes(&self) -> u64 {
        self.usage.unit_bytes
    }

    /// The size at which a segment is full.
    pub fn full_segment_bytes(&self) -> u64 {
        self.usage.segment_limit_bytes
    }

    /// The memory that unwritten stripes take.
    pub fn buffered_bytes(&self) -> u64 {
        self.usage.buffered_bytes
    }

    /// The part of that which the next flush will take.
    pub fn waiting_bytes(&self) -> u64 {
        self.usage.waiting_bytes
    }

    /// Whether more records wait than memory, or the journal's reserve, should have to hold.
    pub fn has_too_many_records(&self) -> bool {
        self.pending_bytes > MAX_PENDING_BYTES.min(self.segment_bytes() / 2)
    }

    /// An upper estimate of a checkpoint's size.
    pub fn checkpoint_bytes(&self) -> u64 {
        self.metadata_bytes + SEGMENT_RECORD_BYTES * self.usage.segments + self.usage.stranded_bytes
    }

    /// The journal's size at which a checkpoint begins, however busy the pool is.
    pub fn journal_limit_bytes(&self) -> u64 {
        let slack = self.segment_bytes().min(64 << 20).max(8 * self.row_bytes);
        slack + 2 * self.checkpoint_bytes()
    }

    /// What the journal may still grow by: to its limit, then a checkpoint and as much again.
    pub fn journal_reserve_bytes(&self) -> u64 {
        let to_limit = (self.journal_limit_bytes()).saturating_sub(self.journal_bytes);
        (to_limit + 2 * self.checkpoint_bytes()) * self.usage.journal_cost / 1000
            + 8 * self.row_bytes
    }

    /// What writes must leave free.
    pub fn reserve_bytes(&self) -> u64 {
        self.journal_reserve_bytes()
            + 2 * self.segment_bytes()
            + self.usage.owed_bytes
            + self.allocated_bytes
    }

    /// What the cleaner may take now.
    pub fn cleaner_room_bytes(&self) -> u64 {
        (self.usage.free_bytes).saturating_sub(self.journal_reserve_bytes() + self.gathered_bytes)
    }

    /// What writes may take now.
    pub fn room_bytes(&self) -> u64 {
        (self.usage.free_bytes).saturating_sub(self.reserve_bytes() + self.gathered_bytes)
    }

    /// The dead bytes that the cleaner wins before it lets a write fail.
    pub fn winnable_bytes(&self) -> u64 {
        (self.usage.data_bytes).saturating_sub(self.live_bytes + self.unwinnable_bytes)
    }

    /// Whether an operation fits, of whose `bytes` the `prepaid` part has been set aside.
    pub fn fits(&self, bytes: u64, prepaid: u64) -> bool {
        let unallocated = Budget {
            allocated_bytes: 0,
            ..*self
        };
        bytes - prepaid <= self.room_bytes() && bytes <= unallocated.room_bytes()
    }

    pub fn stats(&self) -> FsStats {
        let free_bytes = (self.usage.free_bytes + self.winnable_bytes())
            .saturating_sub(self.reserve_bytes() + self.gathered_bytes);
        // Writing that much takes records, and padding of which the cleaner leaves a part.
        let overhead = free_bytes / LEAST_DEAD_PART + 4 * self.row_bytes;
        let free_bytes = free_bytes.saturating_sub(overhead);
        let used_bytes = self.live_bytes + self.gathered_bytes + self.metadata_bytes;
        FsStats {
            total_bytes: free_bytes + used_bytes + self.allocated_bytes,
            free_bytes,
            files: self.files,
            free_files: free_bytes / METADATA_BYTES,
        }
    }
}
