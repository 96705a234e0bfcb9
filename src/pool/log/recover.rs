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

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::Log;
use super::replay::{self, Described, Table};
use super::shares::{Decoded, Share, Shares};
use crate::format::block::Rows;
use crate::format::commit::{Contents, LENGTH_BYTES, SegmentRecord};
use crate::format::manifest::{JournalRecord, Manifest};
use crate::format::{Format, SegmentId};
use crate::pool::segments::{Kind, MAX_SEGMENT_BYTES, Segment, StripeNo};

/// The journal segments that are read while an earlier one is replayed.
const SEGMENTS_AHEAD: usize = 1;

type Verdict<T> = Result<T, String>;

/// Takes runs of whole records of the pool's user, in order.
pub type Replay<'a> = &'a mut dyn FnMut(&[u8]) -> Verdict<()>;

/// What to do about a commit that may have been acknowledged, and cannot be decoded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recovery {
    /// Refuse the pool.
    Whole,
    /// Give the user's records of the commits before it.
    UpToDamage,
    /// Give every record that can be read, in it and after it.
    Salvage,
}

/// What a replay had to do without.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Damage {
    /// The commits before the first that cannot be decoded.
    pub commits_before: u64,
    /// The commits, or runs of them, that cannot be decoded.
    pub commits_damaged: u64,
    /// The commits after the first of those that can.
    pub commits_after: u64,
}

struct Replaying<'a> {
    how: Recovery,
    manifest: Arc<Manifest>,
    table: Table,
    user: Replay<'a>,
    damage: Damage,
}

impl Replaying<'_> {
    fn apply(&mut self, contents: Contents) -> Verdict<()> {
        let past_damage = self.damage.commits_damaged > 0;
        let withheld = past_damage && self.how == Recovery::UpToDamage;
        // A segment's bytes never change, so later news of it helps an earlier tree too.
        for record in contents.segments {
            if !(withheld && matches!(record, SegmentRecord::Free { .. })) {
                let applied = replay::apply(&mut self.table, &self.manifest, record);
                applied.or_else(|why| if past_damage { Ok(()) } else { Err(why) })?;
            }
        }
        let mut records = contents.tree.into_iter().filter(|_| !withheld);
        records.try_for_each(|records| (self.user)(records))
    }
}

/// The commit in a stripe, if all of its bytes are known.
fn whole_commit<'a>(journal: &Segment, rows: Rows, decoded: &'a Decoded) -> Option<&'a [u8]> {
    let known = &decoded.bytes[decoded
        .readable
        .first()
        .filter(|run| run.start == 0)?
        .clone()];
    let len = u64::from_le_bytes(*known.first_chunk()?).checked_add(LENGTH_BYTES as u64)?;
    let fills_stripe = len.div_ceil(journal.layout.row_bytes()) == u64::from(rows.depth);
    known
        .get(..usize::try_from(len).ok()?)
        .filter(|_| fills_stripe)
}

impl Log {
    /// Replays the journal into the table of segments, and gives `user` its records. Writes nothing.
    pub fn recover(&self, how: Recovery, user: Replay) -> Verdict<Option<Damage>> {
        let manifest = self.members.manifest();
        let present = |record: &JournalRecord| {
            let layout = self.members.layout(record.layout);
            layout.decodable_from(&record.seats, |disk| self.members.get(disk).is_some())
        };
        if how != Recovery::Salvage && !manifest.journals.iter().all(present) {
            return Err("too few of its disks are present".into());
        }
        let mut replaying = Replaying {
            how,
            manifest: manifest.clone(),
            table: Table::new(),
            user,
            damage: Damage::default(),
        };
        let journal_of = |record: &JournalRecord| {
            let (layout, id) = (self.members.layout(record.layout), record.id);
            Segment::new(
                (self.context.id, id, record.salt),
                Kind::Journal,
                layout,
                &record.seats,
            )
        };
        let load = |record| Shares::load(&self.members, Arc::new(journal_of(record)), record.rows);
        let (mut unread, mut loading) = (manifest.journals.iter(), VecDeque::new());
        for record in &manifest.journals {
            loading.extend(
                unread
                    .by_ref()
                    .take(SEGMENTS_AHEAD + 1 - loading.len())
                    .map(load),
            );
            let shares = loading.pop_front().expect("each has been started");
            let journal = journal_of(record);
            self.replay_segment(&journal, record, shares, &mut replaying)?;
            self.segments.insert(journal);
        }
        let Replaying { table, damage, .. } = replaying;
        let damaged = damage.commits_damaged > 0;
        for (id, described) in table {
            (self.restore(id, described)).or_else(|why| if damaged { Ok(()) } else { Err(why) })?;
        }
        Ok(damaged.then_some(damage))
    }

