//! Taking disks into the manifest, and letting them go. Repair moves the shares in between, and
//! the pool's user rewrites the segments of an old code.
//!
//! Each step is a manifest of its own, so a crash between any two leaves a pool that can go on.
//! `docs/design.md` lists them.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::Devices;
use super::admit::{Blanks, Haste};
use super::plan::{Newcomer, Plan};
use super::watched::{Watched, assign};
use crate::disk::{Class, Disk};
use crate::format::manifest::{DiskRecord, MAX_DISKS, Manifest, Role};
use crate::format::names::{self, SegmentFile};
use crate::format::{DiskId, PoolId};
use crate::pool::members::Member;
use crate::pool::settings::Settings;
use crate::{Error, Result};

/// Removes all that a pool has put on one of its disks.
fn empty(disk: &Arc<Disk>, pool: PoolId, id: DiskId) -> io::Result<()> {
    let job = disk.write(Class::Cleaning, move |store, pulse| {
        let mut files = Vec::new();
        store.list(&mut |name| {
            let ours = SegmentFile::parse(name).is_some_and(|f| (f.pool, f.disk) == (pool, id));
            files.extend((ours || names::is_leftover(name)).then(|| name.to_owned()));
            pulse
                .beat()
                .map_or(ControlFlow::Break(()), ControlFlow::Continue)
        })?;
        for name in files {
            pulse.beat().and_then(|()| store.remove(&name))?;
        }
        // The label goes last: it is the proof that the rest is obsolete.
        pulse.beat().and_then(|()| store.sync_dir())?;
        store.remove(names::LABEL)?;
        store.sync_dir()
    });
    job.wait()
}

impl Devices {
    /// Makes the plan's layout and disks those of new segments, and `settings` those of the pool.
    pub fn begin(&self, plan: &Plan, settings: Settings) -> Result<()> {
        let _changing = self.changing.lock();
        let watched = &mut *self.watched.lock();
        if !plan.begun {
            (self.begin_plan(watched, plan, &settings))
                .map_err(|why| Error::Failed(format!("the change cannot begin: {why}")))?;
        }
        let ids = assign(watched, &self.members.manifest());
        for (path, id) in watched.iter_mut().zip(ids) {
            path.listed = id.is_some_and(|id| plan.disks.contains(&id));
        }
        for spare in &settings.spares {
            let at = self.watch(watched, spare);
            watched[at].listed = true;
        }
        self.drop_unlisted(watched);
        self.context.set_settings(settings);
        self.space.update();
        Ok(())
    }

