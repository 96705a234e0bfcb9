//! Changing the layout. The pool's user moves the data; this takes disks in and lets them go.
//!
//! Each step is a manifest of its own, so a crash between any two leaves a pool that can go on.
//! `docs/design.md` lists them.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::layout::Layout;
use super::member::Member;
use super::reshape_plan::{Newcomer, Plan};
use super::watched::{Watched, assign};
use super::{DiskId, Pool, Settings};
use crate::disk::Disk;
use crate::disk::label::{DiskRecord, LayoutId, PoolId};
use crate::disk::names::{self, SegmentFile};
use crate::report::ReshapeStatus;
use crate::{Error, Result};

/// Removes all that a pool has put on one of its disks.
fn empty(disk: &Arc<Disk>, pool: PoolId, id: DiskId) -> io::Result<()> {
    let job = disk.write(move |store, pulse| {
        for name in store.list()? {
            pulse.beat()?;
            let ours = SegmentFile::parse(&name).is_some_and(|f| (f.pool, f.disk) == (pool, id));
            if ours || names::is_leftover(&name) {
                store.remove(&name)?;
            }
        }
        // The label goes last: it is the proof that the rest is obsolete.
        store.sync_dir()?;
        store.remove(names::LABEL)?;
        store.sync_dir()
    });
    job.wait()
}

impl Pool {
    /// Makes the plan's layout that of new segments, and `settings` those of the pool.
    pub fn begin_reshape(&self, plan: &Plan, settings: Settings) -> Result<()> {
        self.require_repairable()?;
        let _reshaping = self.reshaping.lock();
        let failed = |why: String| Error::Failed(format!("the reshape cannot begin: {why}"));
        if self.layout().id != plan.layout.id {
            if self.manifest.lock().current.next_id != plan.first_id {
                return Err(failed("another has just begun".into()));
            }
            self.require_joined(plan, &plan.newcomers).map_err(failed)?;
            self.take_in_newcomers(plan).map_err(failed)?;
            let writing = &mut *self.writing.lock();
            self.require_joined(plan, &[]).map_err(failed)?;
            let others = self
                .layouts()
                .iter()
                .filter(|l| l.id != plan.layout.id)
                .cloned()
                .collect();
            self.set_layouts([others, vec![plan.layout.clone()]].concat());
            self.seal_where(|_, _| true);
            self.update_free_space();
            // Whatever comes of this, no later commit goes to the old layout.
            writing.journal = None;
            self.roll_journal(writing)
                .map_err(|e| failed(e.to_string()))?;
        }
        let watched = &mut *self.watched.lock();
        let mut ids = assign(watched, &self.manifest.lock().current).into_iter();
        watched.retain(|_| ids.next().flatten().is_some());
        for spare in &settings.spares {
            self.watch(watched, spare);
        }
        *self.settings.write() = Arc::new(settings);
        Ok(())
    }

    /// Fails unless the pool is writable, and so is each disk of the plan but those `excepted`.
    fn require_joined(
        &self,
        plan: &Plan,
        excepted: &[Newcomer],
    ) -> std::result::Result<(), String> {
        let is_ready =
            |id| excepted.iter().any(|new| new.id == id) || self.member_is(id, Member::is_joined);
        if let Some(&id) = plan.layout.disks.iter().find(|&&id| !is_ready(id)) {
            let manifest = &self.manifest.lock().current;
            let path = manifest
                .disk(id)
                .map_or(Path::new(""), |disk| disk.place.path());
            return Err(format!(
                "{path:?} is not online; repair or replace it, or leave it out of the new config"
            ));
        }
        self.require_quorum()
            .map_err(|_| "too few disks are present to write".into())
    }

    fn take_in_newcomers(&self, plan: &Plan) -> std::result::Result<(), String> {
        let mut watched = self.watched.lock();
        // A disk that an earlier attempt recorded, and never labelled, gives up its path.
        let stillborn = self.unneeded(|id| !self.member_is(id, Member::is_usable));
        self.forget(&mut watched, &stillborn);
        {
            let writing = &mut *self.writing.lock();
            self.edit_manifest(|manifest| {
                let records = plan
                    .newcomers
                    .iter()
                    .map(|new| DiskRecord::new(new.id, 0, new.place.clone()));
                manifest.disks.extend(records);
                manifest.next_id = manifest.next_id.max(plan.layout.id.0 + 1);
            });
            self.save_manifest(writing)
                .map_err(|error| error.to_string())?;
        }
        for Newcomer { id, place, former } in &plan.newcomers {
            let unfit = |error| format!("{:?} cannot be labelled: {error}", place.path());
            if let Some(found) = former {
                empty(&found.disk, self.id, found.id).map_err(unfit)?;
            }
            watched.retain(|path| path.site.path() != place.path());
            let at = self.watch(&mut watched, place.path());
            if watched[at].empty_on() != Some(place.mount_point()) {
                return Err(unfit(io::Error::other("it changed meanwhile")));
            }
            self.label(&mut watched[at], *id).map_err(unfit)?;
        }
        drop(watched);
        self.admit(false, false);
        Ok(())
    }

