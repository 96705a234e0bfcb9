//! Verifying shares that should be whole, and mending their bad blocks in place.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::Repairer;
use super::mend::{Mend, Own, Patch, Tally, apply};
use super::rebuild::Destination;
use crate::disk::{Class, Fault, Open};
use crate::format::SegmentId;
use crate::format::block::BLOCK_BYTES;
use crate::format::names::Part;
use crate::pool::members::{Cause, Gap, Member, Survey};
use crate::pool::segments::{Pinned, StripeNo};

/// How much of each share is being read while an earlier stripe is checked.
const AHEAD_BYTES: u64 = 4 << 20;
const AHEAD_STRIPES: usize = 32;

impl Repairer {
    /// Verifies every copy of some durable stripes, and mends the bad blocks. After each stripe,
    /// `done` gets the next one, the data in this one, and what was counted, and may break off.
    pub(super) fn verify(
        &self,
        segment: &Pinned,
        stripes: std::ops::Range<StripeNo>,
        done: &mut dyn FnMut(StripeNo, u64, Tally) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        // A disk that lacks a stripe gets its gap before that stripe is durable.
        let holder = |(slot, disk)| {
            let member = self.members.get(disk).filter(|m| m.is_usable())?;
            let known = member.survey() != Survey::Pending || !member.awaits_survey(segment.id);
            (known && member.gap(segment.id).is_none()).then_some(Destination { slot, member })
        };
        let holders: Vec<_> = (segment
            .layout
            .slots()
            .zip(segment.seats())
            .filter_map(holder))
        .collect();
        let mut unasked = stripes.start.up_to(stripes.end);
        let (mut window, mut ahead_rows) = (VecDeque::<Mend>::new(), 0);
        loop {
            let first_rows = window
                .front()
                .map_or(0, |mend| mend.gather.shards.rows.depth);
            if window.len() < AHEAD_STRIPES
                && segment.share_bytes(ahead_rows - first_rows) < AHEAD_BYTES
                && let Some(stripe) = unasked.next()
            {
                let mut mend = Mend::new(segment, stripe, Class::Scrub);
                for (at, holder) in holders.iter().enumerate() {
                    mend.add(at, &holder.member, holder.slot, Own::Verify);
                }
                // Data whose disks are all absent must be shown to decode, too.
                (segment.data_shards()).for_each(|shard| mend.gather.shards.want(shard));
                ahead_rows += mend.gather.shards.rows.depth;
                window.push_back(mend);
                continue;
            }
            let Some(mend) = window.pop_front() else {
                return ControlFlow::Continue(());
            };
            ahead_rows -= first_rows;
            let (next, mut tally) = (mend.gather.stripe.next(), Tally::default());
            self.patch(segment, mend, &holders, &mut tally);
            done(next, segment.offset_of(first_rows), tally)?;
        }
    }

    fn patch(&self, segment: &Pinned, mend: Mend, holders: &[Destination], tally: &mut Tally) {
        let rows = mend.gather.shards.rows;
        let (needs, lost) = mend.finish(&self.reader, holders.len(), tally);
        let checked = segment.offset_of(rows.first)..segment.offset_of(rows.end());
        self.note_losses(segment, checked, &lost);
        let mut jobs = Vec::new();
        for (needs, Destination { member, .. }) in needs.into_iter().zip(holders) {
            let name = member.file(segment.id, Part::Share);
            if needs.short {
                // A patch past its end would give the file its length back, but with holes.
                member
                    .disk
                    .fail(Fault::Changed(format!("{name} is too short")));
            }
            if needs.bad_blocks == 0 || !member.is_usable() {
                continue;
            }
            let path = member.disk.path();
            log::warn!("{} bad blocks in {name} on {path:?}", needs.bad_blocks);
            let mendable = needs.patches.iter().map(Patch::len).sum::<u64>() / BLOCK_BYTES as u64;
            tally.errors_found += needs.bad_blocks;
            member.disk.errors().checksum += needs.rotten_blocks;
            // A failed read is one error, however many blocks it was for.
            member.note_bad_blocks(mendable.min(needs.rotten_blocks.max(1)));
            jobs.push(member.disk.write(Class::Scrub, move |store, pulse| {
                let file = store.writer(&name, Open::Existing)?;
                apply(&*file, &needs.patches, pulse)?;
                file.sync().map(|()| mendable)
            }));
        }
        tally.errors_fixed += jobs
            .into_iter()
            .filter_map(|job| job.wait().ok())
            .sum::<u64>();
    }

