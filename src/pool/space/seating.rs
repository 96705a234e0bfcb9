//! Choosing the disks of a new segment.

use std::collections::BTreeMap;

use super::{MIN_ROWS, Space, Stock};
use crate::format::DiskId;
use crate::pool::members::Member;
use crate::pool::segments::{Kind, Layout};

/// Where a new segment goes.
pub struct Seating {
    pub disks: Vec<DiskId>,
    /// The rows at which it ends.
    pub rows: u32,
    /// Whether a seat is nearly full, or its room is all promised to other segments.
    pub cramped: bool,
}

impl Space {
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
            .filter(|d| d.online && d.free > 0 && takes_writes(d.key))
            .filter(|d| !is_ailing(d.key));
        let spare_the_ailing =
            sound.count() >= layout.slot_count() && !self.context.settings().is_zoned();
        for drive in &mut drives {
            let taken = promised.get(&DiskId(drive.key)).copied().unwrap_or(0);
            // A disk that has room for a few rows is still a better seat than one that is absent.
            let least = 2 * u64::from(MIN_ROWS) * layout.share_row_bytes();
            let has_some = (self.members).is(DiskId(drive.key), |m| m.space().free_bytes >= least);
            drive.free = drive.free.saturating_sub(taken).max(has_some.into());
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
