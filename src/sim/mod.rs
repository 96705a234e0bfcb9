//! The production code on simulated disks, checked against a model.
//!
//! Each seed runs several lives of a pool. A life opens it, repairs it, and does random work and
//! reshapes while disks fail, leave and rot, until the process dies at a random change of some
//! disk. The power may then be cut. With as many more disks taken away as the weakest code in use
//! allows, the tree must be one that existed since the last sync.
//!
//! `FRFS_SEEDS=FIRST..END` chooses the seeds, and replays a failure.

mod crashes;
pub mod fuzz;
mod machine;
mod model;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use fastrand::Rng;

use crate::code::{Code, Redundancy};
use crate::fs::cleaner::Need;
use crate::report::{PoolState, Task};
use crate::{Access, Config, Fs};
use machine::{Simulated, World, disk_at, path_of};
use model::files::{self, Model, read_tree};

const CODES: [(&str, usize); 5] = [
    ("petersen", 10),
    ("complete:4", 5),
    ("complete:3", 3),
    ("cycle:6", 5),
    ("complete:5", 9),
];

/// The drives of the machine, of which each layout takes some.
const DRIVES: usize = 11;

struct Run {
    rng: Rng,
    machine: Simulated,
    config: Config,
    /// The configs before it, while a reshape from them may not have finished, or even begun.
    earlier: Vec<Config>,
    /// The trees that have existed since the last sync. The last is the present one.
    trees: Vec<Model>,
    /// Disks that have been harmed since the pool was last whole.
    harmed: BTreeSet<usize>,
    rotten: bool,
    reshapes: bool,
}

fn config_of(code: u64, drives: impl Iterator<Item = usize>) -> Config {
    let (spec, data_packets) = CODES[code as usize % CODES.len()];
    let code = Code::build(spec, None, Redundancy::DataPackets(data_packets)).unwrap();
    let disks = drives.take(code.placement().disks()).map(path_of).collect();
    Config::new(code, disks)
}

impl Run {
    fn new(seed: u64) -> Run {
        let run = Run {
            rng: Rng::with_seed(!seed),
            machine: World::machine(seed, DRIVES),
            config: config_of(seed, 0..),
            earlier: Vec::new(),
            trees: vec![Model::new()],
            harmed: BTreeSet::new(),
            rotten: false,
            reshapes: seed / 2 % 2 == 1,
        };
        Fs::init_on(Arc::new(run.machine.clone()), &run.config).unwrap();
        run
    }

    fn configs(&self) -> impl Iterator<Item = &Config> {
        self.earlier.iter().chain([&self.config])
    }

    fn tolerates(&self) -> usize {
        let of = |config: &Config| config.code.tolerates(&vec![true; config.disks.len()]);
        self.configs()
            .map(|config| of(config).unwrap())
            .min()
            .unwrap()
    }

    /// A drive that the pool may be using.
    fn any_disk(&mut self) -> usize {
        let paths: Vec<_> = self
            .configs()
            .flat_map(|config| config.disks.clone())
            .collect();
        disk_at(&paths[self.rng.usize(..paths.len())])
    }

    /// Opens the pool by any config that still describes it.
    fn open(&mut self, access: Access) -> Fs {
        let (mut configs, mut errors): (Vec<_>, _) =
            (self.configs().cloned().collect(), Vec::new());
        self.rng.shuffle(&mut configs);
        for config in configs {
            match Fs::open_on(Arc::new(self.machine.clone()), &config, access) {
                Err(error) => errors.push(error.to_string()),
                Ok(fs) => {
                    assert!(
                        self.trees.contains(&read_tree(&fs)),
                        "a tree that never was, or is too old"
                    );
                    fs.check_tree();
                    fs.pool.check();
                    if access != Access::ReadOnly && self.is_alive() && fs.pool.is_writable() {
                        self.learn_of_reshape(&fs);
                    }
                    return fs;
                }
            }
        }
        panic!("{errors:#?}");
    }

    /// Makes `config` the one that the pool is heading for, and forgets those that it has left.
    fn learn_of_reshape(&mut self, fs: &Fs) {
        let status = fs.pool.status();
        if let Some(at) = self
            .earlier
            .iter()
            .position(|config| config.code.spec() == status.code)
        {
            std::mem::swap(&mut self.config, &mut self.earlier[at]);
        }
        if !fs.pool.is_reshaping() {
            self.earlier.clear();
        }
    }