    fn set_layouts(&self, layouts: Vec<Arc<Layout>>) {
        self.edit_manifest(|manifest| {
            manifest.layouts = layouts.iter().map(|l| l.record()).collect()
        });
        *self.layouts.write() = layouts.into();
    }

    /// The layout of new segments.
    pub fn target(&self) -> LayoutId {
        self.layout().id
    }

    /// Whether there is an old layout, or a disk, still to be let go.
    pub fn is_reshaping(&self) -> bool {
        let manifest = &self.manifest.lock().current;
        manifest.layouts.len() > 1 || manifest.disks.len() > manifest.layouts[0].disks.len()
    }

    pub fn has_outdated_journal(&self) -> bool {
        let target = self.target();
        (self.manifest.lock().current.journals.iter()).any(|journal| journal.layout != target)
    }

    pub(super) fn reshape_status(&self) -> Option<ReshapeStatus> {
        let layouts = self.layouts();
        let old = layouts.iter().nth_back(1)?;
        Some(ReshapeStatus {
            from_code: old.code.spec().to_owned(),
            from_data_packets: old.data_packets(),
            remaining_bytes: self.room_in(&self.layout(), &[]).moving_bytes,
        })
    }

    /// Drops the layouts that no segment has, then releases the disks that no layout has.
    pub fn finish_reshape(&self) -> io::Result<()> {
        let _reshaping = self.reshaping.lock();
        self.remove_retired();
        {
            let writing = &mut *self.writing.lock();
            // Under the quorum of all layouts, so that the commits which freed the segments stand.
            self.save_manifest_if_urgent(writing)?;
            self.require_quorum()?;
            let (layouts, target, table) = (self.layouts(), self.target(), self.table.lock());
            let in_use = |layout: &&Arc<Layout>| {
                // A reader may still hold a segment that has been freed.
                let mut segments = table.segments.values().chain(&table.retired);
                layout.id == target || segments.any(|segment| segment.layout.id == layout.id)
            };
            let kept: Vec<_> = layouts.iter().filter(in_use).cloned().collect();
            drop(table);
            if kept.len() < layouts.len() {
                self.set_layouts(kept);
                self.save_manifest(writing)?;
            }
        }
        let unneeded = self.unneeded(|_| true);
        if unneeded.is_empty() {
            return Ok(());
        }
        let watched = &mut *self.watched.lock();
        let writing = &mut *self.writing.lock();
        for member in unneeded.iter().filter_map(|&id| self.member(id)) {
            if let Err(error) = empty(&member.disk, self.id, member.id) {
                log::warn!("{:?} cannot be emptied: {error}", member.disk.path());
            }
            member.disk.retire();
            log::info!(
                "{:?} has left the pool, and is safe to remove",
                member.disk.path()
            );
        }
        self.forget(watched, &unneeded);
        self.save_manifest(writing)
    }

    fn unneeded(&self, which: impl Fn(DiskId) -> bool) -> Vec<DiskId> {
        let manifest = &self.manifest.lock().current;
        (manifest.disks.iter().map(|disk| disk.id))
            .filter(|&id| !manifest.needs(id) && which(id))
            .collect()
    }

    /// Takes disks out of the next manifest, and stops watching their paths unless they are spares.
    fn forget(&self, watched: &mut Vec<Watched>, disks: &[DiskId]) {
        let mut ids = assign(watched, &self.manifest.lock().current).into_iter();
        watched.retain_mut(|path| {
            let leaves = ids.next().flatten().is_some_and(|id| disks.contains(&id));
            if leaves {
                self.vacate(path);
            }
            !leaves
                || self
                    .settings()
                    .spares
                    .iter()
                    .any(|spare| spare == path.site.path())
        });
        let manifest = &mut self.manifest.lock().current;
        let gone = manifest
            .disks
            .extract_if(.., |disk| disks.contains(&disk.id));
        manifest.spares.extend(gone.map(|disk| disk.place));
    }
}
