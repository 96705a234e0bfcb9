//! Health: how well each segment is protected, and so how many more disks the pool may lose.
//!
//! Owns the census, which lists the segments that are not as they should be. Reads `segments` and
//! `members`, changes neither, and does no I/O.
//!
//! Invariants:
//! - An answer is never more hopeful than the members and the segments were when it was asked for.
//! - An answer costs in proportion to what has changed since the last. Only a change in which
//!   disks count has every segment looked at again.

mod tolerance;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::context::Context;
use super::members::{Member, Members, Roster, Survey, Touched};
use super::segments::{Kind, Layout, Segment, Segments};
use crate::code::{Drive, Rules, Seater};
use crate::format::manifest::{DiskRecord, Manifest};
use crate::format::{DiskId, LayoutId, SegmentId};
use tolerance::Tolerances;

/// How well a segment is protected. The order is that of urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Standing {
    /// The further lost disks that it survives. `None` if its whole shares do not decode it.
    tolerates: Option<u16>,
    kind: Kind,
    /// Whether every share is whole. One may still sit on a disk that is leaving.
    whole: bool,
    /// Whether the disks that answer have enough of it, as far as their files' lengths tell.
    readable: bool,
}

/// The pool's margin.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Margin {
    /// The further lost disks that every segment survives, and a new one would.
    pub tolerates: usize,
    /// The same of whole zones, if the config names any.
    pub tolerates_zones: Option<usize>,
    /// Whether every share is whole, and so would be those of a new segment.
    pub whole: bool,
    /// Whether the whole shares decode every segment, and whether the disks that answer may.
    pub decodes: bool,
    pub readable: bool,
}

/// All that the standing of a segment depends on, apart from its own seats and gaps.
#[derive(Default, PartialEq)]
struct Circumstances {
    /// Each member's instance; whether it is usable, distrusted, unsurveyed, and hung.
    members: Vec<(u64, [bool; 4])>,
    /// The disks that each layout's segments may sit on.
    seats: Vec<(LayoutId, Vec<DiskId>)>,
    zones: Option<BTreeMap<DiskId, usize>>,
}

#[derive(Default)]
struct Census {
    circumstances: Circumstances,
    /// The segments that lack a share, or have one on a disk that is leaving, and the same in order.
    standings: BTreeMap<SegmentId, Standing>,
    needy: BTreeSet<(Standing, SegmentId)>,
    lacking: usize,
    unreadable: usize,
    /// In a pool with zones: the zones that each segment survives, and how many segments have
    /// each such figure.
    zones: BTreeMap<SegmentId, u16>,
    zone_counts: BTreeMap<u16, usize>,
    /// Counts the changes of `needy`, and of the circumstances alone.
    changes: u64,
    upheavals: u64,
    tolerances: Tolerances,
}

pub struct Health {
    segments: Arc<Segments>,
    members: Arc<Members>,
    context: Arc<Context>,
    census: Mutex<Census>,
}

impl Census {
    fn forget(&mut self, id: SegmentId) {
        if let Some(standing) = self.standings.remove(&id) {
            self.needy.remove(&(standing, id));
            self.lacking -= usize::from(!standing.whole);
            self.unreadable -= usize::from(!standing.readable);
            self.changes += 1;
        }
        if let Some(zones) = self.zones.remove(&id) {
            let count = self.zone_counts.entry(zones).or_default();
            *count -= 1;
            self.zone_counts.retain(|_, count| *count > 0);
        }
    }

    fn assess(&mut self, segment: &Segment, roster: &Roster, manifest: &Manifest) {
        let (id, layout, seats) = (segment.id, &segment.layout, segment.seats());
        let is_seated = seats.iter().all(|&disk| manifest.seats(layout.id, disk));
        // Such a segment has nothing to lose. An empty journal must still be seen to be empty.
        let is_empty = segment.kind == Kind::Data && segment.stripes().durable_rows() == 0;
        if is_empty && is_seated {
            return;
        }
        let is = |disk, test: &dyn Fn(&Member) -> bool| roster.get(&disk).is_some_and(|m| test(m));
        let slots: Vec<_> = (seats.iter())
            .map(|&disk| is_empty || is(disk, &|m| m.has_all_of(id)))
            .collect();
        let whole = !slots.contains(&false);
        let tolerates = self.tolerances.of(layout, manifest, &slots);
        if let Some(zones) = &self.circumstances.zones {
            let zone_of = |disk| zones.get(disk).copied().unwrap_or(usize::MAX);
            let zones = seats.iter().map(zone_of).collect();
            let survived = self.tolerances.of_zones(layout, zones, &slots, tolerates) as u16;
            self.zones.insert(id, survived);
            *self.zone_counts.entry(survived).or_default() += 1;
        }
        if whole && is_seated {
            return;
        }
        let has_part = |m: &Member| !m.disk.is_hung() && m.gap(id).is_none_or(|g| g.file_bytes > 0);
        let standing = Standing {
            tolerates: tolerates.map(|losses| losses as u16),
            kind: segment.kind,
            whole,
            readable: tolerates.is_some() || layout.decodable_from(&seats, |d| is(d, &has_part)),
        };
        self.standings.insert(id, standing);
        self.needy.insert((standing, id));
        self.lacking += usize::from(!whole);
        self.unreadable += usize::from(!standing.readable);
        self.changes += 1;
    }
}

impl Health {
    pub fn new(
        context: Arc<Context>,
        (segments, members): (Arc<Segments>, Arc<Members>),
    ) -> Health {
        Health {
            segments,
            members,
            context,
            census: Mutex::default(),
        }
    }

