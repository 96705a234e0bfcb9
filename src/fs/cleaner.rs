//! The cleaner: moving what is live out of segments that are mostly dead, so that they can be deleted.
//!
//! Invariants:
//! - A move is an ordinary write of the same bytes. It is dropped for those that have died since
//!   they were read.
//! - The cleaner deletes nothing itself. An emptied segment is freed by a commit, like any other.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;

use super::committer::{Committer, Occasion};
use super::space::{Budget, FLUSH_BYTES};
use super::state::State;
use super::streams;
use crate::pool::{Origin, Pool, SegmentId, SegmentUse};
use crate::tree::Run;

const CHUNK_BYTES: u64 = 4 << 20;
const CHUNK_EXTENTS: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// Writes are coming in, and will kill more bytes for free.
    Busy,
    Idle,
    /// Space is running out.
    Full,
    /// Segments are to be moved because of their layout, however full they are.
    Reshape,
}

pub struct Cleaner {
    pool: Arc<Pool>,
    state: Arc<RwLock<State>>,
    committer: Arc<Committer>,
    /// Held while bytes are moved, so that two passes never count on the same free space.
    cleaning: Mutex<Cleaning>,
}

#[derive(Default)]
struct Cleaning {
    /// Segments with bytes that cannot be read, and what was live in each when that was found.
    unreadable: BTreeMap<SegmentId, u64>,
}

impl Cleaner {
    pub(super) fn new(
        pool: Arc<Pool>,
        state: Arc<RwLock<State>>,
        committer: Arc<Committer>,
    ) -> Cleaner {
        Cleaner {
            pool,
            state,
            committer,
            cleaning: Mutex::default(),
        }
    }

    /// Moves a batch of segments that are not in the newest layout, and returns whether there
    /// were any. `before_chunk` gets the size of each chunk, and may wait or call the batch off.
    pub fn move_outdated(
        &self,
        mut before_chunk: impl FnMut(u64) -> io::Result<()>,
    ) -> io::Result<bool> {
        let victims = self.choose_victims(&mut self.cleaning.lock(), Urgency::Reshape);
        if victims.is_empty() {
            let (segments, target) = (self.pool.data_segments(), self.pool.target());
            let Some(stuck) = segments.iter().find(|segment| segment.layout != target) else {
                return Ok(false);
            };
            return Err(match self.cleaning.lock().unreadable.remove(&stuck.id) {
                Some(_) => io::Error::new(
                    io::ErrorKind::InvalidData,
                    format!("segment {} has bytes that cannot be read", stuck.id),
                ),
                None => Errno::NOSPC.into(),
            });
        }
        self.visit_live(&victims, |chunk, bytes| {
            before_chunk(bytes)?;
            // Taken for each chunk, so that a writer who needs space need not wait for the pace.
            let _cleaning = self.cleaning.lock();
            let room = Budget::of(&self.state.read(), &self.pool).cleaner_room_bytes();
            super::ensure(bytes <= room, Errno::NOSPC)?;
            self.relocate(chunk)
        })?;
        self.free_victims(&mut self.cleaning.lock(), &victims)?;
        Ok(true)
    }

    /// Cleans a batch of segments. Returns whether that freed any.
    pub fn clean(&self, urgency: Urgency) -> io::Result<bool> {
        let cleaning = &mut *self.cleaning.lock();
        let victims = self.choose_victims(cleaning, urgency);
        if victims.is_empty() {
            return Ok(false);
        }
        self.visit_live(&victims, |chunk, _| self.relocate(chunk))?;
        self.free_victims(cleaning, &victims)
    }

