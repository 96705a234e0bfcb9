//! Writing the manifest to the disks.
//!
//! A term is claimed on a majority before any manifest of it is written, so terms never repeat
//! and the highest version on any majority is safe to go on from. Each manifest is written
//! twice: the second time it is *confirmed*, and only then is anything built on it. So a label
//! whose confirmed version is not in our history has truly forked, and was not just cut short.

use std::io;
use std::sync::Arc;

use super::{Member, Members, Pen, Survey};
use crate::disk::{self, Class};
use crate::format::label::Label;
use crate::format::{DiskId, SegmentId};

impl Members {
    /// Writes a label to each member. One that fails is faulted.
    pub fn write_labels(&self, _: &mut Pen, members: &[Arc<Member>], label: &Label) {
        let write = |member: &Arc<Member>| {
            let label = Label {
                disk: member.id,
                serial: member.serial().unwrap_or_default(),
                ..label.clone()
            };
            let owner = member.clone();
            member.disk.write(Class::Commit, move |store, _| {
                owner.with_reserve(store, || disk::label::save(store, &label))
            })
        };
        let jobs: Vec<_> = members.iter().map(write).collect();
        for (member, job) in members.iter().zip(jobs) {
            if let Err(error) = job.wait() {
                member.disk.fail_with(&error);
            }
        }
    }

    pub fn save_if_urgent(&self, pen: &mut Pen) -> io::Result<()> {
        match self.is_urgent() {
            true => self.save(pen),
            false => Ok(()),
        }
    }

    /// Makes the manifest durable and confirmed on a quorum.
    pub fn save(&self, pen: &mut Pen) -> io::Result<()> {
        self.save_once(pen)?;
        // Majorities of the old disks and of the new know of the change now. So any majority of
        // the old disks leads to the new ones, which are enough from here on.
        if !self.manifest().former_voters.is_empty() {
            self.edit(pen, |manifest| manifest.former_voters.clear());
            self.save_once(pen)?;
        }
        Ok(())
    }

    fn save_once(&self, pen: &mut Pen) -> io::Result<()> {
        self.require_quorum()?;
        self.describe_members();
        let manifest = self.note(|manifest| {
            if let Some(version) = manifest.history.last_mut() {
                version.change += 1;
            }
            manifest.clone()
        });
        if !manifest.is_coherent() {
            return Err(io::Error::other("the manifest could not be read back"));
        }
        let mut label = Label {
            manifest,
            ..(*self.saved()).clone()
        };
        for confirmed in [label.confirmed, label.manifest.version()] {
            label.confirmed = confirmed;
            self.write_labels(pen, &self.such_that(Member::is_joined), &label);
            self.require_quorum()?;
        }
        self.note_saved(pen, label);
        Ok(())
    }

    /// Saves what is worth keeping but not worth failing for, such as counts of errors.
    pub fn save_if_possible(&self) {
        self.describe_members();
        if self.is_writable() && *self.manifest() != self.saved().manifest {
            let _ = self.save(&mut self.pen());
        }
    }

    /// Brings the manifest's records of the disks up to date with the members.
    fn describe_members(&self) {
        let roster = self.roster();
        roster.values().for_each(|m| self.collect_errors(m));
        self.note(|manifest| {
            for record in &mut manifest.disks {
                let member = roster.get(&record.id).filter(|member| member.is_usable());
                record.behind = member.is_none_or(|member| {
                    !member.is_joined() || member.survey() == Survey::Pending || member.has_gaps()
                });
                if let Some(member) = member.filter(|member| member.survey() == Survey::Done) {
                    record.unverified = record.unverified.take().and_then(|range| {
                        Some(member.first_unmarked_gap(range.clone())?..range.end)
                    });
                }
            }
        });
    }

    /// Claims the next term on `members`, which must be a quorum, and begins it in the manifest.
    /// The disks for which `doubted` holds become suspect for the open journal segment.
    pub fn claim_term(
        &self,
        pen: &mut Pen,
        members: &[Arc<Member>],
        doubted: impl Fn(DiskId, SegmentId) -> bool,
    ) -> io::Result<()> {
        let highest = self.saved().promised.max(self.manifest().version().term);
        let term = (highest.checked_add(1)).ok_or_else(|| io::Error::other("no term is left"))?;
        self.note_promise(term);
        self.write_labels(pen, members, &self.saved());
        let claimed =
            |member: &Member| member.is_usable() && members.iter().any(|m| m.id == member.id);
        if !self.is_quorum(claimed) {
            return Err(io::Error::other("too few disks took the new term's label"));
        }
        let open = self.manifest().journals.last().cloned();
        let open = open.filter(|journal| journal.rows.is_none());
        let suspects: Vec<_> = (open.iter())
            .flat_map(|journal| journal.seats.iter().map(|&disk| (disk, journal.id)))
            .filter(|&(disk, journal)| doubted(disk, journal))
            .collect();
        let nonce = self.context.machine.random();
        let version = self.edit(pen, |manifest| {
            for (disk, journal) in suspects {
                manifest.disk_mut(disk).map(|d| d.suspects.insert(journal));
            }
            manifest.begin_term(term, nonce);
            manifest.version()
        });
        self.segments.begin_term(version);
        Ok(())
    }
}
