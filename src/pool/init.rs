//! Making a pool.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::Settings;
use super::devices::{Content, probe_all};
use super::segments::Layout;
use crate::code::{Code, journal_code};
use crate::disk::{self, Machine, Open};
use crate::format::label::Label;
use crate::format::manifest::{DiskRecord, Manifest, Place, Role, Version};
use crate::format::{DiskId, LayoutId, PoolId, names};
use crate::{Error, Result};

/// Labels empty directories as a new pool. They must be enough to seat the code.
pub fn init(
    machine: &Arc<dyn Machine>,
    code: &Code,
    paths: &[PathBuf],
    settings: &Settings,
) -> Result<()> {
    let ids: Vec<_> = (0..paths.len() as u32).map(DiskId).collect();
    let journal = Some(journal_code(code)).filter(|journal| settings.spread && journal != code);
    let mut layouts = Vec::new();
    for (code, id) in [code.clone()]
        .into_iter()
        .chain(journal)
        .zip(paths.len() as u32..)
    {
        let layout = Layout::new(LayoutId(id), code).map_err(|e| Error::Usage(e.to_string()))?;
        layouts.push(layout.record((!settings.spread).then(|| ids.clone())));
    }
    let (data_layout, journal_layout) = (layouts[0].id, layouts[layouts.len() - 1].id);
    let mut disks = Vec::new();
    for ((site, probe), id) in probe_all(machine, paths, settings.disk_timeout)
        .into_iter()
        .zip(ids)
    {
        let path = site.path();
        let probe = probe.map_err(|e| Error::Failed(format!("cannot read {path:?}: {e}")))?;
        let why = match probe.content {
            Content::Nothing => {
                disks.push(DiskRecord::new(
                    id,
                    machine.random(),
                    Place::new(path, &probe.mount),
                    Role::Active,
                ));
                continue;
            }
            Content::Other(why) => why,
            Content::Newer(why) => why.to_string(),
            Content::Disk(found) => format!("it is already a disk of pool {}", found.pool),
        };
        return Err(Error::Usage(format!(
            "{path:?} is not empty: {why}. A new pool needs empty directories; nothing was changed"
        )));
    }
    let first = Version {
        nonce: machine.random(),
        ..Version::default()
    };
    let manifest = Manifest {
        history: vec![first],
        next_id: journal_layout.0 + 1,
        disks,
        former_voters: Vec::new(),
        layouts,
        data_layout,
        journal_layout,
        journals: Vec::new(),
        spares: Vec::new(),
        scrub: None,
        last_scrub: None,
    };
    let (pool, mut labelled) = (PoolId(machine.random()), Vec::new());
    for disk in &manifest.disks {
        let label = Label {
            pool,
            disk: disk.id,
            serial: disk.serial,
            promised: 0,
            confirmed: first,
            manifest: manifest.clone(),
        };
        let path = disk.place.path();
        let written = machine.open(path, Open::Create).and_then(|store| {
            if store.len(names::LABEL).is_ok() {
                return Err(io::Error::other("it is the same directory as another disk"));
            }
            labelled.push(store.clone());
            disk::label::save(&*store, &label)
        });
        if let Err(error) = written {
            for store in labelled {
                let _ = (store.remove(names::LABEL), store.remove(names::NEW_LABEL));
            }
            return Err(Error::Failed(format!("cannot label {path:?}: {error}")));
        }
    }
    Ok(())
}
