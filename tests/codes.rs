//! The codes against the paper's figures, and against brute force.

use std::collections::BTreeSet;

use frfs::code::{Advice, Analysis, Code, Redundancy, draw, plan_repair};
use serde_json::Value;

fn code(spec: &str, data_packets: usize) -> Code {
    Code::build(spec, None, Redundancy::DataPackets(data_packets)).unwrap()
}

fn flags(code: &Code, flagged: impl Fn(usize) -> bool) -> Vec<bool> {
    (0..code.placement().disks()).map(flagged).collect()
}

/// The helpers that rebuild `lost`, after checking that each holds what it is asked for.
fn helpers(code: &Code, lost: &[usize]) -> BTreeSet<usize> {
    let readable = flags(code, |slot| !lost.contains(&slot));
    let plan = plan_repair(code, &readable, &flags(code, |slot| lost.contains(&slot)));
    assert_eq!(plan.len(), lost.len() * code.placement().packets_per_disk());
    let checked = plan.iter().map(|transfer| {
        let from = transfer.from.expect("a copy is left");
        assert!(readable[from] && code.placement().holders(transfer.packet).contains(&from));
        from
    });
    checked.collect()
}

/// A union of random placements, with a random number of data packets and at most 12 disks.
fn random_code(rng: &mut fastrand::Rng) -> Code {
    loop {
        let groups = rng.usize(1..=3);
        let (disks, copies) = (rng.usize(3..=12 / groups), rng.usize(2..=3));
        let per_disk = rng.usize(2..=4);
        let packets = (disks * per_disk).div_ceil(copies);
        let mut stored: Vec<_> = (0..disks * per_disk).map(|i| i / copies).collect();
        rng.shuffle(&mut stored);
        let lists: Vec<_> = stored.chunks(per_disk).map(<[_]>::to_vec).collect();
        let data = Redundancy::DataPackets(rng.usize(1..=packets * groups));
        if let Ok(code) = Code::build(&format!("custom*{groups}"), Some(&lists), data) {
            return code;
        }
    }
}

/// The fewest distinct packets on 0, 1, … of `slots`, by trying every subset.
fn brute_coverage(code: &Code, slots: &[usize]) -> Vec<usize> {
    let mut coverage = vec![usize::MAX; slots.len() + 1];
    for subset in 0..1usize << slots.len() {
        let members = (0..slots.len()).filter(|i| subset >> i & 1 == 1);
        let packets = members.flat_map(|i| code.placement().packets_on(slots[i]));
        let held = packets
            .fold(0u128, |set, packet| set | 1 << packet)
            .count_ones();
        let least = &mut coverage[subset.count_ones() as usize];
        *least = (held as usize).min(*least);
    }
    coverage
}

fn assert_lemmas_hold(code: &Code) {
    let a = Analysis::of(code);
    let context = format!("{code:?}");
    assert_eq!(
        a.coverage,
        brute_coverage(code, &Vec::from_iter(0..a.n)),
        "{context}"
    );
    assert!(a.d_min_exact, "{context}");
    assert!(
        !code.decodable(&flags(code, |s| !a.fatal_set.contains(&s))),
        "{context}"
    );
    assert!(
        !code.decodable(&flags(code, |s| a.appendix_set.contains(&s))),
        "{context}"
    );
    for bound in &a.bounds {
        assert!(a.d_min <= bound.d_min_at_most, "{} {context}", bound.name);
    }
    if let Some(lemma) = &a.girth_lemma {
        assert!(a.coverage[a.k] >= lemma.coverage_at_least, "{context}");
        assert!(
            !lemma.predicts_optimal || a.d_min == a.locality_bound,
            "{context}"
        );
    }
    if a.union_lemma.is_some_and(|lemma| lemma.predicts_optimal) {
        let corollary = a
            .bounds
            .iter()
            .find(|bound| bound.name.contains("Corollary 2"));
        assert_eq!(corollary.unwrap().met, Some(true), "{context}");
    }
}

