//! Losing disks, and rebuilding them.

use std::fs;

use frfs::fs::ROOT;
use frfs::report::PoolState;
use frfs::{Access, Config, Fs};

use crate::harness::{BY_HAND, PETERSEN, Pool, eventually};

#[test]
fn a_disk_removed_under_fio_heals_and_then_five_others_can_go() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.fill(20);
    let fio = "fio --directory=mnt --verify=crc32c --name=seq --rw=write --bs=1m --size=100m \
               --name=random --rw=randwrite --bs=4k --size=24m --fsync=64";
    let mut running = pool
        .command(&format!("{fio} --rate=8m > fio.log"))
        .spawn()
        .unwrap();
    eventually("fio's writes", || pool.backing_bytes() > 100 << 20);
    assert!(running.try_wait().unwrap().is_none());
    pool.sh("rm -rf d3");
    assert!(running.wait().unwrap().success());
    pool.wait_until_healthy();
    pool.unmount();
    pool.sh("rm -rf d0 d1 d2 d4 d8");
    pool.mount();
    pool.verify();
    pool.sh(&fio.replace("--verify=", "--verify_only --verify="));
}

#[test]
fn an_idle_daemon_rebuilds_an_emptied_directory() {
    let pool = Pool::mounted(PETERSEN, 10);
    pool.fill(8);
    pool.sh("sleep 5; cp -a d5 before; rm -f d5/*");
    let rebuilt = "for f in before/*.seg; do cmp $f d5/${f#*/}; done";
    eventually("the same packets", || pool.run(rebuilt).status.success());
}

#[test]
fn one_disk_is_copied_from_its_three_neighbours() {
    let mut pool = Pool::mounted(BY_HAND, 10);
    pool.fill(100);
    pool.remount();
    pool.sh("mv d4 lost");
    let counters = |pool: &Pool| ["rchar", "read_bytes"].map(|name| pool.counter("io", name));
    let before = counters(&pool);
    let (code, report) = pool.report("repair");
    let after = counters(&pool);
    assert_eq!((code, &report["bytes_decoded"]), (0, &0.into()));

    let config = Config::load(&pool.path("pool.toml")).unwrap();
    let placement = config.code.placement();
    let holders = placement
        .packets_on(4)
        .iter()
        .flat_map(|&p| placement.holders(p));
    let mut neighbours: Vec<_> = holders
        .filter(|&&slot| slot != 4)
        .map(|&s| &config.disks[s])
        .collect();
    neighbours.sort();
    assert_eq!(neighbours.len(), 3);
    assert_eq!(report["helpers"], serde_json::json!(neighbours));

    let written = report["bytes_written"].as_u64().unwrap();
    assert_eq!(pool.sh("cat d4/*.seg | wc -c"), written.to_string());
    assert!(after[0] - before[0] >= written);
    for (before, after) in before.into_iter().zip(after) {
        assert!(
            (after - before) * 100 <= written * 105,
            "{} for {written}",
            after - before
        );
    }
    pool.sh("for f in lost/*.seg; do [ ! -s $f ] || cmp $f d4/${f#*/}; done");
}

#[test]
fn every_loss_of_five_disks_reads_and_repairs() {
    let mut pool = Pool::planned(BY_HAND, 10);
    pool.sh(
        "for d in $(seq 0 9); do mkdir d$d; mount -t tmpfs none d$d; done; frfs init pool.toml",
    );
    pool.mount();
    pool.random_file("big", 3);
    pool.sh("cp big mnt/; mkdir mnt/dir; echo small > mnt/dir/naïve");
    pool.unmount();
    let config = Config::load(&pool.path("pool.toml")).unwrap();
    let big = fs::read(pool.path("big")).unwrap();
    let losses = (0u32..1 << 10).filter(|lost| lost.count_ones() == 5);
    assert_eq!(losses.clone().count(), 252);
    // Each loss strikes what the last repair left, so the repairs are verified too.
    for lost in losses {
        for disk in (0..10).filter(|disk| lost >> disk & 1 == 1) {
            for file in fs::read_dir(&config.disks[disk]).unwrap() {
                fs::remove_file(file.unwrap().path()).unwrap();
            }
        }
        let fs = Fs::open(&config, Access::ReadWrite).unwrap();
        let find = |dir, name: &str| fs.lookup(dir, name.as_bytes()).unwrap().ino;
        assert!(
            fs.read(find(ROOT, "big"), 0, 4 << 20).unwrap() == big,
            "{lost:b}"
        );
        assert_eq!(
            fs.read(find(find(ROOT, "dir"), "naïve"), 0, 99).unwrap(),
            b"small\n"
        );
        fs.repair(false).unwrap();
        let status = fs.status();
        assert_eq!(
            (status.state, status.tolerates),
            (PoolState::Healthy, 5),
            "{lost:b}"
        );
        fs.close().unwrap();
    }
}

#[test]
fn too_few_disks_are_refused_by_name_until_they_return() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.fill(4);
    pool.unmount();
    pool.sh("mkdir away; mv d[0-6] away/");
    for command in [
        "mount pool.toml mnt",
        "status pool.toml",
        "repair pool.toml",
    ] {
        (0..7).for_each(|disk| pool.refuses(&format!("frfs {command}"), 4, &format!("d{disk}")));
    }
    assert_eq!(pool.report("status").1["state"], "failed");
    pool.sh("test ! -e d0; mv away/* .");
    assert_eq!(pool.report("status").0, 0);
    pool.mount();
    pool.verify();
}

/// Mounts a code with a sample on it, and checks that losing `few` disks is repaired by copying
/// from among `group`, and that everything reads after losing `most`.
fn repairs_locally(
    settings: &str,
    disks: usize,
    few: &[usize],
    group: std::ops::Range<usize>,
    most: &[usize],
) -> usize {
    let remove = |pool: &Pool, disks: &[usize]| {
        disks
            .iter()
            .for_each(|d| drop(pool.sh(&format!("rm -rf d{d}"))))
    };
    let mut pool = Pool::mounted(&format!("{settings}\nauto_repair = false\n"), disks);
    pool.fill(6);
    remove(&pool, few);
    let (code, report) = pool.report("repair");
    assert_eq!((code, &report["bytes_decoded"]), (0, &0.into()));
    let helpers = report["helpers"].as_array().unwrap();
    for helper in helpers {
        let slot = helper
            .as_str()
            .unwrap()
            .rsplit_once("/d")
            .unwrap()
            .1
            .parse()
            .unwrap();
        assert!(group.contains(&slot), "{report}");
    }
    pool.unmount();
    remove(&pool, most);
    pool.mount();
    pool.verify();
    helpers.len()
}

#[test]
fn four_fano_planes_repair_inside_a_group_and_survive_13_losses() {
    // One whole group and all but one disk of another leave exactly the 17 packets needed.
    let worst: Vec<_> = (0..13).collect();
    repairs_locally(
        "code = 'fano*4'\ndata_packets = 17",
        28,
        &[15, 19],
        14..21,
        &worst,
    );
}

#[test]
fn k5_columns_repairs_inside_a_column_and_survives_11_losses() {
    let most: Vec<_> = (4..15).collect();
    assert_eq!(
        repairs_locally("code = 'k5-columns'", 15, &[1], 0..3, &most),
        2
    );
}

#[test]
fn two_affine_designs_repair_three_disks_of_a_group() {
    let most: Vec<_> = (0..7).collect();
    repairs_locally(
        "code = 'affine:2,3*2'\ndata_packets = 12",
        16,
        &[8, 10, 13],
        8..16,
        &most,
    );
}
