//! Making a pool.

use super::layout::Layout;
use super::probe::{Content, probe_all};
use crate::code::Code;
use crate::disk::label::{DiskId, DiskRecord, Label, LayoutId, Manifest, Place, PoolId, Version};
use crate::disk::{Machine, names};
use crate::{Error, Result};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub(super) fn check_count(code: &Code, paths: &[PathBuf]) -> Result<()> {
    let (spec, count, given) = (code.spec(), code.placement().disks(), paths.len());
    match given == count {
        true => Ok(()),
        false => Err(Error::Usage(format!(
            "{spec} needs {count} disks, but `disks` gives {given}"
        ))),
    }
}

/// Labels empty directories as a new pool.
pub fn init(
    machine: &Arc<dyn Machine>,
    code: &Code,
    paths: &[PathBuf],
    timeout: Duration,
) -> Result<()> {
    check_count(code, paths)?;
    let count = paths.len();
    let ids: Vec<_> = (0..count as u32).map(DiskId).collect();
    let layout = Layout::new(LayoutId(count as u32), code.clone(), ids.clone())
        .map_err(|error| Error::Usage(error.to_string()))?;
    let mut disks = Vec::new();
    for ((site, probe), id) in probe_all(machine, paths, timeout).into_iter().zip(ids) {
        let path = site.path();
        let probe = probe.map_err(|e| Error::Failed(format!("cannot read {path:?}: {e}")))?;
        let why = match probe.content {
            Content::Nothing => {
                disks.push(DiskRecord::new(
                    id,
                    machine.random(),
                    Place::new(path, &probe.mount_point),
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
        next_id: layout.id.0 + 1,
        disks,
        layouts: vec![layout.record()],
        journals: Vec::new(),
        spares: Vec::new(),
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
        let written = machine.open(path, true).and_then(|store| {
            if store.len(names::LABEL).is_ok() {
                return Err(io::Error::other("it is the same directory as another disk"));
            }
            labelled.push(store.clone());
            label.store(&*store)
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
