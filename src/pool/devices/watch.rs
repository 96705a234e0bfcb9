//! Looking at the disks' paths: noticing what has gone, and taking in what has come. Nothing here
//! writes to a disk.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Devices;
use super::probe::{Content, Found, Probe, Probed, probe};
use super::watched::{Finding, PathState, Watched, assign};
use crate::disk::{Class, Site};
use crate::format::DiskId;
use crate::format::label::Label;
use crate::format::manifest::Mounting;
use crate::pool::members::{Identity, Member, Survey};
use crate::report::DiskState;

impl Devices {
    /// Takes in what the opening of the pool has found, so that the journal can be read.
    pub fn open(&self, probed: Probed, listed: &[PathBuf]) {
        let (sites, probes): (Vec<_>, _) = probed.into_iter().map(|(s, p)| (s, Some(p))).unzip();
        let watch = |site: Arc<Site>| {
            let is_listed = listed.iter().any(|path| path == site.path());
            Watched::new(site, is_listed)
        };
        let watched = &mut *self.watched.lock();
        *watched = sites.into_iter().map(watch).collect();
        self.attach_all(watched, probes);
    }

    /// Compares the members with the segments that recovery has found. Those whose labels are
    /// `current` and which the manifest does not call behind are trusted until they are surveyed.
    pub fn compare_after_recovery(&self, current: &BTreeSet<DiskId>) {
        let (members, manifest) = (self.members.such_that(|_| true), self.members.manifest());
        self.context.side_by_side(&members, |member| {
            if let Err(error) = self.compare_unfinished(member, |_| ()) {
                member.disk.fail_with(&error);
            }
            let missed_nothing = (manifest.disk(member.id)).is_some_and(|record| !record.behind);
            if missed_nothing && current.contains(&member.id) && !member.has_gaps() {
                member.set_survey(Survey::Presumed);
            }
        });
        self.survey_small(&members);
        self.space.update();
    }

    /// Brings what is known of the disks up to date.
    pub fn look(&self) {
        let watched = &mut *self.watched.lock();
        let check = |member: Arc<Member>| {
            let owner = member.clone();
            let job = (member.disk).read(Class::Commit, move |store, _| {
                store.check().and_then(|()| owner.measure(store))
            });
            (member, job)
        };
        let sound = self
            .members
            .such_that(|member| member.disk.fault().is_none());
        for (member, job) in sound.into_iter().map(check).collect::<Vec<_>>() {
            if let Err(error) = job.wait() {
                member.disk.fail_with(&error);
            }
        }
        let probe_if_needed = |path: &Watched| {
            let settled = path.member().is_some_and(|member| member.is_usable());
            (!settled).then(|| probe(&self.context.machine, &path.site))
        };
        let probes: Vec<_> = watched.iter().map(probe_if_needed).collect();
        let probes = probes.into_iter().map(|job| job.map(|job| job.wait()));
        self.take_in(watched, probes.collect());
        self.find_slow_disks();
        let _ = self.members.require_quorum();
        self.space.update();
    }

    /// The watched paths, as of the last look.
    pub fn paths(&self) -> Vec<PathState> {
        let watched = self.watched.lock();
        let manifest = self.members.manifest();
        let describe = |(path, disk): (&Watched, _)| {
            let (state, detail) = path.state(&manifest, disk);
            PathState {
                path: path.path().to_owned(),
                disk,
                state,
                detail,
            }
        };
        (watched
            .iter()
            .zip(assign(&watched, &manifest))
            .map(describe))
        .collect()
    }

    /// Acts on new probes of some paths.
    pub(super) fn take_in(&self, watched: &mut [Watched], probes: Vec<Option<io::Result<Probe>>>) {
        self.survey_small(&self.attach_all(watched, probes));
    }

    /// Returns the new members.
    fn attach_all(
        &self,
        watched: &mut [Watched],
        probes: Vec<Option<io::Result<Probe>>>,
    ) -> Vec<Arc<Member>> {
        let mut arrivals = Vec::new();
        for (at, probe) in probes.into_iter().enumerate() {
            let path = &mut watched[at];
            let finding = match probe {
                None => continue,
                // A member that does not answer stays, to be read where it can be.
                Some(Err(_)) if path.member().is_some() => continue,
                Some(Err(error)) => Finding::Unusable(DiskState::Faulted, error.to_string()),
                Some(Ok(probe)) => match probe.content {
                    Content::Nothing => Finding::Nothing(probe.mount),
                    Content::Other(why) => Finding::Unusable(DiskState::Foreign, why),
                    Content::Newer(why) => Finding::Unusable(DiskState::Foreign, why.to_string()),
                    Content::Disk(found) => {
                        let same = |member: &Arc<Member>| {
                            member.id == found.id
                                && (member.identity != Identity::Unlabelled
                                    || found.label.is_none())
                        };
                        if let Some(refusal) = self.refusal(&found) {
                            refusal
                        } else if path.member().is_some_and(same) {
                            continue;
                        } else {
                            arrivals.push((at, *found, probe.mount));
                            Finding::Unusable(DiskState::Stale, "it has just been found".into())
                        }
                    }
                },
            };
            self.detach(path, finding);
        }
        // Of two directories that claim to be one disk, the one that the manifest names wins.
        arrivals.sort_by_key(|(_, found, _)| !matches!(self.identify(found), Identity::Named(_)));
        let attach = |(at, found, mount): (usize, _, _)| {
            watched[at].set(self.attach(found, mount));
            watched[at].member().cloned()
        };
        arrivals.into_iter().filter_map(attach).collect()
    }

