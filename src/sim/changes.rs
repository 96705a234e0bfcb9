//! Reshaping the pool, and adding, removing and replacing its disks, as its owner would.

use std::path::{Path, PathBuf};

use super::Run;
use super::machine::{disk_at, path_of};
use super::setup::{CODES, DRIVES, code_of, strength};
use crate::fs::DiskChange;
use crate::report::{Status, Task};
use crate::{Config, Fs};

fn drives_of(status: &Status) -> impl Iterator<Item = usize> {
    (status.disks.iter().chain(&status.spares)).map(|disk| disk_at(Path::new(&disk.path)))
}

impl Run {
    /// Brings the config up to date with a pool whose manifest is durable.
    pub(super) fn rewrite_config(&mut self, fs: &Fs) {
        let status = fs.pool.status();
        let active = status.disks.iter().filter(|disk| !disk.leaving);
        let disks: Vec<_> = active.map(|disk| PathBuf::from(&disk.path)).collect();
        let known = (self.others.iter().chain([&self.config]))
            .find(|config| config.code.spec() == status.code);
        let mut config = known
            .expect("the pool has a code that was asked for")
            .clone();
        config.settings.spread = status.spread;
        config.settings.spares.retain(|path| !disks.contains(path));
        config.disks = disks;
        (self.config, self.is_unsure) = (config, false);
        self.used.extend(drives_of(&status));
        // A config of an earlier code serves until the reshape ends, unless the disks change again.
        self.others.retain(|other| other.code != self.config.code);
        if !fs.pool.is_reshaping() {
            self.others.clear();
            (self.tolerates, self.slots) = strength(&self.config.code);
            let spares = self.config.settings.spares.iter();
            self.used = (drives_of(&status).chain(spares.map(|path| disk_at(path)))).collect();
        }
    }

    /// A path that only an earlier config lists is a spare to a pool that is opened by that config.
    /// If it has taken over, the owner lists it in the present config too.
    pub(super) fn list_heirs(&mut self, fs: &Fs) {
        let status = fs.pool.status();
        let active = status.disks.iter().filter(|disk| !disk.leaving);
        for path in active.map(|disk| PathBuf::from(&disk.path)) {
            let spares = &mut self.config.settings.spares;
            let is_listed = self.config.disks.contains(&path) || spares.contains(&path);
            if !is_listed && !self.is_unsure {
                spares.push(path);
            }
        }
    }

    /// An empty drive that the pool does not use.
    fn new_drive(&mut self) -> Option<PathBuf> {
        let unused: Vec<_> = (0..DRIVES).filter(|d| !self.used.contains(d)).collect();
        let drive = self.rng.choice(unused)?;
        self.machine.0.lock().disks[drive].wipe();
        self.used.insert(drive);
        Some(path_of(drive))
    }

    fn any_active(&mut self) -> PathBuf {
        self.config.disks[self.rng.usize(..self.config.disks.len())].clone()
    }

    /// Goes on with a change, or begins another.
    pub(super) fn change_disks(&mut self, fs: &Fs) {
        if fs.pool.is_reshaping() && self.rng.u8(..8) > 0 {
            trace!("   moving");
            let meter = fs.pool.start_task(Task::Reshape, 0);
            // The last life checks that the change can be finished.
            let _ = fs.move_some(fs.pool.target(), &meter);
            return;
        } else if self.is_unsure {
            return;
        }
        let begun = match self.rng.u8(..5) {
            0 | 1 if self.harmed.is_empty() => self.reshape(fs),
            0..=2 => {
                let old = self.any_active();
                self.new_drive().map(|new| {
                    trace!("   replacing {old:?} by {new:?}");
                    self.others.clear();
                    fs.replace(&old, &new)
                })
            }
            3 => (self.new_drive()).map(|new| self.begin(fs, DiskChange::Add(vec![new]))),
            _ => {
                let old = self.any_active();
                Some(self.begin(fs, DiskChange::Remove(old)))
            }
        };
        trace!("   {begun:?}");
        match begun {
            Some(Ok(())) if self.is_alive() && fs.pool.is_writable() => self.rewrite_config(fs),
            Some(Err(error)) if error.to_string().contains("othing was changed") => {}
            Some(_) => self.is_unsure = true,
            None => {}
        }
    }

    fn begin(&mut self, fs: &Fs, change: DiskChange) -> crate::Result<()> {
        trace!("   {change:?}");
        self.others.clear();
        let mut config = self.config.clone();
        config.settings.spread = true;
        fs.begin_disk_change(&change, &config).map(drop)
    }

    /// Begins a reshape to any code, on some of the present disks and some new ones.
    fn reshape(&mut self, fs: &Fs) -> Option<crate::Result<()>> {
        let (code, spread) = (code_of(self.rng.usize(..CODES.len())), self.rng.bool());
        let (tolerates, slots) = strength(&code);
        let count = slots + if spread { self.rng.usize(..3) } else { 0 };
        let mut disks = self.config.disks.clone();
        self.rng.shuffle(&mut disks);
        disks.truncate(count.min(disks.len()) - self.rng.usize(..2));
        while disks.len() < count {
            disks.push(self.new_drive()?);
        }
        let mut next = Config::new(code, disks);
        next.settings = self.config.settings.clone();
        next.settings.spread = spread;
        next.settings.reserve_disks = 0;
        trace!(
            "   reshaping to {} on {:?}, spread: {spread}",
            next.code.spec(),
            next.disks
        );
        // An earlier config of the same code would have the pool look for its disks elsewhere.
        if next.code != self.config.code && fs.pool.is_reshaping() && !self.has_had(fs, &next) {
            return None;
        }
        (self.tolerates, self.slots) = (self.tolerates.min(tolerates), self.slots.min(slots));
        if self.rng.u8(..4) == 0 {
            self.harm();
        }
        self.others.clear();
        let begun = fs.begin_reshape(&next).map(drop);
        if next.code != self.config.code {
            self.others = vec![self.config.clone(), next];
        }
        Some(begun)
    }

    /// Whether a reshape to `next` would turn the running one back.
    fn has_had(&self, fs: &Fs, next: &Config) -> bool {
        let running = fs.pool.status().reshape;
        running.is_some_and(|running| running.from_code == next.code.spec())
    }

    /// Finishes any change in a healthy pool.
    pub(super) fn finish_change(&mut self, fs: &Fs) {
        match fs.finish_reshape() {
            Ok(()) => assert!(!fs.pool.is_reshaping()),
            Err(error) => assert!(
                self.is_tight && error.to_string().contains("full"),
                "{error}"
            ),
        }
        self.rewrite_config(fs);
    }
}
