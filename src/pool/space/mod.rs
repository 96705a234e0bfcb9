//! Space: how much fits, and on which disks a new segment sits.
//!
//! Owns the figures of free space and the memory of past seatings. Reads `segments` and `members`.
//! It asks the disks for their free space, and writes only their reserve files.
//!
//! Invariants:
//! - The figures come from counters and from each disk's last answer, never from a pass over the
//!   segments.
//! - Every seating of a new segment keeps the zone rules.
//!
//! Sizes of *data* are before coding. Sizes of *shares* are what one disk stores.

mod stock;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

pub use stock::{Candidate, Room, Stock};

use super::context::Context;
use super::members::{Member, Members};
use super::segments::{Kind, Layout, Segments};
use crate::code::Seater;
use crate::disk::Class;
use crate::format::DiskId;

/// A filesystem that discards what it frees holds up commits while it removes a journal's file.
const JOURNAL_SEGMENT_BYTES: u64 = 32 << 20;

/// Segments grow to the first of these sizes with the pool, and on to the second in a pool that
/// would have more than `MANY_SEGMENTS` of them.
const LARGE_SEGMENT_BYTES: u64 = 256 << 20;
const HUGE_SEGMENT_BYTES: u64 = 1 << 30;
const MANY_SEGMENTS: u64 = 1 << 16;

/// The fewest rows that a segment is meant to have, unless the config asks for fewer.
const MIN_ROWS: u32 = 8;

/// What a seat keeps free for labels.
const LABEL_ROOM_BYTES: u64 = 256 << 10;

/// Where a new segment goes.
pub struct Seating {
    pub disks: Vec<DiskId>,
    /// The rows at which it ends.
    pub rows: u32,
    /// Whether a seat is nearly full, or its room is all promised to other segments.
    pub cramped: bool,
}

pub struct Space {
    context: Arc<Context>,
    segments: Arc<Segments>,
    members: Arc<Members>,
    /// Held while the figures are worked out, so that older ones never replace newer.
    updating: Mutex<()>,
    /// The data that the disks had room for, when last asked.
    free_bytes: AtomicU64,
    /// The part of that which a reshape, a rebuild or `reserve_disks` needs.
    owed_bytes: AtomicU64,
    unit_bytes: AtomicU64,
    seater: Mutex<Seater>,
}

impl Space {
    pub fn new(context: Arc<Context>, (segments, members): (Arc<Segments>, Arc<Members>)) -> Space {
        Space {
            context,
            segments,
            members,
            updating: Mutex::default(),
            free_bytes: AtomicU64::new(0),
            owed_bytes: AtomicU64::new(0),
            unit_bytes: AtomicU64::new(LARGE_SEGMENT_BYTES),
            seater: Mutex::default(),
        }
    }

    pub fn free_bytes(&self) -> u64 {
        self.free_bytes.load(SeqCst)
    }

    pub fn owed_bytes(&self) -> u64 {
        self.owed_bytes.load(SeqCst)
    }

    /// The size of segment that suits the pool, or the config's if that is larger.
    pub fn unit_bytes(&self) -> u64 {
        self.unit_bytes.load(SeqCst)
    }

    /// The data at which a segment of this kind ends.
    pub fn segment_bytes(&self, kind: Kind) -> u64 {
        let data = self.unit_bytes();
        match kind {
            Kind::Data => (self.context.settings().segment_size).map_or(data, |size| {
                size.max(self.members.data_layout().row_bytes()).min(data)
            }),
            // Its room is set aside on its seats, so it must be small in a small pool.
            Kind::Journal if self.members.manifest().is_spread() => {
                data.clamp(1 << 20, JOURNAL_SEGMENT_BYTES)
            }
            Kind::Journal => JOURNAL_SEGMENT_BYTES,
        }
    }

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

    /// The active disks, for the layout of new data.
    pub fn stock(&self) -> Stock {
        let manifest = self.members.manifest();
        let active: Vec<_> = manifest.active().map(|d| self.candidate(d.id)).collect();
        let zoned = manifest.is_spread().then(|| self.context.settings());
        self.stock_of(self.members.data_layout(), &active, zoned.as_deref())
    }

    /// What a repair leaves free on each disk, so that commits and the cleaner can go on.
    pub fn floor_bytes(&self) -> u64 {
        let journal = self.members.layout(self.members.manifest().journal_layout);
        (self.members.data_layout()).share_of(self.segment_bytes(Kind::Data))
            + journal.share_of(self.segments.bytes(Kind::Journal))
    }

    /// Chooses the disks of a new segment. `promised` is what open segments may still take of each.
    pub fn seat(&self, layout: &Layout, kind: Kind, promised: &BTreeMap<DiskId, u64>) -> Seating {
        let rows = (self.segment_bytes(kind) / layout.row_bytes()).max(1) as u32;
        if let Some(slots) = self.members.manifest().slots_of(layout.id) {
            let (disks, cramped) = (slots.to_vec(), false);
            return Seating {
                disks,
                rows,
                cramped,
            };
        }
        let Stock {
            mut drives, rules, ..
        } = self.stock();
        let takes_writes = |key| self.members.is(DiskId(key), Member::is_joined);
        let now = self.context.now();
        let is_ailing =
            |key| (self.members).is(DiskId(key), |m| m.disk.stays_slow(now) || m.is_distrusted());
        let sound = (drives.iter())
            .filter(|d| d.online && d.free > LABEL_ROOM_BYTES && takes_writes(d.key))
            .filter(|d| !is_ailing(d.key));
        let spare_the_ailing =
            sound.count() >= layout.slot_count() && !self.context.settings().is_zoned();
        for drive in &mut drives {
            let taken = promised.get(&DiskId(drive.key)).copied().unwrap_or(0);
            drive.free = drive.free.saturating_sub(taken + LABEL_ROOM_BYTES);
            drive.online &= takes_writes(drive.key) && !(spare_the_ailing && is_ailing(drive.key));
        }
        let share = u64::from(rows) * layout.share_row_bytes();
        let rng = &mut fastrand::Rng::with_seed(self.context.machine.random());
        let chosen = match kind {
            Kind::Data => self.seater.lock().choose(&rules, &drives, share, rng),
            Kind::Journal => self.seater.lock().roomiest(&rules, &drives, rng),
        };
        let chosen = chosen.into_iter().map(|at| drives[at]);
        let is_short_of_room = chosen.clone().any(|drive| !drive.online)
            && drives.iter().any(|drive| drive.online && drive.free == 0);
        let least = chosen.clone().filter(|d| d.online).map(|d| d.free).min();
        let fitting = least.unwrap_or(share).min(share) / layout.share_row_bytes();
        Seating {
            disks: chosen.map(|drive| DiskId(drive.key)).collect(),
            rows: (fitting as u32).max(MIN_ROWS.min(rows)),
            cramped: is_short_of_room || fitting < u64::from(MIN_ROWS.min(rows)),
        }
    }
}
