//! The shares of one journal segment, read whole into memory for its replay.
//!
//! All disks read at once and in long runs. The replay starts with the shares that come first,
//! and asks for more effort only if a commit does not decode from those.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::disk::{Buf, Class, Job};
use crate::format::Slot;
use crate::format::block::{BLOCK_BYTES, PAYLOAD_BYTES, Rows, bytes_of};
use crate::format::names::Part;
use crate::pool::members::{Member, Members};
use crate::pool::read::{Blocks, Effort, Shards};
use crate::pool::segments::{Segment, Shard};

/// No journal segment is longer, so no more of a file is read.
pub const MAX_JOURNAL_BYTES: u64 = 512 << 20;
const REQUEST_BYTES: usize = 2 << 20;
/// How much longer than the first shares the others may take, before the replay starts without.
const STRAGGLER_TIME: Duration = Duration::from_millis(200);

/// One disk's file.
pub struct Share {
    pub member: Arc<Member>,
    slot: Slot,
    /// With zeros where it could not be read.
    bytes: Buf,
    pub file_bytes: u64,
    pub marked: bool,
    /// The end of the last bytes that could not be read, or 0.
    pub unreadable_to: u64,
}

pub struct Shares {
    journal: Arc<Segment>,
    pub loaded: Vec<Share>,
    loading: Vec<Job<Share>>,
    /// The rows that are worth reading.
    rows: u32,
    effort: Effort,
}

/// A commit as far as it could be decoded.
pub struct Decoded {
    /// The data of its stripe, and the parts of that which are known.
    pub bytes: Vec<u8>,
    pub readable: Vec<Range<usize>>,
    /// Whether a copy that lay within its file was bad.
    pub met_damage: bool,
}

impl Shares {
    /// Starts to read the shares of a journal segment, which has `rows` if it is sealed.
    pub fn load(members: &Members, journal: Arc<Segment>, rows: Option<u32>) -> Shares {
        let most = (MAX_JOURNAL_BYTES / journal.layout.row_bytes()) as u32;
        let mut shares = Shares {
            journal,
            loaded: Vec::new(),
            loading: Vec::new(),
            rows: rows.unwrap_or(most).min(most),
            effort: Effort::Once,
        };
        for (slot, disk) in shares.journal.layout.slots().zip(shares.journal.seats()) {
            let job = members.get(disk).map(|member| shares.start(member, slot));
            shares.loading.extend(job);
        }
        shares
    }

    fn start(&self, member: Arc<Member>, slot: Slot) -> Job<Share> {
        let (id, most, effort) = (
            self.journal.id,
            self.journal.share_bytes(self.rows),
            self.effort,
        );
        member
            .disk
            .clone()
            .read(Class::Commit, move |store, pulse| {
                let name = member.file(id, Part::Share);
                let file_bytes = store.len(&name)?;
                let marked = match store.len(&member.file(id, Part::Marker)) {
                    Err(error) => error.kind() != io::ErrorKind::NotFound,
                    Ok(_) => true,
                };
                let mut bytes =
                    Buf::scratch(file_bytes.min(most) as usize / BLOCK_BYTES * BLOCK_BYTES);
                let read = |at: usize, part: &mut [u8]| {
                    pulse.beat()?;
                    let whole = store
                        .read(&name, at as u64, part)
                        .is_ok_and(|n| n == part.len());
                    if !whole {
                        part.fill(0);
                    }
                    Ok::<_, io::Error>(whole)
                };
                let mut unreadable_to = 0;
                for (at, part) in (0..)
                    .step_by(REQUEST_BYTES)
                    .zip(bytes.chunks_mut(REQUEST_BYTES))
                {
                    if effort == Effort::Once && (unreadable_to > 0 || !read(at, part)?) {
                        part.fill(0);
                        unreadable_to = at + part.len();
                    } else if effort == Effort::BlockByBlock && !read(at, part)? {
                        for (at, block) in (at..)
                            .step_by(BLOCK_BYTES)
                            .zip(part.chunks_mut(BLOCK_BYTES))
                        {
                            if !read(at, block)? {
                                unreadable_to = at + BLOCK_BYTES;
                            }
                        }
                    }
                }
                Ok(Share {
                    member,
                    slot,
                    bytes,
                    file_bytes,
                    marked,
                    unreadable_to: unreadable_to as u64,
                })
            })
    }

    /// Waits until the shares that have come should decode, and the others have had their time.
    pub fn await_enough(&mut self) {
        let mut enough_since = None;
        while !self.loading.is_empty() {
            self.loading.retain_mut(|job| {
                let share = job.poll();
                share.map(|share| self.loaded.extend(share.ok())).is_none()
            });
            let has = |disk| self.loaded.iter().any(|share| share.member.id == disk);
            let mut pause = Duration::MAX;
            if (self.journal.layout).decodable_from(&self.journal.seats(), has) {
                let waited = enough_since.get_or_insert_with(Instant::now).elapsed();
                match STRAGGLER_TIME.checked_sub(waited) {
                    Some(left) => pause = left,
                    None => return,
                }
            }
            self.loading.iter().take(1).for_each(|job| job.pause(pause));
        }
    }

