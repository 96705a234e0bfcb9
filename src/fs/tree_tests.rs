//! Snapshots, lost files and clones, where a test needs a clock or a loss of its own making.

use tempfile::TempDir;

use super::*;
use crate::Config;
use crate::code::{Code, Redundancy};
use crate::tree::{Maker, STEP_EXTENTS};

const HOUR: i64 = 3600;
/// Monday, 5 January 2026, at midnight.
const MONDAY: i64 = 1_767_571_200;

fn new_pool(snapshots: Schedule) -> (TempDir, Config, Fs) {
    let dir = tempfile::tempdir().unwrap();
    let code = Code::build("complete:3", None, Redundancy::Default).unwrap();
    let disks = ["a", "b", "c"].map(|name| dir.path().join(name));
    let mut config = Config::new(code, disks.into());
    config.snapshots = snapshots;
    Fs::init(&config).unwrap();
    let fs = Fs::open(&config, Access::ReadWrite).unwrap();
    (dir, config, fs)
}

fn make(fs: &Fs, dir: Ino, name: &str, mode: u32) -> Ino {
    let node = NewNode {
        mode,
        ..NewNode::default()
    };
    let ino = fs.create(dir, name.as_bytes(), node).unwrap().ino;
    fs.forget(ino, 1);
    ino
}

fn at(secs: i64) -> Time {
    Time { secs, nanos: 0 }
}

fn names(fs: &Fs) -> Vec<String> {
    fs.snapshots().into_iter().map(|s| s.name).collect()
}

#[test]
fn the_schedule_keeps_hours_days_and_weeks_and_skips_an_unchanged_pool() {
    let (_dir, config, fs) = new_pool(Schedule {
        hourly: 2,
        daily: 2,
        weekly: 2,
    });
    fs.add_snapshot(Some("mine"), Maker::Person, at(0)).unwrap();
    let file = make(&fs, ROOT, "file", libc::S_IFREG);
    for now in (0..16 * 24).step_by(6).map(|hour| MONDAY + hour * HOUR) {
        assert!(fs.take_scheduled_snapshot(at(now)).unwrap());
        fs.write(file, 0, &now.to_le_bytes()).unwrap();
        assert!(!fs.take_scheduled_snapshot(at(now + HOUR - 1)).unwrap());
        fs.thin_snapshots().unwrap();
    }
    let kept = [
        "mine",
        "2026-01-12_00.00.00",
        "2026-01-19_00.00.00",
        "2026-01-20_00.00.00",
        "2026-01-20_12.00.00",
        "2026-01-20_18.00.00",
    ];
    assert_eq!(names(&fs), kept);
    assert!(fs.take_scheduled_snapshot(at(MONDAY + 400 * HOUR)).unwrap());
    fs.committer.checkpoint().unwrap();
    fs.close().unwrap();
    drop(fs);
    let fs = Fs::open(&config, Access::ReadWrite).unwrap();
    assert!(!fs.take_scheduled_snapshot(at(MONDAY + 500 * HOUR)).unwrap());
    fs.unlink(ROOT, b"file").unwrap();
    assert!(fs.take_scheduled_snapshot(at(MONDAY + 500 * HOUR)).unwrap());
}

#[test]
fn without_a_schedule_no_snapshot_is_taken_or_thinned() {
    let (_dir, _, fs) = new_pool(Schedule::default());
    for _ in 0..2 {
        fs.add_snapshot(None, Maker::Schedule, at(MONDAY)).unwrap();
    }
    make(&fs, ROOT, "file", libc::S_IFREG);
    assert!(!fs.take_scheduled_snapshot(at(MONDAY + HOUR)).unwrap());
    fs.thin_snapshots().unwrap();
    assert_eq!(names(&fs), ["2026-01-05_00.00.00", "2026-01-05_00.00.00-2"]);
}

#[test]
fn the_most_snapshots_survive_a_checkpoint_and_one_more_is_refused() {
    let (_dir, config, fs) = new_pool(Schedule::default());
    let file = make(&fs, ROOT, "file", libc::S_IFREG);
    for n in 0..MAX_SNAPSHOTS {
        fs.write(file, 0, &n.to_le_bytes()).unwrap();
        (fs.add_snapshot(Some(&n.to_string()), Maker::Person, at(0))).unwrap();
    }
    fs.committer.checkpoint().unwrap();
    drop(fs);
    let fs = Fs::open(&config, Access::ReadWrite).unwrap();
    for n in [0, 4321, MAX_SNAPSHOTS - 1] {
        let root = fs.snapshot_root(&n.to_string()).unwrap();
        let file = fs.lookup(root, b"file").unwrap().ino;
        assert_eq!(fs.read(file, 0, 99).unwrap(), n.to_le_bytes());
    }
    let refusal = fs.create_snapshot(Some("more")).unwrap_err().to_string();
    assert!(refusal.contains("\"more\"") && refusal.contains("10000"));
    fs.delete_snapshot("77").unwrap();
    fs.create_snapshot(Some("more")).unwrap();
}