    /// Why a disk is not one of ours, if it is not.
    fn refusal(&self, found: &Found) -> Option<Finding> {
        let (manifest, saved) = (self.members.manifest(), self.members.saved());
        let label = found.label.as_ref();
        let is_past = |label: &Label| manifest.descends_from(label.confirmed);
        let is_newer = |label: &Label| {
            label.manifest.version() > manifest.version()
                && (is_past(label) || label.manifest.descends_from(saved.confirmed))
        };
        let (state, why) = if found.pool != self.context.id {
            let why = format!("it is a disk of pool {}", found.pool);
            (DiskState::Foreign, why)
        } else if self.segments.term().is_none() && label.is_some_and(is_newer) {
            let why = "its history is newer; open the pool again";
            (DiskState::Newer, why.into())
        } else if !label.is_none_or(is_past) {
            let why = "it was written apart from the other disks; save its files, then empty it";
            (DiskState::Diverged, why.into())
        } else if manifest.disk(found.id).is_none() {
            let why = "it is no longer a disk of this pool";
            (DiskState::Foreign, why.into())
        } else {
            return None;
        };
        Some(Finding::Unusable(state, why))
    }

    fn identify(&self, found: &Found) -> Identity {
        let recorded = self.members.manifest().disk(found.id).map(|d| d.serial);
        match &found.label {
            None => Identity::Unlabelled,
            Some(label) if Some(label.serial) == recorded => Identity::Named(label.serial),
            Some(_) => Identity::Superseded,
        }
    }

    fn detach(&self, path: &mut Watched, finding: Finding) {
        if let Some(member) = path.member().cloned() {
            if member.was_joined() {
                path.conduct.dropped_out(self.context.now());
            }
            self.members.remove(&member);
        }
        path.set(finding);
    }

    /// Makes a disk a member, which has yet to be surveyed.
    pub(super) fn attach(&self, found: Found, mount: Mounting) -> Finding {
        if let Some(twin) = self.members.get(found.id) {
            let why = format!("it is the same disk as {:?}", twin.disk.path());
            return Finding::Unusable(DiskState::Foreign, why);
        }
        let (identity, ids) = (self.identify(&found), (self.context.id, found.id));
        let member = Arc::new(Member::new(ids, found.disk, mount, identity));
        let (owner, lock) = (member.clone(), self.context.access.lock());
        let locked = member.disk.read(Class::Commit, move |store, _| {
            store.lock(lock).and_then(|()| owner.measure(store))
        });
        let attached = locked.wait().and_then(|()| {
            self.compare_unfinished(&member, |pen| {
                (self.members).note_promise(found.label.map_or(0, |label| label.promised));
                self.members.insert(pen, member.clone());
            })
        });
        if let Err(error) = attached {
            return Finding::Unusable(DiskState::Faulted, error.to_string());
        }
        // Version 1 recorded only mount points.
        self.members.note(|manifest| {
            let places = manifest.disks.iter_mut().map(|disk| &mut disk.place);
            for place in places.chain(&mut manifest.spares) {
                if place.mount.root.is_empty() && place.mount.point == member.mount.point {
                    place.mount.clone_from(&member.mount);
                }
            }
        });
        Finding::Member(member)
    }

    /// Lets go of what is at a path. The next look finds it again.
    pub(super) fn vacate(&self, path: &mut Watched) {
        let probing = Finding::Unusable(DiskState::Faulted, "it is being probed".into());
        self.detach(path, probing);
    }

    /// Starts to watch a path, if it is not watched yet, and returns where it is in the list.
    pub(super) fn watch(&self, watched: &mut Vec<Watched>, path: &Path) -> usize {
        if let Some(at) = watched.iter().position(|known| known.path() == path) {
            return at;
        }
        let mut new = [Watched::new(self.context.site(path), true)];
        let probed = probe(&self.context.machine, &new[0].site).wait();
        self.take_in(&mut new, vec![Some(probed)]);
        watched.extend(new);
        watched.len() - 1
    }
}