    fn circumstances(&self, roster: &Roster, manifest: &Manifest) -> Circumstances {
        let describe = |member: &Arc<Member>| {
            let (pending, hung) = (member.survey() == Survey::Pending, member.disk.is_hung());
            let facts = [member.is_usable(), member.is_distrusted(), pending, hung];
            (member.instance, facts)
        };
        let seats_of = |layout| {
            let disks = manifest.disks.iter().map(|disk| disk.id);
            (
                layout,
                disks.filter(|&d| manifest.seats(layout, d)).collect(),
            )
        };
        let zoned = self.context.settings().is_zoned();
        Circumstances {
            members: roster.values().map(describe).collect(),
            seats: manifest.layouts.iter().map(|l| seats_of(l.id)).collect(),
            zones: zoned.then(|| self.members.zones()),
        }
    }

    /// The census, brought up to date.
    fn census(&self) -> MutexGuard<'_, Census> {
        let mut census = self.census.lock();
        // Taken first, so that a change during the count is counted again the next time.
        let touched = self.members.take_touched();
        let (roster, manifest) = (self.members.roster(), self.members.manifest());
        let circumstances = self.circumstances(&roster, &manifest);
        let same = circumstances == census.circumstances;
        match touched {
            Touched::These(ids) if same => {
                for id in ids {
                    census.forget(id);
                    if let Some(segment) = self.segments.get(id) {
                        census.assess(&segment, &roster, &manifest);
                    }
                }
            }
            _ => {
                *census = Census {
                    circumstances,
                    changes: census.changes + 1,
                    upheavals: census.upheavals + u64::from(!same),
                    tolerances: std::mem::take(&mut census.tolerances),
                    ..Census::default()
                };
                for segment in self.segments.all() {
                    census.assess(&segment, &roster, &manifest);
                }
            }
        }
        census
    }

    /// The seats that a new segment might get, and whether each would be whole.
    fn seats_of_new(&self, layout: &Layout, manifest: &Manifest) -> (Vec<DiskId>, Vec<bool>) {
        let counts = |disk| (self.members).is(disk, |m| m.is_usable() && !m.is_distrusted());
        let seats = match manifest.slots_of(layout.id) {
            Some(slots) => slots.to_vec(),
            None => {
                let zones = self.members.zones();
                let drive = |disk: &DiskRecord| Drive {
                    key: disk.id.0,
                    free: 1,
                    zone: zones.get(&disk.id).copied().unwrap_or(usize::MAX),
                    online: counts(disk.id),
                };
                let drives: Vec<_> = manifest.active().map(drive).collect();
                let rules = Rules::new(&layout.code, self.context.settings().is_zoned());
                let chosen = Seater::default().roomiest(&rules, &drives, &mut Rng::with_seed(0));
                chosen.iter().map(|&at| DiskId(drives[at].key)).collect()
            }
        };
        let whole = seats.iter().map(|&disk| counts(disk)).collect();
        (seats, whole)
    }

    pub fn margin(&self) -> Margin {
        let mut census = self.census();
        let manifest = self.members.manifest();
        let layout = self.members.layout(manifest.data_layout);
        let (seats, slots) = self.seats_of_new(&layout, &manifest);
        let of_new = census.tolerances.of(&layout, &manifest, &slots);
        let of_needy = (census.needy.first()).map(|(worst, _)| worst.tolerates.map(usize::from));
        // Segments of a layout that a reshape is leaving may tolerate less, however whole they are.
        let older = manifest
            .layouts
            .iter()
            .filter(|l| !manifest.is_current(l.id));
        let of_older = older.map(|record| Some(self.members.layout(record.id).tolerates()));
        let tolerates = of_older.chain(of_needy).fold(of_new, Option::min);

        let zones_of_new = |zones: BTreeMap<DiskId, usize>| {
            let zones = seats.iter().map(|d| zones.get(d).map_or(0, |z| *z));
            (census.tolerances).of_zones(&layout, zones.collect(), &slots, of_new)
        };
        let zones_of_new = (self.context.settings().is_zoned())
            .then(|| self.members.zones())
            .map(zones_of_new);
        let of_segments = census.zone_counts.keys().next().map(|&z| usize::from(z));
        let tolerates_zones = zones_of_new.map(|zones| zones.min(of_segments.unwrap_or(0)));
        Margin {
            tolerates: tolerates.unwrap_or(0),
            tolerates_zones,
            whole: census.lacking == 0 && !slots.contains(&false),
            decodes: of_needy != Some(None),
            readable: census.unreadable == 0,
        }
    }

    /// The segments that lack a share or have one to move, the least protected first.
    pub fn needy(&self) -> Vec<SegmentId> {
        self.census().needy.iter().map(|&(_, id)| id).collect()
    }

    /// A number that changes with [`Health::needy`], or `None` if there are no such segments.
    pub fn need(&self) -> Option<u64> {
        let census = self.census();
        (!census.needy.is_empty()).then_some(census.changes)
    }

    /// A number that changes when a disk comes, goes, or starts to leave.
    pub fn upheavals(&self) -> u64 {
        self.census().upheavals
    }

    /// Counts afresh, and compares.
    #[cfg(test)]
    pub fn check(&self) {
        let fresh = Health::new(
            self.context.clone(),
            (self.segments.clone(), self.members.clone()),
        );
        let (kept, fresh) = (self.census(), fresh.census());
        assert_eq!(kept.needy, fresh.needy);
        assert_eq!(kept.zone_counts, fresh.zone_counts);
        assert_eq!(
            (kept.lacking, kept.unreadable),
            (fresh.lacking, fresh.unreadable)
        );
    }
}
