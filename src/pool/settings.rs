//! What the user of a pool chooses: what it may do to its disks, and how it looks after itself.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::zone::Zone;
use crate::disk::Lock;

/// What an opened pool may do to its disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Nothing is written, and other readers may have the pool open too.
    ReadOnly,
    /// Written while the disks that are present decode and are a majority.
    ReadWrite,
    /// Written even without a majority. If the absent disks hold a newer history, it forks.
    Force,
}

impl Access {
    pub(super) fn lock(self) -> Lock {
        match self {
            Access::ReadOnly => Lock::Shared,
            _ => Lock::Exclusive,
        }
    }
}

/// How a pool looks after itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Whether a mounted pool rebuilds disks unasked.
    pub auto_repair: bool,
    /// How long a disk must stay blank before it is rebuilt unasked.
    pub repair_delay: Duration,
    /// How long a disk may take to answer.
    pub disk_timeout: Duration,
    /// The most bytes in a second for a repair to write, a scrub to verify or a reshape to move.
    pub repair_rate: Option<u64>,
    /// Empty directories, to take over from disks that are missing or faulted.
    pub spares: Vec<PathBuf>,
    /// How long a disk must be missing or faulted before a spare takes over, or a spread pool
    /// rebuilds the disk in its free space.
    pub spare_delay: Duration,
    /// Whether the pool may have more disks than its code has slots.
    pub spread: bool,
    /// How many of the largest disks a spread pool keeps the room to rebuild.
    pub reserve_disks: usize,
    /// The disks that fail together. `None` if the config does not say.
    pub zones: Option<Vec<Zone>>,
    /// The most data in a segment. `None` lets that grow with the pool.
    pub segment_size: Option<u64>,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            auto_repair: true,
            repair_delay: Duration::from_secs(5),
            disk_timeout: Duration::from_secs(30),
            repair_rate: None,
            spares: Vec::new(),
            spare_delay: Duration::from_secs(600),
            spread: false,
            reserve_disks: 0,
            zones: None,
            segment_size: None,
        }
    }
}

impl Settings {
    /// The name of the zone of the disk at `path`, if it is in a zone.
    pub fn zone_of(&self, path: &Path) -> Option<&str> {
        let zone = self.zones.iter().flatten().find(|zone| zone.has(path));
        zone.map(|zone| zone.name.as_str())
    }

    /// These settings, with the disk at `new` in the zone of the one at `old` if it is in none.
    pub(super) fn with_zone_of(&self, old: &Path, new: &Path) -> Settings {
        let mut settings = self.clone();
        let zone = settings
            .zones
            .iter_mut()
            .flatten()
            .find(|zone| zone.has(old));
        if let Some(zone) = zone.filter(|_| self.zone_of(new).is_none()) {
            zone.disks.push(new.to_owned());
        }
        settings
    }

    pub(crate) fn is_zoned(&self) -> bool {
        self.zones.as_ref().is_some_and(|zones| !zones.is_empty())
    }

    /// A number for the zone of each path. A path that is in no zone has a number of its own.
    pub(crate) fn zone_numbers<'a>(&self, paths: impl Iterator<Item = &'a Path>) -> Vec<usize> {
        let zones = self.zones.as_deref().unwrap_or_default();
        let number = |(at, path)| {
            zones
                .iter()
                .position(|z| z.has(path))
                .unwrap_or(zones.len() + at)
        };
        paths.enumerate().map(number).collect()
    }
}
