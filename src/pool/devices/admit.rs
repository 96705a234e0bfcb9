//! Bringing disks into use: trying faulted ones again, labelling blank ones, and having them join.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use super::Devices;
use super::probe::{Found, probe};
use super::watched::{Finding, Watched, assign};
use crate::disk::{self, Class, Disk, Lock, Open, Site};
use crate::format::label::Label;
use crate::format::manifest::{ErrorRecord, Mounting, Place, Role};
use crate::format::names::{SegmentFile, is_leftover};
use crate::format::{DiskId, Format, SegmentId};
use crate::pool::members::Member;
use crate::pool::settings::Access;
use crate::report::DiskState;

/// A disk with a fault is tried again after this, doubled up to four times if it keeps failing.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Haste {
    /// Nothing waits for its delay.
    AtOnce,
    WhenDue,
}

/// What becomes of a blank directory at a disk's path.
#[derive(Clone, Copy, PartialEq)]
pub enum Blanks {
    /// It is labelled, so that repair fills it.
    Adopt,
    Leave,
}

impl Devices {
    /// Tries faulted disks again, labels blank ones, and has all that are usable join.
    pub fn admit(&self, haste: Haste, blanks: Blanks) {
        self.admit_at(&mut self.watched.lock(), haste, blanks);
    }

    pub(super) fn admit_at(&self, watched: &mut [Watched], haste: Haste, blanks: Blanks) {
        let (now, mut retries) = (self.context.now(), Vec::new());
        let wait = |delay| {
            if haste == Haste::AtOnce {
                Duration::ZERO
            } else {
                delay
            }
        };
        for path in watched.iter_mut() {
            let faulted = path.member().is_some_and(|m| m.disk.fault().is_some());
            let due = faulted && path.has_lasted(wait(RETRY * (1 << path.retries.min(4))), now);
            let probe = due.then(|| probe(&self.context.machine, &path.site).wait());
            let probe = probe.filter(Result::is_ok);
            if probe.is_some() {
                path.retries += 1;
                self.vacate(path);
            }
            retries.push(probe);
        }
        self.take_in(watched, retries);
        // While the pool cannot be decoded, a blank path is kept free for its disk's return.
        if blanks == Blanks::Adopt
            && self.context.access != Access::ReadOnly
            && !self.members.needs_force()
            && self
                .members
                .can_decode(|member| member.disk.fault().is_none())
            && (self.members.is_quorum(Member::is_usable) || self.health.margin().readable)
        {
            self.adopt_blanks(watched, wait(self.context.settings().repair_delay));
        }
        if let Err(error) = self.join(watched, haste) {
            log::warn!("the pool cannot be written: {error}");
        }
        self.record_spares(watched);
    }

    fn adopt_blanks(&self, watched: &mut [Watched], delay: Duration) {
        let (manifest, now) = (self.members.manifest(), self.context.now());
        let has_seat = |&id: &DiskId| {
            manifest.role_of(id) == Some(Role::Active)
                || manifest.layouts.iter().any(|l| manifest.seats(l.id, id))
        };
        for (id, path) in assign(watched, &manifest).into_iter().zip(watched) {
            let unlabelled = path.member().is_some_and(|m| m.serial().is_none());
            let blank = path.state(&manifest, id).0 == DiskState::Blank;
            if let Some(id) = id.filter(has_seat)
                && (blank || unlabelled)
                && path.has_lasted(delay, now)
            {
                // A failure shows in the path's state.
                let _ = self.label(path, id);
            }
        }
    }

    /// Makes what is at a path disk `id`: a blank directory, or a member whose label is lost.
    pub(super) fn label(&self, path: &mut Watched, id: DiskId) -> io::Result<()> {
        let blank_on = path.empty_on().cloned();
        self.vacate(path);
        (path.retries, path.conduct) = Default::default();
        match self.adopt(&path.site, id, blank_on) {
            Ok(finding) => path.set(finding),
            Err(error) => {
                let why = format!("it cannot be labelled: {error}");
                path.set(Finding::Unusable(DiskState::Faulted, why));
                return Err(error);
            }
        }
        self.survey_small(path.member().map_or(&[], std::slice::from_ref));
        Ok(())
    }