#[test]
fn lost_files_are_named_in_snapshots_and_clones_without_a_pass_each_time() {
    let (_dir, _, fs) = new_pool(Schedule::default());
    let outer = make(&fs, ROOT, "a", libc::S_IFDIR);
    let inner = make(&fs, outer, "b", libc::S_IFDIR);
    let [hurt, sound] = ["hurt", "sound"].map(|name| make(&fs, inner, name, libc::S_IFREG));
    for file in [hurt, sound] {
        fs.write(file, 0, &[1; 1000]).unwrap();
    }
    fs.create_snapshot(Some("s")).unwrap();
    let first = fs.state.read().tree.runs_of(hurt, 10..20).next().unwrap();
    let lost = u64::from(first.address.offset)..u64::from(first.address.offset + first.len);
    let expect = |paths: &[&str], passes: u32| {
        for _ in 0..3 {
            assert_eq!(
                fs.files_in([(first.address.segment, vec![lost.clone()])]),
                paths
            );
        }
        assert_eq!(std::mem::take(&mut *fs.lost.passes.lock()), passes);
    };
    let kept = "/.frfs/snapshots/s/a/b/hurt";
    expect(&[kept, "/a/b/hurt"], 3);
    fs.copy_range(hurt, 20, sound, 0, 100).unwrap();
    expect(&[kept, "/a/b/hurt"], 0);
    (fs.rename(ROOT, b"a", ROOT, b"c", Rename::Replace)).unwrap();
    expect(&[kept, "/c/b/hurt"], 1);
    fs.unlink(inner, b"hurt").unwrap();
    expect(&[kept], 0);
    let old = crate::tree::live_number(hurt) + fs.snapshot_root("s").unwrap() - ROOT;
    fs.copy_range(old, 0, sound, 0, 11).unwrap();
    expect(&[kept, "/c/b/sound"], 2);
    fs.delete_snapshot("s").unwrap();
    expect(&["/c/b/sound"], 0);
    fs.write(sound, 10, b"x").unwrap();
    expect(&[], 0);
}

#[test]
fn a_clone_of_more_extents_than_one_call_takes_is_whole() {
    let (_dir, _, fs) = new_pool(Schedule::default());
    let [from, to] = ["from", "to"].map(|name| make(&fs, ROOT, name, libc::S_IFREG));
    for n in 0..5000 {
        fs.write(from, 2 * n, &[n as u8 | 1]).unwrap();
    }
    fs.write(to, 0, &[9; 9000]).unwrap();
    let first = fs.copy_range(from, 0, to, 0, u64::MAX).unwrap();
    let rest = fs.copy_range(from, first, to, first, u64::MAX).unwrap();
    assert_eq!((first, rest), (8192, 9999 - 8192));
    assert!(fs.read(to, 0, 99_999).unwrap() == fs.read(from, 0, 99_999).unwrap());
    assert_eq!(fs.state.read().tree.live_bytes(), 5000);
    fs.check_tree();
}

/// A file in which every second byte is an extent, with more of them than two steps take.
fn shredded(fs: &Fs, name: &str) -> (Ino, Vec<u8>) {
    let file = make(fs, ROOT, name, libc::S_IFREG);
    let mut bytes = vec![0; 4 * STEP_EXTENTS + 1];
    for (at, byte) in bytes.iter_mut().enumerate().step_by(2) {
        *byte = (at / 2) as u8 | 1;
        fs.write(file, at as u64, &[*byte]).unwrap();
    }
    (file, bytes)
}

