//! What is written stays, in the space and the memory that it should take.

use crate::harness::{PETERSEN, Pool, eventually};

#[test]
fn a_real_tree_and_a_large_file_are_identical_after_a_remount() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    pool.fill(100);
    pool.sh("cp -a /usr/include mnt/");
    pool.remount();
    pool.verify();
    assert_eq!(pool.sh("rsync -aHnci /usr/include/ mnt/include/"), "");
    let located = pool.sh("frfs locate mnt/big");
    assert!(
        (0..10).all(|disk| located.contains(&format!("d{disk}"))),
        "{located}"
    );
}

#[test]
fn what_was_synced_survives_kill_9_and_the_loss_of_disks() {
    let rounds = std::env::var("FRFS_KILL_ROUNDS").map_or(4, |n| n.parse().unwrap());
    let mut pool = Pool::mounted(PETERSEN, 10);
    let mut rng = fastrand::Rng::with_seed(9);
    // It works from inside the mount, so that it fails with the daemon.
    let load = "out=$PWD; cd mnt; for i in $(seq 9999); do
        sum=$(head -c $((RANDOM * (i % 4 ? 1 : 90))) /dev/urandom | tee $i | md5sum)
        sync $i
        echo \"${sum%-}mnt/$i\" >> $out/synced
    done";
    for _ in 0..rounds {
        pool.sh("rm -f mnt/*; : > synced");
        let mut writer = pool
            .command(load)
            .stderr(std::process::Stdio::null())
            .spawn()
            .unwrap();
        eventually("syncs", || {
            pool.sh("wc -l < synced").parse::<u32>().unwrap() > 5
        });
        pool.kill();
        writer.wait().unwrap();
        for disk in rng.choose_multiple(0..10, 5) {
            pool.sh(&format!("rm -rf d{disk}"));
        }
        pool.mount();
        pool.sh("md5sum --quiet -c synced");
        assert_eq!(pool.report("repair").0, 0);
    }
}

#[test]
fn what_was_not_synced_is_committed_by_the_timer() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    let before = pool.backing_bytes();
    pool.sh("echo new > mnt/next; mv mnt/next mnt/file");
    eventually("a commit", || pool.backing_bytes() > before);
    pool.sh("sleep 5");
    pool.kill();
    pool.mount();
    assert_eq!(pool.sh("cat mnt/file"), "new");
}

#[test]
fn space_is_three_times_the_data_and_comes_back() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    let within = |pool: &Pool| pool.backing_bytes() <= (300 << 20) * 105 / 100;
    pool.random_file("big", 100);
    pool.sh("cp big mnt/; sync mnt");
    assert!(
        pool.backing_bytes() >= 300 << 20 && within(&pool),
        "{}",
        pool.backing_bytes()
    );
    pool.sh("fio --name=big --filename=mnt/big --rw=randwrite --bs=16k --size=100m --io_size=60m --end_fsync=1");
    let sum = pool.sh("md5sum mnt/big");
    eventually("space after overwrites", || within(&pool));
    pool.remount();
    assert_eq!(pool.sh("md5sum mnt/big"), sum);
    pool.sh("rm mnt/big");
    eventually("space after a delete", || pool.backing_bytes() < 4 << 20);
}

#[test]
fn the_cleaner_leaves_padding_that_it_cannot_win() {
    let pool = Pool::mounted(PETERSEN, 10);
    pool.random_file("big", 5);
    // Each is followed by a commit, which pads it to whole rows.
    pool.sh(
        "for f in $(seq 8); do dd if=big of=mnt/$f bs=128k count=4725304 iflag=count_bytes conv=fsync; done",
    );
    eventually("an idle pool", || {
        let before = pool.counter("io", "wchar");
        pool.sh("sleep 5");
        pool.counter("io", "wchar") == before
    });
}

#[test]
fn a_file_far_larger_than_the_buffers_passes_through_bounded_memory() {
    let mut pool = Pool::mounted("code = 'petersen'\n", 10);
    let fio = "fio --name=huge --directory=mnt --rw=write --bs=1m --size=1500m --verify=crc32c";
    pool.sh(&format!("{fio} --do_verify=0"));
    assert!(pool.counter("status", "VmHWM") < 512 << 10);
    pool.remount();
    pool.sh(&format!("{fio} --verify_only"));
    assert!(pool.counter("status", "VmHWM") < 512 << 10);
}

#[test]
fn the_drill_passes_on_other_codes() {
    let custom = "code = 'custom'\nplacement = [[0, 1], [1, 2], [0, 2]]\ndata_packets = 3\n";
    for (settings, disks) in [
        (custom, 3),
        ("code = 'complete:4'\n", 4),
        ("code = 'cycle:6'\n", 6),
    ] {
        let drill = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/drill.sh");
        Pool::planned(settings, disks).sh(&format!("FRFS=frfs {drill} pool.toml"));
    }
}
