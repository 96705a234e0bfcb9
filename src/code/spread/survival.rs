//! What a seated segment survives.

use crate::code::Code;

/// With no more zones than this, every set of zones is tried.
const FEW_ZONES: usize = 10;

/// The code of the journal: the same placement with about half the data packets, so that the
/// journal outlasts the data. One slot's packets are the least, since any one slot then decodes.
pub fn journal_code(code: &Code) -> Code {
    let per_slot = code.placement().packets_per_disk();
    code.with_at_most(per_slot.max(code.data_packets() / 2))
}

/// How many whole zones a segment is proven to outlast, whichever they are.
///
/// `zones` has the zone of each slot, and `whole` flags the slots that are intact. `tolerates` is
/// the number of lost disks that those slots survive. The answer is exact if the zones are the
/// local groups, or if there are at most ten zones.
pub fn zones_survived(code: &Code, zones: &[usize], whole: &[bool], tolerates: usize) -> usize {
    let placement = code.placement();
    let mut intact: Vec<usize> = (0..placement.disks()).filter(|&slot| whole[slot]).collect();
    intact.sort_by_key(|&slot| zones[slot]);
    let members: Vec<&[usize]> = intact.chunk_by(|&a, &b| zones[a] == zones[b]).collect();
    // The zones that hold each packet, numbered as in `members`.
    let mut homes = vec![Vec::new(); placement.packets()];
    for (zone, slots) in members.iter().enumerate() {
        for &packet in slots.iter().flat_map(|&slot| placement.packets_on(slot)) {
            if homes[packet].last() != Some(&zone) {
                homes[packet].push(zone);
            }
        }
    }
    homes.retain(|zones| !zones.is_empty());
    let Some(spare) = homes.len().checked_sub(code.data_packets()) else {
        return 0;
    };
    if members.len() <= FEW_ZONES {
        return smallest_fatal_loss(&homes, members.len(), spare) - 1;
    }
    let disks: Vec<f64> = members.iter().map(|slots| slots.len() as f64).collect();
    let is_survived = |&lost: &usize| {
        sum_of_largest(disks.clone(), lost) <= tolerates
            || most_packets_lost(&homes, members.len(), lost) <= spare
    };
    (1..members.len()).take_while(is_survived).count()
}

/// The fewest zones whose loss destroys more than `spare` packets.
fn smallest_fatal_loss(homes: &[Vec<usize>], zones: usize, spare: usize) -> usize {
    // Indexed by a set of zones, as bits: the packets that lie only in those zones.
    let mut destroyed = vec![0; 1 << zones];
    for home in homes {
        destroyed[home.iter().map(|zone| 1 << zone).sum::<usize>()] += 1;
    }
    for bit in (0..zones).map(|zone| 1 << zone) {
        for set in (0..destroyed.len()).filter(|set| set & bit != 0) {
            destroyed[set] += destroyed[set ^ bit];
        }
    }
    let fatal = (0..destroyed.len()).filter(|&set| destroyed[set] > spare);
    fatal.fold(zones, |least, set| least.min(set.count_ones() as usize))
}

/// A ceiling on the packets that go with `lost` zones. A packet goes only with all of its zones,
/// so each of those zones is charged an equal part of the packet.
fn most_packets_lost(homes: &[Vec<usize>], zones: usize, lost: usize) -> usize {
    let mut charges = vec![0.0; zones];
    for home in homes.iter().filter(|home| home.len() <= lost) {
        let part = 1.0 / home.len() as f64;
        home.iter().for_each(|&zone| charges[zone] += part);
    }
    sum_of_largest(charges, lost)
}

/// Rounded down, except that thirds which add up to a whole number give that number.
fn sum_of_largest(mut values: Vec<f64>, count: usize) -> usize {
    values.sort_unstable_by(|a, b| b.total_cmp(a));
    (values[..count].iter().sum::<f64>() + 1e-6) as usize
}