#[test]
fn a_file_of_many_extents_is_cut_punched_and_reserved_in_steps() {
    let (_dir, _, fs) = new_pool(Schedule::default());
    let [cut, punched, reserved, covered] = ["a", "b", "c", "d"].map(|name| shredded(&fs, name));
    let (bytes, len) = (&cut.1, cut.1.len());
    let hole = make(&fs, ROOT, "hole", libc::S_IFREG);
    fs.write(hole, len as u64, b"x").unwrap();
    fs.create_snapshot(Some("s")).unwrap();
    let steps = |work: &dyn Fn()| {
        let before = fs.state.read().changes;
        work();
        fs.state.read().changes - before
    };
    let change = SetAttr {
        size: Some(1),
        ..SetAttr::default()
    };
    assert_eq!(steps(&|| _ = fs.set_attr(cut.0, change).unwrap()), 3);
    assert_eq!(fs.read(cut.0, 0, len).unwrap(), [1]);
    let punch = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    assert_eq!(
        steps(&|| fs.allocate(punched.0, 0, 1 << 40, punch).unwrap()),
        3
    );
    assert!(fs.read(punched.0, 0, len).unwrap() == vec![0; len]);
    assert_eq!(
        steps(&|| fs.allocate(reserved.0, 0, 1 << 20, 0).unwrap()),
        3
    );
    let stat = fs.stat(reserved.0).unwrap();
    assert_eq!((stat.size, stat.allocated_bytes), (1 << 20, 1 << 20));
    let copied = fs.copy_range(hole, 0, covered.0, 0, u64::MAX).unwrap();
    assert_eq!(copied, 2 * STEP_EXTENTS as u64);
    for name in [b"a", b"b", b"c", b"d"] {
        let old = fs.lookup(fs.snapshot_root("s").unwrap(), name).unwrap().ino;
        assert!(fs.read(old, 0, len).unwrap() == *bytes);
    }
    fs.check_tree();
}

#[test]
fn a_removed_file_of_many_extents_is_freed_in_steps_and_across_a_crash() {
    let (_dir, config, fs) = new_pool(Schedule::default());
    let (file, bytes) = shredded(&fs, "file");
    fs.create_snapshot(Some("s")).unwrap();
    fs.unlink(ROOT, b"file").unwrap();
    assert!(fs.lookup(file, b".").is_err() && fs.link(file, ROOT, b"back").is_err());
    assert!(fs.prune_past());
    assert_eq!(fs.state.read().tree.snapshot_bytes(), STEP_EXTENTS as u64);
    fs.sync().unwrap();
    drop(fs);
    let fs = Fs::open(&config, Access::ReadWrite).unwrap();
    while fs.prune_past() {}
    assert_eq!(fs.stats().files, 1);
    let old = fs.lookup(fs.snapshot_root("s").unwrap(), b"file").unwrap();
    assert!(fs.read(old.ino, 0, bytes.len()).unwrap() == bytes);
    fs.delete_snapshot("s").unwrap();
    assert_eq!(fs.state.read().tree.live_bytes(), 0);
    fs.check_tree();
}

#[test]
fn a_clone_leaves_the_space_that_was_set_aside_for_its_holes() {
    let (_dir, _, fs) = new_pool(Schedule::default());
    let [from, to] = ["from", "to"].map(|name| make(&fs, ROOT, name, libc::S_IFREG));
    fs.write(from, 9999, b"x").unwrap();
    fs.allocate(to, 0, 10_000, 0).unwrap();
    fs.write(to, 0, b"old").unwrap();
    assert_eq!(fs.copy_range(from, 0, to, 0, 10_000).unwrap(), 10_000);
    assert!(fs.read(to, 0, 10_000).unwrap() == fs.read(from, 0, 10_000).unwrap());
    assert_eq!(fs.stat(to).unwrap().allocated_bytes, 10_000 - 3);
}

#[test]
fn the_rows_of_many_small_commits_leave_the_journal_of_a_large_tree() {
    let (_dir, _, fs) = new_pool(Schedule::default());
    let files = (0..20_000).map(|name| make(&fs, ROOT, &name.to_string(), libc::S_IFREG));
    let files: Vec<_> = files.collect();
    fs.committer.checkpoint().unwrap();
    let (before, rows) = (fs.pool.journal_bytes(), (1 << 20) / fs.pool.row_bytes());
    for (taken, &file) in (1..=rows + 1).zip(&files) {
        fs.write(file, 0, b"changed").unwrap();
        fs.create_snapshot(Some(&taken.to_string())).unwrap();
        fs.committer.compact_journal().unwrap();
        assert!(taken > rows || fs.pool.journal_bytes() == before + taken * fs.pool.row_bytes());
    }
    assert!(fs.pool.journal_bytes() < before + before / 10);
}
