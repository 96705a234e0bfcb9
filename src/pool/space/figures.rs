//! Working out the free space, and the size of a segment.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{LARGE_SEGMENT_BYTES, MIN_ROWS, Space};
use crate::disk::Class;
use crate::pool::members::Member;
use crate::pool::segments::Kind;

/// Segments grow to this in a pool that would otherwise have more than `MANY_SEGMENTS`.
const HUGE_SEGMENT_BYTES: u64 = 1 << 30;
const MANY_SEGMENTS: u64 = 1 << 16;

impl Space {
    /// Asks the disks for their free space, and restores the reserve files that were spent.
    pub fn measure(&self) {
        let measure = |member: &Arc<Member>| {
            let owner = member.clone();
            member.disk.write(Class::Commit, move |store, _| {
                if owner.is_joined() {
                    owner.restore_reserve(store)?;
                }
                owner.measure(store)
            })
        };
        let usable = self.members.such_that(Member::is_usable);
        let jobs: Vec<_> = usable.iter().map(measure).collect();
        jobs.into_iter().for_each(|job| drop(job.wait()));
        self.update();
    }

    /// Works the figures out from what the disks last said.
    pub fn update(&self) {
        let _updating = self.updating.lock();
        let (manifest, layout) = (self.members.manifest(), self.members.data_layout());
        let settings = self.context.settings();
        let reserve = usize::from(manifest.is_spread()) * settings.reserve_disks;
        let room = self.stock().room(|id| manifest.is_current(id), reserve);
        let wanted = room.free_bytes.saturating_add(room.moving_bytes);
        self.free_bytes.store(room.free_bytes, SeqCst);
        (self.owed_bytes).store(wanted.saturating_sub(room.final_bytes), SeqCst);

        // Segments are small in a small pool, since the cleaner's reserve is counted in them. A
        // spread pool has more, so that its disks fill, and share a rebuild, more evenly.
        let stored = self.segments.bytes(Kind::Data) + self.segments.bytes(Kind::Journal);
        let capacity = stored.saturating_add(room.free_bytes);
        let small = capacity / if manifest.is_spread() { 128 } else { 64 };
        let large = (capacity / MANY_SEGMENTS).clamp(LARGE_SEGMENT_BYTES, HUGE_SEGMENT_BYTES);
        let bytes = small.min(large.max(settings.segment_size.unwrap_or(0)));
        let least = u64::from(MIN_ROWS) * layout.row_bytes();
        self.unit_bytes.store(bytes.max(least), SeqCst);
    }
}
