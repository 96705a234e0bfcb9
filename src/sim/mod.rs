//! The production code on simulated disks, checked against a model.
//!
//! Each seed runs several lives of a pool. A life opens it, repairs it, and does random work
//! while disks fail, leave and rot, until the process dies at a random change of some disk. The
//! power may then be cut. With as many more disks taken away as the code allows, the tree must be
//! one that existed since the last sync.
//!
//! `FRFS_SEEDS=FIRST..END` chooses the seeds, and replays a failure.

pub mod fuzz;
mod machine;
mod model;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::rc::Rc;
use std::sync::Arc;

use fastrand::Rng;

use crate::code::{Code, Redundancy};
use crate::fs::cleaner::Urgency;
use crate::fs::{Ino, NewNode, ROOT, Rename, SetAttr};
use crate::report::PoolState;
use crate::{Access, Config, Fs};
use machine::{Simulated, World, path_of};

const CODES: [(&str, usize); 5] = [
    ("petersen", 10),
    ("complete:4", 5),
    ("complete:3", 3),
    ("cycle:6", 5),
    ("complete:5", 9),
];

type Model = BTreeMap<Vec<u8>, Rc<Vec<u8>>>;

struct Run {
    rng: Rng,
    machine: Simulated,
    config: Config,
    tolerates: usize,
    /// The trees that have existed since the last sync. The last is the present one.
    trees: Vec<Model>,
    /// Disks that have been harmed since the pool was last whole.
    harmed: BTreeSet<usize>,
    rotten: bool,
}

fn read_tree(fs: &Fs) -> Model {
    let mut files = Vec::new();
    let visit = |name: &[u8], _, stat: &crate::fs::Stat| {
        files.push((name.to_vec(), stat.ino));
        true
    };
    fs.read_dir(ROOT, 2, false, visit).unwrap();
    let read = |(name, ino)| (name, Rc::new(fs.read(ino, 0, usize::MAX).unwrap()));
    files.into_iter().map(read).collect()
}

fn find(fs: &Fs, name: &[u8]) -> Ino {
    let ino = fs.lookup(ROOT, name).unwrap().ino;
    fs.forget(ino, 1);
    ino
}

impl Run {
    fn new(seed: u64) -> Run {
        let (spec, data_packets) = CODES[seed as usize % CODES.len()];
        let code = Code::build(spec, None, Redundancy::DataPackets(data_packets)).unwrap();
        let disks = code.placement().disks();
        let run = Run {
            rng: Rng::with_seed(!seed),
            machine: World::machine(seed, disks),
            tolerates: code.tolerates(&vec![true; disks]).unwrap(),
            config: Config::new(code, (0..disks).map(path_of).collect()),
            trees: vec![Model::new()],
            harmed: BTreeSet::new(),
            rotten: false,
        };
        Fs::init_on(Arc::new(run.machine.clone()), &run.config).unwrap();
        run
    }

    fn open(&self, access: Access) -> Fs {
        let fs = Fs::open_on(Arc::new(self.machine.clone()), &self.config, access);
        let fs = fs.unwrap_or_else(|error| panic!("{error}"));
        assert!(
            self.trees.contains(&read_tree(&fs)),
            "a tree that never was, or is too old"
        );
        fs
    }

    fn is_alive(&self) -> bool {
        self.machine.0.lock().fuse > 0
    }

    /// A disk that can be harmed without exceeding what the code tolerates.
    fn victim(&mut self) -> Option<usize> {
        let disk = self.rng.usize(..self.config.disks.len());
        (self.harmed.len() < self.tolerates && self.harmed.insert(disk)).then_some(disk)
    }

    fn harm(&mut self) {
        let Some(disk) = self.victim() else { return };
        let mut world = self.machine.0.lock();
        match self.rng.u8(..6) {
            0 => world.disks[disk].wipe(),
            1 => world.disks[disk].away = true,
            2 => {
                world.rot(disk);
                self.rotten = true;
            }
            _ => world.disks[disk].fails_after = Some(self.rng.u64(..12)),
        }
    }

    fn heal(&mut self, fs: &Fs) {
        for disk in &mut self.machine.0.lock().disks {
            (disk.away, disk.fails_after) = (false, None);
        }
        let repaired = fs.repair(false);
        let scrubbed = (self.rotten || self.rng.u8(..4) == 0).then(|| fs.scrub());
        if !self.is_alive() {
            return;
        }
        assert_eq!(repaired.unwrap().lost_files, [""; 0]);
        if let Some(report) = scrubbed.map(Result::unwrap) {
            assert_eq!(report.errors_found, report.errors_fixed);
            assert!(
                self.rotten || report.errors_found == 0,
                "repair left a bad block"
            );
        }
        let status = fs.status();
        assert_eq!(status.state, PoolState::Healthy, "{status:#?}");
        assert_eq!(status.tolerates, self.tolerates);
        self.harmed.clear();
        self.rotten = false;
    }

