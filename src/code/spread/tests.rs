use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{Drive, Rules, Seater, journal_code, zones_survived};
use crate::code::{Code, Redundancy};

const MIB: u64 = 1 << 20;

fn code(spec: &str) -> Code {
    Code::build(spec, None, Redundancy::Default).unwrap()
}

/// Online drives, from the free MiB of each drive of each zone.
fn zoned(zones: &[&[u64]]) -> Vec<Drive> {
    let sizes = (zones.iter().enumerate()).flat_map(|(z, sizes)| sizes.iter().map(move |s| (z, s)));
    let drive = |(key, (zone, size)): (u32, (usize, &u64))| Drive {
        key,
        free: size * MIB,
        zone: zone * 1000,
        online: true,
    };
    (0..).zip(sizes).map(drive).collect()
}

fn unzoned(sizes: &[u64]) -> Vec<Drive> {
    zoned(&sizes.chunks(1).collect::<Vec<_>>())
}

/// Rules, and drives of random sizes that can seat them. Two pools in three have zones.
fn random_pool(rng: &mut Rng) -> (Rules, Vec<Drive>) {
    let (spec, slots) = *rng
        .choice(&[("complete:4", 4), ("petersen", 10), ("complete:3*2", 6)])
        .unwrap();
    let has_zones = rng.u8(..3) > 0;
    let rules = Rules::new(&code(spec), has_zones);
    loop {
        let count = rng.usize(slots..=2 * slots + 2);
        let mut drives = unzoned(&Vec::from_iter((0..count).map(|_| rng.u64(400..2400))));
        if has_zones {
            let zones = rng.usize(2..6);
            drives.iter_mut().for_each(|d| d.zone = rng.usize(..zones));
        }
        if rules.check(&drives).is_ok() {
            return (rules, drives);
        }
    }
}

/// Judges a seating without the help of `Rules`.
fn assert_lawful(rules: &Rules, drives: &[Drive], seats: &[usize]) {
    assert_eq!(BTreeSet::from_iter(seats).len(), rules.slots());
    let count = |zones: &mut dyn Iterator<Item = usize>| {
        let mut counts = BTreeMap::new();
        zones.for_each(|zone| *counts.entry(zone).or_insert(0) += 1);
        counts
    };
    let taken = count(&mut seats.iter().map(|&seat| drives[seat].zone));
    if let super::rules::ZoneLimit::OneGroup(groups) = rules.zones(drives).limit {
        assert_eq!(taken.len(), groups.count);
        for group in seats.chunks(groups.size) {
            assert!(
                group
                    .iter()
                    .all(|&s| drives[s].zone == drives[group[0]].zone)
            );
        }
    } else {
        let fewer = taken.values().max().unwrap() - 1;
        let sizes = count(&mut drives.iter().map(|drive| drive.zone));
        let seats_with_fewer: usize = sizes.values().map(|&size| fewer.min(size)).sum();
        assert!(seats_with_fewer < rules.slots(), "{taken:?} of {sizes:?}");
    }
}

/// Seats segments of up to `share` bytes until a seat lacks the room. Returns a slot's bytes.
fn fill(rules: &Rules, drives: &mut [Drive], share: u64, least: u64, rng: &mut Rng) -> u64 {
    let (mut seater, mut stored) = (Seater::default(), 0);
    loop {
        let seats = seater.choose(rules, drives, share, rng);
        assert_lawful(rules, drives, &seats);
        let size = rng.u64(least..=share);
        if seats.iter().any(|&seat| drives[seat].free < size) {
            return stored;
        }
        seats.iter().for_each(|&seat| drives[seat].free -= size);
        stored += size;
    }
}

#[test]
fn random_pools_fill_to_nine_tenths_of_their_room_and_never_beyond() {
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let (rules, drives) = random_pool(rng);
        let room = rules.room(&drives);
        for least in [room / 64, 1] {
            let stored = fill(&rules, &mut drives.clone(), room / 64, least, rng);
            let part = stored as f64 / room as f64;
            assert!((0.9..=1.0).contains(&part), "seed {seed}: {part}");
        }
    }
}

