//! Many writers, and pools that stay full.

use std::fs::File;
use std::io::Write;

use crate::disks::on_tmpfs;
use crate::harness::{PETERSEN, Pool};

/// Writes as much as `df` shows, to one file, and syncs it.
fn write_what_df_shows(pool: &Pool, name: &str) -> u64 {
    let free = pool.free_bytes();
    pool.sh(&format!(
        "dd if=/dev/zero of=mnt/{name} bs=64k count={free} iflag=count_bytes conv=fsync"
    ));
    free
}

#[test]
fn what_df_shows_can_be_written_however_thinly_the_dead_bytes_lie() {
    let mut pool = on_tmpfs(PETERSEN, "64m");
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
