//! The pool that a seed begins with, and opening it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::Run;
use super::machine::{Simulated, World, disk_at, path_of};
use super::model::files::{Model, read_tree};
use crate::code::{Code, Redundancy};
use crate::pool::Zone;
use crate::{Access, Config, Fs};

/// Codes and their data packets. The last has two local groups.
pub const CODES: [(&str, usize); 6] = [
    ("petersen", 10),
    ("complete:4", 5),
    ("complete:3", 3),
    ("cycle:6", 5),
    ("complete:5", 9),
    ("complete:3*2", 3),
];
pub const PETERSEN: usize = 0;
pub const COMPLETE_4: usize = 1;
pub const COMPLETE_3: usize = 2;

/// The drives that disks are chosen from. The two after them can be spares.
pub const DRIVES: usize = 12;
pub const TINY_SPARE: usize = DRIVES;
pub const SPARE: usize = DRIVES + 1;

pub fn code_of(index: usize) -> Code {
    let (spec, data_packets) = CODES[index];
    Code::build(spec, None, Redundancy::DataPackets(data_packets)).unwrap()
}

/// A code on the first drives, with `extra` more than it has slots. With any, it is spread.
pub fn config_of(code: usize, extra: usize) -> Config {
    let code = code_of(code);
    let disks = (0..code.placement().disks() + extra).map(path_of).collect();
    let mut config = Config::new(code, disks);
    config.settings.spread = extra > 0;
    config
}

/// The lost disks that a code tolerates, and its slots.
pub fn strength(code: &Code) -> (usize, usize) {
    let slots = code.placement().disks();
    (code.tolerates(&vec![true; slots]).unwrap(), slots)
}

impl Run {
    /// A new pool on drives that are equal and roomy.
    pub(super) fn new(seed: u64, config: Config) -> Run {
        let machine = World::machine(seed, SPARE + 1);
        Fs::init_on(Arc::new(machine.clone()), &config).unwrap();
        Run::on(machine, seed, config)
    }

    /// The pool that is on a machine.
    pub(super) fn on(machine: Simulated, seed: u64, config: Config) -> Run {
        let (tolerates, slots) = strength(&config.code);
        let paths = config.disks.iter().chain(&config.settings.spares);
        Run {
            rng: Rng::with_seed(!seed),
            machine,
            used: BTreeSet::from_iter(paths.map(|path| disk_at(path))),
            config,
            others: Vec::new(),
            is_unsure: false,
            tolerates,
            slots,
            trees: vec![Model::new()],
            harmed: BTreeMap::new(),
            is_tight: false,
            changes_disks: false,
        }
    }

    /// A new pool whose code, drives and settings the seed chooses.
    pub(super) fn varied(seed: u64) -> Run {
        let mut rng = Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        // The small codes reach the same cases in a fraction of the time.
        let code = [0, 1, 1, 1, 2, 2, 2, 3, 4, 5][rng.usize(..10)];
        let spread = rng.bool();
        let mut config = config_of(code, if spread { rng.usize(..3) } else { 0 });
        let settings = &mut config.settings;
        settings.spread = spread;
        settings.reserve_disks = usize::from(spread && rng.u8(..4) == 0);
        settings.auto_repair = rng.u8(..4) > 0;
        settings.spare_delay = Duration::from_secs(rng.u64(..60));
        let zone_count = if code == 5 { 2 } else { rng.usize(2..5) };
        let zone = |zone| {
            let drives = (zone..=SPARE).step_by(zone_count);
            Zone::new(format!("z{zone}"), drives.map(path_of).collect())
        };
        let zones = (0..zone_count * usize::from(rng.u8(..3) == 0)).map(zone);
        settings.zones = Some(zones.collect());
        if rng.u8(..3) == 0 {
            settings.spares = vec![path_of(TINY_SPARE), path_of(SPARE)];
        }

        let (machine, is_tight) = (World::machine(seed, SPARE + 1), rng.u8(..5) == 0);
        let least: u64 = if is_tight { 1536 << 10 } else { 12 << 20 };
        let is_unequal = rng.bool();
        for (at, drive) in machine.0.lock().disks.iter_mut().enumerate() {
            drive.capacity = match at {
                TINY_SPARE => 48 << 10,
                SPARE => 3 * least,
                _ if is_unequal => rng.u64(least..3 * least),
                _ => least,
            };
        }
        trace!("{config:?}, tight: {is_tight}");
        Fs::init_on(Arc::new(machine.clone()), &config).unwrap();
        Run {
            is_tight,
            changes_disks: rng.bool(),
            ..Run::on(machine, seed, config)
        }
    }

    /// Opens the pool by any config that still describes it, and checks its tree.
    pub(super) fn open_on(&mut self, machine: &Simulated, access: Access) -> Fs {
        let mut configs: Vec<_> = self.others.iter().chain([&self.config]).collect();
        self.rng.shuffle(&mut configs);
        let mut errors = Vec::new();
        for config in configs {
            match Fs::open_on(Arc::new(machine.clone()), config, access) {
                Err(error) => errors.push(error.to_string()),
                Ok(fs) => {
                    let is_known = self.trees.contains(&read_tree(&fs));
                    assert!(is_known, "a tree that never was, or is too old");
                    fs.check_tree();
                    fs.pool.check();
                    return fs;
                }
            }
        }
        panic!("{errors:#?}");
    }

    pub(super) fn open(&mut self, access: Access) -> Fs {
        let fs = self.open_on(&self.machine.clone(), access);
        if self.is_alive() && fs.pool.is_writable() {
            self.rewrite_config(&fs);
        }
        fs
    }

    pub(super) fn is_alive(&self) -> bool {
        self.machine.0.lock().changes_left > 0
    }

    /// Lets the process make so many more changes to the disks before it dies.
    pub(super) fn die_after(&self, changes: u64) {
        self.machine.0.lock().changes_left = changes;
    }

    /// Ends a process, cuts the power, and lets the next process live.
    pub(super) fn crash(&self, fs: Fs) {
        drop(fs);
        self.machine.0.lock().cut_power();
        self.die_after(u64::MAX);
    }
}
