//! Changing the code and the disks of a pool.

use crate::harness::{Pool, eventually};

const SMALL: &str = "code = 'complete:4'\ndata_packets = 5\nrepair_delay = '1s'\n";

/// Writes `new.toml`.
fn plan(pool: &Pool, settings: &str, disks: impl IntoIterator<Item = usize>) {
    let disks: Vec<_> = disks.into_iter().map(|disk| format!("d{disk}")).collect();
    let text = format!("{settings}\nrepair_delay = '1s'\ndisks = {disks:?}\n");
    std::fs::write(pool.path("new.toml"), text).unwrap();
}

fn is_moving(pool: &Pool) -> bool {
    let progress = pool.report("status").1["progress"].clone();
    (progress.as_array().unwrap().iter())
        .any(|job| job["task"] == "reshape" && job["done_bytes"].as_u64() > Some(8 << 20))
}

/// Reads everything from a copy of the pool that lacks the first `lost` of its `disks`.
fn verify_without(pool: &Pool, disks: &str, lost: usize) {
    pool.sh(&format!(
        "rm -rf out; frfs extract --to out $(ls -d {disks} | tail -n +{}); cmp big out/big
         diff -r --no-dereference /usr/include/linux out/linux",
        lost + 1
    ));
}

#[test]
fn a_pool_grows_recodes_and_shrinks_under_fio_with_a_lost_disk_and_a_crash() {
    let hook =
        "on_event = 'echo $FRFS_EVENT ${FRFS_DISK##*/} $FRFS_STATE >> $FRFS_MOUNT/../events'";
    let mut pool = Pool::mounted(&format!("{SMALL}{hook}\n"), 4);
    pool.fill(40);
    let fio = "fio --directory=mnt --verify=crc32c --name=random --rw=randwrite --bs=16k --size=16m --fsync=32";
    pool.sh(fio);
    let verify = fio.replace("--verify=", "--verify_only --verify=");
    let slow = "repair_rate = '12MB'";
    let steps = [
        (
            format!("code = 'complete:5'\ndata_packets = 9\n{slow}"),
            0..5,
            2,
        ),
        (
            format!("code = 'petersen'\ndata_packets = 10\n{slow}"),
            0..10,
            5,
        ),
        (
            format!("code = 'petersen'\ndata_packets = 13\n{slow}"),
            0..10,
            3,
        ),
        ("code = 'cycle:6'\ndata_packets = 5".into(), 4..10, 2),
    ];
    for (step, (settings, disks, tolerates)) in steps.into_iter().enumerate() {
        plan(&pool, &format!("{settings}\n{hook}"), disks.clone());
        let load = match step {
            2 => format!("{fio} --loops=100000 > fio.log 2>&1"),
            _ => format!("until [ -e stop ]; do {fio} > fio.log; done"),
        };
        let modified = |pool: &Pool| pool.sh("stat -c %y mnt/random.0.0");
        let before = modified(&pool);
        let mut load = pool.command(&load).spawn().unwrap();
        eventually("fio at work", || modified(&pool) != before);
        let mut reshape = pool
            .command("frfs reshape mnt new.toml > said")
            .spawn()
            .unwrap();
        if step < 3 {
            eventually("data on the move", || is_moving(&pool));
        }
        if step == 1 {
            pool.sh("rm -rf d2 || rm -rf d2");
        }
        if step == 2 {
            pool.sh("frfs status mnt | grep 'still in petersen, 10 data packets'");
            assert!(load.try_wait().unwrap().is_none());
            pool.kill();
            assert!(!load.wait().unwrap().success() && !reshape.wait().unwrap().success());
            verify_without(&pool, "d?", tolerates);
            pool.mount();
            pool.sh(&verify);
            eventually("the reshape to resume and end", || {
                pool.report("status").1["reshape"].is_null()
            });
        } else {
            assert!(reshape.wait().unwrap().success());
            pool.sh("touch stop");
            assert!(load.wait().unwrap().success());
        }
        pool.sh("rm -f stop; cp new.toml pool.toml");
        pool.wait_until_healthy();
        pool.unmount();
        assert_eq!(pool.report("status").1["tolerates"], tolerates);
        verify_without(
            &pool,
            &format!("d[{}-{}]", disks.start, disks.end - 1),
            tolerates,
        );
        pool.mount();
    }
    assert_eq!(
        pool.sh("grep -c 'is safe to remove' said; find d[0-3] -type f"),
        "4"
    );
    pool.sh("grep 'disk d3 released' events");
    pool.unmount();
    pool.sh("rm -rf d[0-3] d5 d6");
    pool.mount();
    pool.verify();
    pool.sh(&verify);
}

