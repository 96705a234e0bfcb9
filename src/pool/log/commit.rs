//! Commits: those of the pool's user, and the pool's own, which record moves and losses.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use super::Log;
use crate::format::block::Key;
use crate::format::commit::{Contents, SegmentRecord};
use crate::format::{SegmentId, Slot};
use crate::pool::members::{Cause, Gap, Member, Pen};
use crate::pool::segments::{Kind, Pinned, Segment, Segments, StripeNo};

/// What the user of the pool has done since it last staged a commit.
pub struct Changes {
    pub records: Vec<u8>,
    /// Offsets in `records` at which one record ends and the next begins, in order.
    pub breaks: Vec<usize>,
    /// The segments that it has no more use for.
    pub dead: Vec<SegmentId>,
}

/// A share that is durable on a disk which is not yet its seat.
pub struct Move {
    pub segment: Pinned,
    pub slot: Slot,
    pub to: Arc<Member>,
}

/// A commit that is being put together, or has yet to become durable.
#[derive(Default)]
pub struct Commit {
    pub segments: Vec<SegmentRecord>,
    /// The segments whose new stripes it names.
    pub needs: BTreeMap<SegmentId, Arc<Segment>>,
    freed: BTreeSet<SegmentId>,
    /// The records of the pool's user, and where each frame of them ends.
    records: Vec<u8>,
    frame_ends: Vec<usize>,
    moves: Vec<Move>,
    /// The segments whose losses it states.
    lossy: BTreeSet<SegmentId>,
}

impl Commit {
    pub fn add_tree_records(&mut self, records: Vec<u8>, breaks: Vec<usize>) {
        let start = self.records.len();
        let ends = breaks.into_iter().chain([records.len()]);
        self.frame_ends.extend(ends.map(|end| start + end));
        self.records.extend(records);
    }

    pub fn free(&mut self, id: SegmentId) {
        self.needs.remove(&id);
        self.freed.insert(id);
        self.segments.push(SegmentRecord::Free { id });
    }

    /// Its bytes, with the seats and losses as they are now.
    pub fn encode(&self, segments: &Segments, key: Key) -> Vec<u8> {
        let mut records = self.segments.clone();
        for record in &mut records {
            if let SegmentRecord::Segment {
                id, seats, lost, ..
            } = record
            {
                let segment = segments
                    .get(*id)
                    .expect("a segment stays until it is freed");
                (*seats, *lost) = (segment.seats(), segment.lost());
            }
        }
        records.extend(self.moves.iter().map(|moved| SegmentRecord::Seat {
            id: moved.segment.id,
            slot: moved.slot,
            disk: moved.to.id,
        }));
        records.extend(self.lossy.iter().filter_map(|&id| {
            let lost = segments.get(id)?.lost();
            Some(SegmentRecord::Lost { id, lost })
        }));
        let starts = [0].into_iter().chain(self.frame_ends.iter().copied());
        let frames = starts.zip(&self.frame_ends);
        let contents = Contents {
            segments: records,
            tree: frames
                .map(|(start, &end)| &self.records[start..end])
                .collect(),
        };
        contents.encode(key)
    }
}

impl Log {
    /// Makes all that is staged durable. After an error it stays staged, for the next call. The
    /// pool's user makes one call at a time to this and to [`Log::stage`].
    pub fn commit(&self) -> io::Result<()> {
        let pen = &mut *self.members.pen();
        self.write_pending(pen)?;
        let staged = |commit: &Commit| commit.needs.values().cloned().collect::<Vec<_>>();
        let needs = self.open.lock().staged().as_ref().map(staged);
        if needs.as_ref().is_some_and(|needs| !needs.is_empty()) {
            self.flush(pen)?;
        }
        // Stripes that were flushed earlier may have lost their disks since.
        for segment in needs.into_iter().flatten() {
            let has = |disk| self.members.is(disk, |m| m.was_given(segment.id));
            if !segment.layout.decodable_from(&segment.seats(), has) {
                return Err(io::Error::other(format!(
                    "too few disks have the new data in segment {}; bring them back, or delete \
                     the files that were being written",
                    segment.id
                )));
            }
        }
        let staged = self.open.lock().staged().take();
        self.write_commit(pen, staged)
    }

    /// Writes a commit after the one that is pending, if any is, and makes the disks that missed
    /// it suspect. Only then may anyone be told that it is done.
    fn write_commit(&self, pen: &mut Pen, commit: Option<Commit>) -> io::Result<()> {
        self.set_pending(pen, commit);
        self.write_pending(pen)?;
        self.members.save_if_urgent(pen)
    }

    /// Gives shares their new seats. After an error a move may still take effect, with the next
    /// commit that succeeds.
    pub fn commit_moves(&self, moves: Vec<Move>) -> io::Result<()> {
        let pen = &mut *self.members.pen();
        self.write_pending(pen)?;
        // A disk that has failed since may have lost the copy, and one that is leaving will.
        let manifest = self.members.manifest();
        let stays = |Move { segment, to, .. }: &Move| {
            to.is_joined() && manifest.seats(segment.layout.id, to.id)
        };
        let moves = moves.into_iter().filter(stays);
        let (moves, of_journals): (Vec<_>, _) = moves.partition(|m| m.segment.kind == Kind::Data);
        for moved in of_journals {
            self.members.edit(pen, |manifest| {
                let mut journals = manifest.journals.iter_mut();
                if let Some(journal) = journals.find(|journal| journal.id == moved.segment.id) {
                    journal.seats[moved.slot.0] = moved.to.id;
                }
            });
            self.take_seat(&moved);
        }
        let commit = (!moves.is_empty()).then(|| Commit {
            moves,
            ..Commit::default()
        });
        self.write_commit(pen, commit)
    }

    /// Makes the known losses of data segments durable, so that they outlast a remount.
    pub fn commit_losses(&self, lossy: BTreeSet<SegmentId>) -> io::Result<()> {
        let pen = &mut *self.members.pen();
        self.members.require_quorum()?;
        self.write_pending(pen)?;
        let commit = Commit {
            lossy,
            ..Commit::default()
        };
        self.write_commit(pen, Some(commit))
    }

    /// Acts on a commit that has become durable.
    pub(super) fn apply(&self, pen: &mut Pen, commit: Commit) {
        commit.moves.iter().for_each(|moved| self.take_seat(moved));
        for id in commit.freed {
            self.members.retire(pen, id);
            self.open.lock().forget(id);
        }
    }

    fn take_seat(&self, Move { segment, slot, to }: &Move) {
        let from = segment.seat(*slot);
        self.segments.reseat(segment, *slot, to.id);
        self.members.clear(from, segment.id);
        self.members.clear(to.id, segment.id);
        // The disk may have been found again since it was written, with any content.
        if let Some(member) = self
            .members
            .get(to.id)
            .filter(|m| m.instance != to.instance)
        {
            let bytes = segment.durable_share_bytes();
            let gap = Gap {
                cause: Cause::Missed,
                trusted: StripeNo(0),
                file_bytes: bytes,
                due_bytes: bytes,
            };
            self.members.found_gap(&member, segment, gap);
        }
    }
}
