//! Crashes at each change of one operation, and other cases that random work seldom reaches.

use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::Arc;

use super::machine::path_of;
use super::{Model, Run, config_of};
use crate::disk::{Machine, Open};
use crate::fs::{NewNode, ROOT, Rename};
use crate::report::Task;
use crate::{Access, Fs};

#[test]
fn a_crash_at_each_change_of_a_replacement_leaves_the_old_file_or_the_new() {
    for fuse in 0.. {
        let mut run = Run::new(0);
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
        run.machine.0.lock().fuse = fuse;
        let acknowledged = replace(1).is_ok();
        let finished = run.is_alive();
        drop(fs);
        run.machine.0.lock().cut_power();
        let tree = |byte| Model::from([(b"file".to_vec(), Rc::new(vec![byte; 200_000]))]);
        run.trees = (u8::from(acknowledged)..=1).map(tree).collect();
        run.check_with_the_most_losses();
        if finished {
            return assert!(acknowledged && fuse > 100);
        }
    }
}

#[test]
fn read_errors_in_an_open_journal_are_not_a_torn_commit() {
    let mut run = Run::new(0);
    let fs = run.open(Access::ReadWrite);
    run.change_a_file(&fs).unwrap();
    run.sync(&fs).unwrap();
    drop(fs);
    let journal = format!("{}.seg", crate::pool::SegmentId::new(2, 1));
    for disk in &mut run.machine.0.lock().disks {
        disk.unreadable = Some(journal.clone());
    }
    let opened = Fs::open_on(
        Arc::new(run.machine.clone()),
        &run.config,
        Access::ReadWrite,
    );
    assert!(matches!(opened, Err(crate::Error::Unreadable { .. })));
}

#[test]
fn a_crash_at_each_change_of_a_repair_leaves_no_unnoticed_hole() {
    for (seed, fuse) in (0..5).flat_map(|seed| (0..120).map(move |fuse| (seed, fuse))) {
        // Every fifth seed is of `complete:4`, whose repair makes few changes.
        let mut run = Run::new(5 * (120 * seed + fuse) + 1);
        let fs = run.open(Access::ReadWrite);
        (0..6).for_each(|_| run.change_a_file(&fs).unwrap());
        fs.pool.seal_where(|_, _| true);
        run.sync(&fs).unwrap();
        run.machine.0.lock().disks[0].wipe();
        run.machine.0.lock().fuse = fuse;
        let _ = fs.repair(false);
        drop(fs);
        run.machine.0.lock().cut_power();
        run.machine.0.lock().fuse = u64::MAX;
        let fs = run.open(Access::ReadWrite);
        fs.repair(false).unwrap();
        assert_eq!(fs.scrub().unwrap().errors_found, 0, "{seed}, {fuse}");
    }
}

#[test]
fn a_disk_that_misses_a_recovery_returns_with_no_unnoticed_hole() {
    for (fuse, absent) in (0..16).flat_map(|fuse| (0..40).map(move |round| (fuse, round))) {
        let mut run = Run::new(5 * (40 * fuse + absent) + 1);
        let fs = run.open(Access::ReadWrite);
        run.change_a_file(&fs).unwrap();
        run.machine.0.lock().fuse = fuse;
        let _ = fs.sync();
        drop(fs);
        run.machine.0.lock().cut_power();
        run.reopen_without(absent as usize % 4);
    }
}

#[test]
fn a_term_that_a_crash_left_on_one_disk_is_not_claimed_again() {
    for (fuse, absent) in (0..100).flat_map(|fuse| (0..4).map(move |disk| (fuse, disk))) {
        let mut run = Run::new(1);
        run.machine.0.lock().fuse = fuse;
        drop(run.open(Access::ReadWrite));
        run.reopen_without(absent);
    }
}

#[test]
fn a_disk_that_leaves_in_a_crash_is_empty_or_can_be_used_again() {
    for (seed, fuse) in (0..4).flat_map(|seed| (0..220).map(move |fuse| (seed, fuse))) {
        // From `complete:4` to `complete:3`, without the last disk.
        let (mut run, smaller) = (Run::new(5 * (220 * seed + fuse) + 1), config_of(2, 0..));
        let finish = |fs: &Fs| {
            let meter = fs.pool.start_task(Task::Reshape, 0);
            while fs
                .move_some(fs.pool.target(), &meter)
                .is_ok_and(|next| next.is_some())
            {}
        };
        let fs = run.open(Access::ReadWrite);
        fs.begin_reshape(&smaller).unwrap();
        run.machine.0.lock().fuse = fuse;
        finish(&fs);
        let finished = run.is_alive();
        drop(fs);
        run.machine.0.lock().cut_power();
        let (store, mut left) = (run.machine.open(&path_of(3), Open::Existing).unwrap(), 0);
        let count = &mut |_: &str| {
            left += 1;
            ControlFlow::Continue(())
        };
        store.list(count).unwrap();
        assert!(if finished { left == 0 } else { fuse < 219 });

        let larger = std::mem::replace(&mut run.config, smaller);
        run.machine.0.lock().fuse = u64::MAX;
        run.machine.0.lock().disks[3].away = true;
        let fs = run.open(Access::ReadWrite);
        fs.repair(false).unwrap();
        finish(&fs);
        run.machine.0.lock().disks[3].away = false;
        // If it was never emptied, it is now, and that is cut short too.
        run.machine.0.lock().fuse = run.rng.u64(36..48);
        let _ = fs.begin_reshape(&larger);
        drop(fs);
        run.machine.0.lock().cut_power();
        run.machine.0.lock().fuse = u64::MAX;
        run.open(Access::ReadWrite).begin_reshape(&larger).unwrap();
    }
}

impl Run {
    /// Opens the pool while a disk is away, then has it return, and verifies all that it holds.
    fn reopen_without(&mut self, disk: usize) {
        self.machine.0.lock().fuse = u64::MAX;
        self.machine.0.lock().disks[disk].away = true;
        let fs = self.open(Access::ReadWrite);
        self.heal(&fs);
        assert_eq!(fs.scrub().unwrap().errors_found, 0);
        self.check_terms();
    }
}