    fn restore(&self, id: SegmentId, described: Described) -> Verdict<()> {
        let layout = self.segments.layout(described.layout);
        let layout = layout.ok_or("a segment has a layout that the labels lack")?;
        let (seats, salt) = (&described.seats, described.salt);
        if seats.len() != layout.slot_count() || BTreeSet::from_iter(seats).len() != seats.len() {
            return Err(format!("segment {id} has impossible seats"));
        }
        let segment = Segment::new((self.context.id, id, salt), Kind::Data, layout, seats);
        let mut stripes = segment.stripes();
        for &(depth, count) in &described.runs {
            (0..count).for_each(|_| stripes.recover(depth));
        }
        stripes.extend_tail(&described.tail, 0, 0);
        stripes.seal();
        let len = segment.len(&stripes);
        drop(stripes);
        if len > MAX_SEGMENT_BYTES {
            return Err(format!("segment {id} is impossibly long"));
        }
        if !self.segments.insert(segment) {
            return Err(format!("segment {id} is both data and journal"));
        }
        if !described.tail.is_empty() {
            self.open.lock().strand(id, described.tail.len() as u64);
        }
        if let Some(segment) = self.segments.get(id).filter(|_| !described.lost.is_empty()) {
            self.segments.note_losses(&segment, 0..0, &described.lost);
        }
        Ok(())
    }

    fn replay_segment(
        &self,
        journal: &Segment,
        record: &JournalRecord,
        mut shares: Shares,
        replaying: &mut Replaying,
    ) -> Verdict<()> {
        shares.await_enough();
        let mut last = None;
        loop {
            let (row, stripe) = {
                let stripes = journal.stripes();
                (stripes.rows(), stripes.end())
            };
            if record.rows.is_some_and(|rows| row >= rows) {
                break;
            }
            let rows = shares.stripe_at(row);
            let decoded = rows.map(|rows| (rows, shares.decode(rows)));
            if let Some((rows, decoded)) = &decoded
                && let Some(commit) = whole_commit(journal, *rows, decoded)
            {
                replaying.apply(Contents::decode(commit, journal.key, record.format)?)?;
                match replaying.damage.commits_damaged {
                    0 => replaying.damage.commits_before += 1,
                    _ => replaying.damage.commits_after += 1,
                }
                if decoded.met_damage {
                    self.reader.note_damage(journal.id, stripe);
                }
                journal.stripes().recover(rows.depth);
                last = record.rows.is_none().then(|| commit.to_vec());
                continue;
            }
            if shares.try_harder() {
                continue;
            }
            if record.rows.is_none() && is_torn(journal, &replaying.manifest, &shares, row, rows) {
                break;
            }
            if replaying.how == Recovery::Whole {
                return Err(format!(
                    "a commit that may have been acknowledged cannot be decoded \
                     (journal segment {}, row {row}); `frfs extract` saves what it can",
                    journal.id
                ));
            }
            replaying.damage.commits_damaged += 1;
            if let Some((_, part)) = decoded.filter(|_| record.format != Format::V1) {
                replaying.apply(Contents::salvage(&part.bytes, journal.key, &part.readable))?;
            }
            let next = rows
                .map(Rows::end)
                .or_else(|| Some(shares.next_stripe(row)?.first));
            match next.filter(|&next| next > row) {
                Some(next) => journal.stripes().recover(next - row),
                None => break,
            }
            last = None;
        }
        // The padding and parity of the last commit may be torn beyond decoding, so they are
        // computed afresh.
        if let Some(commit) = last {
            journal.remake_last_stripe(&commit);
        }
        journal.stripes().seal();
        Ok(())
    }
}

/// Whether what begins at `row`, in `rows` if any block says so, was never acknowledged.
fn is_torn(
    journal: &Segment,
    manifest: &Manifest,
    shares: &Shares,
    row: u32,
    rows: Option<Rows>,
) -> bool {
    let end = rows.map_or(row + 1, Rows::end);
    if shares.next_stripe(end).is_some() {
        return false;
    }
    // The commit before may itself be one that decodes but was never acknowledged.
    let certain = {
        let stripes = journal.stripes();
        let before = stripes.end().0.checked_sub(1).map(StripeNo);
        before.map_or(0, |before| stripes.rows_of(before).first)
    };
    let is_witness = |share: &&Share| {
        let record = manifest.disk(share.member.id);
        record.is_some_and(|record| !record.distrusts(journal.id))
            && !share.marked
            && share.member.is_usable()
            // A file that lacks earlier commits has been cut, and proves nothing.
            && share.file_bytes >= journal.share_bytes(certain)
            && share.unreadable_to <= journal.share_bytes(row)
    };
    let witnesses: Vec<_> = shares.loaded.iter().filter(is_witness).collect();
    let is_witness = |disk| witnesses.iter().any(|share| share.member.id == disk);
    let torn = (witnesses.iter()).any(|share| share.file_bytes < journal.share_bytes(end))
        || journal.layout.decodable_from(&journal.seats(), is_witness);
    if torn && (shares.loaded.iter()).any(|share| share.file_bytes > journal.share_bytes(row)) {
        log::warn!("the last commit was cut short by a crash, and is dropped");
    }
    torn
}