#[test]
fn six_unequal_drives_hold_what_their_room_says() {
    let rules = Rules::new(&code("complete:4"), false);
    let mut drives = unzoned(&[400, 400, 800, 1200, 1600, 1600]);
    assert_eq!(rules.room(&drives), 1400 * MIB);
    let rng = &mut Rng::with_seed(0);
    assert!(fill(&rules, &mut drives, 20 * MIB, 20 * MIB, rng) >= 1380 * MIB);
}

#[test]
fn room_respects_zones_and_offline_drives() {
    let room = |spec, mut drives: Vec<Drive>, offline: &[usize]| {
        offline.iter().for_each(|&at| drives[at].online = false);
        Rules::new(&code(spec), true).room(&drives) / MIB
    };
    let four = unzoned(&[5, 7, 9, 11]);
    assert_eq!(room("complete:4", four.clone(), &[]), 5);
    assert_eq!(room("complete:4", four.clone(), &[0]), 7);
    assert_eq!(room("complete:4", four, &[0, 1, 2, 3]), 0);
    assert_eq!(room("complete:4", unzoned(&[0, 9, 9, 9]), &[]), 0);
    let two_hosts = zoned(&[&[10, 10, 10], &[90, 90, 90]]);
    assert_eq!(room("complete:4", two_hosts.clone(), &[]), 15);
    assert_eq!(room("complete:4", two_hosts, &[0, 1, 2]), 135);
    let three_hosts = zoned(&[&[10, 20, 30], &[30, 30, 30, 30], &[20, 20, 20], &[99]]);
    assert_eq!(room("complete:3*2", three_hosts.clone(), &[]), 30);
    assert_eq!(room("complete:3*2", three_hosts.clone(), &[0]), 20);
    assert_eq!(room("complete:3*2", three_hosts, &[0, 7, 8]), 20);

    let mut huge = unzoned(&[0; 9]);
    huge.iter_mut().for_each(|drive| drive.free = u64::MAX);
    assert_eq!(room("complete:4", huge, &[]), u64::MAX / MIB);
}

/// How often each drive sits in `segments` seatings, and the packets that each pair shares.
fn tally(spec: &str, count: usize, segments: usize, used: u64, seed: u64) -> Vec<Vec<usize>> {
    let (code, rng) = (code(spec), &mut Rng::with_seed(seed));
    let (rules, mut seater) = (Rules::new(&code, false), Seater::default());
    let mut drives = unzoned(&vec![2000; count]);
    drives.iter_mut().for_each(|d| d.free -= rng.u64(..MIB));
    let mut shared = vec![vec![0; count]; count];
    for _ in 0..segments {
        rng.shuffle(&mut drives);
        let seats = seater.choose(&rules, &drives, 20 * MIB, rng);
        seats.iter().for_each(|&seat| drives[seat].free -= used);
        for packet in 0..code.placement().packets() {
            let key = |copy: usize| drives[seats[code.placement().holders(packet)[copy]]].key;
            shared[key(0) as usize][key(1) as usize] += 1;
            shared[key(1) as usize][key(0) as usize] += 1;
        }
    }
    shared
}

#[test]
fn equal_drives_take_turns_and_help_each_other_evenly() {
    // The free bytes that the seater sees may be up to date, or stand still.
    for (seed, used) in (0..100).zip([0, 20 * MIB].into_iter().cycle()) {
        for (drive, helpers) in tally("petersen", 11, 27, used, seed).iter().enumerate() {
            let left_out = 27 - helpers.iter().sum::<usize>() / 3;
            assert!((2..=3).contains(&left_out), "seed {seed}: {left_out}");
            let is_even = |other| other == drive || (6..=9).contains(&helpers[other]);
            assert!((0..11).all(is_even), "seed {seed}: {helpers:?}");
        }
    }
}

#[test]
fn a_small_code_on_many_drives_has_all_the_others_as_helpers() {
    for (drive, helpers) in tally("complete:4", 24, 920, MIB, 1).iter().enumerate() {
        let is_even = |other| other == drive || (15..=25).contains(&helpers[other]);
        assert!((0..24).all(is_even), "{helpers:?}");
    }
}

