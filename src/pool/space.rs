//! How much fits. Sizes are of data, before coding.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::append::Table;
use super::commit::JOURNAL_SEGMENT_BYTES;
use super::layout::Layout;
use super::member::{Measured, Member, RESERVE_FILE_BYTES, write_reserve};
use super::{DiskId, LayoutId, Pool, SegmentId};
use crate::disk::Space;

/// Files that each disk must be able to create: a label, a journal, a marker, open segments.
const SPARE_FILES: u64 = 6;

/// What the cleaner needs to know of a data segment.
pub struct SegmentUse {
    pub id: SegmentId,
    pub bytes: u64,
    /// Whether a crash left it a tail, which only the journal holds, or it has lost blocks.
    pub ailing: bool,
    pub layout: LayoutId,
}

/// The data that fits in a layout.
pub struct Room {
    pub free_bytes: u64,
    /// The same, once the segments of the other layouts are gone.
    pub final_bytes: u64,
    /// What those segments hold.
    pub moving_bytes: u64,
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

    /// The member's share of the free bytes of its filesystem.
    pub(super) fn share_of(&self, member: &Member) -> u64 {
        let space = member.space.lock().space;
        let sharing = self.members_where(|m| m.space.lock().space.filesystem == space.filesystem);
        space.free_bytes / sharing.len().max(1) as u64
    }

    /// The filesystem of a disk, if it is usable. One that is not will want its share back of the
    /// filesystem that it had in common with another.
    pub(super) fn space_of(&self, id: DiskId) -> Option<Space> {
        let neighbour = || {
            let place = self.manifest.lock().current.disk(id)?.place.clone();
            self.members_where(|m| m.is_usable() && m.mount_point == place.mount_point())
                .pop()
        };
        let member = self
            .member(id)
            .filter(|m| m.is_usable())
            .or_else(neighbour)?;
        Some(member.space.lock().space)
    }

    /// What fits in `layout`, whose disks are on `spaces`. The fullest decides, since every
    /// stripe goes to all.
    pub(super) fn room_in(&self, layout: &Layout, spaces: &[Space]) -> Room {
        let mut rows_by_layout = BTreeMap::new();
        if self.layouts().iter().any(|other| other.id != layout.id) {
            for segment in self.segments().iter().filter(|s| s.layout.id != layout.id) {
                let entry = rows_by_layout
                    .entry(segment.layout.id)
                    .or_insert((segment.layout.clone(), 0));
                entry.1 += u64::from(segment.content().durable_rows());
            }
        }
        let (mut held, mut moving_bytes) = (BTreeMap::<u64, u64>::new(), 0);
        for (other, rows) in rows_by_layout.into_values() {
            moving_bytes += rows * other.row_bytes();
            for member in other.disks.iter().filter_map(|&id| self.member(id)) {
                *held
                    .entry(member.space.lock().space.filesystem)
                    .or_default() += rows * other.disk_row_bytes();
            }
        }
        // The journal may double before a checkpoint begins, and all of it stays until that ends.
        let spare_files = SPARE_FILES + 3 * self.journal_bytes() / JOURNAL_SEGMENT_BYTES;
        let fits = |space: &Space, freed: u64| {
            let sharing = spaces
                .iter()
                .filter(|other| other.filesystem == space.filesystem);
            let sharing = sharing.count() as u64;
            let rows = space.free_bytes.saturating_add(freed) / sharing / layout.disk_row_bytes();
            match space.free_files / sharing < spare_files {
                true => 0,
                false => rows.saturating_mul(layout.row_bytes()),
            }
        };
        let once_moved =
            |space: &Space| fits(space, held.get(&space.filesystem).copied().unwrap_or(0));
        Room {
            free_bytes: spaces.iter().map(|space| fits(space, 0)).min().unwrap_or(0),
            final_bytes: spaces.iter().map(once_moved).min().unwrap_or(0),
            moving_bytes,
        }
    }

    pub(super) fn update_free_space(&self) {
        let layout = self.layout();
        let spaces: Vec<_> = layout
            .disks
            .iter()
            .filter_map(|&id| self.space_of(id))
            .collect();
        let room = self.room_in(&layout, &spaces);
        let owed = room
            .free_bytes
            .saturating_add(room.moving_bytes)
            .saturating_sub(room.final_bytes);
        self.free_bytes.store(room.free_bytes, SeqCst);
        self.owed_bytes.store(owed, SeqCst);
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
            owed_bytes: self.owed_bytes.load(SeqCst),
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
                layout: segment.layout.id,
            })
        };
        table.segments.iter().filter_map(describe).collect()
    }
}

#[derive(Clone, Copy)]
pub struct Usage {
    /// What the disks have room for, beyond what waits to be written.
    pub free_bytes: u64,
    /// The part of that which a reshape to a costlier code will take.
    pub owed_bytes: u64,
    /// What data segments hold, dead or alive.
    pub data_bytes: u64,
    /// The memory that unwritten stripes take, parity included.
    pub buffered_bytes: u64,
    pub segment_limit_bytes: u64,
    pub segments: u64,
    /// Tails that a crash left in the journal, which each checkpoint restates until they are moved.
    pub stranded_bytes: u64,
}
