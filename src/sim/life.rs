//! One life of a pool: from its opening to the death of the process.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::Run;
use super::harm::Harm;
use super::model::files::{self, read_tree};
use crate::disk::is_full;
use crate::fs::ROOT;
use crate::fs::cleaner::Need;
use crate::fs::workers::{self, Named, TICK};
use crate::{Access, Fs};

const STEPS: usize = 40;

impl Run {
    pub(super) fn live(&mut self) {
        let span = self.config.disks.len() as u64 * if self.rng.bool() { 80 } else { 350 };
        let (changes, lingers) = (self.rng.u64(..span), self.rng.bool());
        trace!("== a life of {changes} changes");
        self.die_after(changes);
        self.machine.0.lock().lingers = lingers;
        let fs = Arc::new(self.open(Access::ReadWrite));
        let weak = Arc::downgrade(&fs);
        let tidy = move || weak.upgrade().inspect(|fs| fs.pool.remove_obsolete());
        self.machine.0.lock().meanwhile = Some(Arc::new(move || drop(tidy())));
        if self.rng.bool() {
            self.heal(&fs);
        }
        // A pool that has not been writable has not settled whether its last commit counts.
        if fs.pool.is_writable() && self.is_alive() {
            self.trees = vec![read_tree(&fs)];
            let mut workers = workers::all(|_| ());
            for _ in 0..STEPS {
                let result = self.step(&fs, &mut workers);
                trace!("   {result:?}");
                if !self.is_alive() {
                    break;
                }
                fs.pool.check();
                if let Err(error) = result {
                    let lacks_room = is_full(&error) && (self.is_tight || self.has_filled_disk());
                    assert!(lacks_room || self.may_lack_majority(), "{error:?}");
                }
            }
            self.list_heirs(&fs);
            if self.rng.u8(..4) == 0 && fs.close().is_ok() {
                trace!("closed");
                self.trees.drain(..self.trees.len() - 1);
            }
        }
        drop(fs);
        if self.rng.u8(..4) > 0 {
            trace!("the power is cut");
            self.machine.0.lock().cut_power();
        }
    }

    fn has_filled_disk(&self) -> bool {
        self.harmed.values().any(|&harm| harm == Harm::Filled)
    }

    fn may_lack_majority(&self) -> bool {
        2 * self.harmed.len() >= self.slots
    }

    fn step(&mut self, fs: &Fs, workers: &mut [Named]) -> io::Result<()> {
        let step = self.rng.u8(..48);
        trace!("step {step}");
        match step {
            0..=6 => self.sync(fs)?,
            7 => fs.committer.checkpoint()?,
            8 => drop(fs.cleaner.clean(Need::Full)?),
            9 => fs.pool.flush()?,
            10..=12 => self.harm(),
            13 => self.heal(fs),
            14 => assert!(read_tree(fs) == *self.tree(), "wrong bytes"),
            15 => self.read_ahead(fs),
            16 => self.check_status(fs),
            17 => self.delete_a_file(fs),
            18..=25 => self.run_workers(fs, workers),
            26..=29 if self.changes_disks => self.change_disks(fs),
            _ => self.change_a_file(fs)?,
        }
        Ok(())
    }

    pub(super) fn tree(&self) -> &files::Model {
        &self.trees[self.trees.len() - 1]
    }

    pub(super) fn change_a_file(&mut self, fs: &Fs) -> io::Result<()> {
        let tree = self.tree().clone();
        self.trees.push(files::change(&mut self.rng, fs, &tree)?);
        Ok(())
    }

    pub(super) fn sync(&mut self, fs: &Fs) -> io::Result<()> {
        fs.sync()?;
        self.trees.drain(..self.trees.len() - 1);
        Ok(())
    }

    fn any_file(&mut self) -> Option<Vec<u8>> {
        let live = self.tree().keys().filter(|path| !path.contains(&b'/'));
        let live: Vec<_> = live.cloned().collect();
        self.rng.choice(live)
    }

    /// However full the disks are, a deletion must be committed.
    fn delete_a_file(&mut self, fs: &Fs) {
        let Some(name) = self.any_file() else { return };
        let deleted = fs.unlink(ROOT, &name).and_then(|()| {
            let mut tree = self.tree().clone();
            tree.remove(&name);
            self.trees.push(tree);
            fs.committer.checkpoint()
        });
        let lacks_margin = self.has_filled_disk() && self.harmed.len() >= self.tolerates;
        let is_excused = !self.is_alive() || self.may_lack_majority() || lacks_margin;
        assert!(deleted.is_ok() || is_excused, "{deleted:?}");
    }

    /// Reads a file ahead, and uses a part of that. The rest waits for later steps.
    fn read_ahead(&mut self, fs: &Fs) {
        let Some(name) = self.any_file() else { return };
        let (ino, bytes) = (files::find(fs, &name), self.tree()[&name].clone());
        fs.read_ahead(ino, 0..2 * bytes.len() as u64);
        let start = self.rng.usize(..=bytes.len());
        let part = &bytes[start..self.rng.usize(start..=bytes.len())];
        let read = fs.read(ino, start as u64, part.len()).unwrap();
        assert!(read == part, "wrong bytes");
    }

    /// Lets time pass, and gives some workers a step each.
    fn run_workers(&mut self, fs: &Fs, workers: &mut [Named]) {
        let pause = match self.rng.u8(..4) {
            0 => TICK,
            1 => Duration::from_secs(70),
            _ => Duration::from_secs(3),
        };
        self.machine.0.lock().clock += pause;
        self.rng.shuffle(workers);
        for (name, worker) in workers.iter_mut().take(self.rng.usize(1..12)) {
            trace!("   worker {name}");
            worker.step(fs);
        }
    }
}
