//! Harming drives, and healing the pool.

use std::time::Duration;

use super::Run;
use super::model::files::{self, read_tree};
use crate::format::block::BLOCK_BYTES;
use crate::report::PoolState;
use crate::{Access, Fs};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    Wiped,
    Away,
    /// Some of its blocks have changed, and nothing says so.
    Rotten,
    /// One of its next changes fails.
    Failing,
    /// Another program has taken nearly all of its free space.
    Filled,
    Slow,
    Hung,
}

impl Run {
    /// A drive that the pool may be using.
    pub(super) fn any_disk(&mut self) -> usize {
        let used: Vec<_> = self.used.iter().copied().collect();
        used[self.rng.usize(..used.len())]
    }

    pub(super) fn harm(&mut self) {
        use Harm::*;
        self.harm_by(&[
            Wiped, Wiped, Away, Away, Away, Rotten, Failing, Failing, Failing, Filled, Slow, Hung,
        ]);
    }

    /// Harms one more drive, if the code tolerates that and the others need no `--force`.
    pub(super) fn harm_by(&mut self, harms: &[Harm]) {
        // The disk that a crash struck is the likeliest to differ from the others.
        let struck = self.machine.0.lock().last_changed;
        let disk = match self.rng.u8(..4) {
            0 => struck,
            _ => self.any_disk(),
        };
        let most = self.tolerates.min(self.slots / 2);
        if self.harmed.len() < most && !self.harmed.contains_key(&disk) {
            let harm = harms[self.rng.usize(..harms.len())];
            self.inflict(disk, harm);
        }
    }

    pub(super) fn inflict(&mut self, disk: usize, harm: Harm) {
        trace!("   drive {disk}: {harm:?}");
        self.harmed.insert(disk, harm);
        let world = &mut *self.machine.0.lock();
        let free_bytes = world.free_bytes(disk);
        let drive = &mut world.disks[disk];
        match harm {
            Harm::Wiped => drive.wipe(),
            Harm::Away => drive.away = true,
            Harm::Rotten => world.rot(disk),
            Harm::Failing => drive.fails_after = Some(self.rng.u64(..12)),
            Harm::Filled => drive.filled += free_bytes.saturating_sub(self.rng.u64(..100_000)),
            Harm::Slow => drive.latency = Duration::from_millis(400),
            Harm::Hung => drive.hung = true,
        }
    }

    pub(super) fn rotten_disks(&self) -> usize {
        let harms = self.harmed.values();
        harms.filter(|&&harm| harm == Harm::Rotten).count()
    }

    /// Ends all harm. One repair, and a scrub if a disk is rotten, must then make the pool healthy.
    pub(super) fn heal(&mut self, fs: &Fs) {
        trace!("   healing");
        for drive in &mut self.machine.0.lock().disks {
            drive.recover();
        }
        let is_rotten = self.rotten_disks() > 0;
        let repaired = fs.repair(false);
        let scrubbed = (is_rotten || self.rng.u8(..4) == 0).then(|| {
            // One that a crash cut short may have passed the rot.
            fs.cancel_scrub().and_then(|_| fs.scrub())
        });
        if !self.is_alive() {
            return;
        }
        assert_eq!(repaired.unwrap().lost_files, [""; 0]);
        if let Some(report) = scrubbed.map(Result::unwrap) {
            assert_eq!(report.errors_found, report.errors_fixed);
            let is_clean = report.errors_found == 0;
            assert!(is_clean || is_rotten, "repair left a bad block");
        }
        // The disks that stay may be too few for a share of the old code.
        if fs.status().state != PoolState::Healthy && fs.pool.is_reshaping() {
            let _ = fs.finish_reshape();
        }
        if !self.is_alive() {
            return;
        }
        let status = fs.status();
        assert_eq!(status.state, PoolState::Healthy, "{status:#?}");
        assert!(status.writable && fs.pool.is_writable(), "{status:#?}");
        assert!(status.tolerates >= self.tolerates, "{status:#?}");
        for (disk, harm) in std::mem::take(&mut self.harmed) {
            // A scrub cannot see that an earlier process died before it had synced a mended block.
            if harm == Harm::Rotten {
                self.machine.0.lock().write_back(disk);
            }
        }
        self.rewrite_config(fs);
    }

    /// The last life. The pool must heal, and finish any change of its disks. In some runs a part
    /// of a segment is then lost beyond recovery.
    pub(super) fn end(&mut self) {
        trace!("== the last life");
        self.die_after(u64::MAX);
        let fs = self.open(Access::ReadWrite);
        self.heal(&fs);
        self.trees = vec![read_tree(&fs)];
        self.finish_change(&fs);
        self.sync(&fs).unwrap();
        self.check_status(&fs);
        if self.rng.u8(..4) == 0 {
            self.ruin(fs);
        }
    }

    /// Destroys the same blocks in all shares of a segment. A scrub must name every file that cannot
    /// be read, and `status` must go on doing so after a crash.
    fn ruin(&mut self, fs: Fs) {
        let Some(segment) = self.rng.choice(fs.pool.data_segments()) else {
            return;
        };
        trace!("   segment {} is ruined", segment.id);
        let (blocks, mut world) = (self.rng.usize(1..40), self.machine.0.lock());
        for disk in 0..world.disks.len() {
            let share = world.file(disk, &format!("{}.seg", segment.id));
            let ruined = share.into_iter().flatten().take(blocks * BLOCK_BYTES);
            ruined.for_each(|byte| *byte = 0);
        }
        drop(world);
        fs.cancel_scrub().unwrap();
        let named = fs.scrub().unwrap().lost_files;
        self.crash(fs);
        let machine = std::sync::Arc::new(self.machine.clone());
        let fs = Fs::open_on(machine, &self.config, Access::ReadOnly).unwrap();
        let status = fs.status();
        assert_eq!(status.lost_files, named);
        assert!(named.is_empty() || status.state == PoolState::Failed);
        for (path, bytes) in self.tree().iter().filter(|file| !file.0.ends_with(b"/")) {
            let text = String::from_utf8_lossy(path);
            let full = match text.contains('/') {
                true => format!(".frfs/snapshots/{text}"),
                false => text.into_owned(),
            };
            let is_named = named
                .iter()
                .any(|name| name.trim_start_matches('/') == full);
            match fs.read(files::find(&fs, path), 0, usize::MAX) {
                Ok(read) => assert!(read == **bytes, "wrong bytes"),
                Err(_) => assert!(is_named, "{full} is not in {named:?}"),
            }
        }
    }
}