    fn begin_plan(
        &self,
        watched: &mut Vec<Watched>,
        plan: &Plan,
        settings: &Settings,
    ) -> std::result::Result<(), String> {
        if self.members.manifest().next_id != plan.ids.start {
            return Err("another has just begun".into());
        }
        self.admit_at(watched, Haste::AtOnce, Blanks::Leave);
        // A spread pool can go on without a few of its disks, and so can its change.
        let is_new = |id: &DiskId| plan.newcomers.iter().any(|new| new.id == *id);
        let (mut needed, mut absent): (Vec<_>, Vec<_>) = (plan.disks.iter())
            .partition(|&id| is_new(id) || self.members.is(*id, Member::is_joined));
        if !plan.spread || needed.len() < plan.data.slot_count() || needed.len() <= absent.len() {
            needed.append(&mut absent);
        }
        self.require_joined(
            &needed
                .iter()
                .copied()
                .filter(|id| !is_new(id))
                .collect::<Vec<_>>(),
        )?;
        // A disk that an earlier attempt recorded, and never labelled, gives up its path.
        let stillborn = self.departed(|id| !self.members.is(id, Member::is_usable));
        self.forget(watched, &stillborn);
        self.record(&plan.newcomers, plan.ids.end)?;
        for Newcomer { id, place, former } in &plan.newcomers {
            let unfit = |error| format!("{:?} cannot be labelled: {error}", place.path());
            if let Some(found) = former {
                empty(&found.disk, self.context.id, found.id).map_err(unfit)?;
            }
            for mut path in watched.extract_if(.., |path| path.path() == place.path()) {
                self.vacate(&mut path);
            }
            let at = self.watch(watched, place.path());
            if watched[at].empty_on() != Some(&place.mount) {
                return Err(unfit(io::Error::other("it changed meanwhile")));
            }
            self.label(&mut watched[at], *id).map_err(unfit)?;
        }
        self.admit_at(watched, Haste::AtOnce, Blanks::Leave);
        self.segments.add_layout(plan.data.clone());
        self.segments.add_layout(plan.journal.clone());
        self.switch(&needed, |manifest| {
            // The first seating already needs the new zones.
            self.context.set_settings(settings.clone());
            let slots = (!plan.spread).then(|| plan.disks.clone());
            for layout in [&plan.data, &plan.journal] {
                match manifest
                    .layouts
                    .iter_mut()
                    .find(|known| known.id == layout.id)
                {
                    Some(known) => known.slots.clone_from(&slots),
                    None => manifest.layouts.push(layout.record(slots.clone())),
                }
            }
            (manifest.data_layout, manifest.journal_layout) = (plan.data.id, plan.journal.id);
            for disk in &mut manifest.disks {
                disk.role = match disk.role {
                    _ if plan.disks.contains(&disk.id) => Role::Active,
                    Role::Active => Role::Leaving,
                    other => other,
                };
            }
        })
    }

    /// Fails unless the pool is writable, and so is each of `disks`.
    fn require_joined(&self, disks: &[DiskId]) -> std::result::Result<(), String> {
        if let Some(&id) = disks
            .iter()
            .find(|&&id| !self.members.is(id, Member::is_joined))
        {
            let place = self
                .members
                .manifest()
                .disk(id)
                .map(|disk| disk.place.clone());
            return Err(format!(
                "{:?} is not online; repair or replace it, or leave it out of the new config",
                place.unwrap_or_default().path()
            ));
        }
        self.members
            .require_quorum()
            .map_err(|error| error.to_string())
    }

    /// Records disks before they are labelled, so that no label is ever of an unknown disk.
    pub(super) fn record(
        &self,
        newcomers: &[Newcomer],
        next_id: u32,
    ) -> std::result::Result<(), String> {
        let pen = &mut *self.members.pen();
        if self.members.manifest().disks.len() + newcomers.len() > MAX_DISKS {
            return Err(format!(
                "a pool has at most {MAX_DISKS} disks, counting those that are leaving"
            ));
        }
        self.members.edit(pen, |manifest| {
            let record =
                |new: &Newcomer| DiskRecord::new(new.id, 0, new.place.clone(), Role::Joining);
            manifest.disks.extend(newcomers.iter().map(record));
            manifest.next_id = manifest.next_id.max(next_id);
        });
        self.members.save(pen).map_err(|error| error.to_string())
    }

    /// Changes where new segments go, if the disks that are `needed` have joined. Until that is
    /// confirmed, writing takes a majority of the disks that were active too.
    pub(super) fn switch(
        &self,
        needed: &[DiskId],
        change: impl FnOnce(&mut Manifest),
    ) -> std::result::Result<(), String> {
        let pen = &mut *self.members.pen();
        self.require_joined(needed)?;
        let active = |manifest: &Manifest| manifest.active().map(|d| d.id).collect::<Vec<_>>();
        self.log.with_all_sealed(|| {
            self.members.edit(pen, |manifest| {
                let before = active(manifest);
                change(manifest);
                if active(manifest) != before {
                    manifest.former_voters.push(before);
                }
            });
        });
        self.space.update();
        // Whatever comes of this, no later commit goes to the old seats.
        self.log
            .roll_journal(pen)
            .map(drop)
            .map_err(|error| error.to_string())
    }

