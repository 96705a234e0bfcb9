//! Watching the disks' paths: noticing what has gone, and taking in what has come.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::member::{Inventory, Measured, Member, RESERVE_FILE_BYTES};
use super::membership::Manifests;
use super::probe::{Content, Found, Probe, probe};
use super::watched::{Finding, Watched};
use super::{Access, Pool};
use crate::disk::Buf;
use crate::disk::label::Label;
use crate::disk::names::{RESERVE, SegmentFile};
use crate::report::DiskState;

impl Pool {
    /// Brings what is known of the disks up to date. Writes nothing.
    pub fn look(&self) {
        let watched = &mut *self.watched.lock();
        let check = |member: &Arc<Member>| {
            let owner = member.clone();
            let job = member.disk.read(move |store, _| {
                store.check()?;
                owner.note_space(Measured::take(store)?);
                Ok(())
            });
            (member.clone(), job)
        };
        let sound = self.members_where(|member| member.disk.fault().is_none());
        for (member, job) in sound.iter().map(check).collect::<Vec<_>>() {
            if let Err(error) = job.wait() {
                member.disk.fail_with(&error);
            }
        }
        let probe_if_needed = |path: &Watched| {
            let settled = path.member().is_some_and(|member| member.is_usable());
            (!settled).then(|| probe(&self.machine, &path.site))
        };
        let probes: Vec<_> = watched.iter().map(probe_if_needed).collect();
        let probes = probes.into_iter().map(|job| job.map(|job| job.wait()));
        self.take_in(watched, probes.collect());
        let _ = self.require_quorum();
        self.update_free_space();
    }

    /// One round of the watch that a mounted pool keeps.
    pub fn tend(&self) {
        self.cache.lock().age();
        Buf::age_stock();
        let auto_repair = self.settings().auto_repair;
        self.admit(false, auto_repair);
        if auto_repair {
            self.use_spares(self.settings().spare_delay);
        }
    }

    /// Acts on new probes of some paths.
    pub(super) fn take_in(&self, watched: &mut [Watched], probes: Vec<Option<io::Result<Probe>>>) {
        let mut arrivals = Vec::new();
        for (at, probe) in probes.into_iter().enumerate() {
            let path = &mut watched[at];
            let finding = match probe {
                None => continue,
                // A member that does not answer stays, to be read where it can be.
                Some(Err(_)) if path.member().is_some() => continue,
                Some(Err(error)) => Finding::Unusable(DiskState::Faulted, error.to_string()),
                Some(Ok(probe)) => match probe.content {
                    Content::Nothing => Finding::Nothing(probe.mount_point),
                    Content::Other(why) => Finding::Unusable(DiskState::Foreign, why),
                    Content::Newer(why) => Finding::Unusable(DiskState::Foreign, why.to_string()),
                    Content::Disk(found) => {
                        let same = |member: &Arc<Member>| {
                            member.id == found.id && (member.labelled || found.label.is_none())
                        };
                        if let Some(refusal) = self.refusal(&found) {
                            refusal
                        } else if path.member().is_some_and(same) {
                            continue;
                        } else {
                            arrivals.push((at, *found, probe.mount_point));
                            Finding::Unusable(DiskState::Stale, "it has just been found".into())
                        }
                    }
                },
            };
            self.detach(path, finding);
        }
        // Of two directories that claim to be one disk, the one that the manifest names wins.
        arrivals.sort_by_key(|(_, found, _)| self.trusted_serial(found).is_none());
        for (at, found, mount_point) in arrivals {
            let finding = self.attach(found, mount_point);
            watched[at].set(finding);
        }
    }

    /// Why a disk is not one of ours, if it is not.
    fn refusal(&self, found: &Found) -> Option<Finding> {
        let has_term = self.has_term();
        let Manifests {
            current: manifest,
            saved,
            ..
        } = &*self.manifest.lock();
        let label = found.label.as_ref();
        let is_past = |label: &Label| manifest.descends_from(label.confirmed);
        let is_newer = |label: &Label| {
            label.manifest.version() > manifest.version()
                && (is_past(label) || label.manifest.descends_from(saved.confirmed))
        };
        let (state, why) = if found.pool != self.id {
            (
                DiskState::Foreign,
                format!("it is a disk of pool {}", found.pool),
            )
        } else if !has_term && label.is_some_and(is_newer) {
            (
                DiskState::Newer,
                "its history is newer; open the pool again".into(),
            )
        } else if !label.is_none_or(is_past) {
            let why = "it was written apart from the other disks; save its files, then empty it";
            (DiskState::Diverged, why.into())
        } else if manifest.disk(found.id).is_none() {
            (
                DiskState::Foreign,
                "it is no longer a disk of this pool".into(),
            )
        } else {
            return None;
        };
        Some(Finding::Unusable(state, why))
    }

