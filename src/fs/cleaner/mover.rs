//! Moving live bytes to the end of the stream of moved bytes.
//!
//! Invariants:
//! - Bytes are read without the state's lock, and only those that are still live are then written.
//! - Bytes are moved once for all files and snapshots that share them, so they stay shared.
//! - A chunk is bounded in bytes and in runs, and so is the time under the state's lock.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;
use rustix::io::Errno;

use super::reading;
use crate::fs::committer::{Committer, Occasion};
use crate::fs::ensure;
use crate::fs::space::{Budget, FLUSH_BYTES};
use crate::fs::state::{CHUNK_BYTES, Fill, State};
use crate::pool::{Address, Pool};
use crate::tree::{Extent, Ino, Run};

pub const CHUNK_RUNS: usize = 4096;

/// A run is read in pieces of this size, so that a bad block holds back no more.
const PIECE_BYTES: u32 = 1 << 20;

pub struct Mover {
    pool: Arc<Pool>,
    state: Arc<RwLock<State>>,
    committer: Arc<Committer>,
}

impl Mover {
    pub fn new(pool: Arc<Pool>, state: Arc<RwLock<State>>, committer: Arc<Committer>) -> Mover {
        Mover {
            pool,
            state,
            committer,
        }
    }

    /// Seals the segments, and visits their live runs a chunk at a time, with the chunk's size.
    pub fn visit_live(
        &self,
        victims: &[Fill],
        mut visit: impl FnMut(&[Run], u64) -> io::Result<()>,
    ) -> io::Result<()> {
        (self.pool).seal_where(|_, id| victims.iter().any(|victim| victim.id == id));
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        for victim in victims {
            let mut from = 0;
            loop {
                let state = self.state.read();
                let mut pieces = state.tree.live_runs(victim.id, from).flat_map(|run| {
                    let skips = (from.saturating_sub(run.address.offset)..run.len)
                        .step_by(PIECE_BYTES as usize);
                    skips.map(move |skip| run.part(skip, PIECE_BYTES.min(run.len - skip)))
                });
                let filled_at = pieces.find_map(|piece| {
                    chunk.push(piece);
                    bytes += u64::from(piece.len);
                    (bytes >= CHUNK_BYTES || chunk.len() >= CHUNK_RUNS)
                        .then_some(piece.address.offset + piece.len)
                });
                drop(pieces);
                drop(state);
                let Some(end) = filled_at else { break };
                from = end;
                visit(&std::mem::take(&mut chunk), std::mem::take(&mut bytes))?;
            }
        }
        visit(&chunk, bytes)
    }

    /// Moves what can be read of the runs.
    pub fn move_runs(&self, runs: &[Run]) -> io::Result<()> {
        self.copy(runs, |state, _, from, to| state.tree.relocate(from, to))
    }

    /// Moves extents of a file, so that they lie in the order given.
    pub fn move_extents(&self, ino: Ino, extents: &[Extent]) -> io::Result<()> {
        let runs: Vec<_> = extents.iter().map(|extent| extent.run()).collect();
        self.copy(&runs, |state, index, Run { address, len }, to| {
            let whole = extents[index];
            let offset = whole.offset + u64::from(address.offset - whole.address.offset);
            (state.tree).relocate_in_file(
                ino,
                Extent {
                    offset,
                    len,
                    address,
                },
                to,
            );
        })
    }

    /// Calls `repoint` with a run's index, a part of the run, and the address of the part's copy.
    fn copy(
        &self,
        runs: &[Run],
        mut repoint: impl FnMut(&mut State, usize, Run, Address),
    ) -> io::Result<()> {
        let read = reading::read(&self.pool, runs);
        let mut state = self.state.write();
        ensure(self.pool.is_writable(), Errno::ROFS)?;
        for (index, (&run, bytes)) in runs.iter().zip(read).enumerate() {
            let Some(bytes) = bytes else { continue };
            for live in state.tree.live_within(run).collect::<Vec<_>>() {
                let mut skip = live.address.offset - run.address.offset;
                let data = &bytes[skip as usize..][..live.len as usize];
                for (to, len) in state.append_moved(&self.pool, data) {
                    repoint(&mut state, index, run.part(skip, len), to);
                    skip += len;
                }
            }
        }
        let budget = Budget::of(&state, &self.pool);
        drop(state);
        if budget.has_too_many_records() {
            self.committer.commit(Occasion::Always)
        } else if budget.waiting_bytes() > 2 * FLUSH_BYTES {
            self.pool.flush()
        } else {
            Ok(())
        }
    }

    /// Deletes the victims that have been emptied, and sets the others aside as unreadable.
    pub fn free(&self, victims: &[Fill]) -> io::Result<()> {
        let mut state = self.state.write();
        for victim in victims {
            state.tree.review(victim.id);
            let fill = state.fill_of(&self.pool, victim.id);
            if fill.live_bytes > 0 {
                log::warn!(
                    "segment {} stays, since some of its bytes cannot be read",
                    fill.id
                );
                (state.update_ledger(&self.pool)).note_unreadable(fill, self.pool.row_bytes());
            }
        }
        drop(state);
        self.committer.commit(Occasion::Always)?;
        self.pool.remove_obsolete();
        Ok(())
    }
}
