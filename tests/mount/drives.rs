//! Drives that are slow or asleep, have bad sectors, or keep coming and going.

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

#[test]
fn a_drive_that_keeps_coming_and_going_waits_for_a_quiet_pool() {
    let mut pool = Pool::mounted(crate::harness::PETERSEN, 10);
    pool.sh(
        "is() { frfs status mnt --json | jq -e \".disks[3].state $1\" || [ ${PIPESTATUS[1]} = 0 ]; }
         (while [ ! -e stop ]; do date +%N | tee -a log >> mnt/log; sync mnt/log; sleep 0.02; done) &
         trap 'touch stop' EXIT
         for drop in 1 2 3; do
             until is '== \"online\"'; do sleep 0.1; done
             mv d3 away; until is '!= \"online\"'; do sleep 0.1; done; mv away d3
         done
         sleep 3; cp d0/*label label
         for drop in 1 2 3 4; do mv d3 away; sleep 0.7; mv away d3; sleep 0.7; done
         cmp d0/*label label; is '!= \"online\"'
         touch stop; wait $!",
    );
    pool.wait_until_healthy();
    pool.kill();
    pool.sh("rm -r d[01245]");
    pool.mount_with("ro");
    pool.sh("cmp log mnt/log");
}

#[test]
fn many_small_reads_at_once_get_their_own_bytes_past_bad_copies() {
    use std::os::unix::fs::FileExt;
    let pool = with_film("", 64);
    pool.sh("for f in d[12]/*.seg; do dd if=/dev/urandom of=$f bs=4k seek=100 count=50 conv=notrunc; done");
    let expected = std::fs::read(pool.path("film")).unwrap();
    let read = |seed| {
        let mut options = std::fs::File::options();
        std::os::unix::fs::OpenOptionsExt::custom_flags(&mut options, libc::O_DIRECT);
        let film = options.read(true).open(pool.path("mnt/film")).unwrap();
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..300 {
            let mut bytes = vec![0; [1, 4096, 61_000, 65_537][rng.usize(..4)]];
            let at = rng.usize(..expected.len() - bytes.len());
            film.read_exact_at(&mut bytes, at as u64).unwrap();
            assert!(bytes == expected[at..][..bytes.len()]);
        }
    };
    std::thread::scope(|threads| (0..40).for_each(|seed| _ = threads.spawn(move || read(seed))));
}