#[test]
fn drives_with_any_room_come_before_offline_drives_and_those_before_full_drives() {
    let (rules, rng) = (
        Rules::new(&code("complete:4"), false),
        &mut Rng::with_seed(0),
    );
    let mut drives = unzoned(&[0, 50, 50, 2, 50, 50, 50]);
    drives[1].online = false;
    let mut seats = |count| {
        let seats = Seater::default().choose(&rules, &drives[..count], 10 * MIB, rng);
        Vec::from_iter(BTreeSet::from_iter(seats))
    };
    assert_eq!(seats(7), [2, 4, 5, 6]);
    assert_eq!(seats(6), [2, 3, 4, 5]);
    assert_eq!(seats(5), [1, 2, 3, 4]);
    assert_eq!(seats(3), [0, 1, 2]);
    assert_eq!(seats(0), [0; 0]);
}

#[test]
fn seatings_and_moves_keep_the_zone_rules_whatever_is_offline_or_full() {
    for seed in 0..300 {
        let rng = &mut Rng::with_seed(seed);
        let (rules, mut drives) = random_pool(rng);
        let mut seater = Seater::default();
        for drive in &mut drives {
            drive.online = rng.u8(..4) > 0;
            drive.free *= u64::from(rng.u8(..4) > 0);
        }
        assert_lawful(&rules, &drives, &seater.roomiest(&rules, &drives, rng));
        let mut seats = seater.choose(&rules, &drives, MIB, rng);
        drives.iter_mut().for_each(|drive| drive.online = true);
        for _ in 0..50 {
            assert_lawful(&rules, &drives, &seats);
            let (slot, candidate) = (rng.usize(..seats.len()), rng.usize(..drives.len()));
            let mut known: Vec<_> = seats.iter().copied().map(Some).collect();
            known[slot] = known[slot].filter(|_| rng.bool());
            if rules.may_sit(&drives, &known, slot, candidate) {
                seats[slot] = candidate;
            }
        }
    }
}

#[test]
fn the_journal_sits_on_the_roomiest_drives() {
    let seats = |spec, drives: Vec<Drive>| {
        let (rules, rng) = (Rules::new(&code(spec), true), &mut Rng::with_seed(0));
        BTreeSet::from_iter(Seater::default().roomiest(&rules, &drives, rng))
    };
    let drives = unzoned(&[5, 1, 7, 2, 9, 8]);
    assert_eq!(seats("complete:4", drives), [0, 2, 4, 5].into());
    let drives = zoned(&[&[9, 9, 1], &[2, 5, 5, 5], &[3, 3, 3]]);
    assert_eq!(seats("complete:3*2", drives), (4..10).collect());
}

#[test]
fn a_move_may_mend_a_seating_or_leave_a_dead_zone() {
    let takers = |spec, drives: &[Drive], seats: &[usize], slot| {
        let rules = Rules::new(&code(spec), true);
        let seats: Vec<_> = (seats.iter().map(|&s| (s < drives.len()).then_some(s))).collect();
        let may_sit = |&drive: &usize| rules.may_sit(drives, &seats, slot, drive);
        Vec::from_iter((0..drives.len()).filter(may_sit))
    };
    let drives = zoned(&[&[1; 4], &[1; 3]]);
    assert_eq!(takers("complete:4", &drives, &[0, 1, 4, 5], 0), [0, 2, 3]);
    let crowded = [0, 1, 2, 4];
    assert_eq!(takers("complete:4", &drives, &crowded, 0), [0, 3, 5, 6]);
    assert_eq!(takers("complete:4", &drives, &crowded, 3), [4, 5, 6]);

    let (spec, gone) = ("complete:3*2", 99);
    let mut drives = zoned(&[&[1; 3], &[1; 4], &[1; 3], &[1]]);
    assert_eq!(takers(spec, &drives, &[0, 1, 2, 3, 4, 5], 3), [3, 6]);
    assert_eq!(
        takers(spec, &drives, &[0, 1, 7, 3, 4, 5], 2),
        [2, 7, 8, 9, 10]
    );
    assert_eq!(
        takers(spec, &drives, &[gone, 1, 7, 3, 4, 5], 0),
        [0, 2, 8, 9]
    );
    drives[0].online = false;
    assert_eq!(takers(spec, &drives, &[0, 1, 2, 3, 4, 5], 0), [0]);
    (drives[1].online, drives[2].online) = (false, false);
    assert_eq!(takers(spec, &drives, &[0, 1, 2, 3, 4, 5], 0), [0, 7, 8, 9]);
    assert_eq!(takers(spec, &drives, &[7, 1, 2, 3, 4, 5], 1), [0, 1, 8, 9]);
}

