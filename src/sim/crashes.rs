//! Crashes at each change of one operation.

use std::rc::Rc;

use super::harm::Harm;
use super::machine::path_of;
use super::setup::{COMPLETE_3, COMPLETE_4, PETERSEN, config_of};
use super::{Model, Run};
use crate::format::names;
use crate::fs::{DiskChange, NewNode, ROOT, Rename};
use crate::report::{DiskState, Task};
use crate::{Access, Fs};

#[test]
fn a_crash_at_each_change_of_a_replacement_leaves_the_old_file_or_the_new() {
    for changes in 0.. {
        let mut run = Run::new(0, config_of(PETERSEN, 0));
        let fs = run.open(Access::ReadWrite);
        let replace = |byte: u8| {
            let node = NewNode {
                mode: libc::S_IFREG,
                ..NewNode::default()
            };
            fs.write(fs.create(ROOT, b"next", node)?.ino, 0, &[byte; 200_000])?;
            fs.rename(ROOT, b"next", ROOT, b"file", Rename::Replace)?;
            fs.committer.checkpoint()
        };
        replace(0).unwrap();
        run.die_after(changes);
        let acknowledged = replace(1).is_ok();
        let finished = run.is_alive();
        run.crash(fs);
        let tree = |byte| Model::from([(b"file".to_vec(), Rc::new(vec![byte; 200_000]))]);
        run.trees = (u8::from(acknowledged)..=1).map(tree).collect();
        run.check_with_the_most_losses();
        if finished {
            return assert!(acknowledged && changes > 100);
        }
    }
}

#[test]
fn a_crash_at_each_change_of_a_repair_leaves_no_unnoticed_hole() {
    for (round, changes) in (0..8).flat_map(|round| (0..200).map(move |changes| (round, changes))) {
        let mut run = Run::new(200 * round + changes, config_of(COMPLETE_4, 0));
        // The manifest distrusts all of a blank disk. One that was away needs markers.
        let is_blank = round % 2 == 0;
        if !is_blank {
            run.inflict(0, Harm::Away);
        }
        let fs = run.open(Access::ReadWrite);
        run.write_files(&fs, 6);
        match is_blank {
            true => run.inflict(0, Harm::Wiped),
            false => run.machine.0.lock().disks[0].recover(),
        }
        run.die_after(changes);
        let _ = fs.repair(false);
        run.crash(fs);
        let fs = run.open(Access::ReadWrite);
        fs.repair(false).unwrap();
        assert_eq!(fs.scrub().unwrap().errors_found, 0, "{round}, {changes}");
    }
}

#[test]
fn a_disk_that_lost_its_label_is_verified_whenever_a_crash_comes() {
    for changes in 0..120 {
        let mut run = Run::new(changes, config_of(COMPLETE_4, 0));
        let fs = run.open(Access::ReadWrite);
        run.write_files(&fs, 6);
        run.crash(fs);
        run.inflict(0, Harm::Rotten);
        run.machine.0.lock().file(0, names::LABEL).unwrap().fill(0);
        let fs = run.open(Access::ReadWrite);
        run.die_after(changes);
        let _ = fs.repair(false);
        run.crash(fs);
        let fs = run.open(Access::ReadWrite);
        fs.repair(false).unwrap();
        assert_eq!(fs.scrub().unwrap().errors_found, 0, "{changes}");
    }
}

/// Crashes at each change of an operation on a pool of four disks and `extra` more. Any two disks,
/// or one besides the `dead` one, may then be lost, and the operation can be finished.
fn move_shares(extra: usize, dead: Option<usize>, operation: impl Fn(&Run, &Fs)) {
    for changes in 0.. {
        let mut run = Run::new(changes, config_of(COMPLETE_4, extra));
        run.machine.0.lock().lingers = changes % 2 == 1;
        let fs = run.open(Access::ReadWrite);
        (0..3).for_each(|_| run.write_files(&fs, 3));
        run.used.insert(5);
        dead.inspect(|&disk| run.inflict(disk, Harm::Away));
        run.die_after(changes);
        operation(&run, &fs);
        let _ = fs.repair(false);
        if run.is_alive() {
            move_all(&fs);
        }
        let finished = run.is_alive();
        run.crash(fs);
        (0..12).for_each(|_| run.check_with_the_most_losses());
        run.end();
        if finished {
            return assert!(changes > 50);
        }
    }
}

fn move_all(fs: &Fs) {
    let meter = fs.pool.start_task(Task::Reshape, 0);
    while let Ok(Some(_)) = fs.move_some(fs.pool.target(), &meter) {}
}

#[test]
fn a_crash_at_each_change_of_a_rebuild_into_free_space_keeps_the_margin() {
    move_shares(1, Some(2), |_, _| ());
}

