//! Verifying copies that should be whole, and mending their bad blocks in place.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use super::Pool;
use super::member::Member;
use super::mend::{Mend, Tally, apply};
use super::segment::Segment;
use crate::disk::label::{Label, ScrubRecord};
use crate::disk::{BLOCK_BYTES, Fault};
use crate::report::{ScrubReport, Task};
use crate::{Error, Result};

const WINDOW_STRIPES: usize = 3;

impl Pool {
    /// Verifies every copy of every block, and the labels.
    pub fn scrub(&self) -> Result<ScrubReport> {
        self.look();
        self.require_repairable()?;
        let mut tally = Tally::default();
        self.check_labels_and_lengths(&mut tally);
        {
            let stuck = &mut *self.repairing.lock();
            self.admit(true, self.settings().auto_repair);
            stuck.clear();
            let repaired = self.fill_gaps(stuck);
            tally.bytes_read += repaired.bytes_read + repaired.bytes_verified;
            tally.errors_found += repaired.errors_found;
            tally.errors_fixed += repaired.errors_fixed;
        }
        let work: Vec<_> = self.segments().iter().map(|s| s.id).collect();
        let meter = self.start_task(Task::Scrub, self.table.lock().stored_bytes);
        for segment in work.into_iter().filter_map(|id| self.segment(id)) {
            // Counted first: a disk that lacks a later stripe gets its gap before that is durable.
            let stripes = segment.content().durable;
            let members = self.whole_members(&segment);
            let mut window = VecDeque::new();
            for stripe in 0..stripes {
                if self.is_stopping() {
                    return Err(Error::Failed(
                        "the scrub was cut short by an unmount".into(),
                    ));
                }
                let mend = examine(&segment, stripe, &members);
                self.pace(&meter, segment.offset_of(mend.gather.rows.depth));
                window.push_back(mend);
                let keep = if stripe + 1 < stripes {
                    WINDOW_STRIPES
                } else {
                    0
                };
                for mend in window.drain(..window.len().saturating_sub(keep)) {
                    self.patch(mend, &members, &mut tally);
                }
            }
            self.note_losses(&segment, &mut tally, true);
        }
        let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
        self.manifest.lock().current.last_scrub = Some(ScrubRecord {
            finished_at: now.map_or(0, |since| since.as_secs()),
            errors_found: tally.errors_found,
            errors_fixed: tally.errors_fixed,
        });
        self.save_manifest_if_possible();
        Ok(ScrubReport {
            bytes_read: tally.bytes_read + tally.bytes_verified,
            errors_found: tally.errors_found,
            errors_fixed: tally.errors_fixed,
            lost_files: Vec::new(),
        })
    }

    /// Rewrites bad labels, and faults disks with files that were cut, so that they are surveyed.
    fn check_labels_and_lengths(&self, tally: &mut Tally) {
        for member in self.members_where(Member::is_usable) {
            let loaded = member.disk.read(|store, _| Label::load(store)).wait();
            if !matches!(loaded, Ok(Ok(_))) {
                let _writing = self.writing.lock();
                let label = self.manifest.lock().saved.clone();
                self.write_labels(std::slice::from_ref(&member), &label);
                tally.errors_found += 1;
                tally.errors_fixed += u64::from(member.is_usable());
            }
            let expected = |segment: Arc<Segment>| {
                let bytes = segment.durable_file_bytes();
                let whole =
                    segment.layout.slot_of(member.id).is_some() && member.gap(segment.id).is_none();
                whole.then(|| (member.file(segment.id, false), bytes))
            };
            let expected: Vec<_> = self.segments().into_iter().filter_map(expected).collect();
            let cut = member.disk.read(move |store, pulse| {
                let is_cut = |(name, bytes): &(String, u64)| {
                    pulse.beat().is_ok() && store.len(name).is_ok_and(|len| len < *bytes)
                };
                Ok(expected.into_iter().find(is_cut))
            });
            if let Ok(Some((name, _))) = cut.wait() {
                member
                    .disk
                    .fail(Fault::Changed(format!("{name} is too short")));
            }
        }
    }

    /// Mends the stripes in which reads have met bad blocks.
    pub(super) fn mend_damaged(&self) {
        let damaged = std::mem::take(&mut *self.damaged.lock());
        let mut tally = Tally::default();
        for (id, stripe) in damaged {
            if let Some(segment) = self.segment(id).filter(|s| stripe < s.content().durable) {
                let members = self.whole_members(&segment);
                self.patch(examine(&segment, stripe, &members), &members, &mut tally);
                self.note_losses(&segment, &mut tally, false);
                // What could not be mended now is not tried again until a read meets it.
                self.damaged.lock().remove(&(id, stripe));
            }
        }
        if tally.errors_found > 0 {
            self.save_manifest_if_possible();
        }
    }

    fn whole_members(&self, segment: &Segment) -> Vec<Arc<Member>> {
        self.members_where(|member| {
            segment.layout.slot_of(member.id).is_some() && member.has_all_of(segment.id)
        })
    }

    fn patch(&self, mend: Mend, members: &[Arc<Member>], tally: &mut Tally) {
        let id = mend.gather.segment.id;
        for (needs, member) in mend
            .finish(self, members.len(), tally)
            .into_iter()
            .zip(members)
        {
            let name = member.file(id, false);
            if needs.short {
                // A patch past its end would give the file its length back, but with holes.
                member
                    .disk
                    .fail(Fault::Changed(format!("{name} is too short")));
            }
            if needs.bad_blocks == 0 || !member.is_usable() {
                continue;
            }
            log::warn!(
                "{} bad blocks in {name} on {:?}",
                needs.bad_blocks,
                member.disk.path()
            );
            tally.errors_found += needs.bad_blocks;
            member.disk.errors().read += needs.unreadable_blocks;
            member.disk.errors().checksum += needs.bad_blocks - needs.unreadable_blocks;
            let job = member.disk.write(move |store, _| {
                let file = store.writer(&name, false)?;
                apply(&*file, &needs.patches)?;
                file.sync()?;
                Ok(needs
                    .patches
                    .iter()
                    .map(|p| p.bytes().len() / BLOCK_BYTES)
                    .sum::<usize>())
            });
            tally.errors_fixed += job.wait().unwrap_or(0) as u64;
        }
    }
}

/// Starts to read every copy that `members` have of a stripe.
fn examine(segment: &Arc<Segment>, stripe: usize, members: &[Arc<Member>]) -> Mend {
    let mut mend = Mend::new(segment, stripe);
    for (at, member) in members.iter().enumerate() {
        mend.add(at, member, true);
    }
    // Data whose disks are all absent must be shown to decode, too.
    (0..segment.layout.data_packets()).for_each(|shard| mend.gather.want(shard));
    mend
}
