//! What must hold at any moment. The checks that take disks away do so on a copy of the machine.

use std::collections::BTreeSet;
use std::path::Path;

use super::Run;
use super::machine::disk_at;
use crate::report::{DiskState, PoolState};
use crate::{Access, Fs};

impl Run {
    /// Cuts the power, and takes drives away. The tree must be one that existed since the last sync.
    pub(super) fn check_without(&mut self, gone: &BTreeSet<usize>) {
        trace!("   checking without {gone:?}");
        let machine = self.machine.fork();
        machine.0.lock().cut_power();
        for &disk in gone {
            machine.0.lock().disks[disk].away = true;
        }
        self.open_on(&machine, Access::ReadOnly);
    }

    /// Takes away the harmed drives, and as many more as the weakest code in use allows.
    pub(super) fn check_with_the_most_losses(&mut self) {
        let mut gone: BTreeSet<_> = self.harmed.keys().copied().collect();
        while gone.len() < self.tolerates {
            gone.insert(self.any_disk());
        }
        self.check_without(&gone);
    }

    /// Takes away as many disks as `status` says may be lost, and then as many zones.
    pub(super) fn check_status(&mut self, fs: &Fs) {
        let status = fs.status();
        if !self.is_alive() {
            return;
        }
        trace!("   {} and tolerates {}", status.state, status.tolerates);
        assert_ne!(status.state, PoolState::Failed, "{status:#?}");
        let drive_of = |path: &str| disk_at(Path::new(path));
        for disk in status.disks.iter().filter(|d| d.state == DiskState::Online) {
            let drive = &self.machine.0.lock().disks[drive_of(&disk.path)];
            assert!(!drive.away && !drive.hung, "{status:#?}");
        }
        // Nobody can know of rot that has not been read.
        let mut disks: Vec<_> = status.disks.iter().collect();
        self.rng.shuffle(&mut disks);
        disks.sort_by_key(|disk| disk.state != DiskState::Online);
        let lost = status.tolerates.saturating_sub(self.rotten_disks());
        self.check_without(&disks.iter().take(lost).map(|d| drive_of(&d.path)).collect());

        let lost = status.tolerates_zones.filter(|_| self.rotten_disks() == 0);
        let mut zones = BTreeSet::new();
        for disk in &disks {
            if zones.len() < lost.unwrap_or(0) {
                zones.insert(&disk.zone);
            }
        }
        if !zones.is_empty() {
            let gone = disks.iter().filter(|disk| zones.contains(&disk.zone));
            self.check_without(&gone.map(|disk| drive_of(&disk.path)).collect());
        }
    }

    pub(super) fn check_terms(&self) {
        let world = self.machine.0.lock();
        let terms = world.terms.iter().map(|term| term.0);
        assert!(
            terms.is_sorted_by(|a, b| a < b),
            "a term was claimed twice, so ids may repeat"
        );
    }
}
