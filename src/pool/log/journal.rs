//! The journal's segments: writing a commit to the open one, rolling to the next, and checkpoints.

use std::io;
use std::sync::Arc;

use super::Log;
use super::commit::Commit;
use super::shares::MAX_JOURNAL_BYTES;
use crate::disk::{Class, Open};
use crate::format::manifest::JournalRecord;
use crate::format::names::Part;
use crate::format::{Format, SegmentId};
use crate::pool::members::{Member, Pen};
use crate::pool::segments::{Kind, Segment};

#[derive(Default)]
pub struct Journal {
    current: Option<Current>,
    /// A commit whose data is durable, but which is not itself.
    pending: Option<Commit>,
    /// The journal segment in which the running checkpoint began.
    checkpoint: Option<SegmentId>,
}

/// The journal segment that takes commits.
struct Current {
    segment: Arc<Segment>,
    limit_rows: u32,
    /// In a spread pool, the count of changes to the joined disks when its seats were chosen.
    seated_at: Option<u64>,
}

impl Log {
    pub(super) fn set_pending(&self, _: &mut Pen, commit: Option<Commit>) {
        let before = std::mem::replace(&mut self.journal.lock().pending, commit);
        assert!(before.is_none(), "commits are written one at a time");
    }

    /// Writes the commit that is pending, if one is. After an error it is still pending.
    pub fn write_pending(&self, pen: &mut Pen) -> io::Result<()> {
        let suits = |current: &&Current| {
            current.segment.stripes().durable_rows() < current.limit_rows
                && (current.seated_at).is_none_or(|then| then == self.members.joined_changes())
        };
        let current = match &*self.journal.lock() {
            Journal { pending: None, .. } => return Ok(()),
            Journal { current, .. } => current.as_ref().filter(suits).map(|c| c.segment.clone()),
        };
        let segment = current.map_or_else(|| self.roll_journal(pen), Ok)?;
        self.members.save_if_urgent(pen)?;
        // After a failure the stripe is still there, and goes to the same place again.
        if segment.stripes().unwritten().is_empty() {
            let encode = |commit: &Commit| commit.encode(&self.segments, segment.key);
            let bytes = self.journal.lock().pending.as_ref().map(encode);
            let bytes = bytes.expect("the pen has kept it pending");
            // Only changes that have piled up behind failing commits can come to so much.
            if segment.offset_of(segment.stripes().rows() + 1) + bytes.len() as u64
                > MAX_JOURNAL_BYTES
            {
                return Err(io::Error::other(
                    "too many changes wait for one commit; unmount the pool, and mount it again",
                ));
            }
            segment.push_stripe(&bytes);
        }
        self.write_stripes(pen, &[segment])?;
        let commit = self.journal.lock().pending.take();
        commit
            .into_iter()
            .for_each(|commit| self.apply(pen, commit));
        Ok(())
    }

    /// Fixes the length of the last journal segment in the manifest, dropping a commit that is
    /// not durable. The next commit goes to a new segment.
    pub fn seal_journal(&self, pen: &mut Pen) {
        self.journal.lock().current = None;
        let open = self.members.manifest().open_journal();
        let Some(journal) = open.and_then(|id| self.segments.get(id)) else {
            return;
        };
        journal.stripes().abandon();
        let rows = journal.stripes().rows();
        self.members.edit(pen, |manifest| {
            let record = manifest.journals.pop().filter(|_| rows > 0);
            let rows = Some(rows);
            (manifest.journals).extend(record.map(|record| JournalRecord { rows, ..record }));
        });
        if rows == 0 {
            self.members.retire(pen, journal.id);
        }
    }

