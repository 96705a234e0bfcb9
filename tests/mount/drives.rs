//! Drives that are slow, asleep or have bad sectors.

use std::io::Read;
use std::time::Duration;

use crate::harness::{BY_HAND, Pool, eventually};

/// A pool with the file `film`, none of which is in memory.
fn with_film(settings: &str, mebibytes: usize) -> Pool {
    let mut pool = Pool::mounted(&format!("{BY_HAND}{settings}"), 10);
    pool.random_file("film", mebibytes);
    pool.sh("cp film mnt/");
    pool.remount();
    pool
}

#[test]
fn a_slow_drive_is_read_around_and_named() {
    let hook =
        "on_event = 'echo $FRFS_EVENT ${FRFS_DISK##*/} $FRFS_STATE >> $FRFS_MOUNT/../events'\n";
    let pool = with_film(hook, 100);
    let script = "cmp film mnt/film
         until frfs status mnt --json | jq -e '[.disks[].slow] | indices(true) == [3]'; do
             dd if=mnt/film of=/dev/null bs=1M count=20 iflag=direct; sleep 0.5
         done
         frfs status mnt --prometheus | grep 'frfs_disk_slow.*d3\"} 1'
         frfs status mnt | grep 'slow disk'
         cp trace before; dd if=mnt/film bs=1M iflag=direct | cmp - film
         test $(grep -c 'pread64(.*seg' trace) = $(grep -c 'pread64(.*seg' before)";
    pool.with_fault("d3", "pread64", "delay_enter=1500000", script);
    eventually("its recovery", || {
        pool.sh("dd if=mnt/film of=/dev/null bs=1M count=20 iflag=direct");
        pool.sh("cat events") == "speed d3 slow\nspeed d3 normal"
    });
}

#[test]
fn a_bad_sector_costs_one_failed_read() {
    let mut pool = with_film("", 4);
    pool.unmount();
    pool.mount_with("ro");
    let failed = pool.with_fault("d[0-3]", "pread64", "error=EIO", "cmp film mnt/film");
    assert!((1..40).contains(&failed.lines().count()), "{failed}");
    assert!(!failed.contains(", 4096, "), "{failed}");
}

#[test]
fn sleeping_drives_wake_together() {
    let pool = with_film("", 40);
    let script = "head -c 4k mnt/film | cmp - <(head -c 4k film)";
    let reads = pool.with_fault("d?", "pread64", "delay_enter=400000", script);
    let woken = (0..10).filter(|disk| reads.contains(&format!("/d{disk}/")));
    assert!(woken.count() >= 7, "{reads}");
}

#[test]
fn a_film_that_is_played_slowly_is_read_once() {
    let pool = with_film("", 48);
    let (mut film, before) = (
        std::fs::File::open(pool.path("mnt/film")).unwrap(),
        pool.counter("io", "rchar"),
    );
    let mut played = Vec::new();
    for _ in 0..6 {
        (&mut film).take(8 << 20).read_to_end(&mut played).unwrap();
        std::thread::sleep(Duration::from_millis(1500));
    }
    assert!(played == std::fs::read(pool.path("film")).unwrap());
    let read = pool.counter("io", "rchar") - before;
    assert!(read < 53 << 20, "{read}");
}