#[test]
fn every_vector_is_reproduced() {
    let rows: Vec<Value> = serde_json::from_str(include_str!("data/code-vectors.json")).unwrap();
    assert_eq!(rows.len(), 16);
    for row in rows {
        let code = code(
            row["code"].as_str().unwrap(),
            row["data_packets"].as_u64().unwrap() as usize,
        );
        let analysis = Analysis::of(&code);
        assert_eq!(
            code.tolerates(&flags(&code, |_| true)),
            Some(analysis.tolerates)
        );
        let found = serde_json::to_value(analysis).unwrap();
        for (field, expected) in row.as_object().unwrap() {
            assert_eq!(&found[field], expected, "{field} of {}", code.spec());
        }
    }
}

#[test]
fn the_papers_examples_survive_what_it_says() {
    for (spec, data, by_copy, locally) in [
        ("petersen", 10, 1, 1),
        ("k5-columns", 7, 5, 1),
        ("fano*4", 17, 2, 2),
        ("affine:2,3*2", 12, 3, 3),
    ] {
        let a = Analysis::of(&code(spec, data));
        let survives = (a.copy_repair_survives, a.local_repair.unwrap().survives);
        assert_eq!(survives, (by_copy, locally), "{spec}");
    }
    let petersen = Analysis::of(&Code::build("Petersen", None, Redundancy::Default).unwrap());
    let counts: Vec<_> = petersen
        .survival
        .iter()
        .map(|s| (s.lost, s.survived, s.tried))
        .collect();
    assert_eq!(counts[..2], [(6, 140, 210), (7, 0, 120)]);
}

#[test]
fn the_lemmas_hold_against_brute_force() {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..300).for_each(|_| assert_lemmas_hold(&random_code(&mut rng)));
    for (spec, packets) in [
        ("petersen", 15),
        ("regular:12,4", 24),
        ("fano*2", 14),
        ("k5-columns", 10),
    ] {
        (1..=packets).for_each(|data| assert_lemmas_hold(&code(spec, data)));
    }
}

#[test]
fn a_degraded_pool_tolerates_what_brute_force_says() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..500 {
        let code = random_code(&mut rng);
        let slots: Vec<_> = (0..code.placement().disks())
            .filter(|_| rng.u8(..4) > 0)
            .collect();
        let needed = brute_coverage(&code, &slots)
            .iter()
            .position(|&c| c >= code.data_packets());
        let found = code.tolerates(&flags(&code, |slot| slots.contains(&slot)));
        assert_eq!(
            found,
            needed.map(|needed| slots.len() - needed),
            "{code:?} {slots:?}"
        );
    }
}

#[test]
fn a_code_too_large_to_search_keeps_its_promise() {
    for (spec, lost) in [
        ("regular:64,8", 20),
        ("projective:7", 25),
        ("graph:3,12", 100),
    ] {
        let code = Code::build(spec, None, Redundancy::Tolerate(lost)).unwrap();
        assert!(
            code.tolerates(&flags(&code, |_| true)) >= Some(lost),
            "{spec}"
        );
        assert!(
            code.tolerates(&flags(&code, |slot| slot > 2)) >= Some(lost - 3),
            "{spec}"
        );
        let a = Analysis::of(&code);
        assert!(a.fatal_set.len() > lost, "{spec}");
        assert!(
            a.coverage
                .iter()
                .zip(&a.coverage_at_most)
                .all(|(low, high)| low <= high)
        );
    }
}

#[test]
fn graphs_have_their_size_and_girth() {
    for (spec, disks, girth) in [
        ("tutte-coxeter", 30, 8),
        ("robertson", 19, 5),
        ("graph:3,10", 70, 10),
        ("graph:3,12", 126, 12),
        ("graph:4,4", 8, 4),
        ("graph:5,5", 30, 5),
        ("graph:6,5", 40, 5),
        ("graph:7,5", 50, 5),
        ("graph:5,6", 42, 6),
        ("graph:4,8", 80, 8),
        ("regular:8,3", 8, 4),
        ("regular:20,3", 20, 6),
        ("regular:9,6", 9, 3),
    ] {
        let a = Analysis::of(&code(spec, 1));
        assert_eq!(
            (a.n, a.girth, a.local_groups.len()),
            (disks, girth, 1),
            "{spec}"
        );
    }
}

/// A config names its placement only by spec, so a spec must never change its meaning.
#[test]
fn placements_are_pinned() {
    let specs = "petersen robertson k5-columns regular:8,3 regular:20,3 regular:40,4 graph:3,9 \
                 graph:4,8 projective:4 affine:9,2 complete:5*2";
    let placements: Vec<_> = specs
        .split(' ')
        .map(|s| code(s, 1).placement().incidence().to_vec())
        .collect();
    let hash = xxhash_rust::xxh3::xxh3_64(&serde_json::to_vec(&placements).unwrap());
    assert_eq!(hash, 6411067540725797483);
}