    /// Begins a reshape, goes on with one, or turns it back.
    fn reshape(&mut self, fs: &Fs) -> io::Result<()> {
        if fs.pool.is_reshaping() && self.rng.u8(..8) > 0 {
            let meter = fs.pool.start_task(Task::Reshape, 0);
            let more =
                !fs.pool.awaits_repair() && fs.move_some(fs.pool.target(), &meter)?.is_some();
            if !more && !fs.pool.is_reshaping() && self.is_alive() {
                self.learn_of_reshape(fs);
            }
        } else if self.harmed.is_empty() && !fs.pool.awaits_repair() {
            let mut drives: Vec<_> = (0..DRIVES).collect();
            self.rng.shuffle(&mut drives);
            let fresh = config_of(self.rng.u64(..), drives.into_iter());
            let next = match self
                .earlier
                .iter()
                .position(|config| config.code == fresh.code)
            {
                Some(at) => self.earlier.remove(at),
                None if fresh.code == self.config.code => return Ok(()),
                None => fresh,
            };
            self.earlier.push(std::mem::replace(&mut self.config, next));
            if self.rng.u8(..4) == 0 {
                self.harm();
            }
            fs.begin_reshape(&self.config).map_err(io::Error::other)?;
        }
        Ok(())
    }

    fn check_terms(&self) {
        let terms: Vec<_> = self
            .machine
            .0
            .lock()
            .terms
            .iter()
            .map(|term| term.0)
            .collect();
        assert!(
            terms.is_sorted_by(|a, b| a < b),
            "a term was claimed twice, so ids may repeat"
        );
    }

    fn is_alive(&self) -> bool {
        self.machine.0.lock().fuse > 0
    }

    /// A disk that can be harmed without exceeding what the code tolerates.
    fn victim(&mut self) -> Option<usize> {
        // The disk that a crash struck is the likeliest to differ from the others.
        let struck = self.machine.0.lock().last_changed;
        let disk = if self.rng.u8(..4) == 0 {
            struck
        } else {
            self.any_disk()
        };
        (self.harmed.len() < self.tolerates() && self.harmed.insert(disk)).then_some(disk)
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
        assert!(status.tolerates == self.tolerates() || !self.earlier.is_empty());
        self.harmed.clear();
        self.rotten = false;
    }

    fn change_a_file(&mut self, fs: &Fs) -> io::Result<()> {
        let tree = files::change(&mut self.rng, fs, self.trees.last().unwrap())?;
        self.trees.push(tree);
        Ok(())
    }

    fn sync(&mut self, fs: &Fs) -> io::Result<()> {
        fs.sync()?;
        self.trees.drain(..self.trees.len() - 1);
        Ok(())
    }

    fn step(&mut self, fs: &Fs) -> io::Result<()> {
        match self.rng.u8(..36) {
            32.. if self.reshapes => self.reshape(fs)?,
            0..=6 => self.sync(fs)?,
            7 => fs.committer.checkpoint()?,
            8 => drop(fs.cleaner.clean(Need::Full)?),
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
        self.machine.0.lock().lingers = self.rng.bool();
        let fs = Arc::new(self.open(Access::ReadWrite));
        let weak = Arc::downgrade(&fs);
        let tidy = move || {
            weak.upgrade()
                .iter()
                .for_each(|fs| fs.pool.remove_retired())
        };
        self.machine.0.lock().meanwhile = Some(Arc::new(tidy));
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
        while gone.len() < self.tolerates() {
            gone.insert(self.any_disk());
        }
        let machine = self.machine.clone();
        let set_away = |away: &[bool]| -> Vec<bool> {
            let disks = &mut machine.0.lock().disks;
            let swap =
                |(disk, &away): (&mut machine::Drive, _)| std::mem::replace(&mut disk.away, away);
            disks.iter_mut().zip(away).map(swap).collect()
        };
        let away: Vec<_> = (0..DRIVES).map(|d| gone.contains(&d)).collect();
        let before = set_away(&away);
        self.open(Access::ReadOnly);
        set_away(&before);
    }
}

fn run_seeds(share: u64) {
    let seeds = std::env::var("FRFS_SEEDS").unwrap_or("0..1000".into());
    let (first, end) = seeds.split_once("..").expect("FRFS_SEEDS is FIRST..END");
    let seeds = first.parse().unwrap()..end.parse::<u64>().unwrap();
    keep_the_promises(seeds.filter(|seed| seed % 2 == share));
}

fn keep_the_promises(seeds: impl Iterator<Item = u64>) {
    let mut failed = Vec::new();
    for seed in seeds {
        let outcome = std::panic::catch_unwind(|| {
            let mut run = Run::new(seed);
            for _ in 0..5 {
                run.live();
                run.check_with_the_most_losses();
                run.check_terms();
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
fn even_seeds_keep_the_promises() {
    run_seeds(0);
}

#[test]
fn odd_seeds_keep_the_promises() {
    run_seeds(1);
}

#[test]
fn one_repair_takes_in_a_disk_with_an_unconfirmed_manifest() {
    keep_the_promises([79546, 89421].into_iter());
}
