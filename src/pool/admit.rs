//! Bringing disks into use: trying faulted ones again, and labelling blank ones.

use super::probe::{Found, probe};
use super::watched::{Finding, Watched, assign};
use super::{Access, DiskId, Pool};
use crate::disk::label::ErrorRecord;
use crate::disk::label::Label;
use crate::disk::names::{SegmentFile, is_leftover};
use crate::disk::{Disk, Site};
use crate::report::DiskState;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// A disk with a fault is tried again after this, doubled up to four times if it keeps failing.
const RETRY: Duration = Duration::from_secs(2);

impl Pool {
    /// Tries faulted disks again, labels blank ones if `rebuild`, and has all that are usable
    /// join. With `at_once`, nothing waits for its delay.
    pub fn admit(&self, at_once: bool, rebuild: bool) {
        let watched = &mut *self.watched.lock();
        let mut retries = Vec::new();
        for path in watched.iter_mut() {
            let faulted = path.member().is_some_and(|m| m.disk.fault().is_some());
            let due = faulted && (at_once || path.has_lasted(RETRY * (1 << path.retries.min(4))));
            let probe = due.then(|| probe(&self.machine, &path.site).wait());
            let probe = probe.filter(Result::is_ok);
            if probe.is_some() {
                path.retries += 1;
                self.vacate(path);
            }
            retries.push(probe);
        }
        self.take_in(watched, retries);
        let readable = |id| self.member_is(id, |member| member.disk.fault().is_none());
        // While the pool cannot be decoded, a blank path is kept free for its disk's return.
        if rebuild
            && self.access != Access::ReadOnly
            && !self.needs_force()
            && self.layouts().iter().all(|l| l.decodable_from(readable))
        {
            let delay = if at_once {
                Duration::ZERO
            } else {
                self.settings().repair_delay
            };
            self.adopt_blanks(watched, delay);
        }
        if let Err(error) = self.join() {
            log::warn!("the pool cannot be written: {error}");
        }
        self.record_spares(watched);
    }

    fn adopt_blanks(&self, watched: &mut [Watched], delay: Duration) {
        let manifest = self.manifest.lock().current.clone();
        for (id, path) in assign(watched, &manifest).into_iter().zip(watched) {
            let unlabelled = path.member().is_some_and(|m| m.serial.is_none());
            let blank = path.state(&manifest, id).0 == DiskState::Blank;
            if let Some(id) = id.filter(|&id| manifest.needs(id))
                && (blank || unlabelled)
                && path.has_lasted(delay)
            {
                // A failure shows in the path's state.
                let _ = self.label(path, id);
            }
        }
    }

    /// Makes what is at a path disk `id`: a blank directory, or a member whose label is lost.
    pub(super) fn label(&self, path: &mut Watched, id: DiskId) -> io::Result<()> {
        let blank_on = path.empty_on().map(Path::to_owned);
        self.vacate(path);
        path.retries = 0;
        match self.adopt(&path.site, id, blank_on) {
            Ok(finding) => path.set(finding),
            Err(error) => {
                let why = format!("it cannot be labelled: {error}");
                path.set(Finding::Unusable(DiskState::Faulted, why));
                return Err(error);
            }
        }
        Ok(())
    }

    /// Labels a directory as disk `id`: a blank one on `blank_on`, or else one of ours whose
    /// label is lost. Its files are first marked, so that repair verifies them.
    fn adopt(
        &self,
        site: &Arc<Site>,
        id: DiskId,
        blank_on: Option<PathBuf>,
    ) -> io::Result<Finding> {
        log::info!("labelling disk {:?}", site.path());
        let label = Label {
            disk: id,
            serial: self.machine.random(),
            ..self.manifest.lock().saved.clone()
        };
        let blank = blank_on.is_some();
        let (machine, owner, written) = (self.machine.clone(), site.clone(), label.clone());
        let job = site.submit(move |pulse| {
            let path: &Path = owner.path();
            let changed = || io::Error::other("it changed meanwhile");
            let mount_point = machine.mount_point(path)?;
            if blank_on.is_some_and(|expected| expected != mount_point) {
                return Err(changed());
            }
            let store = machine.open(path, blank)?;
            store.lock(true)?;
            let names = store.list()?;
            let files = names.iter().filter_map(|name| SegmentFile::parse(name));
            let files: Vec<_> = files
                .filter(|f| (f.pool, f.disk) == (written.pool, id))
                .collect();

            let ours = Label::load(&*store).is_ok_and(|l| l.is_ok_and(|l| l.pool == written.pool));
            if (blank && !names.iter().all(|name| is_leftover(name)))
                || (!blank && files.is_empty() && !ours)
            {
                return Err(changed());
            }
            for file in files {
                pulse.beat()?;
                store.writer(
                    &SegmentFile {
                        marker: true,
                        ..file
                    }
                    .name(),
                    true,
                )?;
            }
            // This syncs the markers too, and no manifest trusts the label before it returns.
            written.store(&*store)?;
            Ok((Disk::new(owner.clone(), store), mount_point))
        });
        let (disk, mount_point) = job.wait()?;
        if let Some(record) = self.manifest.lock().current.disk_mut(id) {
            record.serial = label.serial;
            if blank {
                record.errors = ErrorRecord::default();
            }
        }
        let found = Found {
            disk,
            pool: self.id,
            id,
            label: Some(label),
        };
        Ok(self.attach(found, mount_point))
    }
}
