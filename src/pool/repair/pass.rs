//! A repair: rounds over the segments that need one, many segments at a time.
//!
//! The work is derived from the members' gaps and the segments' seats, so a repair resumes after
//! any interruption. The least protected segments go first, and balance comes last.

use std::collections::{BTreeSet, VecDeque};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::assign::{Assignment, Desk, Purpose};
use super::rebuild::{Destination, Step};
use super::{Meter, Repairer, Tally};
use crate::format::{DiskId, SegmentId};
use crate::pool::log::Move;
use crate::pool::members::{Member, Survey};
use crate::pool::segments::{Kind, Pinned, Stray};
use crate::report::Task;

/// The most segments that are rebuilt at a time, and the memory that they may take together.
const MAX_WORKERS: usize = 24;
const MEMORY_BYTES: u64 = 384 << 20;

/// A hard drive takes shares of this size one at a time, since it would seek between two. Smaller
/// ones gain more from sharing their syncs.
const LONG_SHARE_BYTES: u64 = 4 << 20;

/// How far down the queue a worker looks for a segment whose disks are idle.
const LOOKAHEAD: usize = 64;

/// Segments that grow, and disks that come and go, could keep a repair from ever ending.
const MAX_ROUNDS: usize = 12;

/// Each commit of moves makes every disk seek, so they are gathered for this long.
const COMMIT_INTERVAL: Duration = Duration::from_secs(5);
const MAX_UNCOMMITTED: usize = 4096;
/// How often the manifest is told how far a disk has been verified.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// After a round that achieved nothing, the background rests for this, or this many times as long
/// as the round took.
const LEAST_REST: Duration = Duration::from_secs(2);
const REST_FACTOR: u32 = 200;
const LONGEST_REST: Duration = Duration::from_secs(3600);

/// A round looks this often whether the disks have changed, while it passes segments over.
const SKIPS_PER_LOOK: usize = 1024;

/// Gives the disks whose shares count as missing in a spread pool.
pub type GivenUp<'a> = &'a (dyn Fn() -> BTreeSet<DiskId> + Sync);

#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    /// A person or a program waits for the repair.
    Asked,
    /// A reshape waits for it, and tries again and again.
    Awaited,
    Unasked,
}

/// What one repair leaves for the next.
#[derive(Default)]
pub struct Memory {
    /// The segments that the present disks cannot complete.
    hopeless: BTreeSet<SegmentId>,
    /// [`Health::upheavals`](crate::pool::health::Health::upheavals) when that was found.
    upheavals: u64,
}

/// The background rests until a time, or until the circumstances are no longer these.
pub struct Rest {
    until: Instant,
    circumstances: Circumstances,
}

#[derive(PartialEq)]
struct Circumstances {
    upheavals: u64,
    joined_changes: u64,
    /// The members that have been surveyed, and those that have been swept.
    ready: (usize, usize),
    given_up: BTreeSet<DiskId>,
}

/// What the workers of a round share.
struct Board {
    desk: Desk,
    queue: VecDeque<SegmentId>,
    memory_bytes: u64,
    meter: Option<Arc<Meter>>,
    /// The hard drives on which a worker has the turn to write and sync.
    writing: BTreeSet<DiskId>,
    moves: Vec<Move>,
    committed_at: Instant,
    saved_at: Instant,
    outcome: Outcome,
}

#[derive(Default)]
struct Outcome {
    tally: Tally,
    /// The shares that were filled or moved.
    shares: usize,
    /// Whether a share waits for its segment to stop growing.
    unfinished: bool,
    hopeless: Vec<SegmentId>,
}

struct Round<'a> {
    repairer: &'a Repairer,
    board: Mutex<Board>,
    changed: Condvar,
    /// Whether the round's plan has been overtaken.
    is_outdated: &'a (dyn Fn() -> bool + Sync),
    total_bytes: u64,
}

/// A segment in hand.
struct Work {
    segment: Pinned,
    destinations: Vec<Destination>,
    share_bytes: u64,
    memory_bytes: u64,
    meter: Arc<Meter>,
}