    /// Whether there is an old layout, or a disk to empty, that has yet to be let go.
    pub fn is_reshaping(&self) -> bool {
        let manifest = self.members.manifest();
        manifest
            .layouts
            .iter()
            .any(|layout| !manifest.is_current(layout.id))
            || (manifest.disks.iter())
                .any(|disk| matches!(disk.role, Role::Leaving | Role::Joining))
            || self.log.has_outdated_journal()
    }

    /// Drops the old layouts that no segment has, and lets go of the disks that are not active
    /// and have no share.
    pub fn release(&self) -> io::Result<()> {
        let manifest = self.members.manifest();
        let is_unused =
            |id| !self.members.manifest().is_current(id) && !self.segments.uses_layout(id);
        // A sweep holds no lock, and leaves little to be emptied here.
        let is_swept = |id| !self.members.is(id, |m| self.sweep_ticket(m).is_some());
        if self.departed(is_swept).is_empty() && !manifest.layouts.iter().any(|l| is_unused(l.id)) {
            return Ok(());
        }
        let _changing = self.changing.lock();
        let watched = &mut *self.watched.lock();
        let departed = {
            let pen = &mut *self.members.pen();
            // The commits which freed or moved their shares must stand first.
            self.log.write_pending(pen)?;
            self.members.save_if_urgent(pen)?;
            self.members.require_quorum()?;
            let layouts = self.members.manifest().layouts.clone();
            let (unused, kept): (Vec<_>, _) = layouts.into_iter().partition(|l| is_unused(l.id));
            if !unused.is_empty() {
                self.members.edit(pen, |manifest| manifest.layouts = kept);
                self.members.save(pen)?;
            }
            let departed = self.departed(is_swept);
            let members = departed.iter().filter_map(|&id| self.members.get(id));
            members.for_each(|member| self.members.excuse(pen, &member));
            departed
        };
        for member in departed.iter().filter_map(|&id| self.members.get(id)) {
            let (role, path) = (
                self.members.manifest().role_of(member.id),
                member.disk.path(),
            );
            if !matches!(role, Some(Role::ReplacedBy(_)))
                && let Err(error) = empty(&member.disk, self.context.id, member.id)
            {
                log::warn!("{path:?} cannot be emptied: {error}");
            }
            log::info!("{path:?} has left the pool, and is safe to remove");
        }
        self.forget(watched, &departed);
        self.members.save(&mut self.members.pen())
    }

    /// Those of some disks that the pool has no more use for.
    fn departed(&self, which: impl Fn(DiskId) -> bool) -> Vec<DiskId> {
        let manifest = self.members.manifest();
        let is_needed = |id| {
            manifest
                .layouts
                .iter()
                .any(|layout| manifest.seats(layout.id, id))
                || manifest
                    .former_voters
                    .iter()
                    .any(|voters| voters.contains(&id))
                || self.segments.seated_on(id).shares > 0
        };
        let inactive = manifest
            .disks
            .iter()
            .filter(|disk| disk.role != Role::Active);
        (inactive
            .map(|disk| disk.id)
            .filter(|&id| !is_needed(id) && which(id)))
        .collect()
    }

    /// Takes disks out of the next manifest.
    fn forget(&self, watched: &mut Vec<Watched>, disks: &[DiskId]) {
        for path in watched.iter_mut() {
            if path
                .member()
                .is_some_and(|member| disks.contains(&member.id))
            {
                self.vacate(path);
            }
        }
        self.members.note(|manifest| {
            let gone = (manifest.disks).extract_if(.., |disk| disks.contains(&disk.id));
            manifest.spares.extend(gone.map(|disk| disk.place));
        });
        self.drop_unlisted(watched);
    }

    /// Stops watching the paths that have no disk and that the config does not list.
    pub(super) fn drop_unlisted(&self, watched: &mut Vec<Watched>) {
        let mut ids = assign(watched, &self.members.manifest()).into_iter();
        watched.retain(|path| ids.next().flatten().is_some() || path.listed);
    }
}
