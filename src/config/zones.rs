//! The keys that spread a code over the disks: `spread`, `reserve_disks` and `zones`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::{Config, Parsed, Zone, physical};
use crate::code::{Drive, MAX_POOL_DISKS, Rules};
use crate::pool::path_matches;

/// An entry of a list in the config at `config`, made absolute. A pattern stays a pattern.
pub fn anchored(entry: &str, config: &Path) -> Parsed<PathBuf> {
    if entry.is_empty() || entry.contains('\0') {
        return Err(format!("{entry:?} is not a path"));
    }
    let path = match Path::new(entry).strip_prefix("~") {
        Ok(rest) => (std::env::home_dir().ok_or("`~` is used, but HOME is not set")?).join(rest),
        Err(_) if Path::new(entry).is_absolute() => entry.into(),
        Err(_) => {
            let config = std::path::absolute(config).map_err(|error| error.to_string())?;
            physical(config.parent().unwrap_or(&config)).join(entry)
        }
    };
    Ok(path.components().collect())
}

/// Reads the `zones` table. `listed` has the entries of `disks` and `spares`.
pub fn parse(
    table: &BTreeMap<String, Vec<String>>,
    listed: &[&String],
    config: &Path,
) -> Parsed<Vec<Zone>> {
    let listed = listed.iter().map(|entry| anchored(entry, config));
    let listed = listed.collect::<Parsed<Vec<_>>>()?;
    let zone = |(name, entries): (&String, &Vec<String>)| {
        let path = |entry: &String| {
            let path = anchored(entry, config)?;
            let is_pattern = entry.contains(['*', '?', '[']);
            match is_pattern || listed.iter().any(|disk| path_matches(disk, &path)) {
                true => Ok(path),
                false => Err(format!(
                    "zone {name:?} lists {entry:?}, which is in neither `disks` nor `spares`; \
                     spell it as they do, or use a pattern such as \"/mnt/host-a/*\""
                )),
            }
        };
        let disks = entries.iter().map(path).collect::<Parsed<_>>()?;
        Ok(Zone::new(name, disks))
    };
    table.iter().map(zone).collect()
}

impl Config {
    /// Fails if `reserve_disks` or `zones` makes no sense, whichever disks are present.
    pub(super) fn check_spread(&self) -> Parsed<()> {
        let settings = &self.settings;
        if settings.reserve_disks > 0 && !settings.spread {
            return Err("reserve_disks needs `spread = true`; otherwise, use `spares`".into());
        }
        if settings.reserve_disks >= MAX_POOL_DISKS {
            return Err(format!("reserve_disks must be below {MAX_POOL_DISKS}"));
        }
        let zones = settings.zones.as_deref().unwrap_or_default();
        if zones.len() > MAX_POOL_DISKS {
            return Err(format!("there can be at most {MAX_POOL_DISKS} zones"));
        }
        for (at, Zone { name, disks }) in zones.iter().enumerate() {
            if name.is_empty() || zones[..at].iter().any(|other| other.name == *name) {
                return Err(format!("a zone needs a name of its own, not {name:?}"));
            }
            if disks.is_empty() {
                return Err(format!(
                    "zone {name:?} is empty; list its disks, or drop it"
                ));
            }
            if let Some(path) = disks.iter().find(|path| path.is_relative()) {
                return Err(format!("{path:?} must be an absolute path"));
            }
        }
        for disk in self.disks.iter().chain(&settings.spares) {
            let mut homes = zones.iter().filter(|zone| zone.has(disk));
            if let (Some(first), Some(second)) = (homes.next(), homes.next()) {
                return Err(format!(
                    "{disk:?} is in zones {:?} and {:?}; a disk can be in only one",
                    first.name, second.name
                ));
            }
        }
        Ok(())
    }

    /// Fails unless `disks`, taken as all the disks of the pool, can seat the code.
    pub(crate) fn check_seats(&self) -> Parsed<()> {
        let (spec, slots) = (self.code.spec(), self.code.placement().disks());
        let listed = self.disks.len();
        if listed > MAX_POOL_DISKS {
            return Err(format!(
                "a pool has at most {MAX_POOL_DISKS} disks, but `disks` lists {listed}"
            ));
        }
        if listed != slots && !self.settings.spread {
            let way_out = match listed > slots {
                true => "; `spread = true` lets a new pool use them all, and `frfs add` an old one",
                false => "",
            };
            return Err(format!(
                "{spec} needs {slots} disks, but `disks` lists {listed}{way_out}"
            ));
        }
        let zones = self.settings.zones.as_deref().unwrap_or_default();
        let drive = |(at, disk): (usize, &PathBuf)| Drive {
            key: at as u32,
            free: 0,
            zone: (zones.iter().position(|zone| zone.has(disk))).unwrap_or(zones.len() + at),
            online: true,
        };
        let drives: Vec<Drive> = self.disks.iter().enumerate().map(drive).collect();
        let rules = Rules::new(&self.code, !zones.is_empty());
        rules.check(&drives).map_err(|error| error.to_string())
    }
}
