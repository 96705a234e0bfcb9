//! Looking after the pool: the steps of the background, and the commands that join several owners.

use std::io;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;

use super::devices::{Blanks, Change, Depth, Haste, Plan};
use super::members::Member;
use super::repair::{Occasion, Scrubbing, Tally};
use super::{Access, LayoutId, Pool, Settings};
use crate::disk::Buf;
use crate::format::manifest::Role;
use crate::report::{RepairReport, ScrubReport, path_text};
use crate::{Error, Result};

/// The stripes with bad blocks that one step mends, and that a closing pool does.
const MENDED_AT_A_TIME: usize = 64;

impl Pool {
    /// Makes the pool writable, if its access and its disks allow.
    pub fn begin(&self) {
        if self.context.access == Access::Force {
            self.members.force();
        }
        self.devices.admit(Haste::WhenDue, Blanks::Leave);
        self.devices.sweep_small();
        if self.outdated && self.is_writable() {
            log::warn!(
                "the pool has been upgraded to format version 2; older frfs programs can no longer open it"
            );
        }
    }

    /// Seals the journal, so that the next opening can tell any damage from a torn commit, and
    /// lets go of the disks.
    pub fn close(&self) {
        self.devices.close(|| {
            if self.is_writable() {
                self.repairer.mend_damaged(MENDED_AT_A_TIME);
                let pen = &mut *self.members.pen();
                self.log.seal_journal(pen);
                if let Err(error) = self.members.save(pen) {
                    log::warn!(
                        "the journal was not sealed ({error}); the next mount will recover it"
                    );
                }
            }
            self.log.remove_obsolete();
        });
    }

    /// Brings what is known of the disks up to date. Writes nothing.
    pub fn look(&self) {
        self.devices.look();
    }

    fn blanks(&self) -> Blanks {
        match self.settings().auto_repair {
            true => Blanks::Adopt,
            false => Blanks::Leave,
        }
    }

    /// The watcher's step: takes in the disks that are due, and spares.
    pub fn tend(&self) {
        self.reader.age_cache();
        Buf::age_stock();
        self.devices.mind_the_pace();
        self.devices.admit(Haste::WhenDue, self.blanks());
        if self.settings().auto_repair && self.require_repairable().is_ok() {
            self.devices.use_spares(self.settings().spare_delay);
        }
        self.log.reseat_when_due();
    }

    /// The surveyor's step: compares large disks with the segments, and sweeps all that need it.
    pub fn survey(&self) {
        self.devices.survey_all();
        self.devices.audit_when_due();
    }

    /// The mender's step: mends bad blocks that reads have met.
    pub fn mend(&self) {
        if self.require_repairable().is_ok() {
            self.repairer.mend_damaged(MENDED_AT_A_TIME);
        }
    }

    /// The repairer's step: with `auto_repair`, all that can be repaired.
    pub fn repair_unasked(&self) {
        if self.settings().auto_repair && self.require_repairable().is_ok() {
            self.repair_as(Occasion::Unasked, self.settings().spare_delay);
        }
    }

    /// The scrubber's step. Returns whether a scrub is running, and so has more to do.
    pub fn scrub_unasked(&self) -> bool {
        let is_due = self
            .members
            .manifest()
            .scrub
            .is_some_and(|cursor| !cursor.paused);
        is_due && self.is_writable() && matches!(self.repairer.scrub_step(), Scrubbing::Running)
    }

    fn require_repairable(&self) -> Result<()> {
        if self.context.access == Access::ReadOnly {
            return Err(Error::Failed(
                "the pool is open read-only; unmount it and try again".into(),
            ));
        }
        if self.members.needs_force() {
            return Err(Error::Failed(
                "so few disks are present that the others could hold a newer history. Bring them \
                 back, or if they are gone for good, run `frfs repair --force`"
                    .into(),
            ));
        }
        Ok(())
    }

    /// Repairs, and lets go of the disks that this has made needless.
    fn repair_as(&self, occasion: Occasion, spare_delay: Duration) {
        self.repairer
            .repair(&|| self.devices.given_up(spare_delay), occasion);
        // A failure leaves them to the next repair.
        let _ = self.devices.release();
    }

    /// Allows writes with the disks that are present, even if the others may hold a newer history.
    pub fn force(&self) {
        self.look();
        if self.context.access != Access::ReadOnly {
            self.members.force();
        }
    }

    /// Rebuilds all that can be rebuilt, blank disks too. It waits for no delay but `spare_delay`.
    pub fn repair(&self, spare_delay: Duration) -> Result<RepairReport> {
        self.look();
        self.require_repairable()?;
        let asked = self.repairer.ask();
        let had_term = self.segments.term().is_some();
        self.devices.admit(Haste::AtOnce, Blanks::Adopt);
        if !had_term {
            // A disk with a manifest that was never confirmed is refused until a term supersedes it.
            self.look();
            self.devices.admit(Haste::AtOnce, Blanks::Adopt);
        }
        self.devices.use_spares(spare_delay);
        self.log.reseat_when_due();
        self.log.remove_obsolete();
        self.devices.survey_all();
        self.repair_as(Occasion::Asked, spare_delay);
        let tally = asked.lock();
        Ok(RepairReport {
            bytes_read: tally.bytes_read,
            bytes_written: tally.bytes_written,
            bytes_decoded: tally.bytes_decoded,
            helpers: tally.helpers.iter().map(|path| path_text(path)).collect(),
            lost_files: Vec::new(),
        })
    }