    fn change_a_file(&mut self, fs: &Fs) -> io::Result<()> {
        let mut tree = self.trees.last().unwrap().clone();
        let (name, other) = (vec![self.rng.u8(b'a'..b'e')], vec![self.rng.u8(b'a'..b'f')]);
        match (tree.get(&name).cloned(), self.rng.u8(..12)) {
            (None, _) => {
                let mode = libc::S_IFREG | 0o644;
                fs.forget(
                    fs.create(
                        ROOT,
                        &name,
                        NewNode {
                            mode,
                            ..NewNode::default()
                        },
                    )?
                    .ino,
                    1,
                );
                tree.insert(name, Rc::default());
            }
            (Some(_), 0) => {
                fs.unlink(ROOT, &name)?;
                tree.remove(&name);
            }
            (Some(bytes), 1) => {
                fs.rename(ROOT, &name, ROOT, &other, Rename::Replace)?;
                tree.remove(&name);
                tree.insert(other, bytes);
            }
            (Some(_), 2) => {
                let len = self.rng.usize(..100_000);
                let size = Some(len as u64);
                fs.set_attr(
                    find(fs, &name),
                    SetAttr {
                        size,
                        ..SetAttr::default()
                    },
                )?;
                Rc::make_mut(tree.get_mut(&name).unwrap()).resize(len, 0);
            }
            (Some(_), size) => {
                let mut data = vec![0; self.rng.usize(1..if size < 6 { 200_000 } else { 9000 })];
                self.rng.fill(&mut data);
                let offset = self.rng.usize(..100_000);
                fs.write(find(fs, &name), offset as u64, &data)?;
                let bytes = Rc::make_mut(tree.get_mut(&name).unwrap());
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[offset..offset + data.len()].copy_from_slice(&data);
            }
        }
        self.trees.push(tree);
        Ok(())
    }

    fn sync(&mut self, fs: &Fs) -> io::Result<()> {
        fs.sync()?;
        self.trees.drain(..self.trees.len() - 1);
        Ok(())
    }

    fn step(&mut self, fs: &Fs) -> io::Result<()> {
        match self.rng.u8(..32) {
            0..=6 => self.sync(fs)?,
            7 => fs.checkpoint()?,
            8 => drop(fs.clean(Urgency::Full)?),
            9 => fs.pool.flush()?,
            10 | 11 => fs.pool.remove_retired(),
            12 | 13 => self.harm(),
            14 => self.heal(fs),
            15 => assert!(read_tree(fs) == *self.trees.last().unwrap(), "wrong bytes"),
            _ => self.change_a_file(fs)?,
        }
        Ok(())
    }

    fn live(&mut self) {
        let span = self.config.disks.len() as u64 * if self.rng.bool() { 60 } else { 250 };
        self.machine.0.lock().fuse = self.rng.u64(..span);
        let fs = self.open(Access::ReadWrite);
        if self.rng.bool() {
            self.heal(&fs);
        }
        // A pool that has not been writable has not settled whether its last commit counts.
        if fs.pool.is_writable() {
            self.trees = vec![read_tree(&fs)];
            for _ in 0..40 {
                let result = self.step(&fs);
                if !self.is_alive() {
                    break;
                }
                assert!(result.is_ok() || !self.harmed.is_empty(), "{result:?}");
            }
            if self.rng.u8(..4) == 0 && fs.close().is_ok() {
                self.trees.drain(..self.trees.len() - 1);
            }
        }
        drop(fs);
        if self.rng.u8(..4) > 0 {
            self.machine.0.lock().cut_power();
        }
    }

    fn check_with_the_most_losses(&mut self) {
        let mut gone = self.harmed.clone();
        while gone.len() < self.tolerates {
            gone.insert(self.rng.usize(..self.config.disks.len()));
        }
        let set_away = |away: &[bool]| -> Vec<bool> {
            let disks = &mut self.machine.0.lock().disks;
            let swap =
                |(disk, &away): (&mut machine::Drive, _)| std::mem::replace(&mut disk.away, away);
            disks.iter_mut().zip(away).map(swap).collect()
        };
        let away: Vec<_> = (0..self.config.disks.len())
            .map(|d| gone.contains(&d))
            .collect();
        let before = set_away(&away);
        self.open(Access::ReadOnly);
        set_away(&before);
    }
}

fn run_seeds(share: u64) {
    let seeds = std::env::var("FRFS_SEEDS").unwrap_or("0..1000".into());
    let (first, end) = seeds.split_once("..").expect("FRFS_SEEDS is FIRST..END");
    let mut failed = Vec::new();
    for seed in (first.parse().unwrap()..end.parse::<u64>().unwrap()).filter(|s| s % 2 == share) {
        let outcome = std::panic::catch_unwind(|| {
            let mut run = Run::new(seed);
            for _ in 0..5 {
                run.live();
                run.check_with_the_most_losses();
                if run.rng.u8(..3) == 0 {
                    run.harm();
                }
            }
        });
        if outcome.is_err() {
            failed.push(format!("FRFS_SEEDS={seed}..{}", seed + 1));
        }
    }
    assert!(failed.is_empty(), "replay with {failed:?}");
}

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
            fs.checkpoint()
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
    for (seed, fuse) in (0..10).flat_map(|seed| (0..60).map(move |fuse| (seed, fuse))) {
        // Every fifth seed is of `complete:4`, whose repair makes few changes.
        let mut run = Run::new(5 * (60 * seed + fuse) + 1);
        let fs = run.open(Access::ReadWrite);
        (0..6).for_each(|_| run.change_a_file(&fs).unwrap());
        fs.pool.seal_where(|_, _| true);
        run.sync(&fs).unwrap();
        run.machine.0.lock().disks[0].wipe();
        fs.pool.look();
        fs.pool.admit(true, true);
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
fn even_seeds_keep_the_promises() {
    run_seeds(0);
}

#[test]
fn odd_seeds_keep_the_promises() {
    run_seeds(1);
}
