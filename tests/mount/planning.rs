//! `plan`, `draw`, and the choices that `init` takes from `plan`.

use serde_json::Value;

use crate::harness::{BY_HAND, Pool};

fn json(pool: &Pool, command: &str) -> Value {
    serde_json::from_str(&pool.sh(&format!("frfs {command} --json"))).unwrap()
}

/// Checks some figures, to three digits, of the row whose code starts with `name`.
#[track_caller]
fn assert_row(rows: &Value, name: &str, spread: bool, figures: &[(&str, f64)]) {
    let is_named = |row: &&Value| row["code"].as_str().unwrap().starts_with(name);
    let mut named = rows.as_array().unwrap().iter().filter(is_named);
    let row = named.find(|row| row["spread"] == spread).unwrap();
    for (field, expected) in figures {
        let error = (row[field].as_f64().unwrap() - expected).abs();
        assert!(error <= expected / 500.0, "{field} of {row}");
    }
}

#[test]
fn unequal_disks_are_ranked_beside_parity_and_mirrors() {
    let pool = Pool::planned("", 0);
    let sizes = "plan --disk-sizes '16TB,4TB,4 tb,8TB,12TB,16TB'";
    let plan = json(&pool, sizes);
    assert_eq!(
        plan["init"],
        "frfs init pool.toml --spread --code 'complete:4' --data-packets 5 --disks disk{1..6}"
    );
    let figures = [
        ("usable_bytes", 14e12 * 5.0 / 3.0),
        ("rebuildable_bytes", 8e12 * 5.0 / 3.0),
        ("rebuild_hours", 14e12 / 2.5 / 180e6 / 3600.0),
        ("survives_one_more", 0.0),
        ("segments_lost_one_more", 4.0 / 20.0),
        ("journal_tolerates", 3.0),
    ];
    assert_row(&plan["codes"], "complete:4", true, &figures);
    let figures = [("usable_bytes", 4e12 * 14.0 / 5.0)];
    assert_row(&plan["codes"], "complete:6", false, &figures);
    for (name, spread, usable) in [
        ("RAID6", false, 16e12),
        ("2-way", false, 28e12),
        ("3-way", false, 16e12),
        ("3-way", true, 20e12),
        ("parity disks", false, 28e12),
        ("dRAID 3+2", true, 14.4e12),
    ] {
        let figures = [("usable_bytes", usable)];
        assert_row(&plan["baselines"], name, spread, &figures);
    }

    let plan = json(&pool, &format!("{sizes} --reserve-disks 1"));
    let figures = [("usable_bytes", 8e12 * 5.0 / 3.0)];
    assert_row(&plan["codes"], "complete:4", true, &figures);
    assert!(plan["init"].as_str().unwrap().contains("--reserve-disks 1"));
    let text = pool.sh(&format!("frfs {sizes}"));
    assert!(text.contains("3 lost disks destroy 20% of the segments"));
}

#[test]
fn equal_disks_keep_their_fixed_codes_and_gain_spread_codes() {
    let pool = Pool::planned("", 0);
    let plan = json(
        &pool,
        "plan --disks 11 --disk-size 9TB --drive-speed 250MB/s",
    );
    let hours = |hours| [("rebuild_hours", hours)];
    assert_row(&plan["codes"], "complete:11", false, &hours(10.0));
    assert_row(&plan["spread_codes"], "complete:10", true, &hours(2.0));
    assert_row(&plan["baselines"], "dRAID 8+2", true, &hours(9.0));
    let codes = plan["codes"].as_array().unwrap();
    assert!(codes.iter().all(|row| row["spread"] == false));
    pool.sh("rm pool.toml; eval \"$(frfs plan --disks 11 | grep 'frfs init')\"");
    assert_eq!(pool.report("status").1["code"], "complete:11");

    // A little space is given up for a fast rebuild, but not much.
    let first = |disks| {
        let sizes = vec!["1TB"; disks].join(",");
        json(&pool, &format!("plan --disk-sizes {sizes}"))["codes"][0]["code"].clone()
    };
    let firsts = [first(3), first(4), first(11)];
    assert_eq!(firsts, ["complete:3", "complete:4", "complete:10"]);
}

#[test]
fn senseless_plans_are_refused_by_name() {
    let pool = Pool::planned("", 0);
    let too_many = format!("--disk-sizes {}", ["1TB"; 257].join(","));
    for (flags, words) in [
        ("", "--disks"),
        ("--disk-sizes 4TB,4TB", "not 2"),
        (&too_many, "not 257"),
        ("--disks 99999999999999", "3 to 256"),
        ("--disk-sizes 4TB,4,4TB", "'4'"),
        ("--disk-sizes 4TB,,4TB", "with its unit"),
        ("--disk-sizes 4TB,lots,4TB", "lots"),
        ("--disk-sizes 4TB,4TB,11PB", "11PB"),
        ("--disk-sizes 4TB,4TB,4TB --disks 3", "cannot be used"),
        ("--disk-sizes 4TB,4TB,4TB --tolerate 3", "try 2"),
        ("--disks 4 --reserve-disks 2", "2 of 4 disks"),
        ("--disks 4 --reserve-disks 999999", "999999 of 4 disks"),
        ("--disks 4 --drive-speed 0", "--drive-speed"),
    ] {
        pool.refuses(&format!("frfs plan {flags}"), 2, words);
    }
}

#[test]
fn init_spreads_the_code_that_plan_ranks_first() {
    let pool = Pool::planned("", 0);
    let init = "frfs init new.toml --disks d{1..4}";
    for (flags, words) in [
        ("--reserve-disks 1", "--spread"),
        ("--spread --data-packets 3", "needs --code"),
        ("--spread --code petersen", "10 disks or more, not 4"),
        ("--spread --code complete:4 --reserve-disks 1", "needs 5"),
    ] {
        pool.refuses(&format!("{init} {flags}"), 2, words);
        pool.sh("! test -e new.toml -o -e d1");
    }
    pool.sh(&format!("{init} --spread"));
    let config = frfs::Config::load(&pool.path("new.toml")).unwrap();
    assert!(config.settings.spread && config.code.spec() == "complete:4");

    let picture = json(&pool, "draw new.toml");
    assert_eq!(picture["lost"], serde_json::json!([]));
    assert!(
        picture["svg"]
            .as_str()
            .unwrap()
            .contains("varies by segment")
    );
}

#[test]
fn a_file_is_drawn_on_the_disks_of_its_first_segment() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.sh("head -c 1M /dev/urandom > mnt/file; touch mnt/empty; cp pool.toml mnt/");
    pool.unmount();
    pool.sh("rm -r d3");
    pool.mount();
    let picture = json(&pool, "draw mnt/file");
    let seats = (0..10).map(|slot| pool.path(&format!("d{slot}")));
    assert_eq!(picture["seats"], serde_json::json!(Vec::from_iter(seats)));
    assert_eq!(picture["lost"], serde_json::json!([3]));
    assert!(picture["svg"].as_str().unwrap().contains("/d9<"));
    assert_eq!(json(&pool, "draw mnt")["lost"], picture["lost"]);
    assert_eq!(json(&pool, "draw mnt/pool.toml")["seats"], Value::Null);
    pool.refuses("frfs draw mnt/empty", 2, "has no data");
    pool.refuses("echo [ > bad.toml; frfs draw bad.toml", 2, "config");
}