    fn trusted_serial(&self, found: &Found) -> Option<u64> {
        let serial = self.manifest.lock().current.disk(found.id)?.serial;
        (found.label.as_ref()?.serial == serial).then_some(serial)
    }

    fn detach(&self, path: &mut Watched, finding: Finding) {
        if let Some(member) = path.member() {
            member.disk.retire();
            self.collect_errors(member);
            self.members.write().remove(&member.id);
            member.disk.unlock();
        }
        path.set(finding);
    }

    /// Makes a disk a member, and compares its files with the segments.
    pub(super) fn attach(&self, found: Found, mount_point: PathBuf) -> Finding {
        if let Some(twin) = self.member(found.id) {
            let why = format!("it is the same disk as {:?}", twin.disk.path());
            return Finding::Unusable(DiskState::Foreign, why);
        }
        let (pool, id) = (self.id, found.id);
        let exclusive = self.access != Access::ReadOnly;
        let survey = found.disk.read(move |store, pulse| {
            store.lock(exclusive)?;
            let mut inventory = Inventory::new();
            for name in store.list()? {
                pulse.beat()?;
                let file = SegmentFile::parse(&name).filter(|f| (f.pool, f.disk) == (pool, id));
                if let Some(file) = file {
                    inventory.insert((file.segment, file.marker), store.len(&name)?);
                }
            }
            let has_reserve = store
                .len(RESERVE)
                .is_ok_and(|len| len == RESERVE_FILE_BYTES);
            Ok((inventory, has_reserve, Measured::take(store)?))
        });
        let (inventory, has_reserve, space) = match survey.wait() {
            Ok(survey) => survey,
            Err(error) => return Finding::Unusable(DiskState::Faulted, error.to_string()),
        };
        let member = Arc::new(Member {
            pool,
            id,
            serial: self.trusted_serial(&found),
            labelled: found.label.is_some(),
            disk: found.disk,
            mount_point,
            joined: false.into(),
            has_reserve: has_reserve.into(),
            inventory: inventory.into(),
            gaps: Default::default(),
            space: space.into(),
        });
        // No stripe may become durable between the comparison and the membership.
        let _writing = self.writing.lock();
        if let Some(label) = &found.label {
            let saved = &mut self.manifest.lock().saved;
            saved.promised = saved.promised.max(label.promised);
        }
        self.find_gaps(&member);
        self.members.write().insert(id, member.clone());
        self.arrivals.store(true, SeqCst);
        Finding::Member(member)
    }

    pub(super) fn find_gaps(&self, member: &Member) {
        let suspects = self.manifest.lock().suspects_of(member.id);
        let gap_in = |segment: Arc<super::segment::Segment>| {
            segment.layout.slot_of(member.id)?;
            Some((
                segment.id,
                member.find_gap(&segment, suspects.contains(&segment.id))?,
            ))
        };
        let gaps = self.segments().into_iter().filter_map(gap_in).collect();
        *member.gaps.lock() = gaps;
    }

    /// Lets go of what is at a path. The next look finds it again.
    pub(super) fn vacate(&self, path: &mut Watched) {
        self.detach(
            path,
            Finding::Unusable(DiskState::Faulted, "it is being probed".into()),
        );
    }

    /// Starts to watch a path, if it is not watched yet, and returns where it is in the list.
    pub(super) fn watch(&self, watched: &mut Vec<Watched>, path: &Path) -> usize {
        if let Some(at) = watched.iter().position(|known| known.site.path() == path) {
            return at;
        }
        let mut new = [Watched::new(self.site(path))];
        let probed = probe(&self.machine, &new[0].site).wait();
        self.take_in(&mut new, vec![Some(probed)]);
        watched.extend(new);
        watched.len() - 1
    }
}