#[test]
fn too_few_drives_or_zones_are_refused_with_the_figures() {
    let check = |has_zones, drives: Vec<Drive>| {
        let checked = Rules::new(&code("fano*2"), has_zones).check(&drives);
        checked.map_err(|error| error.to_string())
    };
    let error = check(false, unzoned(&[1; 13])).unwrap_err();
    assert!(error.contains("needs 14 disks or more, not 13"), "{error}");
    let error = check(true, zoned(&[&[1; 6], &[1; 8], &[1]])).unwrap_err();
    assert!(error.contains("2 zones of 7") && error.contains("[8, 6, 1]"));
    assert_eq!(check(false, unzoned(&[1; 14])), Ok(()));
    assert_eq!(check(true, zoned(&[&[1; 7], &[1; 8]])), Ok(()));
}

#[test]
fn the_lacks_are_the_least_that_must_move() {
    let surplus = |spec, drives: Vec<Drive>, goal| {
        let surplus = Rules::new(&code(spec), true).surplus(&drives, goal * MIB);
        Vec::from_iter(surplus.iter().map(|bytes| bytes / MIB as i64))
    };
    let added = unzoned(&[20, 20, 20, 20, 80]);
    assert_eq!(surplus("complete:4", added, 40), [-10, -10, -10, -10, 40]);
    assert_eq!(surplus("complete:4", unzoned(&[32; 5]), 40), [0; 5]);
    let oversized = unzoned(&[20, 20, 20, 90]);
    assert_eq!(surplus("complete:4", oversized, 20), [0, 0, 0, 70]);
    let hosts = zoned(&[&[10, 10, 70], &[50, 50, 50]]);
    assert_eq!(surplus("complete:4", hosts, 45), [-12, -12, 25, 20, 20, 20]);
    let hosts = zoned(&[&[10, 10, 10, 60], &[30, 30, 30], &[5]]);
    let expected = [-10, -10, -10, 30, 0, 0, 0, 5];
    assert_eq!(surplus("complete:3*2", hosts, 30), expected);
}

#[test]
fn zones_survived_is_never_too_high_and_exact_for_few_zones_or_local_groups() {
    let rng = &mut Rng::with_seed(0);
    for (spec, most) in [
        ("petersen", 5),
        ("fano*2", 9),
        ("mcgee", 13),
        ("cycle:3*11", 0),
    ] {
        let placement = code(spec).placement().clone();
        let slots = placement.disks();
        for _ in 0..10 {
            let data = rng.usize(1..=placement.packets());
            let code = Code::from_parts(spec, placement.clone(), data).unwrap();
            let zone = |slot| {
                if most == 0 {
                    slot / 3
                } else {
                    rng.usize(..most)
                }
            };
            let zones: Vec<usize> = (0..slots).map(zone).collect();
            let whole: Vec<bool> = (0..slots).map(|_| rng.u8(..10) > 0).collect();
            let is_fatal = |lost: &u32| {
                let left = (0..slots).map(|slot| whole[slot] && lost >> zones[slot] & 1 == 0);
                !code.decodable(&left.collect::<Vec<_>>())
            };
            let sets = 0..2 << zones.iter().max().unwrap();
            let fatal = sets.filter(is_fatal).map(u32::count_ones).min().unwrap();
            let exact = fatal.saturating_sub(1) as usize;
            let proven = zones_survived(&code, &zones, &whole, code.tolerates(&whole).unwrap_or(0));
            assert!(proven == exact || (most > 10 && proven < exact), "{spec}");
        }
    }
    let (code, own_zones) = (code("heawood"), Vec::from_iter(0..14));
    let tolerates = code.tolerates(&[true; 14]).unwrap();
    let proven = zones_survived(&code, &own_zones, &[true; 14], tolerates);
    assert_eq!(proven, tolerates);
}

#[test]
fn the_journal_has_half_the_data_packets_but_no_fewer_than_a_slot() {
    for (data, journal) in [(14, 7), (10, 5), (5, 3), (2, 2)] {
        let code = Code::build("petersen", None, Redundancy::DataPackets(data)).unwrap();
        assert_eq!(journal_code(&code).data_packets(), journal);
        assert_eq!(journal_code(&code).placement(), code.placement());
    }
}