impl Round<'_> {
    fn is_over(&self) -> bool {
        self.repairer.context.is_stopping() || (self.is_outdated)()
    }

    /// About what rebuilding takes: a few stripes of each share, or of all shares to decode.
    fn memory_for(&self, segment: &Pinned, shares: usize) -> u64 {
        let rows = segment
            .stripes()
            .durable_rows()
            .min(8 * segment.layout.full_depth());
        let whole = self.repairer.members.whole_slots(segment);
        let has_copy = |shard| segment.holders(shard).any(|slot| whole[slot.0]);
        match segment.shards().all(has_copy) {
            true => segment.share_bytes(rows) * shares as u64,
            false => 2 * segment.offset_of(rows),
        }
    }

    /// Waits for a segment that can be rebuilt now. `None` if none is left.
    fn take(&self) -> Option<Work> {
        let mut board = self.board.lock();
        let (mut at, mut skips) = (0, 0);
        loop {
            if board.queue.is_empty() || (at == 0 && skips % SKIPS_PER_LOOK == 0 && self.is_over())
            {
                return None;
            }
            let full = board.memory_bytes > MEMORY_BYTES;
            let Some(&id) = board.queue.get(at).filter(|_| at < LOOKAHEAD && !full) else {
                self.changed.wait(&mut board);
                (at, skips) = (0, 0);
                continue;
            };
            let segment = self.repairer.segments.pin(id);
            let assignment = segment.as_ref().map(|segment| board.desk.assign(segment));
            if matches!(assignment, Some(Assignment::Later)) {
                at += 1;
                continue;
            }
            board.queue.remove(at);
            skips += 1;
            board.outcome.unfinished |= matches!(assignment, Some(Assignment::Unfinished));
            if let (Some(segment), Some(Assignment::Write(destinations))) = (segment, assignment) {
                let memory_bytes = self.memory_for(&segment, destinations.len());
                let share_bytes = segment.durable_share_bytes();
                board.memory_bytes += memory_bytes;
                for Destination { member, .. } in &destinations {
                    *board.desk.busy.entry(member.id).or_default() += 1;
                    board.desk.take_room(member, share_bytes);
                }
                let start = || {
                    self.repairer
                        .meters
                        .start(Task::Repair, 0, self.total_bytes)
                };
                return Some(Work {
                    meter: board.meter.get_or_insert_with(start).clone(),
                    segment,
                    destinations,
                    share_bytes,
                    memory_bytes,
                });
            }
        }
    }

    fn work(&self) {
        while let Some(work) = self.take() {
            self.carry_out(work);
            self.commit(COMMIT_INTERVAL);
        }
        self.changed.notify_all();
    }

    fn carry_out(&self, work: Work) {
        let (repairer, segment, mut tally) = (self.repairer, &work.segment, Tally::default());
        let (mut holds_disks, bytes) = (true, work.share_bytes);
        let mut free_disks = || {
            if std::mem::take(&mut holds_disks) {
                let desk = &mut self.board.lock().desk;
                for to in &work.destinations {
                    *desk.busy.entry(to.member.id).or_default() -= 1;
                }
                self.changed.notify_all();
            }
        };
        let seeks = |to: &&Destination| bytes >= LONG_SHARE_BYTES && to.member.disk.seeks();
        let drives = work.destinations.iter().filter(seeks);
        let (drives, mut has_turn) = (BTreeSet::from_iter(drives.map(|to| to.member.id)), false);
        // A sweep that began before the stray was known could remove its file.
        let is_safe = |to: &&Destination| {
            let (slot, disk) = (to.slot, to.member.id);
            segment.seat(slot) == disk
                || (repairer
                    .segments
                    .expect_stray(segment, Stray { slot, disk })
                    && to.member.needs_sweep().is_none())
        };
        let destinations = work.destinations.iter().filter(is_safe).cloned().collect();
        let rebuilt = repairer.rebuild(segment, destinations, &mut tally, &mut |step| {
            match step {
                Step::Writing(bytes) => {
                    if !std::mem::replace(&mut has_turn, true) {
                        let mut board = self.board.lock();
                        let is_taken = |b: &mut Board| !b.writing.is_disjoint(&drives);
                        self.changed.wait_while(&mut board, is_taken);
                        board.writing.extend(&drives);
                    }
                    work.meter.pace(bytes);
                }
                Step::AllAsked => free_disks(),
            }
            match repairer.context.is_stopping() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        });
        free_disks();
        if has_turn {
            (self.board.lock().writing).retain(|disk| !drives.contains(disk));
            self.changed.notify_all();
        }
        let settled = repairer.settle(&mut repairer.members.pen(), &rebuilt, &mut tally);
        drop(rebuilt);
        let board = &mut *self.board.lock();
        (work.destinations.iter()).for_each(|to| board.desk.return_room(&to.member, bytes));
        board.memory_bytes -= work.memory_bytes;
        board.moves.extend(settled.moves);
        board.outcome.shares += settled.filled;
        board
            .outcome
            .hopeless
            .extend(settled.lossy.then_some(segment.id));
        board.outcome.tally.add(tally);
        self.changed.notify_all();
    }

    /// Commits the moves that are ready, unless the last commit is more recent than `interval`.
    fn commit(&self, interval: Duration) {
        let (repairer, now) = (self.repairer, self.repairer.context.now());
        let (moves, save) = {
            let board = &mut *self.board.lock();
            let since = |then| now.saturating_duration_since(then);
            if since(board.committed_at) < interval && board.moves.len() < MAX_UNCOMMITTED {
                return;
            }
            let save = since(board.saved_at) >= SAVE_INTERVAL;
            (board.committed_at, board.saved_at) = (now, if save { now } else { board.saved_at });
            (std::mem::take(&mut board.moves), save)
        };
        let count = moves.len();
        match (count > 0).then(|| repairer.log.commit_moves(moves)) {
            Some(Ok(())) => self.board.lock().outcome.shares += count,
            Some(Err(error)) => log::warn!("moves of shares could not be committed: {error}"),
            None => {}
        }
        repairer.record_losses();
        repairer.log.remove_obsolete();
        if save {
            repairer.members.save_if_possible();
        }
    }
}

