//! The majority rule while disks change, and margins that could run out unseen.

use std::sync::Arc;

use super::Run;
use super::harm::Harm;
use super::machine::path_of;
use super::model::files::read_tree;
use super::setup::{COMPLETE_3, COMPLETE_4, config_of};
use crate::fs::{DiskChange, Ino, NewNode, ROOT};
use crate::report::PoolState;
use crate::{Access, Fs};

/// Makes a file whose bytes ride in a commit, as the tail of a segment.
fn sync_a_tail(fs: &Fs) -> Ino {
    let node = NewNode {
        mode: libc::S_IFREG,
        ..NewNode::default()
    };
    let ino = fs.create(ROOT, b"a", node).unwrap().ino;
    fs.write(ino, 0, &[1; 100_000]).unwrap();
    fs.sync().unwrap();
    ino
}

#[test]
fn two_halves_are_never_both_writable_while_disks_are_added() {
    const DISKS: usize = 7;
    let mut config = config_of(COMPLETE_3, 0);
    config.settings.spread = true;
    for changes in 0.. {
        let mut run = Run::new(changes, config.clone());
        let fs = run.open(Access::ReadWrite);
        // A majority of the old disks misses the rest of the change.
        for drive in &mut run.machine.0.lock().disks[..2] {
            drive.fails_after = Some(changes);
        }
        let added = DiskChange::Add((3..DISKS).map(path_of).collect());
        let _ = fs.begin_disk_change(&added, &config);
        run.crash(fs);
        let finished = run.machine.0.lock().disks[0].fails_after.is_some();
        let mut grown = config.clone();
        grown.disks = (0..DISKS).map(path_of).collect();
        let is_writable = |present: usize| {
            let machine = run.machine.fork();
            for (at, drive) in machine.0.lock().disks[..DISKS].iter_mut().enumerate() {
                drive.recover();
                drive.away = present >> at & 1 == 0;
            }
            let opened = Fs::open_on(Arc::new(machine), &grown, Access::ReadWrite);
            opened.is_ok_and(|fs| fs.pool.is_writable())
        };
        assert!(is_writable(usize::MAX));
        for half in 0..1 << (DISKS - 1) {
            assert!(
                !is_writable(half) || !is_writable(!half),
                "{changes}: {half:b}"
            );
        }
        if finished {
            return assert!(changes > 20);
        }
    }
}

#[test]
fn a_full_disk_never_takes_the_last_margin_from_synced_bytes() {
    let mut run = Run::new(0, config_of(COMPLETE_3, 0));
    let fs = run.open(Access::ReadWrite);
    let ino = sync_a_tail(&fs);
    run.trees = vec![read_tree(&fs)];
    fs.write(ino, 100_000, &[2; 900_000]).unwrap();
    run.trees.push(read_tree(&fs));
    run.inflict(0, Harm::Filled);
    assert_eq!(fs.sync().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
    run.check_without(&[1].into());
    run.heal(&fs);
    run.sync(&fs).unwrap();
}

#[test]
fn an_idle_segment_leaves_its_seats_as_they_die() {
    for seed in 0..40 {
        let mut run = Run::new(seed, config_of(COMPLETE_4, 3));
        let fs = run.open(Access::ReadWrite);
        let ino = sync_a_tail(&fs);
        for disk in 0..3 {
            run.inflict(disk, Harm::Away);
            fs.repair(false).unwrap();
            assert_eq!(fs.status().state, PoolState::Healthy);
        }
        fs.write(ino, 0, &[2; 200_000]).unwrap();
        fs.committer.checkpoint().unwrap();
        assert_eq!(fs.status().tolerates, 2);
    }
}

#[test]
fn a_nearly_full_pool_seats_nothing_on_dead_disks() {
    let mut run = Run::new(0, config_of(COMPLETE_3, 9));
    for drive in &mut run.machine.0.lock().disks {
        drive.capacity = 4 << 20;
    }
    let fs = run.open(Access::ReadWrite);
    for disk in 0..2 {
        run.inflict(disk, Harm::Away);
        fs.repair(false).unwrap();
    }
    let (ino, mut size) = (sync_a_tail(&fs), 100_000);
    while fs.write(ino, size, &[3; 50_000]).is_ok() {
        size += 50_000;
        fs.sync().unwrap();
        let status = fs.status();
        assert_eq!(status.tolerates, 1, "at {size} bytes: {status:#?}");
    }
    assert!(size > 12 << 20, "{size}");
}
