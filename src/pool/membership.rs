//! Terms, manifests and the majority rule.
//!
//! A term is claimed on a majority before any manifest of it is written, so terms never repeat
//! and the highest version on any majority is safe to go on from. Each manifest is written
//! twice: the second time it is *confirmed*, and only then is anything built on it. So a label
//! whose confirmed version is not in our history has truly forked, and was not just cut short.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rustix::io::Errno;

use super::commit::Writing;
use super::member::{Member, with_reserve};
use super::{Access, DiskId, Pool, SegmentId};
use crate::disk::label::{Label, Manifest, Place};

pub struct Manifests {
    /// The label that was last chosen or confirmed, of any disk.
    pub saved: Label,
    pub current: Manifest,
    /// Whether `current` has changes on which the next write or deletion depends.
    pub urgent: bool,
    /// When writes are forced, the number of disks that stands for a majority.
    pub forced: Option<usize>,
}

impl Manifests {
    pub fn suspects_of(&self, disk: DiskId) -> std::collections::BTreeSet<SegmentId> {
        let record = self.current.disk(disk);
        record.map(|disk| disk.suspects.clone()).unwrap_or_default()
    }

    /// The journal segment whose length the manifest does not have.
    pub fn open_journal(&self) -> Option<SegmentId> {
        let last = self.current.journals.last()?;
        last.rows.is_none().then_some(last.id)
    }
}

impl Pool {
    pub(super) fn edit_manifest<T>(&self, edit: impl FnOnce(&mut Manifest) -> T) -> T {
        let mut manifests = self.manifest.lock();
        manifests.urgent = true;
        edit(&mut manifests.current)
    }

    pub(super) fn suspect(&self, disk: DiskId, segment: SegmentId) {
        self.edit_manifest(|manifest| Some(manifest.disk_mut(disk)?.suspects.insert(segment)));
    }

    pub(super) fn has_term(&self) -> bool {
        self.table.lock().term.is_some()
    }

    pub(super) fn is_quorum(&self, counts: impl Fn(&Member) -> bool) -> bool {
        let forced = self.manifest.lock().forced;
        let enough = forced.is_some_and(|disks| self.members_where(&counts).len() >= disks);
        let has = |id| self.member_is(id, &counts);
        (self.layouts().iter()).all(|l| l.has_quorum(has) || (enough && l.decodable_from(has)))
    }

    /// Brings [`Pool::is_writable`] up to date, and fails if it is false.
    pub(super) fn require_quorum(&self) -> io::Result<()> {
        let writable = self.is_quorum(Member::is_joined);
        if self.writable.swap(writable, SeqCst) && !writable {
            log::error!("too few disks are left to write; writes fail until some return");
        }
        writable.then_some(()).ok_or_else(|| Errno::IO.into())
    }

    /// Whether the disks that are absent could have been written without those that are here.
    pub fn needs_force(&self) -> bool {
        // A directory that has been replaced, or has lost its label, would not know of it.
        let absent = |id| !self.member_is(id, |member| member.serial.is_some());
        !self.has_term()
            && self.manifest.lock().forced.is_none()
            // One layout is enough: the absent disks may have finished a reshape, or cancelled it.
&&
 self.layouts().iter().any(|layout| layout.has_quorum(absent))
    }

    /// Allows writes with the disks that are present, though they are no majority.
    pub(super) fn force(&self) {
        if !self.is_quorum(Member::is_usable) {
            let disks = self.members_where(Member::is_usable).len();
            self.manifest.lock().forced = Some(disks);
        }
    }

    /// Writes a label to each member. One that fails is faulted.
    pub(super) fn write_labels(&self, members: &[Arc<Member>], label: &Label) {
        let write = |member: &Arc<Member>| {
            let label = Label {
                disk: member.id,
                serial: member.serial.unwrap_or_default(),
                ..label.clone()
            };
            let owner = member.clone();
            (member.disk).write(move |store, _| with_reserve(&owner, store, || label.store(store)))
        };
        let jobs: Vec<_> = members.iter().map(write).collect();
        for (member, job) in members.iter().zip(jobs) {
            if let Err(error) = job.wait() {
                member.disk.fail_with(&error);
            }
        }
    }

    pub(super) fn save_manifest_if_urgent(&self, writing: &mut Writing) -> io::Result<()> {
        let urgent = self.manifest.lock().urgent;
        match urgent {
            true => self.save_manifest(writing),
            false => Ok(()),
        }
    }

    /// Makes the manifest durable and confirmed on a quorum.
    pub(super) fn save_manifest(&self, _: &mut Writing) -> io::Result<()> {
        self.require_quorum()?;
        self.members_where(|_| true)
            .iter()
            .for_each(|m| self.collect_errors(m));
        let mut label = {
            let mut manifests = self.manifest.lock();
            if let Some(version) = manifests.current.history.last_mut() {
                version.change += 1;
            }
            Label {
                manifest: manifests.current.clone(),
                ..manifests.saved.clone()
            }
        };
        for confirmed in [label.confirmed, label.manifest.version()] {
            label.confirmed = confirmed;
            self.write_labels(&self.members_where(Member::is_joined), &label);
            self.require_quorum()?;
        }
        let mut manifests = self.manifest.lock();
        label.promised = label.promised.max(manifests.saved.promised);
        manifests.saved = label;
        manifests.urgent = false;
        Ok(())
    }