#[test]
fn a_reshape_resumes_from_the_new_config_and_is_cancelled_by_reshaping_back() {
    let mut pool = Pool::mounted(SMALL, 4);
    pool.fill(40);
    plan(
        &pool,
        "code = 'complete:3'\ndata_packets = 3\nrepair_rate = '5MB'",
        4..7,
    );
    let mut reshape = pool.command("frfs reshape mnt new.toml").spawn().unwrap();
    eventually("data on the move", || is_moving(&pool));
    pool.unmount();
    assert!(!reshape.wait().unwrap().success());
    pool.sh("mv pool.toml old.toml; cp new.toml pool.toml");
    pool.mount();
    pool.verify();
    eventually("data on the move", || is_moving(&pool));
    pool.sh("frfs reshape pool.toml old.toml | grep 'd6 is safe to remove'; rmdir d[4-6]");
    pool.sh("frfs replace mnt d1 d7; grep d7 old.toml");
    pool.unmount();
    pool.refuses("frfs status pool.toml", 4, "no disk has a label");
    verify_without(&pool, "d0 d2 d3 d7", 2);
}

#[test]
fn a_full_pool_grows_and_one_that_would_not_fit_is_refused() {
    let mut pool = Pool::planned(SMALL, 4);
    pool.sh("for d in $(seq 0 5); do mkdir d$d; mount -t tmpfs -o size=48m none d$d; done; frfs init pool.toml");
    pool.mount();
    pool.refuses("dd if=/dev/urandom of=mnt/fill bs=64k", 1, "No space left");
    let sum = pool.sh("sync mnt; md5sum mnt/fill");
    plan(&pool, "code = 'complete:3'\ndata_packets = 3", 0..3);
    pool.refuses("frfs reshape mnt new.toml --dry-run", 1, "would not fit");
    pool.refuses("frfs reshape mnt new.toml", 1, "would not fit");
    plan(&pool, "code = 'complete:6'\ndata_packets = 14", 0..6);
    pool.refuses("touch d5/mine; frfs reshape mnt new.toml", 2, "other files");
    let planned = pool.sh("rm d5/mine; frfs reshape mnt new.toml --dry-run --json");
    let planned: serde_json::Value = serde_json::from_str(&planned).unwrap();
    assert_eq!(pool.sh("find d4 d5 -type f"), "");
    assert_eq!(pool.report("status").1["code"], "complete:4");
    pool.unmount();
    pool.sh("frfs reshape pool.toml new.toml");
    pool.refuses("frfs status pool.toml", 2, "use the new one");
    pool.sh("frfs reshape pool.toml new.toml; mv new.toml pool.toml");
    pool.mount();
    assert_eq!(pool.sh("md5sum mnt/fill"), sum);
    let promised = pool.free_bytes();
    pool.refuses("dd if=/dev/urandom of=mnt/more bs=64k", 1, "No space left");
    let written = pool.path("mnt/more").metadata().unwrap().len();
    for estimate in [promised, planned["after"]["free_bytes"].as_u64().unwrap()] {
        assert!(
            written.abs_diff(estimate) < written / 10,
            "{written} of {estimate}"
        );
    }
}

#[test]
fn a_dead_disk_is_reshaped_away() {
    let mut pool = Pool::mounted("code = 'complete:5'\ndata_packets = 9\n", 5);
    pool.fill(8);
    pool.unmount();
    pool.sh("rm -r d1; touch d1");
    plan(&pool, "code = 'complete:4'\ndata_packets = 5", [0, 1, 2, 3]);
    pool.refuses("frfs reshape pool.toml new.toml", 1, "not online");
    plan(&pool, "code = 'complete:4'\ndata_packets = 5", [0, 2, 3, 4]);
    pool.sh("frfs reshape pool.toml new.toml");
    verify_without(&pool, "d[0234]", 2);
}

#[test]
fn a_swap_for_a_dead_disk_resumes_from_the_old_config_and_copies_are_refused() {
    let mut pool = Pool::mounted(SMALL, 4);
    pool.fill(30);
    let settings = "code = 'complete:4'\ndata_packets = 5";
    plan(&pool, settings, [0, 1, 5, 3]);
    pool.refuses("cp -a d2 d5; frfs reshape mnt new.toml", 2, "a copy");
    pool.unmount();
    pool.sh("rm -r d3 d5; touch d3");
    pool.mount();
    plan(
        &pool,
        &format!("{settings}\nrepair_rate = '5MB'"),
        [0, 1, 2, 4],
    );
    let mut reshape = pool.command("frfs reshape mnt new.toml").spawn().unwrap();
    eventually("data on the move", || is_moving(&pool));
    pool.kill();
    reshape.wait().unwrap();
    plan(&pool, settings, [0, 1, 2, 4]);
    pool.sh("frfs reshape pool.toml new.toml");
    verify_without(&pool, "d[0124]", 2);
}
