//! Commits and checkpoints.
//!
//! The user of the pool makes one call at a time to the public functions here.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::io::Errno;

use super::flush::Load;
use super::journal::{Commit, SegmentRecord};
use super::member::{Member, with_reserve};
use super::segment::Segment;
use super::{Pool, SegmentId};
use crate::disk::label::JournalRecord;

/// Up to this much new data of a segment rides in the commit. More becomes a short stripe.
const INLINE_BYTES: u64 = 128 << 10;
/// A filesystem that discards what it frees holds up commits while it removes a segment's file.
pub const JOURNAL_SEGMENT_BYTES: u64 = 32 << 20;

/// The state of the one thread that may write stripes and labels.
#[derive(Default)]
pub struct Writing {
    /// The journal segment that takes commits.
    pub journal: Option<Arc<Segment>>,
    /// A commit whose data is durable, but which is not itself.
    commit: Option<Commit>,
    /// The journal segment in which the running checkpoint began.
    checkpoint: Option<SegmentId>,
}

/// What the user of the pool has done since it last staged a commit.
pub struct Changes {
    pub records: Vec<u8>,
    /// Offsets in `records` at which a record begins: about every 2 KiB, ascending, without 0.
    #[allow(dead_code)]
    pub breaks: Vec<usize>,
    /// The segments that it has no more use for.
    pub dead: Vec<SegmentId>,
    /// Whether it has deleted data, which must be possible whatever else has filled a disk.
    pub deletes: bool,
}

impl Pool {
    /// Adds to the next commit the changes, and all appends so far.
    pub fn stage(&self, changes: Changes) {
        let (table, Changes { records, dead, .. }) = (&mut *self.table.lock(), &changes);
        if records.is_empty() && dead.is_empty() && table.changed.is_empty() && !table.restate {
            return;
        }
        let mut commit = table.staged.take().unwrap_or_default();
        commit.records.extend(records);
        commit.deletes |= changes.deletes;

        if std::mem::take(&mut table.restate) {
            for (_, segment, _) in table.streams.clone() {
                table.close_tail(&segment, &mut segment.content());
            }
            for segment in table.segments.values() {
                let mut content = segment.content();
                // Journal segments have never been described.
                if content.logged.take().is_some() && !table.changed.contains_key(&segment.id) {
                    commit.describe(segment, &mut content);
                }
            }
        }
        for &id in dead {
            table.streams.retain(|open| open.1.id != id);
            table.changed.remove(&id);
            table.unwritten.remove(&id);
            commit.needs.remove(&id);
            commit.segments.push(SegmentRecord::Free { id });
        }
        for (id, segment) in table.changed.clone() {
            let mut content = segment.content();
            let logged = content.logged.unwrap_or_default();
            if segment.len(&content) - logged.1 > INLINE_BYTES {
                table.close_tail(&segment, &mut content);
            }
            if content.ends.len() != logged.0 {
                commit.needs.insert(id, segment.clone());
            }
            commit.describe(&segment, &mut content);
        }
        table.changed.clear();
        table.staged = Some(commit);
    }

    /// Makes all that is staged durable. After an error it stays staged, for the next call.
    pub fn commit(&self) -> io::Result<()> {
        let writing = &mut *self.writing.lock();
        self.write_commit(writing)?;
        let (needs, deletes): (Vec<_>, _) = match &self.table.lock().staged {
            Some(commit) => (commit.needs.values().cloned().collect(), commit.deletes),
            None => (Vec::new(), false),
        };
        if !needs.is_empty() {
            self.flush_data(
                writing,
                if deletes {
                    Load::BeforeDeleting
                } else {
                    Load::Data
                },
            )?;
        }
        // Stripes that were flushed earlier may have lost their disks since.
        for segment in needs {
            if !segment.layout.code.decodable(&self.whole_slots(&segment)) {
                return Err(Errno::IO.into());
            }
        }
        writing.commit = self.table.lock().staged.take();
        self.write_commit(writing)?;
        // Disks that missed the commit are made suspect before anyone is told that it is done.
        self.save_manifest_if_urgent(writing)
    }

    fn write_commit(&self, writing: &mut Writing) -> io::Result<()> {
        if writing.commit.is_none() {
            return Ok(());
        }
        let has_room = |journal: &&Arc<Segment>| {
            journal.offset_of(journal.content().durable_rows()) < JOURNAL_SEGMENT_BYTES
        };
        let journal = match writing.journal.as_ref().filter(has_room) {
            Some(journal) => journal.clone(),
            None => self.roll_journal(writing)?,
        };
        self.save_manifest_if_urgent(writing)?;
        let mut content = journal.content();
        // After a failure the stripe is still there, and goes to the same place again.
        if let Some(commit) = writing.commit.as_ref().filter(|_| content.held.is_empty()) {
            journal.set_tail(&mut content, &commit.encode());
            journal.close_tail(&mut content);
        }
        let bytes = journal.offset_of(content.rows() - content.durable_rows());
        drop(content);
        self.write_stripes(writing, &[journal], Load::Commit)?;
        self.journal_bytes.fetch_add(bytes, Ordering::SeqCst);
        let mut table = self.table.lock();
        table.stored_bytes += bytes;
        if let Some(commit) = writing.commit.take() {
            commit.freed().for_each(|id| table.retire(id));
        }
        Ok(())
    }

