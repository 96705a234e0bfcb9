//! Choosing the seats of new segments.
//!
//! Each seating earns every drive a credit: the part of all seatings that the drive must be in
//! for all drives to fill together. A seat costs a credit of 1, and the drives with the most
//! credit sit. So no drive strays far from its due, even while the free bytes are out of date.

use fastrand::Rng;

use super::room::{intake, rate, room_in_zones, room_on};
use super::rules::{ZoneLimit, Zones};
use super::{Drive, Rules};

/// The most that chance adds to a credit. Without chance, the same drives would always sit
/// together. At 1 or more, a drive could sit twice before an equal drive sits once.
const JITTER: f64 = 0.4;
/// How many sets of drives are drawn, of which the set that has shared the least is taken.
const DRAWS: usize = 8;
/// How many swaps of two seats are tried, for each slot.
const SWAPS_PER_SLOT: usize = 8;

/// Chooses seatings, and remembers enough of them to keep the next ones fair.
#[derive(Debug, Default)]
pub struct Seater {
    /// The drives of the last call. The other fields are in this order.
    keys: Vec<u32>,
    credits: Vec<f64>,
    /// The packets of a stripe that two drives have shared, summed over all seatings.
    shared: Vec<Vec<u64>>,
}

/// How much a drive is wanted for a seat, most first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    /// The pool loses room whenever this drive is left out.
    Needed,
    Ready,
    /// It has room for only a part of a share.
    Tight,
    Offline,
    Full,
}

impl Standing {
    fn of(drive: &Drive, share: u64) -> Standing {
        match drive.online {
            true if drive.free >= share.max(1) => Standing::Ready,
            true if drive.free > 0 => Standing::Tight,
            true => Standing::Full,
            false => Standing::Offline,
        }
    }

    fn has_room(self) -> bool {
        self <= Standing::Ready
    }
}

/// What a new segment asks of each drive.
struct Demand {
    zones: Zones,
    standings: Vec<Standing>,
    /// The part of all seatings that each drive should be in.
    rates: Vec<f64>,
    /// For each zone, whether the pool loses room unless the zone takes all that it may.
    needed_zones: Vec<bool>,
}

impl Seater {
    /// The drive, as an index, of each slot of a new segment whose shares may grow to `share`
    /// bytes. The result is short only if there are fewer drives than slots.
    ///
    /// Within the zone rules, online drives with room for the share come first, then those with
    /// less, then offline drives, and then full drives.
    /// All drives fill at the same moment, and each pair of drives shares packets
    /// about equally often.
    pub fn choose(
        &mut self,
        rules: &Rules,
        drives: &[Drive],
        share: u64,
        rng: &mut Rng,
    ) -> Vec<usize> {
        self.follow(drives);
        let mut demand = Demand::without_rates(rules, drives, share);
        demand.set_rates(rules, drives, share);
        let credits = self.credits.iter_mut().zip(&demand.rates);
        credits.for_each(|(credit, rate)| *credit += rate);

        let draws = (0..DRAWS).map(|_| self.draw(rules, drives, &demand, rng));
        let least_shared = draws.min_by_key(|seats| self.shared_among(seats));
        let mut seats = least_shared.unwrap_or_default();
        if seats.len() < rules.slots() {
            return seats;
        }
        self.arrange(rules, demand.zones.limit, &mut seats, rng);
        for (slot, &drive) in seats.iter().enumerate() {
            if demand.rates[drive] > 0.0 {
                self.credits[drive] -= 1.0;
            }
            for &(other, packets) in rules.links(slot) {
                self.shared[drive][seats[other]] += packets;
            }
        }
        seats
    }

    /// As [`choose`](Self::choose), but takes the drives with the most room. It is meant for
    /// journal segments, which do not last, so later choices do not make up for it.
    pub fn roomiest(&mut self, rules: &Rules, drives: &[Drive], rng: &mut Rng) -> Vec<usize> {
        self.follow(drives);
        let demand = Demand::without_rates(rules, drives, 0);
        let scores: Vec<f64> = drives.iter().map(|d| d.free as f64 + rng.f64()).collect();
        let mut seats = demand.pick(rules, &scores, |_, seated| {
            let online = seated.iter().filter(|&&drive| drives[drive].online);
            online.map(|&at| scores[at]).fold(f64::MAX, f64::min)
        });
        if seats.len() == rules.slots() {
            self.arrange(rules, demand.zones.limit, &mut seats, rng);
        }
        seats
    }

    /// Carries the records over to a list of drives that has changed.
    fn follow(&mut self, drives: &[Drive]) {
        if drives.iter().map(|drive| &drive.key).eq(&self.keys) {
            return;
        }
        let place = |drive: &Drive| self.keys.iter().position(|&key| key == drive.key);
        let places: Vec<Option<usize>> = drives.iter().map(place).collect();
        let credit = |place: &Option<usize>| place.map_or(0.0, |at| self.credits[at]);
        let shared = |a: &Option<usize>| {
            let with = |b: &Option<usize>| a.zip(*b).map_or(0, |(a, b)| self.shared[a][b]);
            places.iter().map(with).collect()
        };
        *self = Seater {
            keys: drives.iter().map(|drive| drive.key).collect(),
            credits: places.iter().map(credit).collect(),
            shared: places.iter().map(shared).collect(),
        };
    }

    fn draw(&self, rules: &Rules, drives: &[Drive], demand: &Demand, rng: &mut Rng) -> Vec<usize> {
        let score = |at: usize| match demand.standings[at].has_room() {
            true => self.credits[at] + JITTER * rng.f64(),
            false => drives[at].free as f64 + rng.f64(),
        };
        let scores: Vec<f64> = (0..drives.len()).map(score).collect();
        demand.pick(rules, &scores, |members, seated| {
            let credit: f64 = members.iter().map(|&drive| self.credits[drive]).sum();
            credit / seated.len() as f64 + JITTER * rng.f64()
        })
    }

