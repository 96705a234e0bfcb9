//! The table of verdicts in `pool::log::recover`, row by row.

use std::sync::Arc;

use super::Run;
use super::setup::{COMPLETE_4, config_of};
use crate::fs::{NewNode, ROOT};
use crate::pool::SegmentId;
use crate::{Access, Error, Fs};

const DISKS: usize = 4;

/// A pool whose last journal segment has three commits, each of which made a file.
struct Journal {
    run: Run,
    ending: String,
    /// Where each commit begins in a share, and where the last ends.
    bounds: Vec<usize>,
}

impl Journal {
    /// `before_last` is called before the last commit, and `at_end` after it.
    fn new(before_last: impl Fn(&Run), at_end: impl Fn(&Fs)) -> Journal {
        let mut run = Run::new(0, config_of(COMPLETE_4, 0));
        let fs = run.open(Access::ReadWrite);
        let ending = format!("{}.seg", SegmentId::new(fs.pool.term(), 1));
        let mut bounds = vec![0];
        for name in [b"a", b"b", b"c"] {
            if name == b"c" {
                before_last(&run);
            }
            let node = NewNode {
                mode: libc::S_IFREG,
                ..NewNode::default()
            };
            fs.create(ROOT, name, node).unwrap();
            fs.sync().unwrap();
            bounds.push(run.machine.0.lock().file(0, &ending).unwrap().len());
        }
        at_end(&fs);
        run.crash(fs);
        Journal {
            run,
            ending,
            bounds,
        }
    }

    fn open() -> Journal {
        Journal::new(|_| (), |_| ())
    }

    fn change(&self, disk: usize, change: impl FnOnce(&mut Vec<u8>)) {
        change(self.run.machine.0.lock().file(disk, &self.ending).unwrap());
    }

    /// Fills a commit with zeros on some disks.
    fn erase(&self, commit: usize, disks: std::ops::Range<usize>) {
        let bytes = self.bounds[commit]..self.bounds[commit + 1];
        disks.for_each(|disk| self.change(disk, |share| share[bytes.clone()].fill(0)));
    }

    /// The files that the pool opens with, or `None` if it is refused as damaged.
    fn files(&self) -> Option<usize> {
        let machine = Arc::new(self.run.machine.clone());
        match Fs::open_on(machine, &self.run.config, Access::ReadOnly) {
            Ok(fs) => Some(fs.stats().files as usize - 1),
            Err(Error::Unreadable { message, .. }) if message.contains("acknowledged") => None,
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn a_commit_that_decodes_counts() {
    let journal = Journal::open();
    (0..3).for_each(|commit| journal.erase(commit, 0..2));
    assert_eq!(journal.files(), Some(3));
}

#[test]
fn a_sealed_segment_is_never_torn() {
    let journal = Journal::new(|_| (), |fs| fs.pool.close());
    assert_eq!(journal.files(), Some(3));
    (0..DISKS).for_each(|disk| journal.change(disk, |share| share.truncate(journal.bounds[2])));
    assert_eq!(journal.files(), None);
}

#[test]
fn a_block_of_a_later_commit_proves_damage() {
    let journal = Journal::open();
    journal.erase(1, 0..DISKS);
    journal.erase(2, 1..DISKS);
    assert_eq!(journal.files(), None);
}

#[test]
fn one_witness_whose_file_ends_early_proves_a_commit_torn() {
    let journal = Journal::open();
    journal.erase(2, 0..DISKS);
    for disk in &mut journal.run.machine.0.lock().disks[1..DISKS] {
        disk.unreadable = Some(journal.ending.clone());
    }
    journal.run.machine.0.lock().disks[1].unreadable = None;
    // A marker keeps the second disk from being a witness.
    let name = {
        let world = journal.run.machine.0.lock();
        let mut names = world.disks[1].names();
        let name = names.find(|name| name.ends_with(&journal.ending));
        name.unwrap().replace(".seg", ".partial")
    };
    journal.run.machine.0.lock().put(1, &name, Vec::new());
    assert_eq!(journal.files(), None);
    journal.change(0, |share| share.truncate(journal.bounds[2]));
    assert_eq!(journal.files(), Some(2));
}

#[test]
fn witnesses_that_could_have_decoded_a_commit_prove_it_torn() {
    let journal = Journal::open();
    journal.erase(2, 1..DISKS);
    assert_eq!(journal.files(), Some(2));
}

#[test]
fn a_suspect_disk_is_no_witness() {
    let fail = |run: &Run| run.machine.0.lock().disks[3].fails_after = Some(0);
    let journal = Journal::new(fail, |_| ());
    journal.change(3, |share| assert_eq!(share.len(), journal.bounds[2]));
    journal.erase(2, 0..2);
    journal.run.machine.0.lock().disks[1].away = true;
    journal.run.machine.0.lock().disks[2].away = true;
    assert_eq!(journal.files(), None);
}

#[test]
fn a_disk_that_gives_read_errors_is_no_witness() {
    let journal = Journal::open();
    for disk in &mut journal.run.machine.0.lock().disks {
        disk.unreadable = Some(journal.ending.clone());
    }
    assert_eq!(journal.files(), None);
}