    /// Fixes the length of the last journal segment in the manifest, dropping a commit that is
    /// not durable.
    pub(super) fn seal_journal(&self, writing: &mut Writing) {
        writing.journal = None;
        let open = self.manifest.lock().open_journal();
        let Some(journal) = open.and_then(|id| self.segment(id)) else {
            return;
        };
        let mut content = journal.content();
        let durable = content.durable;
        content.ends.truncate(durable);
        content.held.clear();
        let rows = content.rows();
        drop(content);
        self.edit_manifest(|manifest| {
            let record = manifest.journals.pop().filter(|_| rows > 0);
            let rows = Some(rows);
            (manifest.journals).extend(record.map(|record| JournalRecord { rows, ..record }));
        });
        if rows == 0 {
            self.table.lock().retire(journal.id);
        }
    }

    /// Begins a new journal segment on all joined disks. Its files are durable before the
    /// manifest names it, so that a missing one is damage and never a torn commit.
    pub(super) fn roll_journal(&self, writing: &mut Writing) -> io::Result<Arc<Segment>> {
        self.require_quorum()?;
        let journal = self.new_segment(&mut self.table.lock());
        let members =
            self.members_where(|m| m.is_joined() && journal.layout.slot_of(m.id).is_some());
        let create = |member: &Arc<Member>| {
            let (owner, name) = (member.clone(), member.file(journal.id, false));
            member.disk.write(move |store, _| {
                with_reserve(&owner, store, || store.writer(&name, true))?;
                store.sync_dir()
            })
        };
        let jobs: Vec<_> = members.iter().map(create).collect();
        for (member, job) in members.iter().zip(jobs) {
            journal.content().writers.insert(member.id);
            if let Err(error) = job.wait() {
                member.disk.fail_with(&error);
            }
        }
        self.seal_journal(writing);
        self.edit_manifest(|manifest| {
            manifest.journals.push(JournalRecord {
                id: journal.id,
                layout: journal.layout.id,
                salt: journal.salt,
                rows: None,
            });
        });
        writing.journal = Some(journal.clone());
        self.save_manifest_if_urgent(writing)?;
        Ok(journal)
    }

    /// Begins a checkpoint, right after a commit. The user then restates all it has, in as many
    /// commits as it likes, mixed with new changes.
    pub fn begin_checkpoint(&self) -> io::Result<()> {
        let writing = &mut *self.writing.lock();
        writing.checkpoint = Some(self.roll_journal(writing)?.id);
        self.table.lock().restate = true;
        Ok(())
    }

    /// Drops the journal from before the checkpoint, whose last part has been committed.
    pub fn end_checkpoint(&self) -> io::Result<()> {
        let writing = &mut *self.writing.lock();
        if let Some(start) = writing.checkpoint.take() {
            log::debug!("a checkpoint has ended");
            let dropped: Vec<_> = self.edit_manifest(|manifest| {
                (manifest.journals.extract_if(.., |j| j.id < start)).collect()
            });
            for journal in dropped {
                (self.journal_bytes).fetch_sub(self.segment_bytes(journal.id), Ordering::SeqCst);
                self.table.lock().retire(journal.id);
            }
        }
        self.save_manifest_if_urgent(writing)
    }

    /// Whether the journal is in many more segments than it needs, or has damage: a checkpoint
    /// cures both.
    pub fn journal_is_ragged(&self) -> bool {
        let journals = self.manifest.lock().current.journals.clone();
        let losses = self.losses.lock();
        journals.len() as u64 > 8 + self.journal_bytes() / JOURNAL_SEGMENT_BYTES
            || journals.iter().any(|j| losses.contains_key(&j.id))
    }

    /// Seals the journal, so that the next opening can tell any damage from a torn commit, and
    /// lets go of the disks.
    pub fn close(&self) {
        let watched = &mut *self.watched.lock();
        if self.is_writable() {
            self.mend_damaged();
            let writing = &mut *self.writing.lock();
            self.seal_journal(writing);
            if let Err(error) = self.save_manifest(writing) {
                log::warn!("the journal was not sealed ({error}); the next mount will recover it");
            }
        }
        self.remove_retired();
        watched.clear();
        self.release();
    }
}
