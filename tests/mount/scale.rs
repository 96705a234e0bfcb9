//! Many writers, many segments, and pools that stay full.

use std::fs::File;
use std::io::Write;

use crate::harness::{PETERSEN, Pool, eventually};

/// Writes as much as `df` shows, to one file, and syncs it.
fn write_what_df_shows(pool: &Pool, name: &str) -> u64 {
    let free = pool.free_bytes();
    pool.sh(&format!(
        "(({free} == 0)) || dd if=/dev/zero of=mnt/{name} bs=64k count={free} iflag=count_bytes conv=fsync"
    ));
    free
}

#[test]
fn what_df_shows_can_be_written_however_thinly_the_dead_bytes_lie() {
    let mut pool = Pool::on_drives(PETERSEN, &[64; 10]);
    let empty = write_what_df_shows(&pool, "first");
    pool.sh("rm mnt/first");
    let block = [7; 32 << 10];
    let path = |file: usize| pool.path(&format!("mnt/{file}"));
    let files = (0..).take_while(|&file| std::fs::write(path(file), block).is_ok());
    let files = files.count();
    assert!((files * block.len()) as u64 > empty * 9 / 10);
    for one_in in [200, 41, 7] {
        for file in (one_in..files).step_by(one_in) {
            let _ = std::fs::remove_file(path(file));
        }
        let written = write_what_df_shows(&pool, &format!("after-{one_in}"));
        assert!(one_in > 7 || written > empty / 10, "{written} of {empty}");
    }
    pool.remount();
    assert_eq!(std::fs::read(pool.path("mnt/1")).unwrap(), block);
}

#[test]
fn a_thousand_writers_cost_no_more_than_their_bytes() {
    let mut pool = Pool::mounted(PETERSEN, 10);
    let create = |file: u32| File::create(pool.path(&format!("mnt/{file}"))).unwrap();
    let mut files: Vec<_> = (0..1000).map(create).collect();
    let block = |file: usize, turn: usize| [(file + turn) as u8; 16 << 10];
    for turn in 0..8 {
        for (at, file) in files.iter_mut().enumerate() {
            file.write_all(&block(at, turn)).unwrap();
        }
    }
    files[0].sync_all().unwrap();
    drop(files);
    let coded = 3 * 1000 * 8 * (16 << 10);
    assert!(pool.counter("io", "wchar") < coded * 5 / 4);
    assert!(pool.counter("status", "VmHWM") < 400 << 10);
    let backing: u32 = pool.sh("find d0 -type f | wc -l").parse().unwrap();
    assert!(backing <= 10, "{backing}");
    pool.remount();
    for at in 0..1000 {
        let written: Vec<_> = (0..8).flat_map(|turn| block(at, turn)).collect();
        assert!(std::fs::read(pool.path(&format!("mnt/{at}"))).unwrap() == written);
    }
}

/// A pool of 3,000 segments, which is more than are surveyed before the mount is ready.
fn with_many_segments() -> Pool {
    let settings =
        "code = 'complete:3'\ntolerate = 1\nsegment_size = '1KiB'\nauto_repair = false\n";
    let pool = Pool::on_drives(settings, &[100; 3]);
    pool.sh("head -c 36M <(yes) > mnt/many; sync mnt; test $(ls d0 | wc -l) -gt 2900");
    pool
}

#[test]
fn commits_and_an_idle_pool_list_no_disk_and_a_sweep_holds_up_no_commit() {
    let mut pool = with_many_segments();
    let trickle = "for i in $(seq 20); do head -c 200k /dev/zero >> mnt/log; sync mnt/log; frfs status mnt; done; sleep 1";
    let daemon = pool.counter("status", "Pid");
    let listings = pool.sh(&format!(
        "strace -qfy -o trace -p {daemon} -e trace=getdents64 & sleep 1
         ({trickle}) > /dev/null; kill $!; wait; grep -c '/d[0-2]>' trace || true"
    ));
    assert_eq!(listings, "0");

    pool.unmount();
    pool.sh("mkdir away; mount --bind d2 away; mount --make-private away; umount d2");
    pool.mount();
    pool.sh("rm mnt/many; sync mnt");
    eventually("the space", || pool.sh("ls d0 | wc -l").len() < 4);
    let daemon = pool.counter("status", "Pid");
    pool.sh(&format!(
        "strace -qf -o /dev/null -p {daemon} -e trace=unlinkat -e inject=unlinkat:delay_enter=50000 &
         trap \"kill $!; wait\" EXIT
         files() {{ ls d2 | wc -l; }}
         sleep 1; mount --bind away d2; all=$(files)
         until (($(files) < all - 5)); do sleep 0.1; done
         echo x >> mnt/log; sync mnt/log; test $(files) -gt 1000"
    ));
    eventually("the sweep", || pool.sh("ls d2 | wc -l").len() < 4);
}

#[test]
fn a_large_disk_that_has_lost_a_file_is_found_out_after_the_mount() {
    let mut pool = with_many_segments();
    pool.unmount();
    pool.sh("rm $(ls d1/*.seg | sed -n 1500p)");
    pool.mount();
    eventually("the survey", || pool.disk_state("d1") == "stale");
    let (code, report) = pool.report("repair");
    assert!(code == 0 && report["bytes_written"].as_u64() < Some(20 << 10));
}

#[test]
fn a_scrub_goes_on_after_a_remount_and_can_be_paused_and_cancelled() {
    let mut pool = Pool::mounted(&format!("{PETERSEN}segment_size = '4MiB'\n"), 10);
    pool.fill(40);
    pool.unmount();
    pool.sh(
        "dd if=/dev/zero of=$(find d0 -size +1000k | sort | sed -n 9p) bs=4k count=1 conv=notrunc
         sed -i \"1i repair_rate = '4MB'\" pool.toml",
    );
    pool.mount();
    let done = |pool: &Pool| pool.report("status").1["progress"][0]["done_bytes"].as_u64();
    let start = |pool: &Pool, least: u64| {
        let scrub = pool.command("frfs scrub mnt").spawn().unwrap();
        eventually("the scrub", || done(pool) > Some(least));
        scrub
    };
    let mut scrub = start(&pool, 0);
    pool.sh("frfs scrub mnt --cancel");
    assert!(!scrub.wait().unwrap().success());
    assert!(pool.report("status").1["paused_scrub"].is_null());

    let mut scrub = start(&pool, 4 << 20);
    pool.sh("frfs scrub mnt --pause");
    assert!(!scrub.wait().unwrap().success());
    pool.remount();
    let status = pool.report("status").1;
    let paused_at = status["paused_scrub"]["done_bytes"].as_u64().unwrap();
    assert!(paused_at > 4 << 20 && status["progress"][0].is_null());

    let mut scrub = start(&pool, paused_at);
    pool.unmount();
    assert!(!scrub.wait().unwrap().success());
    let status = pool.report("status").1;
    let left = status["paused_scrub"]["total_bytes"].as_u64().unwrap() - paused_at;
    pool.sh("sed -i /repair_rate/d pool.toml");
    pool.mount();
    eventually("its end", || {
        !pool.report("status").1["last_scrub"].is_null()
    });
    assert_eq!(pool.report("status").1["last_scrub"]["errors_fixed"], 1);
    assert!(pool.counter("io", "rchar") < 3 * left + (8 << 20));
}
