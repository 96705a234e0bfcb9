//! Deciding where the shares of a segment should be written next.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Repairer;
use super::rebuild::Destination;
use crate::code::Rules;
use crate::format::manifest::{Manifest, Role};
use crate::format::{DiskId, LayoutId, Slot};
use crate::pool::members::{Member, Roster, Survey};
use crate::pool::segments::{Kind, Segment};
use crate::pool::space::Stock;

/// Why shares are written.
pub enum Purpose {
    /// Some are missing, or sit on disks that are leaving. Those on these disks count as missing.
    Restore(BTreeSet<DiskId>),
    /// To win room. Each disk has so many free bytes that no new segment could use, or lacks them.
    Balance(BTreeMap<DiskId, i64>),
}

pub enum Assignment {
    Nothing,
    /// A share should move, once the segment has stopped growing.
    Unfinished,
    /// The disks that should take the shares are busy.
    Later,
    Write(Vec<Destination>),
}

/// What a round of repair knows of the disks, and has given them to do.
pub struct Desk {
    pub purpose: Purpose,
    manifest: Arc<Manifest>,
    roster: Roster,
    stock: Stock,
    rules: BTreeMap<LayoutId, Rules>,
    zoned: bool,
    writable: bool,
    floor_bytes: u64,
    /// What open segments may still take of each disk.
    promised: BTreeMap<DiskId, u64>,
    /// The bytes of the shares that are being written to each filesystem.
    taken: BTreeMap<u64, u64>,
    /// The segments whose reads for each disk have not all been started.
    pub busy: BTreeMap<DiskId, usize>,
}

impl Repairer {
    pub(super) fn desk(&self, purpose: Purpose) -> Desk {
        let manifest = self.members.manifest();
        Desk {
            purpose,
            promised: match manifest.is_spread() {
                true => self.log.promised(),
                false => BTreeMap::new(),
            },
            manifest,
            roster: self.members.roster(),
            stock: self.space.stock(),
            rules: BTreeMap::new(),
            zoned: self.context.settings().is_zoned(),
            writable: self.members.is_writable(),
            floor_bytes: self.space.floor_bytes(),
            taken: BTreeMap::new(),
            busy: BTreeMap::new(),
        }
    }
}

impl Desk {
    /// Notes that a disk is being given `bytes`.
    pub fn take_room(&mut self, member: &Member, bytes: u64) {
        *self.taken.entry(member.space().filesystem).or_default() += bytes;
    }

    /// Notes that the disk's own figure of its free space now counts those bytes.
    pub fn return_room(&mut self, member: &Member, bytes: u64) {
        *self.taken.entry(member.space().filesystem).or_default() -= bytes;
    }

    fn free_on(&self, member: &Member) -> u64 {
        let space = member.space();
        let taken = self.taken.get(&space.filesystem).copied().unwrap_or(0);
        space.free_bytes.saturating_sub(taken)
    }

    /// Whether a disk can take `bytes` of a segment, and leave room for commits.
    fn has_room(&self, member: &Member, segment: &Segment, bytes: u64) -> bool {
        let filesystem = member.space().filesystem;
        let sharing = (self.roster.values()).filter(|m| m.space().filesystem == filesystem);
        let floor = match segment.kind == Kind::Journal || member.has_overflowed() {
            true => 0,
            false => {
                let promised = |m: &Arc<Member>| self.promised.get(&m.id).copied().unwrap_or(0);
                sharing.map(|m| self.floor_bytes.max(promised(m))).sum()
            }
        };
        bytes == 0 || self.free_on(member) >= bytes + floor
    }

    fn is_busy(&self, member: &Member) -> bool {
        self.busy.get(&member.id).is_some_and(|&count| count > 0)
    }

    /// The disks that could become the seat of a slot, when the segment sits on `seats`.
    fn other_seats(&mut self, segment: &Segment, seats: &[DiskId], slot: Slot) -> Vec<Arc<Member>> {
        let (layout, bytes) = (&segment.layout, segment.durable_share_bytes());
        let spread = self.manifest.slots_of(layout.id).is_none();
        (self.rules.entry(layout.id)).or_insert_with(|| Rules::new(&layout.code, self.zoned));
        let places: Vec<_> = seats
            .iter()
            .map(|&disk| self.stock.position(disk))
            .collect();
        let keeps_zones = |disk| {
            let may_sit =
                |at| self.rules[&layout.id].may_sit(&self.stock.drives, &places, slot.0, at);
            !spread || self.stock.position(disk).is_some_and(may_sit)
        };
        let fits = |member: &&Arc<Member>| {
            member.is_joined()
                && !member.is_distrusted()
                && member.survey() == Survey::Done
                && member.needs_sweep().is_none()
                && self.manifest.seats(layout.id, member.id)
                && !seats.contains(&member.id)
                && !segment.may_have_file_on(member.id)
                && self.has_room(member, segment, bytes)
                && keeps_zones(member.id)
        };
        self.roster.values().filter(fits).cloned().collect()
    }

