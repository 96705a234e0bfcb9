//! Replaying the journal.
//!
//! Where a commit cannot be decoded:
//!
//! | the journal segment | the disks show | verdict |
//! |---|---|---|
//! | sealed | anything | damage |
//! | open | a block of a later commit | damage: commits are written one at a time |
//! | open | a witness whose file ends before the commit does | torn: it was never acknowledged |
//! | open | witnesses that could decode it, had they all received it | torn |
//! | open | none of these | unknown, which is treated as damage |
//!
//! A witness is a disk that has the segment's file, can read it, and is not suspect. It has every
//! commit that was acknowledged.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::block::Rows;
use super::commit::Writing;
use super::journal::{self, Described, LENGTH_BYTES};
use super::layout::Layout;
use super::member::{Gap, Member};
use super::read::Source;
use super::segment::{MAX_SEGMENT_BYTES, Segment};
use super::{Pool, SegmentId};
use crate::disk::label::{JournalRecord, LayoutId};
use crate::disk::{BLOCK_BYTES, Buf};

type Verdict<T> = Result<T, String>;

fn file_bytes(member: &Member, id: SegmentId) -> Option<u64> {
    member.inventory.lock().get(&(id, false)).copied()
}

/// The stripe of the first good block of a disk, from row `from`, within `limit` blocks.
fn first_stripe(member: &Member, journal: &Segment, from: u32, limit: u64) -> Option<Rows> {
    let slot = journal.layout.slot_of(member.id)?;
    let packets = journal.layout.placement().packets_on(slot).to_vec();
    let (key, name) = (journal.key, member.file(journal.id, false));
    let max_rows = MAX_SEGMENT_BYTES / journal.layout.row_bytes();
    let per_row = packets.len() as u64;
    let start = u64::from(from) * per_row;
    let end = (file_bytes(member, journal.id)? / BLOCK_BYTES as u64).min(max_rows * per_row);
    let job = member.disk.read(move |store, pulse| {
        let mut block = Buf::scratch(BLOCK_BYTES);
        let good = |at: u64, block: &[u8]| {
            let rows = Rows::claimed_by(block);
            let within = at.checked_sub(u64::from(rows.first) * per_row)?;
            let packet = *packets.get(within.checked_div(rows.depth.into())? as usize)?;
            let fits = u64::from(rows.first) + u64::from(rows.depth) <= max_rows;
            let number = (within % u64::from(rows.depth)) as u32;
            (fits && key.verify(packet, rows, number, block)).then_some(rows)
        };
        for at in start..end.min(start.saturating_add(limit)) {
            pulse.beat()?;
            let read = store.read(&name, at * BLOCK_BYTES as u64, &mut block);
            if let Some(rows) = read
                .ok()
                .filter(|&n| n == BLOCK_BYTES)
                .and(good(at, &block))
            {
                return Ok(Some(rows));
            }
        }
        Ok(None)
    });
    job.wait().ok()?
}

/// Whether a disk reads all of its file from row `from` without an error.
fn reads_to_the_end(member: &Member, journal: &Segment, from: u32) -> bool {
    let (name, mut at) = (member.file(journal.id, false), journal.file_bytes(from));
    let job = member.disk.read(move |store, pulse| {
        let mut buf = Buf::scratch(64 * BLOCK_BYTES);
        while store.read(&name, at, &mut buf)? == buf.len() {
            pulse.beat()?;
            at += buf.len() as u64;
        }
        Ok(())
    });
    job.wait().is_ok()
}

impl Pool {
    pub(super) fn recover(&self, replay: &mut dyn FnMut(&[u8]) -> Verdict<()>) -> Verdict<()> {
        if !self
            .layouts()
            .iter()
            .all(|l| l.decodable_from(|id| self.member(id).is_some()))
        {
            return Err("too few of its disks are present".into());
        }
        let mut described = BTreeMap::new();
        let journals = self.manifest.lock().current.journals.clone();
        for record in journals {
            let journal = Segment::new(
                self.id,
                record.id,
                self.layout_by_id(record.layout)?,
                record.salt,
            );
            self.replay_segment(&journal, record, &mut |commit| {
                replay(journal::replay(&mut described, commit)?)
            })?;
            self.cache.lock().forget(journal.id);
            self.journal_bytes.fetch_add(self.insert(journal), SeqCst);
        }
        for (id, described) in described {
            if self.segment(id).is_some() {
                return Err(format!("segment {id} is both data and journal"));
            }
            self.insert(self.restore(id, &described)?);
            if !described.tail.is_empty() {
                self.table
                    .lock()
                    .stranded
                    .insert(id, described.tail.len() as u64);
            }
        }
        self.members_where(|_| true)
            .iter()
            .for_each(|m| self.find_gaps(m));
        Ok(())
    }

    fn layout_by_id(&self, id: LayoutId) -> Verdict<Arc<Layout>> {
        let layout = self
            .layouts()
            .iter()
            .find(|layout| layout.id == id)
            .cloned();
        layout.ok_or_else(|| "a segment has a layout that the labels lack".into())
    }

    fn insert(&self, segment: Arc<Segment>) -> u64 {
        let bytes = segment.len(&segment.content());
        let mut table = self.table.lock();
        table.stored_bytes += bytes;
        table.segments.insert(segment.id, segment);
        bytes
    }

    fn restore(&self, id: SegmentId, described: &Described) -> Verdict<Arc<Segment>> {
        let segment = Segment::new(
            self.id,
            id,
            self.layout_by_id(described.layout)?,
            described.salt,
        );
        let mut content = segment.content();
        for &(depth, count) in &described.runs {
            for _ in 0..count {
                let end = content.rows() + depth;
                content.ends.push(end);
            }
        }
        content.durable = content.ends.len();
        segment.set_tail(&mut content, &described.tail);
        let len = segment.len(&content);
        content.logged = Some((content.durable, len));
        drop(content);
        match len <= MAX_SEGMENT_BYTES {
            true => Ok(segment),
            false => Err(format!("segment {id} is impossibly long")),
        }
    }