#[test]
fn a_crash_at_each_change_of_a_removal_keeps_the_margin() {
    for dead in [None, Some(1)] {
        move_shares(1, dead, |run, fs| {
            let _ = fs.begin_disk_change(&DiskChange::Remove(path_of(1)), &run.config);
        });
    }
}

#[test]
fn a_crash_at_each_change_of_an_addition_keeps_the_margin() {
    move_shares(1, Some(0), |run, fs| {
        let _ = fs.begin_disk_change(&DiskChange::Add(vec![path_of(5)]), &run.config);
    });
}

#[test]
fn a_crash_at_each_change_of_a_disks_replacement_keeps_the_margin() {
    for extra in [0, 1] {
        move_shares(extra, None, |_, fs| {
            drop(fs.replace(&path_of(3), &path_of(5)))
        });
    }
}

#[test]
fn a_crash_at_each_change_of_a_reshape_that_keeps_the_code_keeps_the_margin() {
    move_shares(0, None, |run, fs| {
        let mut config = run.config.clone();
        config.disks[3] = path_of(5);
        let _ = fs.begin_reshape(&config);
    });
}

#[test]
fn a_crash_never_leaves_a_label_of_a_disk_that_the_pool_does_not_know() {
    for changes in 0..80 {
        let mut run = Run::new(changes, config_of(COMPLETE_4, 1));
        let fs = run.open(Access::ReadWrite);
        run.die_after(changes);
        let _ = fs.begin_disk_change(&DiskChange::Add(vec![path_of(5)]), &run.config);
        run.crash(fs);
        run.config.disks.push(path_of(5));
        let status = run.open(Access::ReadOnly).status();
        let mut paths = status.disks.iter().chain(&status.spares);
        assert!(
            paths.all(|disk| disk.state != DiskState::Foreign),
            "{status:#?}"
        );
    }
}

#[test]
fn a_disk_that_misses_a_recovery_returns_with_no_unnoticed_hole() {
    for (changes, round) in (0..16).flat_map(|changes| (0..40).map(move |round| (changes, round))) {
        let mut run = Run::new(40 * changes + round, config_of(COMPLETE_4, 0));
        let fs = run.open(Access::ReadWrite);
        run.change_a_file(&fs).unwrap();
        run.die_after(changes);
        let _ = fs.sync();
        run.crash(fs);
        run.reopen_without(round as usize % 4);
    }
}

#[test]
fn a_term_that_a_crash_left_on_one_disk_is_not_claimed_again() {
    for (changes, absent) in (0..100).flat_map(|changes| (0..4).map(move |disk| (changes, disk))) {
        let mut run = Run::new(1, config_of(COMPLETE_4, 0));
        run.die_after(changes);
        drop(run.open(Access::ReadWrite));
        run.reopen_without(absent);
    }
}

#[test]
fn a_disk_that_leaves_in_a_crash_is_empty_or_can_be_used_again() {
    for changes in 0.. {
        let (larger, smaller) = (config_of(COMPLETE_4, 0), config_of(COMPLETE_3, 0));
        let mut run = Run::new(changes, larger.clone());
        let fs = run.open(Access::ReadWrite);
        fs.begin_reshape(&smaller).unwrap();
        run.die_after(changes);
        move_all(&fs);
        let finished = run.is_alive();
        run.crash(fs);
        assert!(!finished || run.machine.0.lock().disks[3].names().count() == 0);

        run.config = smaller;
        run.machine.0.lock().disks[3].away = true;
        let fs = run.open(Access::ReadWrite);
        fs.repair(false).unwrap();
        move_all(&fs);
        run.machine.0.lock().disks[3].away = false;
        // If it was never emptied, it is now, and that is cut short too.
        let more = run.rng.u64(36..48);
        run.die_after(more);
        let _ = fs.begin_reshape(&larger);
        run.crash(fs);
        run.open(Access::ReadWrite).begin_reshape(&larger).unwrap();
        if finished {
            return assert!(changes > 50);
        }
    }
}

impl Run {
    /// Makes some changes, and commits them in segments of their own.
    fn write_files(&mut self, fs: &Fs, changes: usize) {
        (0..changes).for_each(|_| self.change_a_file(fs).unwrap());
        self.sync(fs).unwrap();
        fs.pool.seal_where(|_, _| true);
        fs.committer.checkpoint().unwrap();
    }

    /// Opens the pool while a disk is away, then has it return, and verifies all that it holds.
    fn reopen_without(&mut self, disk: usize) {
        self.die_after(u64::MAX);
        self.inflict(disk, Harm::Away);
        let fs = self.open(Access::ReadWrite);
        self.heal(&fs);
        assert_eq!(fs.scrub().unwrap().errors_found, 0);
        self.check_terms();
    }
}