    /// Makes the next greater effort to have every byte. Returns false if none is left to make.
    pub fn try_harder(&mut self) -> bool {
        if self.loading.is_empty() && self.effort == Effort::Once {
            self.effort = Effort::BlockByBlock;
            let failed: Vec<_> = (self.loaded.extract_if(.., |s| s.unreadable_to > 0)).collect();
            self.loading = (failed.into_iter().map(|s| self.start(s.member, s.slot))).collect();
        }
        let more = !self.loading.is_empty();
        let shares = self.loading.drain(..).filter_map(|job| job.wait().ok());
        self.loaded.extend(shares);
        more
    }

    /// The stripe of the first good block of a share, from row `from`, within `limit` blocks.
    fn first_stripe(&self, share: &Share, from: u32, limit: usize) -> Option<Rows> {
        let journal = &self.journal;
        let shards: Vec<_> = journal.shards_on(share.slot).collect();
        let per_row = shards.len() as u64;
        let good = |(block, at): (&[u8], u64)| {
            let rows = Rows::claimed_by(block);
            let within = at.checked_sub(u64::from(rows.first) * per_row)?;
            let shard =
                *shards.get(usize::try_from(within.checked_div(rows.depth.into())?).ok()?)?;
            let fits = u64::from(rows.first) + u64::from(rows.depth) <= u64::from(self.rows);
            let (packet, number) = (journal.packet_of(shard), within % u64::from(rows.depth));
            (fits && journal.key.verify(packet, rows, number as u32, block)).then_some(rows)
        };
        let blocks = share.bytes.chunks_exact(BLOCK_BYTES).zip(0..);
        blocks
            .skip(from as usize * shards.len())
            .take(limit)
            .find_map(good)
    }

    /// The stripe that begins at `row`, if a good block says how deep it is.
    pub fn stripe_at(&self, row: u32) -> Option<Rows> {
        let search = |limit| {
            let mut stripes = self
                .loaded
                .iter()
                .filter_map(|s| self.first_stripe(s, row, limit));
            stripes.find(|rows| rows.first == row)
        };
        search(1).or_else(|| search(usize::MAX))
    }

    /// The first stripe from `row` on of which any share has a good block.
    pub fn next_stripe(&self, row: u32) -> Option<Rows> {
        let stripes = (self.loaded.iter()).filter_map(|s| self.first_stripe(s, row, usize::MAX));
        stripes.min_by_key(|rows| rows.first)
    }

    /// Looks for a shard in each share that holds it, until it is whole. Returns whether a copy
    /// was bad.
    fn find(&self, shards: &mut Shards, shard: Shard) -> bool {
        let (journal, rows, mut damaged) = (&self.journal, shards.rows, false);
        let holds = |share: &&Share| journal.holders(shard).any(|slot| slot == share.slot);
        for share in self.loaded.iter().filter(holds) {
            if shards.is_whole(shard) {
                break;
            }
            let start = journal.share_offset(rows, share.slot, shard) as usize;
            let rest = share.bytes.get(start..).unwrap_or_default();
            let present = (rest.len() / BLOCK_BYTES).min(rows.depth as usize);
            let mut buf = Buf::scratch(rows.depth as usize * BLOCK_BYTES);
            buf[bytes_of(0..present)].copy_from_slice(&rest[bytes_of(0..present)]);
            let copy = Blocks::verify(journal, rows, shard, 0, buf, present);
            damaged |= copy.valid[..present].contains(&false);
            shards.absorb(shard, copy);
        }
        damaged
    }

    /// All that the shares give of the data of a stripe.
    pub fn decode(&self, rows: Rows) -> Decoded {
        let (journal, depth, mut met_damage) = (&self.journal, rows.depth as usize, false);
        let mut shards = Shards::new(journal, rows, 0..depth);
        journal.data_shards().for_each(|shard| shards.want(shard));
        for shard in journal.shards() {
            if shard.0 < journal.layout.data_packets() || !shards.has_all_wanted() {
                met_damage |= self.find(&mut shards, shard);
            }
        }
        shards.decode();
        let mut bytes = vec![0; journal.offset_of(rows.depth) as usize];
        let mut readable: Vec<Range<usize>> = Vec::new();
        for (at, payload) in bytes.chunks_exact_mut(PAYLOAD_BYTES).enumerate() {
            let start = at * PAYLOAD_BYTES;
            if shards.copy_out(Shard(at / depth), at % depth * PAYLOAD_BYTES, payload) {
                match readable.last_mut().filter(|last| last.end == start) {
                    Some(last) => last.end += PAYLOAD_BYTES,
                    None => readable.push(start..start + PAYLOAD_BYTES),
                }
            }
        }
        Decoded {
            bytes,
            readable,
            met_damage,
        }
    }
}