    fn replay_segment(
        &self,
        journal: &Arc<Segment>,
        record: JournalRecord,
        replay: &mut dyn FnMut(&[u8]) -> Verdict<()>,
    ) -> Verdict<()> {
        let members = self.members_where(|member| file_bytes(member, journal.id).is_some());
        let (mut row, mut last) = (0, None);
        while record.rows.is_none_or(|rows| row < rows) {
            let search = |limit| {
                let stripes = members
                    .iter()
                    .filter_map(|m| first_stripe(m, journal, row, limit));
                stripes.into_iter().find(|rows| rows.first == row)
            };
            let rows = search(1).or_else(|| search(u64::MAX));
            let Some(commit) = rows.and_then(|rows| self.read_commit(journal, rows)) else {
                if record.rows.is_none() && self.is_torn(journal, &members, row, rows) {
                    break;
                }
                return Err(format!(
                    "a commit that may have been acknowledged cannot be decoded \
                     (journal segment {}, row {row})",
                    journal.id
                ));
            };
            replay(&commit[LENGTH_BYTES..])?;
            row = journal.content().rows();
            last = Some(commit);
        }
        if let Some(commit) = last.filter(|_| record.rows.is_none()) {
            // Its padding and parity may be torn beyond decoding, so they are computed afresh.
            let mut content = journal.content();
            content.ends.pop();
            journal.set_tail(&mut content, &commit);
            journal.close_tail(&mut content);
        }
        Ok(())
    }

    /// Reads the commit in `rows`, and if it decodes, adds its stripe to the journal.
    fn read_commit(&self, journal: &Arc<Segment>, rows: Rows) -> Option<Vec<u8>> {
        let mut content = journal.content();
        content.ends.push(rows.end());
        content.durable += 1;
        drop(content);
        let read = |len: usize| {
            let source = Source {
                segment: journal.clone(),
                offset: journal.offset_of(rows.first),
            };
            let mut bytes = vec![0; len];
            self.read_each(vec![(source, &mut bytes)])[0].then_some(bytes)
        };
        let commit = read(super::block::PAYLOAD_BYTES).and_then(|mut head| {
            let len = u64::from_le_bytes(*head.first_chunk()?).checked_add(LENGTH_BYTES as u64)?;
            if len.div_ceil(journal.layout.row_bytes()) != u64::from(rows.depth) {
                return None;
            }
            if len > head.len() as u64 {
                return read(len as usize);
            }
            head.truncate(len as usize);
            Some(head)
        });
        if commit.is_none() {
            let mut content = journal.content();
            content.ends.pop();
            content.durable -= 1;
        }
        commit
    }

    /// Whether what begins at `row`, in `rows` if any block says so, was never acknowledged.
    fn is_torn(
        &self,
        journal: &Segment,
        members: &[Arc<Member>],
        row: u32,
        rows: Option<Rows>,
    ) -> bool {
        let end = rows.map_or(row + 1, Rows::end);
        if members
            .iter()
            .any(|m| first_stripe(m, journal, end, u64::MAX).is_some())
        {
            return false;
        }
        // The commit before may itself be one that decodes but was never acknowledged.
        let content = journal.content();
        let certain = content.ends.iter().nth_back(1).copied().unwrap_or(0);
        drop(content);
        let is_witness = |member: &&Arc<Member>| {
            !self.manifest.lock().suspects_of(member.id).contains(&journal.id)
                && !member.inventory.lock().contains_key(&(journal.id, true))
                && member.disk.fault().is_none()
                // A file that lacks earlier commits has been cut, and proves nothing.
                && file_bytes(member, journal.id) >= Some(journal.file_bytes(certain))
                && reads_to_the_end(member, journal, row)
        };
        let witnesses: Vec<_> = members.iter().filter(is_witness).collect();
        let torn = (witnesses.iter())
            .any(|w| file_bytes(w, journal.id) < Some(journal.file_bytes(end)))
            || (journal.layout).decodable_from(|id| witnesses.iter().any(|w| w.id == id));
        let has_more = |m: &Arc<Member>| file_bytes(m, journal.id) > Some(journal.file_bytes(row));
        if torn && members.iter().any(has_more) {
            log::warn!("the last commit was cut short by a crash, and is dropped");
        }
        torn
    }

    /// Gives each member all of the last commit of a journal that a crash left open, durably.
    /// A member for which that fails is faulted.
    pub(super) fn make_last_commit_whole(
        &self,
        writing: &mut Writing,
        journal: &Arc<Segment>,
        members: &[Arc<Member>],
    ) {
        let Some(last) = journal.content().durable.checked_sub(1) else {
            return;
        };
        let holders = members
            .iter()
            .filter(|m| journal.layout.slot_of(m.id).is_some());
        let holders: Vec<_> = holders.cloned().collect();
        for member in &holders {
            let whole = Gap {
                trusted: last,
                file_bytes: journal.durable_file_bytes(),
            };
            let mut gaps = member.gaps.lock();
            let gap = gaps.entry(journal.id).or_insert(whole);
            gap.trusted = gap.trusted.min(last);
        }
        let rebuilt = self.rebuild(journal, holders.clone(), None, &mut Default::default());
        self.settle(writing, journal, &rebuilt);
        for member in holders.iter().filter(|m| !rebuilt.reached(m)) {
            member
                .disk
                .fail_with(&std::io::Error::other("its journal cannot be completed"));
        }
    }
}