    /// Saves what is worth keeping but not worth failing for, such as counts of errors.
    pub(super) fn save_manifest_if_possible(&self) {
        if self.is_writable() {
            let _ = self.save_manifest(&mut self.writing.lock());
        }
    }

    /// Moves a member's counts of errors into the manifest.
    pub(super) fn collect_errors(&self, member: &Member) {
        let new = std::mem::take(&mut *member.disk.errors());
        if let Some(disk) = self.manifest.lock().current.disk_mut(member.id) {
            disk.errors.read = disk.errors.read.saturating_add(new.read);
            disk.errors.write = disk.errors.write.saturating_add(new.write);
            disk.errors.checksum = disk.errors.checksum.saturating_add(new.checksum);
        }
    }

    /// Has the usable members that have not joined do so, if that makes a quorum.
    pub(super) fn join(&self) -> io::Result<()> {
        let newcomers = self.members_where(|member| member.is_usable() && !member.is_joined());
        let may_write = self.access != Access::ReadOnly && !self.needs_force();
        if newcomers.is_empty() || !may_write || !self.is_quorum(Member::is_usable) {
            return Ok(());
        }
        let writing = &mut *self.writing.lock();
        if self.has_term() {
            // A disk that still cannot be written fails here, and the others are not disturbed.
            let label = self.manifest.lock().saved.clone();
            self.write_labels(&newcomers, &label);
        } else {
            self.begin_term(writing, &newcomers)?;
        }
        let newcomers: Vec<_> = newcomers.into_iter().filter(|m| m.is_usable()).collect();
        if newcomers.is_empty() {
            return Ok(());
        }
        for member in &newcomers {
            self.edit_manifest(|manifest| {
                if let Some(disk) = manifest.disk_mut(member.id) {
                    disk.serial = member.serial.unwrap_or_default();
                    let place = Place::new(member.disk.path(), &member.mount_point);
                    let old = std::mem::replace(&mut disk.place, place);
                    // The path that it leaves may become a spare.
                    (manifest.spares)
                        .extend(Some(old).filter(|old| old.path() != member.disk.path()));
                }
            });
            member.joined.store(true, SeqCst);
        }
        let joined = |id| self.member_is(id, Member::is_joined);
        if self
            .layouts()
            .iter()
            .all(|layout| layout.has_quorum(joined))
        {
            // Force was given for the losses of the time, not for later ones.
            self.manifest.lock().forced = None;
        }
        // The newcomers lack the start of the open segments, so all go on in new ones.
        self.seal_where(|_, _| true);
        self.update_free_space();
        self.roll_journal(writing)?;
        self.sweep(&newcomers);
        Ok(())
    }

    /// Finishes recovery, and claims the next term.
    fn begin_term(&self, writing: &mut Writing, members: &[Arc<Member>]) -> io::Result<()> {
        let open_journal = self.manifest.lock().open_journal();
        let open_journal = open_journal.and_then(|id| self.segment(id));
        if let Some(journal) = &open_journal {
            self.make_last_commit_whole(writing, journal, members);
        }
        let label = {
            let mut manifests = self.manifest.lock();
            let highest = (manifests.saved.promised).max(manifests.current.version().term);
            manifests.saved.promised = highest.checked_add(1).ok_or(Errno::OVERFLOW)?;
            manifests.saved.clone()
        };
        self.write_labels(members, &label);
        if !self.is_quorum(Member::is_usable) {
            return Err(Errno::IO.into());
        }
        if let Some(journal) = &open_journal {
            // The last commit may have reached the other disks in part.
            for &disk in &journal.layout.disks {
                if !self.member_is(disk, |member| member.has_all_of(journal.id)) {
                    self.suspect(disk, journal.id);
                }
            }
        }
        self.seal_journal(writing);
        let version = self.edit_manifest(|manifest| {
            manifest.begin_term(label.promised, self.machine.random());
            manifest.version()
        });
        self.table.lock().term = Some(version);
        Ok(())
    }

    /// Removes from disks that have just joined what was freed while they were away, or was
    /// written before a crash and never committed.
    fn sweep(&self, members: &[Arc<Member>]) {
        let sweep = |member: &Arc<Member>| {
            let inventory = std::mem::take(&mut *member.inventory.lock());
            let table = self.table.lock();
            let term = table.term.map_or(0, |version| version.term);
            let (mut obsolete, mut overlong) = (Vec::new(), Vec::new());
            for ((id, marker), len) in inventory {
                let name = member.file(id, marker);
                match table.segments.get(&id) {
                    Some(segment) if !marker && id.term() < term => {
                        let keep = segment.durable_file_bytes();
                        overlong.extend((len > keep).then_some((name, keep)));
                    }
                    Some(_) => {}
                    None if id.term() > term || table.retired.iter().any(|s| s.id == id) => {}
                    None => obsolete.push(name),
                }
            }
            drop(table);
            member.disk.write(move |store, pulse| {
                for name in &obsolete {
                    pulse.beat()?;
                    store.remove(name)?;
                }
                for (name, keep) in &overlong {
                    store.writer(name, false)?.truncate(*keep)?;
                }
                Ok(())
            })
        };
        let jobs: Vec<_> = members.iter().map(sweep).collect();
        jobs.into_iter().for_each(|job| drop(job.wait()));
        self.measure_space();
    }
}