impl Repairer {
    fn run_round(
        &self,
        queue: VecDeque<SegmentId>,
        purpose: Purpose,
        total_bytes: u64,
        is_outdated: &(dyn Fn() -> bool + Sync),
    ) -> Outcome {
        let workers = (2 * self.members.roster().len())
            .min(MAX_WORKERS)
            .min(queue.len());
        let round = Round {
            repairer: self,
            is_outdated,
            total_bytes,
            changed: Condvar::new(),
            board: Mutex::new(Board {
                desk: self.desk(purpose),
                queue,
                memory_bytes: 0,
                meter: None,
                writing: BTreeSet::new(),
                moves: Vec::new(),
                committed_at: self.context.now(),
                saved_at: self.context.now(),
                outcome: Outcome::default(),
            }),
        };
        self.context.side_by_side(0..workers, |_| round.work());
        round.commit(Duration::ZERO);
        round.board.into_inner().outcome
    }

    /// The bytes of the shares that a repair could do something about.
    fn bytes_to_restore(&self, given_up: &BTreeSet<DiskId>) -> u64 {
        let (manifest, seated) = (self.members.manifest(), self.segments.seated());
        let homeless = seated.into_iter().filter(|&((disk, layout), _)| {
            let spread = manifest.slots_of(layout).is_none();
            !manifest.seats(layout, disk) || (spread && given_up.contains(&disk))
        });
        let surveyed = (self.members).such_that(|m| m.is_usable() && m.survey() == Survey::Done);
        // An empty share must move too.
        homeless.map(|(_, seated)| seated.bytes.max(1)).sum::<u64>()
            + surveyed.iter().map(|m| m.missing_bytes()).sum::<u64>()
    }

    fn circumstances(&self, given_up: &BTreeSet<DiskId>) -> Circumstances {
        let count = |test: fn(&Member) -> bool| self.members.such_that(test).len();
        Circumstances {
            upheavals: self.health.upheavals(),
            joined_changes: self.members.joined_changes(),
            ready: (
                count(|member| member.survey() == Survey::Done),
                count(|member| member.needs_sweep().is_none()),
            ),
            given_up: given_up.clone(),
        }
    }

    /// Whether the last repair found nothing that it could do, and nothing has changed since.
    pub fn is_resting(&self, given_up: &BTreeSet<DiskId>) -> bool {
        let circumstances = self.circumstances(given_up);
        (self.rest.lock().as_ref()).is_some_and(|rest| rest.circumstances == circumstances)
    }

