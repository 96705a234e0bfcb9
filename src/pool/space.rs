//! How much fits. Sizes are of data, before coding.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::append::Table;
use super::member::{Measured, Member, RESERVE_FILE_BYTES, write_reserve};
use super::{Pool, SegmentId};
use crate::disk::label::DiskRecord;

/// Files that each disk must be able to create: a label, a journal, a marker, open segments.
const SPARE_FILES: u64 = 6;

/// What the cleaner needs to know of a data segment.
pub struct SegmentUse {
    pub id: SegmentId,
    pub bytes: u64,
    /// Whether a crash left it a tail, which only the journal holds, or it has lost blocks.
    pub ailing: bool,
}

impl Pool {
    /// Asks the disks for their free space, and restores the reserve files that were spent.
    pub fn measure_space(&self) {
        let measure = |member: &Arc<Member>| {
            let owner = member.clone();
            member.disk.write(move |store, _| {
                let mut has_reserve = owner.has_reserve.lock();
                // Space that has just been won goes to the commit that needed it.
                if owner.is_joined()
                    && !*has_reserve
                    && store.space()?.free_bytes > 4 * RESERVE_FILE_BYTES
                {
                    *has_reserve = write_reserve(store)?;
                }
                owner.note_space(Measured::take(store)?);
                Ok(())
            })
        };
        let jobs: Vec<_> = self
            .members_where(Member::is_usable)
            .iter()
            .map(measure)
            .collect();
        jobs.into_iter().for_each(|job| drop(job.wait()));
        self.update_free_space();
    }

    /// The member's share of the free bytes and files of its filesystem.
    pub(super) fn share_of(&self, member: &Member) -> (u64, u64) {
        let space = member.space.lock().space;
        let sharing = self.members_where(|m| m.space.lock().space.filesystem == space.filesystem);
        // Disks that are blank there will want their share back.
        let vacant = |disk: &&DiskRecord| {
            disk.place.mount_point() == member.mount_point && self.member(disk.id).is_none()
        };
        let vacant = self
            .manifest
            .lock()
            .current
            .disks
            .iter()
            .filter(vacant)
            .count();
        let sharing = (sharing.len() + vacant).max(1) as u64;
        (space.free_bytes / sharing, space.free_files / sharing)
    }

    /// The fullest disk decides, since every stripe goes to all.
    pub(super) fn update_free_space(&self) {
        let rows = |member: &Arc<Member>| match self.share_of(member) {
            (_, files) if files < SPARE_FILES => 0,
            (bytes, _) => bytes / self.layout().disk_row_bytes(),
        };
        let rows = self.members_where(Member::is_usable).iter().map(rows).min();
        let bytes = rows.unwrap_or(0).saturating_mul(self.row_bytes());
        self.free_bytes.store(bytes, SeqCst);
    }

    /// The least that a stripe or a commit takes.
    pub fn row_bytes(&self) -> u64 {
        self.layout().row_bytes()
    }

    pub fn journal_bytes(&self) -> u64 {
        self.journal_bytes.load(SeqCst)
    }

    /// Segments are small in a small pool, since the cleaner's reserve is counted in them.
    pub(super) fn segment_limit_bytes(&self, table: &Table) -> u64 {
        let capacity = table
            .stored_bytes
            .saturating_add(self.free_bytes.load(SeqCst));
        (capacity / 64).min(256 << 20).max(8 * self.row_bytes())
    }

    pub fn usage(&self) -> Usage {
        let table = self.table.lock();
        let unwritten_bytes: u64 = table.unwritten.values().map(|entry| entry.1).sum();
        let layout = self.layout();
        Usage {
            free_bytes: self.free_bytes.load(SeqCst).saturating_sub(unwritten_bytes),
            data_bytes: table.stored_bytes.saturating_sub(self.journal_bytes()),
            buffered_bytes: unwritten_bytes * layout.packets() as u64
                / layout.data_packets() as u64,
            segment_limit_bytes: self.segment_limit_bytes(&table),
            segments: table.segments.len() as u64,
            stranded_bytes: table.stranded.values().sum(),
        }
    }

    pub fn data_segments(&self) -> Vec<SegmentUse> {
        let lost: BTreeSet<_> = self.losses.lock().keys().copied().collect();
        let table = self.table.lock();
        let describe = |(&id, segment): (&SegmentId, &Arc<super::segment::Segment>)| {
            let content = segment.content();
            content.logged.map(|_| SegmentUse {
                id,
                bytes: segment.len(&content),
                ailing: table.stranded.contains_key(&id) || lost.contains(&id),
            })
        };
        table.segments.iter().filter_map(describe).collect()
    }
}

pub struct Usage {
    /// What the disks have room for, beyond what waits to be written.
    pub free_bytes: u64,
    /// What data segments hold, dead or alive.
    pub data_bytes: u64,
    /// The memory that unwritten stripes take, parity included.
    pub buffered_bytes: u64,
    pub segment_limit_bytes: u64,
    pub segments: u64,
    /// Tails that a crash left in the journal, which each checkpoint restates until they are moved.
    pub stranded_bytes: u64,
}