    /// Begins a new journal segment. Its files are durable before the manifest names it, so that
    /// a missing one is damage and never a torn commit.
    pub fn roll_journal(&self, pen: &mut Pen) -> io::Result<Arc<Segment>> {
        self.journal.lock().current = None;
        self.members.require_quorum()?;
        let (manifest, changes) = (self.members.manifest(), self.members.joined_changes());
        let layout = self.members.layout(manifest.journal_layout);
        let promised = {
            let mut open = self.open.lock();
            open.set_journal_room(Vec::new(), 0);
            open.promised()
        };
        let seating = self.space.seat(&layout, Kind::Journal, &promised);
        let journal = self.segments.create(|id, salt| {
            Segment::new(
                (self.context.id, id, salt),
                Kind::Journal,
                layout,
                &seating.disks,
            )
        });
        let share_bytes = journal.share_bytes(seating.rows);
        (self.open.lock()).set_journal_room(seating.disks.clone(), share_bytes);
        let seated = |member: &Member| member.is_joined() && seating.disks.contains(&member.id);
        let create = |member: Arc<Member>| {
            let (owner, name) = (member.clone(), member.file(journal.id, Part::Share));
            let job = member.disk.write(Class::Commit, move |store, _| {
                owner.with_reserve(store, || store.writer(&name, Open::Create))?;
                store.sync_dir()
            });
            (member, job)
        };
        let jobs: Vec<_> = (self.members.such_that(seated).into_iter().map(create)).collect();
        for (member, job) in jobs {
            pen.sending(journal.id, member.id);
            // A disk that is too full for an empty file is too full for a label, too.
            if let Err(error) = job.wait() {
                member.disk.fail_with(&error);
            }
        }
        self.seal_journal(pen);
        self.members.edit(pen, |manifest| {
            manifest.journals.push(JournalRecord {
                id: journal.id,
                layout: journal.layout.id,
                salt: journal.salt,
                rows: None,
                seats: seating.disks,
                format: Format::V2,
            });
        });
        self.journal.lock().current = Some(Current {
            segment: journal.clone(),
            limit_rows: seating.rows,
            seated_at: manifest.is_spread().then_some(changes),
        });
        self.members.touch(journal.id);
        self.members.save_if_urgent(pen)?;
        Ok(journal)
    }

    /// Finishes every segment that there is now, so that all their shares can be verified or moved.
    pub fn finish_segments(&self, pen: &mut Pen) -> io::Result<()> {
        self.seal_where(|_, _| true);
        self.flush(pen)?;
        self.roll_journal(pen).map(drop)
    }

    /// Finishes the open segments of a spread pool if a disk has come or gone. An idle segment would
    /// otherwise keep its seats while one after another died, since only finished ones can move.
    pub fn reseat_when_due(&self) {
        let Some(pen) = &mut self.members.try_pen() else {
            return;
        };
        let seated_at = (self.journal.lock().current.as_ref()).and_then(|open| open.seated_at);
        let is_due = seated_at.is_some_and(|then| then != self.members.joined_changes());
        if self.members.is_writable() && (is_due || self.has_outdated_seats()) {
            // After a failure the next commit tries again.
            let _ = self.finish_segments(pen);
        }
    }

    /// Begins a checkpoint, right after a commit. The user then restates all it has, in as many
    /// commits as it likes, mixed with new changes. Those commits restate the segments too.
    pub fn begin_checkpoint(&self) -> io::Result<()> {
        let pen = &mut *self.members.pen();
        let start = self.roll_journal(pen)?.id;
        self.journal.lock().checkpoint = Some(start);
        self.open.lock().begin_restating();
        Ok(())
    }

    /// Drops the journal from before the checkpoint, right after a commit that has the last of what
    /// the user restates. Returns false, and does nothing, if segments are left to restate.
    pub fn end_checkpoint(&self) -> io::Result<bool> {
        let pen = &mut *self.members.pen();
        if self.open.lock().is_restating() {
            return Ok(false);
        }
        let start = self.journal.lock().checkpoint.take();
        if let Some(start) = start {
            log::debug!("a checkpoint has ended");
            let dropped: Vec<_> = self.members.edit(pen, |manifest| {
                (manifest.journals.extract_if(.., |j| j.id < start)).collect()
            });
            dropped.iter().for_each(|j| self.members.retire(pen, j.id));
        }
        self.members.save_if_urgent(pen).map(|()| true)
    }

    /// Whether a part of the journal is not in the layout that new parts have.
    pub fn has_outdated_journal(&self) -> bool {
        let manifest = self.members.manifest();
        (manifest.journals.iter()).any(|journal| journal.layout != manifest.journal_layout)
    }

    /// Whether the journal is in many more segments than it needs, or has damage: a checkpoint
    /// cures both.
    pub fn journal_is_ragged(&self) -> bool {
        let journals = &self.members.manifest().journals;
        let needed = self.segments.bytes(Kind::Journal) / self.space.segment_bytes(Kind::Journal);
        let is_damaged = |id| self.segments.get(id).is_some_and(|s| !s.lost().is_empty());
        journals.len() as u64 > 8 + needed || journals.iter().any(|j| is_damaged(j.id))
    }
}