    /// Verifies the labels and every copy of every block, going on from where an earlier scrub
    /// stopped.
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.look();
        self.require_repairable()?;
        let mut tally = Tally::default();
        if self.members.manifest().scrub.is_none() {
            let asked = self.repairer.ask_afresh();
            (tally.errors_found, tally.errors_fixed) = self.devices.mend_labels();
            self.devices
                .audit(self.members.such_that(|_| true), Depth::Lengths);
            self.devices.admit(Haste::AtOnce, self.blanks());
            self.devices.survey_all();
            self.repair_as(Occasion::Asked, self.settings().spare_delay);
            tally.add(asked.lock().clone());
        }
        self.repairer.begin_scrub(tally);
        loop {
            let why = match self.repairer.scrub_step() {
                Scrubbing::Over(Some(report)) => return Ok(self.verify_distrusted(report)),
                Scrubbing::Over(None) => "the scrub was cancelled",
                Scrubbing::Paused => "the scrub was paused; `frfs scrub` goes on with it",
                Scrubbing::Running if self.is_stopping() => {
                    "the scrub was cut short by an unmount; it goes on at the next mount"
                }
                Scrubbing::Running => continue,
            };
            return Err(Error::Failed(why.into()));
        }
    }

    /// Verifies all of each disk that a scrub has left distrusted, and adds that to its report.
    fn verify_distrusted(&self, mut report: ScrubReport) -> ScrubReport {
        if !self.members.such_that(Member::is_distrusted).is_empty() {
            let asked = self.repairer.ask();
            self.repair_as(Occasion::Asked, self.settings().spare_delay);
            let tally = asked.lock();
            report.bytes_read += tally.bytes_read + tally.bytes_verified;
            report.errors_found += tally.errors_found;
            report.errors_fixed += tally.errors_fixed;
            self.members.note(|manifest| {
                if let Some(last) = &mut manifest.last_scrub {
                    (last.errors_found, last.errors_fixed) =
                        (report.errors_found, report.errors_fixed);
                }
            });
        }
        report
    }

    /// Pauses the scrub until it is asked for again. Returns whether there was one.
    pub fn pause_scrub(&self) -> Result<bool> {
        self.require_repairable()
            .map(|()| self.repairer.pause_scrub())
    }

    /// Gives the scrub up. Returns whether there was one.
    pub fn cancel_scrub(&self) -> Result<bool> {
        self.require_repairable()
            .map(|()| self.repairer.cancel_scrub())
    }

    /// Makes the empty directory `new` take over from the disk at `old`. Repair then fills it.
    pub fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        self.look();
        self.require_repairable()?;
        self.devices.survey_all();
        self.devices.replace(old, new)
    }

    /// Works a change of code or disks out, for a pool that will have `settings`.
    pub fn plan(&self, change: Change, settings: &Settings) -> Result<Plan> {
        self.look();
        self.devices.plan(change, settings)
    }

    /// Makes the plan's layout and disks those of new segments, and `settings` those of the pool.
    pub fn begin_reshape(&self, plan: &Plan, settings: Settings) -> Result<()> {
        self.require_repairable()?;
        self.devices.begin(plan, settings)
    }

    /// The layout of new data.
    pub fn target(&self) -> LayoutId {
        self.members.manifest().data_layout
    }

    /// Whether there is an old layout, or a disk to empty, that has yet to be let go.
    pub fn is_reshaping(&self) -> bool {
        self.devices.is_reshaping()
    }

    /// Whether too few disks take new stripes, or a repair has work that it can do.
    pub fn awaits_repair(&self) -> bool {
        let (manifest, layout) = (self.members.manifest(), self.members.data_layout());
        let joined = manifest
            .active()
            .filter(|disk| self.members.is(disk.id, Member::is_usable));
        let given_up = self.devices.given_up(self.settings().spare_delay);
        joined.count() < layout.slot_count()
            || (!self
                .members
                .such_that(|m| m.is_usable() && m.has_gaps())
                .is_empty()
                && !self.repairer.is_resting(&given_up))
    }

    /// Moves the shares off the disks that are leaving, and lets go of those disks and of the
    /// layouts that no segment has.
    pub fn finish_reshape(&self) -> io::Result<()> {
        let has_shares_to_move = || {
            let (manifest, seated) = (self.members.manifest(), self.segments.seated());
            let leaves = |disk| manifest.role_of(disk) == Some(Role::Leaving);
            (seated.keys()).any(|&(disk, layout)| leaves(disk) && manifest.is_current(layout))
        };
        self.log.remove_obsolete();
        self.devices.survey_all();
        if has_shares_to_move() {
            self.repair_as(Occasion::Awaited, self.settings().spare_delay);
        }
        self.devices.release()?;
        match has_shares_to_move() {
            true if self.is_stopping() || !self.losses().is_empty() => Err(Errno::IO.into()),
            true => Err(Errno::NOSPC.into()),
            false => Ok(()),
        }
    }
}