    fn verify_counting(
        &self,
        segment: &Pinned,
        stripes: std::ops::Range<StripeNo>,
        tally: &mut Tally,
    ) {
        let _ = self.verify(segment, stripes, &mut |_, _, counted| {
            tally.add(counted);
            match self.context.is_stopping() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
    }

    /// Mends up to `limit` of the stripes in which reads have met bad blocks.
    pub fn mend_damaged(&self, limit: usize) {
        let mut tally = Tally::default();
        for (id, stripe) in self.reader.damaged().into_iter().take(limit) {
            if let Some(segment) = self
                .segments
                .pin(id)
                .filter(|s| stripe < s.stripes().durable())
            {
                self.verify_counting(&segment, stripe..stripe.next(), &mut tally);
            }
            // What could not be mended now is not tried again until a read meets it.
            self.reader.forget_damage(id, stripe);
        }
        self.record_losses();
        if tally.errors_found > 0 {
            self.members.save_if_possible();
        }
    }

    /// Checks the stripes that have known losses, since disks may have returned with their blocks.
    pub(super) fn recheck_losses(&self, tally: &mut Tally) {
        for (id, lost) in self.segments.losses() {
            let decodes = |s: &Pinned| s.layout.code.decodable(&self.members.whole_slots(s));
            let Some(segment) = self.segments.pin(id).filter(decodes) else {
                continue;
            };
            let stripe_at = |offset| {
                segment
                    .stripes()
                    .at_row(offset / segment.layout.row_bytes())
            };
            let (mut from, durable) = (StripeNo(0), segment.stripes().durable());
            for range in lost.iter().take_while(|_| !self.context.is_stopping()) {
                let stripes =
                    stripe_at(range.start).max(from)..stripe_at(range.end - 1).next().min(durable);
                from = from.max(stripes.end);
                // The errors there have been counted before.
                let mut counted = Tally::default();
                self.verify_counting(&segment, stripes, &mut counted);
                tally.bytes_verified += counted.bytes_verified;
            }
        }
    }

    /// Lists all shares of each disk that has given too many bad blocks as ones to verify, unless a
    /// scrub is doing that.
    pub(super) fn doubt_distrusted(&self) {
        let is_due = |member: &Member| {
            member.is_distrusted() && member.is_usable() && member.survey() == Survey::Done
        };
        let mut distrusted = self.members.such_that(is_due);
        distrusted.retain(|member| !self.is_being_scrubbed(member));
        // A gap in a segment that is growing would keep the disk from getting its next stripes.
        let end = self.segments.next_id();
        if distrusted.is_empty() || self.log.finish_segments(&mut self.members.pen()).is_err() {
            return;
        }
        for member in distrusted {
            log::warn!(
                "{:?} has given many bad blocks; all of it will be verified",
                member.disk.path()
            );
            self.doubt(&member, end);
        }
        self.members.save_if_possible();
    }

    fn doubt(&self, member: &Arc<Member>, end: SegmentId) {
        let older = self.segments.all().take_while(|segment| segment.id < end);
        for segment in older.filter(|segment| segment.slot_of(member.id).is_some()) {
            let bytes = segment.durable_share_bytes();
            let gap = member.gap(segment.id).unwrap_or(Gap {
                cause: Cause::Doubted,
                trusted: StripeNo(0),
                file_bytes: bytes,
                due_bytes: bytes,
            });
            if bytes > 0 {
                let trusted = StripeNo(0);
                self.members
                    .found_gap(member, &segment, Gap { trusted, ..gap });
            }
        }
        self.members.note(|manifest| {
            (manifest.disk_mut(member.id)).map(|disk| disk.unverified = Some(SegmentId::FIRST..end))
        });
        member.forgive();
    }
}