    /// Seals segments, and visits the extents in them, a chunk at a time, with its size.
    fn visit_live(
        &self,
        victims: &BTreeSet<SegmentId>,
        mut visit: impl FnMut(&[Run], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        self.pool.seal_where(|_, id| victims.contains(&id));
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        for &segment in victims {
            let runs: Vec<_> = self.state.read().tree.live_runs(segment, 0).collect();
            for run in runs {
                for skip in (0..run.len).step_by(CHUNK_BYTES as usize / 4) {
                    let part = run.part(skip, (run.len - skip).min(CHUNK_BYTES as u32 / 4));
                    bytes += u64::from(part.len);
                    chunk.push(part);
                    if bytes >= CHUNK_BYTES || chunk.len() >= CHUNK_EXTENTS {
                        visit(&std::mem::take(&mut chunk), std::mem::take(&mut bytes))?;
                    }
                }
            }
        }
        visit(&chunk, bytes)
    }

    /// Deletes the victims that have been emptied. Returns whether there were any.
    fn free_victims(
        &self,
        cleaning: &mut Cleaning,
        victims: &BTreeSet<SegmentId>,
    ) -> io::Result<bool> {
        let mut state = self.state.write();
        let mut freed = false;
        for &id in victims {
            state.tree.review(id);
            match state.tree.live_in(id) {
                0 => freed = true,
                live => drop(cleaning.unreadable.insert(id, live)),
            }
        }
        drop(state);
        self.committer.commit(Occasion::Always)?;
        self.pool.remove_retired();
        Ok(freed)
    }

    /// The emptiest segments, as many as the free space can take the live bytes of.
    fn choose_victims(&self, cleaning: &mut Cleaning, urgency: Urgency) -> BTreeSet<SegmentId> {
        let (segments, usage) = (self.pool.data_segments(), self.pool.usage());
        let state = self.state.read();
        let tree = &state.tree;
        cleaning
            .unreadable
            .retain(|&id, &mut live| tree.live_in(id) == live);
        let target = self.pool.target();
        let is_due = |segment: &SegmentUse, live: u64| {
            let dead_32nds = match urgency {
                Urgency::Busy => 24,
                Urgency::Idle => 2,
                Urgency::Full => 1,
                Urgency::Reshape => return segment.layout != target,
            };
            // A reshape moves its segments at its own pace, unless their space is needed.
            (urgency == Urgency::Full || segment.layout == target)
                && (segment.ailing || (segment.bytes - live) * 32 >= segment.bytes * dead_32nds)
        };
        let mut candidates: Vec<_> = (segments.iter())
            .filter(|segment| !cleaning.unreadable.contains_key(&segment.id))
            .map(|segment| {
                let moved = streams::moved_bytes(tree.live_in(segment.id), self.pool.row_bytes());
                (segment, moved.min(segment.bytes))
            })
            .filter(|&(segment, live)| is_due(segment, live))
            .collect();
        candidates.sort_by_key(|&(s, live)| (!s.ailing, live * 1024 / s.bytes.max(1)));
        let room = Budget::of(&state, &self.pool).cleaner_room_bytes();
        let mut budget = room.min(2 * usage.segment_limit_bytes);
        let (mut victims, mut gain, mut needed) = (BTreeSet::new(), 0, urgency == Urgency::Reshape);
        for (segment, live) in candidates {
            if live <= budget || (victims.is_empty() && live <= room) {
                budget = budget.saturating_sub(live);
                gain += segment.bytes - live;
                needed |= segment.ailing;
                victims.insert(segment.id);
            }
        }
        // A pass costs a commit and some padding, and must win more than that, or never end.
        let worthwhile = match urgency {
            Urgency::Busy => usage.segment_limit_bytes / 4,
            _ => 0,
        };
        if !needed && gain < worthwhile.max(4 * self.pool.row_bytes()) {
            victims.clear();
        }
        victims
    }

    fn relocate(&self, batch: &[Run]) -> io::Result<()> {
        if self.pool.is_stopping() {
            return Err(io::Error::new(
                io::ErrorKind::Interrupted,
                "the pool is closing",
            ));
        }
        let mut moves: Vec<_> = (batch.iter())
            .filter_map(|&run| {
                Some((
                    run,
                    self.pool.source(run.address)?,
                    vec![0; run.len as usize],
                ))
            })
            .collect();
        let requests = moves
            .iter_mut()
            .map(|(.., source, bytes)| (source.clone(), &mut bytes[..]));
        let filled = self.pool.read_each(requests.collect());
        let mut state = self.state.write();
        super::ensure(self.pool.is_writable(), Errno::ROFS)?;
        for ((old, _, bytes), _) in moves.iter().zip(filled).filter(|(_, filled)| *filled) {
            for part in state.tree.live_within(*old).collect::<Vec<_>>() {
                let skip = (part.address.offset - old.address.offset) as usize;
                let (data, mut done) = (&bytes[skip..][..part.len as usize], 0);
                for (address, len) in self.pool.append(streams::MOVED, data, Origin::Moved) {
                    state.tree.relocate(part.part(done, len), address);
                    done += len;
                }
            }
        }
        drop(state);
        if self.pool.usage().buffered_bytes > 2 * FLUSH_BYTES {
            self.pool.flush()?;
        }
        Ok(())
    }
}