    /// Labels a directory as disk `id`: a blank one on `blank_on`, or else one of ours whose
    /// label is lost.
    fn adopt(
        &self,
        site: &Arc<Site>,
        id: DiskId,
        blank_on: Option<Mounting>,
    ) -> io::Result<Finding> {
        log::info!("labelling disk {:?}", site.path());
        let label = Label {
            disk: id,
            serial: self.context.machine.random(),
            ..(*self.members.saved()).clone()
        };
        let blank = blank_on.is_some();
        let (machine, owner, written) = (self.context.machine.clone(), site.clone(), label.clone());
        let job = site.submit(Class::Commit, move |pulse| {
            let changed = || io::Error::other("it changed meanwhile");
            let mount = machine.mounting(owner.path())?;
            if blank_on.is_some_and(|expected| expected != mount) {
                return Err(changed());
            }
            let store = machine.open(
                owner.path(),
                if blank { Open::Create } else { Open::Existing },
            )?;
            store.lock(Lock::Exclusive)?;
            let is_ours = |file: SegmentFile| (file.pool, file.disk) == (written.pool, id);
            let (mut empty, mut has_ours) = (true, false);
            store.list(&mut |name| {
                empty &= is_leftover(name);
                has_ours = SegmentFile::parse(name).is_some_and(is_ours);
                match has_ours || (blank && !empty) || pulse.beat().is_err() {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(()),
                }
            })?;
            let own_label = || {
                disk::label::load(&*store).is_ok_and(|l| l.is_ok_and(|l| l.0.pool == written.pool))
            };
            if !(if blank {
                empty
            } else {
                has_ours || own_label()
            }) {
                return Err(changed());
            }
            pulse.beat()?;
            disk::label::save(&*store, &written)?;
            Ok((Disk::new(machine, owner, store), mount))
        });
        let (disk, mount) = job.wait()?;
        // The manifest that first trusts the new label also says that the files prove nothing.
        let end = self.segments.next_id();
        self.members.note(|manifest| {
            if let Some(record) = manifest.disk_mut(id) {
                (record.serial, record.behind) = (label.serial, true);
                (record.unverified, record.recent_errors) = (Some(SegmentId::FIRST..end), 0);
                if blank {
                    record.errors = ErrorRecord::default();
                }
            }
        });
        let found = Found {
            disk,
            pool: self.context.id,
            id,
            label: Some(label),
            format: Some(Format::V2),
        };
        Ok(self.attach(found, mount))
    }

    /// Has the usable members that have not joined do so, if that makes a quorum.
    fn join(&self, watched: &mut [Watched], haste: Haste) -> io::Result<()> {
        let (members, now) = (&self.members, self.context.now());
        let waits = |path: &Watched| {
            haste == Haste::WhenDue && members.is_writable() && self.is_held_out(&path.conduct, now)
        };
        let ready = watched
            .iter()
            .filter(|path| !waits(path))
            .filter_map(Watched::member);
        let mut newcomers: Vec<_> = ready
            .filter(|m| m.is_usable() && !m.is_joined())
            .cloned()
            .collect();
        let may_write = self.context.access != Access::ReadOnly && !members.needs_force();
        if newcomers.is_empty() || !may_write || !members.is_quorum(Member::is_usable) {
            return Ok(());
        }
        let has_term = self.segments.term().is_some();
        let crashed = members.manifest().open_journal().filter(|_| !has_term);
        if let Some(journal) = crashed.and_then(|id| self.segments.pin(id)) {
            self.repairer.complete_last_commit(&journal, &newcomers);
        }
        let pen = &mut *members.pen();
        if has_term {
            // A disk that still cannot be written fails here, and the others are not disturbed.
            members.write_labels(pen, &newcomers, &members.saved());
        } else {
            // The last commit may have reached the other disks in part.
            let doubted = |disk, journal| !members.is(disk, |member| member.has_all_of(journal));
            members.claim_term(pen, &newcomers, doubted)?;
            self.log.seal_journal(pen);
        }
        newcomers.retain(|member| member.is_usable());
        if newcomers.is_empty() {
            return Ok(());
        }
        for member in &newcomers {
            members.edit(pen, |manifest| {
                if let Some(disk) = manifest.disk_mut(member.id) {
                    let place = Place::new(member.disk.path(), &member.mount);
                    let old = std::mem::replace(&mut disk.place, place);
                    // The path that it leaves may become a spare.
                    (manifest.spares)
                        .extend(Some(old).filter(|old| old.path() != member.disk.path()));
                }
            });
            members.enlist(pen, member);
        }
        // The newcomers lack the start of the open segments, so all go on in new ones.
        self.log.seal_where(|_, _| true);
        self.space.update();
        self.log.roll_journal(pen)?;
        self.space.measure();
        Ok(())
    }

    /// Rewrites the labels that cannot be read. Returns how many those were, and how many now can.
    pub fn mend_labels(&self) -> (u64, u64) {
        let (mut bad, mut mended) = (0, 0);
        for member in self.members.such_that(Member::is_usable) {
            let loaded = member
                .disk
                .read(Class::Commit, |store, _| disk::label::load(store));
            if !matches!(loaded.wait(), Ok(Ok(_))) {
                let pen = &mut *self.members.pen();
                (self.members).write_labels(
                    pen,
                    std::slice::from_ref(&member),
                    &self.members.saved(),
                );
                bad += 1;
                mended += u64::from(member.is_usable());
            }
        }
        (bad, mended)
    }

    /// Notes the mount of each spare, for the next manifest.
    fn record_spares(&self, watched: &[Watched]) {
        let (manifest, mut places) = (self.members.manifest(), Vec::new());
        for (path, id) in watched.iter().zip(assign(watched, &manifest)) {
            let recorded = manifest
                .spares
                .iter()
                .find(|place| place.path() == path.path());
            let ready = path.state(&manifest, None).0 == DiskState::Spare;
            let seen = (path.empty_on().filter(|_| ready)).map(|on| Place::new(path.path(), on));
            places.extend(seen.or(recorded.cloned()).filter(|_| id.is_none()));
        }
        if places != manifest.spares {
            self.members.note(|manifest| manifest.spares = places);
        }
    }
}