    /// The disks that would do for a slot that needs one, the best first.
    fn restoring(&mut self, segment: &Segment, seats: &[DiskId], slot: Slot) -> Vec<Arc<Member>> {
        let (disk, layout, finished) = (
            seats[slot.0],
            segment.layout.id,
            segment.stripes().is_finished(),
        );
        let seated = self.roster.get(&disk).filter(|m| m.is_usable()).cloned();
        let gap = seated.as_ref().and_then(|member| member.gap(segment.id));
        let whole = seated.as_ref().is_some_and(|m| m.has_all_of(segment.id));
        let in_place = seated.zip(gap).filter(|(member, gap)| {
            // A disk that is not sent new stripes would never catch up with a growing segment.
            member.survey() == Survey::Done
                && (finished || member.is_joined() || !self.writable)
                && self.has_room(
                    member,
                    segment,
                    gap.due_bytes.saturating_sub(gap.file_bytes),
                )
        });
        let in_place = in_place.map(|(member, _)| member);
        let (role, slots) = (self.manifest.role_of(disk), self.manifest.slots_of(layout));
        let favourite = match (slots, role) {
            (Some(slots), _) => Some(slots[slot.0]),
            (None, Some(Role::ReplacedBy(heir))) if whole => Some(heir),
            _ => None,
        };
        // A reshape rewrites the segments of its old layout anyway.
        let must_leave = !self.manifest.seats(layout, disk)
            && (self.manifest.is_current(layout) || role != Some(Role::Leaving) || !whole);
        let is_spread = slots.is_none();
        let given_up = matches!(&self.purpose, Purpose::Restore(disks) if disks.contains(&disk));
        // A disk that has none of the share is only one more place with room.
        let as_good_elsewhere =
            gap.is_some_and(|gap| in_place.is_none() || (gap.file_bytes == 0 && finished));
        let may_move = must_leave || (is_spread && (given_up || as_good_elsewhere));
        let mut choices = match may_move && self.writable {
            true => self.other_seats(segment, seats, slot),
            false => Vec::new(),
        };
        if let Some(favourite) = choices.iter().find(|member| Some(member.id) == favourite) {
            return vec![favourite.clone()];
        }
        // Another slot's disk would mix the local groups for good.
        if !is_spread && favourite.is_some_and(|disk| !seats.contains(&disk)) {
            choices.clear();
        }
        choices.extend(in_place.filter(|_| !must_leave || choices.is_empty()));
        // Where no margin is at stake, a move waits for a disk with room rather than cause another.
        let most = choices.iter().map(|member| self.free_on(member)).max();
        choices.retain(|member| !whole || Some(self.free_on(member) / 3 * 4) >= most);
        choices.sort_by_key(|m| (m.disk.is_slow(), self.is_busy(m), Reverse(self.free_on(m))));
        choices
    }

    /// The one move of a share that wins the most room, if any does.
    fn balancing(&mut self, segment: &Segment, seats: &[DiskId]) -> Option<Destination> {
        let Purpose::Balance(surplus) = &self.purpose else {
            return None;
        };
        let (surplus, half) = (surplus.clone(), (segment.durable_share_bytes() / 2) as i64);
        let surplus_of = |disk| surplus.get(&disk).copied().unwrap_or(0);
        if segment.kind != Kind::Data
            || !segment.stripes().is_finished()
            || surplus.values().all(|&s| s <= half)
        {
            return None;
        }
        let mut donors: Vec<_> = segment.layout.slots().collect();
        donors.retain(|slot| surplus_of(seats[slot.0]) < 0);
        donors.sort_by_key(|slot| surplus_of(seats[slot.0]));
        donors.into_iter().find_map(|slot| {
            let mut choices = self.other_seats(segment, seats, slot);
            choices.retain(|member| surplus_of(member.id) > half);
            let best = |m: &Arc<Member>| (self.is_busy(m), Reverse(surplus_of(m.id)));
            let member = choices.into_iter().min_by_key(best)?;
            Some(Destination { slot, member })
        })
    }

    pub fn assign(&mut self, segment: &Segment) -> Assignment {
        let (before, mut destinations) = (segment.seats(), Vec::new());
        if matches!(self.purpose, Purpose::Balance(_)) {
            destinations.extend(self.balancing(segment, &before));
        } else {
            let mut seats = before.clone();
            for slot in segment.layout.slots() {
                if let Some(member) = self.restoring(segment, &seats, slot).into_iter().next() {
                    seats[slot.0] = member.id;
                    destinations.push(Destination { slot, member });
                }
            }
        }
        let moves = |to: &Destination| to.member.id != before[to.slot.0];
        if destinations.is_empty() {
            return Assignment::Nothing;
        } else if destinations.iter().any(moves) && !segment.stripes().is_finished() {
            return Assignment::Unfinished;
        } else if destinations.iter().any(|to| self.is_busy(&to.member)) {
            return Assignment::Later;
        }
        if let Purpose::Balance(surplus) = &mut self.purpose {
            let bytes = segment.durable_share_bytes() as i64;
            for Destination { slot, member } in &destinations {
                *surplus.entry(member.id).or_default() -= bytes;
                *surplus.entry(before[slot.0]).or_default() += bytes;
            }
        }
        Assignment::Write(destinations)
    }
}
