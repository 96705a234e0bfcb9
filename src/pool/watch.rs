//! Watching the disks' paths: noticing what has gone, and taking in what has come.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::member::{Inventory, Measured, Member, RESERVE_FILE_BYTES};
use super::probe::{Content, Found, Probe, probe};
use super::{Access, DiskId, Pool};
use crate::disk::label::{Label, Manifest};
use crate::disk::names::{RESERVE, SegmentFile, is_leftover};
use crate::disk::{Disk, Site};
use crate::report::{DiskState, ErrorCounts};

/// A disk with a fault is tried again after this, doubled up to four times if it keeps failing.
const RETRY: Duration = Duration::from_secs(2);

/// One path of the config.
pub struct Watched {
    pub site: Arc<Site>,
    finding: Finding,
    /// When the finding last changed, or the member was first seen with a fault.
    since: Option<Instant>,
    retries: u32,
    /// Since when its disk has not been online.
    pub down_since: Option<Instant>,
}

enum Finding {
    Member(Arc<Member>),
    /// Nothing, on this mount point.
    Nothing(PathBuf),
    Unusable(DiskState, String),
}

impl Watched {
    pub fn new(site: Arc<Site>) -> Watched {
        Watched {
            site,
            finding: Finding::Unusable(DiskState::Missing, "not probed yet".into()),
            since: None,
            retries: 0,
            down_since: None,
        }
    }

    pub fn member(&self) -> Option<&Arc<Member>> {
        match &self.finding {
            Finding::Member(member) => Some(member),
            _ => None,
        }
    }

    /// The mount point that the path is on, if there is nothing at it.
    pub fn empty_on(&self) -> Option<&Path> {
        match &self.finding {
            Finding::Nothing(mount_point) => Some(mount_point),
            _ => None,
        }
    }

    fn set(&mut self, finding: Finding) {
        let same = matches!((&self.finding, &finding), (Finding::Nothing(a), Finding::Nothing(b)) if a == b);
        if !same {
            self.since = None;
        }
        self.finding = finding;
    }

    /// Whether things have been as they are for `delay`, counted from the first asking.
    fn has_lasted(&mut self, delay: Duration) -> bool {
        self.since.get_or_insert_with(Instant::now).elapsed() >= delay
    }

    /// The state of a path that has, or is meant for, disk `id`, or else is a spare. Whether a
    /// disk lacks packets is not considered.
    pub fn state(&self, manifest: &Manifest, id: Option<DiskId>) -> (DiskState, String) {
        let mount_point = match &self.finding {
            Finding::Nothing(mount_point) => mount_point,
            Finding::Unusable(state, detail) => return (*state, detail.clone()),
            Finding::Member(member) => return member.state(),
        };
        let unmounted = manifest.unmounted(self.site.path(), mount_point);
        let own = id.and_then(|id| manifest.disk(id));
        match unmounted.or(own.map(|disk| disk.place.mount_point())) {
            Some(expected) if expected == mount_point => {
                (DiskState::Blank, "it is empty or absent".into())
            }
            Some(expected) => (
                DiskState::Missing,
                format!("its drive belongs on the mount point {expected:?}; mount it there"),
            ),
            None => (
                DiskState::Spare,
                format!("it is on the mount point {mount_point:?}"),
            ),
        }
    }
}

/// The disk that each path has, or is meant for. A path without one is a spare.
pub fn assign(watched: &[Watched], manifest: &Manifest) -> Vec<Option<DiskId>> {
    let mut ids: Vec<_> = watched.iter().map(|w| w.member().map(|m| m.id)).collect();
    let vacant = |ids: &[Option<DiskId>], id| !ids.contains(&Some(id));
    // By recorded path first, then by mount point, then in order.
    for round in 0..3 {
        for (at, path) in watched.iter().enumerate() {
            if ids[at].is_some() {
                continue;
            }
            let fits = manifest.disks.iter().find(|disk| {
                vacant(&ids, disk.id)
                    && match round {
                        0 => disk.place.path() == path.site.path(),
                        1 => path.state(manifest, Some(disk.id)).0 == DiskState::Blank,
                        _ => true,
                    }
            });
            ids[at] = fits.map(|disk| disk.id);
        }
    }
    ids
}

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
        let manifest = &self.manifest.lock().current;
        let label = found.label.as_ref();
        let version = label.map(|label| label.manifest.version());
        let (state, why) = if found.pool != self.id {
            (
                DiskState::Foreign,
                format!("it is a disk of pool {}", found.pool),
            )
        } else if !has_term && version > Some(manifest.version()) {
            (
                DiskState::Diverged,
                "its history is newer; open the pool again".into(),
            )
        } else if label.is_some_and(|label| !manifest.descends_from(label.confirmed)) {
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
    fn attach(&self, found: Found, mount_point: PathBuf) -> Finding {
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
            store.sync_dir()?;
            written.store(&*store)?;
            Ok((Disk::new(owner.clone(), store), mount_point))
        });
        let (disk, mount_point) = job.wait()?;
        if let Some(record) = self.manifest.lock().current.disk_mut(id) {
            record.serial = label.serial;
            if blank {
                record.errors = ErrorCounts::default();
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

    /// One round of the watch that a mounted pool keeps.
    pub fn tend(&self) {
        self.cache.lock().age();
        let auto_repair = self.settings().auto_repair;
        self.admit(false, auto_repair);
        if auto_repair {
            self.use_spares(self.settings().spare_delay);
        }
    }
}
