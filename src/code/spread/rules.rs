//! Which seatings are allowed.

use std::sync::Arc;

use super::Drive;
use crate::code::{Code, CodeError, refuse};

/// The rules for seating one code.
#[derive(Clone, Debug)]
pub struct Rules {
    spec: Arc<str>,
    /// For each slot, the other slots that share packets with it, and how many packets.
    links: Arc<[Vec<(usize, u64)>]>,
    /// The local groups that must each have a zone of their own, if any must.
    groups: Option<Groups>,
}

/// Local groups, each a run of `size` slots.
#[derive(Clone, Copy, Debug)]
pub(super) struct Groups {
    pub count: usize,
    pub size: usize,
}

/// What a zone may hold of one segment.
#[derive(Clone, Copy)]
pub(super) enum ZoneLimit {
    OneGroup(Groups),
    Slots(usize),
}

/// Some drives, sorted into the zones that can take part in a seating.
pub(super) struct Zones {
    /// The drives of each zone, as indices.
    pub members: Vec<Vec<usize>>,
    pub limit: ZoneLimit,
}

impl Rules {
    /// `zoned` tells whether the config names zones. If it does, each local group of a `SPEC*L`
    /// code sits in one zone, and the groups in different zones. In every other case, no zone
    /// takes more slots than an even spread over the drives needs.
    pub fn new(code: &Code, zoned: bool) -> Rules {
        let placement = code.placement();
        let slots = placement.disks();
        let links_of = |slot: usize| {
            let mut shared = vec![0; slots];
            let packets = placement.packets_on(slot).iter();
            let holders = packets.flat_map(|&packet| placement.holders(packet));
            holders.for_each(|&other| shared[other] += 1);
            let linked = |&(other, packets): &(usize, u64)| other != slot && packets > 0;
            shared.into_iter().enumerate().filter(linked).collect()
        };
        let count = code.repeats();
        Rules {
            spec: code.spec().into(),
            links: (0..slots).map(links_of).collect(),
            groups: (zoned && count > 1).then_some(Groups {
                count,
                size: slots / count,
            }),
        }
    }

    /// Fails unless these drives, online or not, can seat the code.
    pub fn check(&self, drives: &[Drive]) -> Result<(), CodeError> {
        let (spec, slots) = (&self.spec, self.slots());
        if drives.len() < slots {
            refuse!(
                "`{spec}` needs {slots} disks or more, not {}; add {}, or use a code with fewer \
                 slots (see `frfs plan`)",
                drives.len(),
                slots - drives.len()
            );
        }
        if let (Some(Groups { count, size }), ZoneLimit::Slots(_)) =
            (self.groups, self.zones(drives).limit)
        {
            let mut sizes: Vec<_> = by_zone(drives).iter().map(Vec::len).collect();
            sizes.sort_unstable_by(|a, b| b.cmp(a));
            refuse!(
                "`{spec}` needs {count} zones of {size} disks or more, one for each local group, \
                 but the zones have {sizes:?} disks (a disk in no zone counts as a zone); put \
                 more disks in the zones, or use a code with smaller or fewer groups"
            );
        }
        Ok(())
    }

    /// Whether `drives[candidate]` may take `slot` of a segment that sits on `seats`. A seat is
    /// an index into `drives`, or `None` on a disk that is not among them.
    ///
    /// The candidate must have no other slot. The move must keep the zone rules, or be no worse
    /// if the seating breaks them already. The candidate's state and room are not considered.
    pub fn may_sit(
        &self,
        drives: &[Drive],
        seats: &[Option<usize>],
        slot: usize,
        candidate: usize,
    ) -> bool {
        let others: Vec<(usize, usize)> = (seats.iter().enumerate())
            .filter_map(|(other, &seat)| Some((other, seat.filter(|_| other != slot)?)))
            .collect();
        let is_vacant = |drive: usize| others.iter().all(|&(_, seat)| seat != drive);
        if !is_vacant(candidate) {
            return false;
        }
        let (old, zone) = (seats[slot].map(|seat| drives[seat]), drives[candidate].zone);
        if old.is_some_and(|old| old.zone == zone) {
            return true;
        }
        let Some(Groups { size, .. }) = self.groups else {
            let in_zone = |zone| others.iter().filter(|o| drives[o.1].zone == zone).count();
            return in_zone(zone) < even_limit(&by_zone(drives), self.slots())
                || old.is_some_and(|old| in_zone(zone) <= in_zone(old.zone));
        };

        // Mates on offline drives do not hold the group back, so that a group whose zone is gone
        // can move to another zone, a slot at a time.
        let is_mate = |other: usize| other / size == slot / size;
        let is_anchored = (others.iter()).any(|&(o, seat)| is_mate(o) && drives[seat].online);
        let faults = |zone: usize| {
            let is_misplaced = |&&(other, seat): &&(usize, usize)| match is_mate(other) {
                true => drives[seat].online && drives[seat].zone != zone,
                false => drives[seat].zone == zone,
            };
            let online = drives.iter().filter(|d| d.zone == zone && d.online);
            let is_too_small = !is_anchored && online.count() < size;
            others.iter().filter(is_misplaced).count() + usize::from(is_too_small)
        };
        let allowed = match old {
            Some(old) if old.online => faults(old.zone),
            _ if !is_anchored || drives.iter().any(|drive| faults(drive.zone) == 0) => 0,
            // The other slots break the rules wherever this slot goes.
            _ => (0..drives.len())
                .filter(|&drive| drives[drive].online && is_vacant(drive))
                .map(|drive| faults(drives[drive].zone))
                .min()
                .unwrap_or(0),
        };
        faults(zone) <= allowed
    }

    pub(super) fn slots(&self) -> usize {
        self.links.len()
    }

    pub(super) fn links(&self, slot: usize) -> &[(usize, u64)] {
        &self.links[slot]
    }

    /// Where the zones cannot hold the local groups, the slots are spread evenly instead.
    pub(super) fn zones(&self, drives: &[Drive]) -> Zones {
        let mut members = by_zone(drives);
        let large_zones = |size| members.iter().filter(|zone| zone.len() >= size).count();
        let limit = match self.groups {
            Some(groups) if large_zones(groups.size) >= groups.count => {
                members.retain(|zone| zone.len() >= groups.size);
                ZoneLimit::OneGroup(groups)
            }
            _ => ZoneLimit::Slots(even_limit(&members, self.slots())),
        };
        Zones { members, limit }
    }
}

fn by_zone(drives: &[Drive]) -> Vec<Vec<usize>> {
    let mut order: Vec<usize> = (0..drives.len()).collect();
    order.sort_by_key(|&drive| drives[drive].zone);
    let zones = order.chunk_by(|&a, &b| drives[a].zone == drives[b].zone);
    zones.map(<[usize]>::to_vec).collect()
}

/// The lowest limit on the slots of a zone that leaves a seat for every slot.
fn even_limit(zones: &[Vec<usize>], slots: usize) -> usize {
    let seats = |limit: usize| zones.iter().map(|z| z.len().min(limit)).sum::<usize>();
    (1..slots).find(|&l| seats(l) >= slots).unwrap_or(slots)
}