    /// Writes all the shares that are missing or misplaced and can be written, and then balances.
    pub fn repair(&self, given_up: GivenUp, occasion: Occasion) {
        let (mut tally, now) = (Tally::default(), self.context.now());
        let rests_at = |time| {
            (self.rest.lock().as_ref()).is_some_and(|rest| time < rest.until)
                && self.is_resting(&given_up())
        };
        let can_wait = match occasion {
            Occasion::Asked => false,
            Occasion::Awaited => rests_at(now + LEAST_REST),
            Occasion::Unasked => !self.askers().is_empty() || rests_at(now),
        };
        if can_wait {
            return;
        }
        let memory = &mut *self.passes.lock();
        let (mut shares, mut settled_before, mut last_began) = (0, None, now);
        let mut recheck = occasion == Occasion::Asked;
        for _ in 0..MAX_ROUNDS {
            self.doubt_distrusted();
            let (missing, upheavals) = (given_up(), self.health.upheavals());
            let is_outdated = || self.health.upheavals() != upheavals || given_up() != missing;
            let circumstances = self.circumstances(&missing);
            if std::mem::replace(&mut memory.upheavals, circumstances.upheavals) != memory.upheavals
                || (recheck && settled_before.is_none())
            {
                memory.hopeless.clear();
                recheck = true;
            }
            (last_began, settled_before) = (self.context.now(), Some(circumstances));
            let outcome = match self.bytes_to_restore(&missing) {
                0 => Outcome::default(),
                bytes => {
                    let needy = self.health.needy().into_iter();
                    let queue = needy.filter(|id| !memory.hopeless.contains(id)).collect();
                    self.run_round(
                        queue,
                        Purpose::Restore(missing.clone()),
                        bytes,
                        &is_outdated,
                    )
                }
            };
            let finished =
                outcome.unfinished && self.log.finish_segments(&mut self.members.pen()).is_ok();
            let outcome = match outcome.shares == 0 && !finished {
                true => self.balance(occasion, outcome, &is_outdated),
                false => outcome,
            };
            memory.hopeless.extend(outcome.hopeless);
            tally.add(outcome.tally);
            shares += outcome.shares;
            let settled = outcome.shares == 0 && !finished && !is_outdated();
            if settled || self.context.is_stopping() {
                break;
            }
        }
        let took = self.context.now().saturating_duration_since(last_began);
        *self.rest.lock() = settled_before.map(|circumstances| Rest {
            until: self.context.now() + (took * REST_FACTOR).clamp(LEAST_REST, LONGEST_REST),
            circumstances,
        });
        if recheck {
            self.recheck_losses(&mut tally);
        }
        self.record_losses();
        if shares > 0 {
            log::info!("repair wrote {} bytes", tally.bytes_written);
            self.members.save_if_possible();
            self.space.measure();
        }
        self.askers()
            .iter()
            .for_each(|asker| asker.lock().add(tally.clone()));
    }

    /// Moves as few shares as let a spread pool fill all its disks, and adds that to `outcome`.
    fn balance(
        &self,
        occasion: Occasion,
        mut outcome: Outcome,
        is_outdated: &(dyn Fn() -> bool + Sync),
    ) -> Outcome {
        let manifest = self.members.manifest();
        let is_ready =
            |disk| (self.members).is(disk, |m| m.is_joined() && m.needs_sweep().is_none());
        if !manifest.is_spread()
            || !manifest.layouts.iter().all(|l| manifest.is_current(l.id))
            || self.health.need().is_some()
        {
            return outcome;
        }
        let stock = self.space.stock();
        let share = (self.members.data_layout()).share_of(self.space.segment_bytes(Kind::Data));
        // The disks fill a little unevenly in any case, and that is not worth a move.
        let slack = match occasion {
            Occasion::Asked => share,
            _ => 2 * share + stock.capacity() / 50,
        };
        let goal = stock.ideal_room();
        if goal <= stock.rules.room(&stock.drives) + slack
            || !(stock.drives.iter()).all(|drive| !drive.online || is_ready(DiskId(drive.key)))
        {
            return outcome;
        }
        let surplus = stock.rules.surplus(&stock.drives, goal);
        let total_bytes = surplus.iter().map(|&bytes| (-bytes).max(0) as u64).sum();
        let disks = stock.drives.iter().map(|drive| DiskId(drive.key));
        let queue = self.segments.all().map(|segment| segment.id).collect();
        let balanced = self.run_round(
            queue,
            Purpose::Balance(disks.zip(surplus).collect()),
            total_bytes,
            is_outdated,
        );
        self.space.measure();
        outcome.tally.add(balanced.tally);
        outcome.shares += balanced.shares;
        outcome
    }
}
