//! How much drives of unequal sizes can hold, and how fast each must fill to hold that much.
//!
//! A drive has at most one slot of a segment. So while each of n slots takes T more bytes, a
//! drive with c bytes free takes at most min(c, T) of them. The *room* is the largest T with
//! Σ min(c, T) ≥ n × T. A zone that may have k slots adds at most k × T to that sum.

use super::rules::{Groups, ZoneLimit, Zones};
use super::{Drive, Rules};

/// The free bytes of the drives that count, zone by zone.
type Free = Vec<Vec<u64>>;

impl Zones {
    pub fn free(&self, drives: &[Drive], counts: impl Fn(&Drive) -> bool) -> Free {
        let of_zone = |zone: &Vec<usize>| {
            let counted = zone.iter().map(|&at| &drives[at]).filter(|d| counts(d));
            counted.map(|drive| drive.free).collect()
        };
        self.members.iter().map(of_zone).collect()
    }
}

impl Rules {
    /// The bytes that each slot can still take. If the online drives cannot fill all slots, the
    /// answer is for the slots that they can fill.
    pub fn room(&self, drives: &[Drive]) -> u64 {
        let zones = self.zones(drives);
        let free = zones.free(drives, |drive| drive.online);
        match zones.limit {
            ZoneLimit::Slots(limit) => room_in_zones(&free, limit, self.slots()),
            ZoneLimit::OneGroup(groups) => room_for_groups(&free, groups),
        }
    }

    /// What stands between the drives and a room of `goal`: for each drive, the free bytes that
    /// new segments could never use (positive), or the free bytes that it lacks (negative).
    ///
    /// The lacks add up to the fewest bytes that must move, so no drive lacks any once the room
    /// is `goal`. One move cannot take a local group to another zone, so with such groups only
    /// the lacks that a move within a zone can mend are counted. An offline drive gets 0.
    pub fn surplus(&self, drives: &[Drive], goal: u64) -> Vec<i64> {
        let zones = self.zones(drives);
        let free = zones.free(drives, |drive| drive.online);
        let by_zone = match zones.limit {
            ZoneLimit::Slots(limit) => surplus_in_zones(&free, limit, self.slots(), goal),
            ZoneLimit::OneGroup(Groups { size, .. }) => {
                let of_zone = |zone: &Vec<u64>| {
                    let even = total(zone) / size.min(zone.len()).max(1) as u128;
                    let goal = even.min(goal.into()) as u64;
                    surplus_in_zones(std::slice::from_ref(zone), size, size, goal).concat()
                };
                free.iter().map(of_zone).collect()
            }
        };
        let unused = |drive: &Drive| if drive.online { drive.free as f64 } else { 0.0 };
        let mut surplus: Vec<f64> = drives.iter().map(unused).collect();
        for (members, bytes) in zones.members.iter().zip(by_zone) {
            let online = members.iter().filter(|&&drive| drives[drive].online);
            online.zip(bytes).for_each(|(&at, b)| surplus[at] = b);
        }
        let least = if self.room(drives) < goal {
            i64::MIN
        } else {
            0
        };
        let whole = |bytes: f64| (bytes.round() as i64).max(least);
        surplus.into_iter().map(whole).collect()
    }
}

fn total(bytes: &[u64]) -> u128 {
    bytes.iter().map(|&bytes| u128::from(bytes)).sum()
}

/// The bytes that a zone's drives can take while each slot takes `room`, were there no limit on
/// the zone's slots.
pub(super) fn intake(zone: &[u64], room: u64) -> u128 {
    zone.iter().map(|&free| u128::from(free.min(room))).sum()
}

fn fillable(zones: &[impl AsRef<[u64]>], limit: usize, slots: usize) -> usize {
    let seats = zones.iter().map(|zone| zone.as_ref().len().min(limit));
    slots.min(seats.sum())
}

/// The room of as many of `slots` as the drives can fill, with at most `limit` in each zone.
pub(super) fn room_in_zones(zones: &[impl AsRef<[u64]>], limit: usize, slots: usize) -> u64 {
    let slots = fillable(zones, limit, slots) as u128;
    let all: u128 = zones.iter().map(|zone| total(zone.as_ref())).sum();
    let mut room = u64::try_from(all / slots.max(1)).unwrap_or(u64::MAX);
    // Newton's method from above. Each round sets aside the slots whose drives outlast `room`,
    // and shares the other drives' bytes among the other slots.
    loop {
        let (mut ample_slots, mut other_bytes) = (0, 0);
        for zone in zones.iter().map(AsRef::as_ref) {
            if intake(zone, room) > limit as u128 * u128::from(room) {
                ample_slots += limit as u128;
                continue;
            }
            for &free in zone {
                match free > room {
                    true => ample_slots += 1,
                    false => other_bytes += u128::from(free),
                }
            }
        }
        if ample_slots * u128::from(room) + other_bytes >= slots * u128::from(room) {
            return room;
        }
        room = (other_bytes / (slots - ample_slots)) as u64;
    }
}

/// The room of as many of `slots` as the drives can fill, with no zones to respect.
pub fn room_on(free: &[u64], slots: usize) -> u64 {
    room_in_zones(&[free], slots, slots)
}

/// Groups go to the zones that can fill the most of their slots.
fn room_for_groups(zones: &Free, groups: Groups) -> u64 {
    let (mut room, mut unseated) = (None, groups.count);
    for filled in (1..=groups.size).rev() {
        let alike = zones.iter().filter(|z| z.len().min(groups.size) == filled);
        let rooms: Vec<u64> = alike.map(|zone| room_on(zone, filled)).collect();
        if unseated > 0 && !rooms.is_empty() {
            room = Some(room_on(&rooms, unseated).min(room.unwrap_or(u64::MAX)));
            unseated -= unseated.min(rooms.len());
        }
    }
    room.unwrap_or(0)
}

/// The part of all seatings that a drive must be in, to be full when `room` is used up.
pub(super) fn rate(free: u64, room: u64) -> f64 {
    free.min(room) as f64 / room.max(1) as f64
}

fn surplus_in_zones(zones: &[Vec<u64>], limit: usize, slots: usize, goal: u64) -> Vec<Vec<f64>> {
    let mut shortfall = fillable(zones, limit, slots) as f64 * goal as f64;
    // At first, a lack is all the further free bytes that new segments could use on the drive.
    let mut of_zone = |zone: &Vec<u64>| -> Vec<f64> {
        let (most, intake) = (limit as f64 * goal as f64, intake(zone, goal) as f64);
        shortfall -= intake.min(most);
        if intake >= most {
            let room = room_on(zone, limit);
            let unused = |&free: &u64| free as f64 - rate(free, room) * goal as f64;
            return zone.iter().map(unused).collect();
        }
        let mut surplus: Vec<f64> = zone.iter().map(|&f| f as f64 - goal as f64).collect();
        shrink_lacks(std::slice::from_mut(&mut surplus), most - intake);
        surplus
    };
    let mut surplus: Vec<_> = zones.iter().map(&mut of_zone).collect();
    shrink_lacks(&mut surplus, shortfall.max(0.0));
    surplus
}

/// Scales the negative values down until they add up to no more than `most`.
fn shrink_lacks(surplus: &mut [Vec<f64>], most: f64) {
    let lacking: f64 = surplus.iter().flatten().map(|b| (-b).max(0.0)).sum();
    if lacking > most {
        let lacks = surplus.iter_mut().flatten().filter(|bytes| **bytes < 0.0);
        lacks.for_each(|bytes| *bytes *= most / lacking);
    }
}