    fn shared_among(&self, seats: &[usize]) -> u64 {
        let with_all = |&a: &usize| seats.iter().map(|&b| self.shared[a][b]).sum::<u64>();
        seats.iter().map(with_all).sum()
    }

    /// Permutes the seats, so that slots which share packets get drives which have shared few.
    fn arrange(&self, rules: &Rules, limit: ZoneLimit, seats: &mut [usize], rng: &mut Rng) {
        let run = match limit {
            ZoneLimit::OneGroup(groups) => groups.size,
            ZoneLimit::Slots(_) => seats.len(),
        };
        seats.chunks_mut(run).for_each(|run| rng.shuffle(run));
        let cost = |seats: &[usize], slot: usize| -> u64 {
            let (shared, links) = (&self.shared[seats[slot]], rules.links(slot).iter());
            links
                .map(|&(to, packets)| packets * shared[seats[to]])
                .sum()
        };
        for a in (0..seats.len()).cycle().take(SWAPS_PER_SLOT * seats.len()) {
            let b = a - a % run + rng.usize(..run);
            let before = cost(seats, a) + cost(seats, b);
            seats.swap(a, b);
            if cost(seats, a) + cost(seats, b) > before {
                seats.swap(a, b);
            }
        }
    }
}

impl Demand {
    fn without_rates(rules: &Rules, drives: &[Drive], share: u64) -> Demand {
        let zones = rules.zones(drives);
        Demand {
            standings: drives.iter().map(|d| Standing::of(d, share)).collect(),
            rates: vec![0.0; drives.len()],
            needed_zones: vec![false; zones.members.len()],
            zones,
        }
    }

    fn set_rates(&mut self, rules: &Rules, drives: &[Drive], share: u64) {
        let free = (self.zones).free(drives, |drive| Standing::of(drive, share).has_room());
        // For each zone: the part of all seatings that it is in, the room at which its drives
        // are full, and whether it is needed.
        let paces: Vec<(f64, u64, bool)> = match self.zones.limit {
            ZoneLimit::Slots(limit) => {
                let room = room_in_zones(&free, limit, rules.slots());
                let pace = |zone: &Vec<u64>| {
                    let needed = intake(zone, room) >= limit as u128 * u128::from(room);
                    let own_room = if needed { room_on(zone, limit) } else { room };
                    (1.0, own_room, needed)
                };
                free.iter().map(pace).collect()
            }
            ZoneLimit::OneGroup(groups) => {
                let complete = free.iter().filter(|zone| zone.len() >= groups.size);
                let rooms: Vec<u64> = complete.map(|zone| room_on(zone, groups.size)).collect();
                let room = room_on(&rooms, groups.count);
                let pace = |zone: &Vec<u64>| {
                    let own_room = room_on(zone, groups.size);
                    match zone.len() >= groups.size {
                        true => (rate(own_room, room), own_room, own_room >= room),
                        // Such a zone sits only for want of others, and earns nothing by waiting.
                        false => (0.0, own_room, false),
                    }
                };
                free.iter().map(pace).collect()
            }
        };
        for (zone, (zone_rate, room, needed)) in paces.into_iter().enumerate() {
            self.needed_zones[zone] = needed;
            for &drive in &self.zones.members[zone] {
                if self.standings[drive].has_room() {
                    self.rates[drive] = zone_rate * rate(drives[drive].free, room);
                    if drives[drive].free >= room {
                        self.standings[drive] = Standing::Needed;
                    }
                }
            }
        }
    }

    /// The drives of the best standing and then the highest score, within the zone rules. Local
    /// groups come out as runs. `zone_score` is given a zone's drives, and those that would sit.
    fn pick(
        &self,
        rules: &Rules,
        scores: &[f64],
        mut zone_score: impl FnMut(&[usize], &[usize]) -> f64,
    ) -> Vec<usize> {
        let best_of = |members: &[usize], count: usize| {
            let bid = |&drive: &usize| (self.standings[drive], scores[drive], drive);
            best(members.iter().map(bid).collect(), count)
        };
        let zones = self.zones.members.iter().zip(&self.needed_zones);
        match self.zones.limit {
            ZoneLimit::Slots(limit) => {
                let bids = zones.flat_map(|(members, &needed)| {
                    let bid = move |drive: usize| match self.standings[drive] {
                        Standing::Ready if needed => (Standing::Needed, scores[drive], drive),
                        standing => (standing, scores[drive], drive),
                    };
                    best_of(members, limit).into_iter().map(bid)
                });
                best(bids.collect(), rules.slots())
            }
            ZoneLimit::OneGroup(groups) => {
                let bids = zones.map(|(members, &needed)| {
                    let seated = best_of(members, groups.size);
                    let from = |worst| {
                        seated
                            .iter()
                            .filter(|&&d| self.standings[d] >= worst)
                            .count()
                    };
                    let worse = [Standing::Offline, Standing::Full, Standing::Tight].map(from);
                    let standing = (worse, !needed);
                    (standing, zone_score(members, &seated), seated)
                });
                best(bids.collect(), groups.count).concat()
            }
        }
    }
}

/// The `count` bidders of the lowest rank, and within a rank of the highest score.
fn best<Rank: Ord, Bidder>(mut bids: Vec<(Rank, f64, Bidder)>, count: usize) -> Vec<Bidder> {
    bids.sort_by(|a, b| a.0.cmp(&b.0).then(b.1.total_cmp(&a.1)));
    bids.into_iter().take(count).map(|bid| bid.2).collect()
}