#[test]
fn two_lines_of_a_plane_meet_in_one_point() {
    for order in [2, 3, 4, 5, 7, 8, 9, 11, 13, 16] {
        let code = code(&format!("projective:{order}"), 1);
        let lines = code.placement().incidence();
        assert_eq!(lines.len(), order * order + order + 1);
        assert_eq!(code.check_mountable().is_ok(), order < 16);
        for (i, a) in lines.iter().enumerate() {
            assert!(
                lines[..i]
                    .iter()
                    .all(|b| a.iter().filter(|p| b.contains(p)).count() == 1)
            );
        }
    }
}

#[test]
fn repair_stays_in_the_local_group() {
    let (columns, fano, affine) = (
        code("k5-columns", 7),
        code("fano*4", 17),
        code("affine:2,3*2", 12),
    );
    for slot in 0..15 {
        let others = (0..15).filter(|&other| other != slot && other / 3 == slot / 3);
        assert_eq!(helpers(&columns, &[slot]), others.collect());
    }
    for (a, b) in (7..14).flat_map(|a| (7..a).map(move |b| (a, b))) {
        let helpers = helpers(&fano, &[a, b]);
        assert!(helpers.len() == 3 && helpers.iter().all(|slot| (7..14).contains(slot)));
    }
    assert_eq!(helpers(&affine, &[0, 2, 4]), BTreeSet::from([6, 7]));
}

#[test]
fn only_a_packet_without_copies_is_decoded_and_last() {
    let code = code("petersen", 10);
    let plan = plan_repair(&code, &flags(&code, |s| s > 1), &flags(&code, |s| s <= 1));
    let decoded: Vec<_> = plan
        .iter()
        .map(|transfer| transfer.from.is_none())
        .collect();
    assert_eq!(decoded, [false, false, false, false, true, true]);
}

#[test]
fn an_impossible_spec_names_one_that_works() {
    for spec in [
        "projective:6",
        "projective:0",
        "projective:99999999999999999999999",
        "affine:6,2",
        "affine:2,99",
        "affine:2,3,9",
        "regular:9,3",
        "regular:5,7",
        "complete:0",
        "complete:4000000000",
        "cycle:2000",
        "graph:3,99",
        "graph:99999999999999999999,3",
        "graph:1,1",
        "peterson",
        "fano:2",
        "cycle",
        "fano*0",
        "",
    ] {
        let message = Code::build(spec, None, Redundancy::Default)
            .unwrap_err()
            .to_string();
        let suggestion = message
            .split('`')
            .skip(3)
            .step_by(2)
            .find(|&quoted| quoted != "*");
        let nearby = Code::build(suggestion.unwrap(), None, Redundancy::Default);
        assert_eq!(
            nearby.and_then(|code| code.check_mountable()),
            Ok(()),
            "{message}"
        );
    }
    assert!(Code::build("petersen", None, Redundancy::DataPackets(16)).is_err());
    assert!(Code::build("petersen", None, Redundancy::Tolerate(10)).is_err());
    let irregular = [vec![0, 1], vec![0, 2], vec![0, 1, 2]];
    assert!(Code::build("custom", Some(&irregular), Redundancy::Default).is_err());
}

#[test]
fn advice_fits_the_disks_and_keeps_its_promise() {
    for disks in (3..=16).chain([28, 61, 64]) {
        let advice = Advice::new(disks, 2).unwrap();
        assert!(advice.codes.iter().all(|choice| choice.tolerates >= 2));
        let best = code(&advice.codes[0].code, advice.codes[0].data_packets);
        assert_eq!(
            (best.placement().disks(), best.check_mountable()),
            (disks, Ok(()))
        );
    }
}

#[test]
fn the_examples_load() {
    for entry in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap() {
        frfs::Config::load(&entry.unwrap().path()).unwrap();
    }
}

#[test]
fn the_picture_in_the_docs_is_current() {
    let svg = draw(&code("petersen", 10), &[true]);
    assert_eq!(svg, include_str!("../docs/petersen.svg"));
}
