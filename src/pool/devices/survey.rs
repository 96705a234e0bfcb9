//! Comparing a member's files with the segments, and sweeping away the files that are obsolete.
//!
//! A file's length is proof of its content, unless it has a marker or the manifest distrusts it.
//! A large disk is surveyed in the background, a page of files at a time and under no lock.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Devices;
use crate::disk::{Class, Fault, Open};
use crate::format::SegmentId;
use crate::format::manifest::Role;
use crate::format::names::Part;
use crate::pool::members::{Cause, Gap, Member, Pen, Survey};
use crate::pool::segments::{Segment, StripeNo};

/// A disk with no more files than this is surveyed as soon as it is found.
const SMALL_FILES: usize = 2048;
const PAGE_FILES: usize = 256;

/// A large disk that has changed is listed again after this long for each of its shares.
const AUDIT_INTERVAL: Duration = Duration::from_millis(20);

/// What an audit looks at.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    Names,
    Lengths,
}

/// A disk's files, in order.
type Listing = BTreeSet<(SegmentId, Part)>;

/// What a disk has of one segment.
#[derive(Clone, Copy, Default)]
struct Seen {
    bytes: u64,
    marked: bool,
}

#[derive(Default)]
pub struct Surveys {
    state: Mutex<State>,
    ended: Condvar,
}

/// Each is by the member's instance.
#[derive(Default)]
struct State {
    running: BTreeSet<u64>,
    /// The shares that a crash left longer than their segments.
    overlong: BTreeMap<u64, Vec<SegmentId>>,
    listed_at: BTreeMap<u64, Instant>,
}

fn closing() -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, "the pool is closing")
}

fn look_up(
    member: &Arc<Member>,
    ids: Vec<SegmentId>,
    class: Class,
) -> io::Result<BTreeMap<SegmentId, Seen>> {
    let owner = member.clone();
    let job = member.disk.read(class, move |store, pulse| {
        let len = |id, part| match store.len(&owner.file(id, part)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        };
        let look_up = |id| {
            pulse.next_request()?;
            let bytes = len(id, Part::Share)?.unwrap_or(0);
            let marked = len(id, Part::Marker)?.is_some();
            Ok((id, Seen { bytes, marked }))
        };
        ids.into_iter().map(look_up).collect()
    });
    job.wait()
}

impl Devices {
    /// A member's files, unless there are more than `limit`.
    fn list(&self, member: &Arc<Member>, limit: usize) -> io::Result<Option<Listing>> {
        let (owner, context) = (member.clone(), self.context.clone());
        let class = if limit == usize::MAX {
            Class::Scrub
        } else {
            Class::Commit
        };
        let job = member.disk.read(class, move |store, pulse| {
            let (mut files, mut count, mut whole) = (Vec::new(), 0, true);
            store.list(&mut |name| {
                files.extend(owner.parse(name).map(|file| (file.segment, file.part)));
                count += 1;
                whole = count <= limit && pulse.beat().is_ok() && !context.is_stopping();
                if whole {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
            Ok(whole.then(|| files.into_iter().collect()))
        });
        let listing = job.wait()?;
        let now = self.context.now();
        self.surveys
            .state
            .lock()
            .listed_at
            .insert(member.instance, now);
        Ok(listing)
    }

    /// Records what a member lacks of a segment. `cause` is for a share that is there in full.
    fn compare(&self, member: &Member, segment: &Segment, seen: Seen, cause: Cause) {
        let manifest = self.members.manifest();
        let record = manifest
            .disk(member.id)
            .filter(|_| member.serial().is_some());
        let doubted = seen.marked || record.is_none_or(|record| record.distrusts(segment.id));
        let (durable, whole) = {
            let stripes = segment.stripes();
            let rows = seen.bytes / segment.layout.share_row_bytes();
            (stripes.durable(), stripes.at_row(rows))
        };
        let (trusted, due_bytes) = (
            if doubted { StripeNo(0) } else { whole },
            segment.durable_share_bytes(),
        );
        let missed = whole < durable || record.is_none_or(|r| r.suspects.contains(&segment.id));
        if trusted < durable {
            let gap = Gap {
                cause: match (seen.marked, missed) {
                    (true, _) => Cause::Marked,
                    (false, true) => Cause::Missed,
                    (false, false) => cause,
                },
                trusted,
                file_bytes: seen.bytes,
                due_bytes,
            };
            self.members.found_gap(member, segment, gap);
        }
        if seen.bytes > due_bytes {
            let mut state = self.surveys.state.lock();
            state
                .overlong
                .entry(member.instance)
                .or_default()
                .push(segment.id);
        }
    }

    /// Compares a member with the journal and the segments that are being written, and calls
    /// `then` before any further stripe can become durable.
    pub(super) fn compare_unfinished(
        &self,
        member: &Arc<Member>,
        then: impl FnOnce(&mut Pen),
    ) -> io::Result<()> {
        let unfinished = || {
            let journals = &self.members.manifest().journals;
            let journals = journals.iter().filter_map(|j| self.segments.get(j.id));
            let all = journals.chain(self.log.unfinished());
            let its = all.filter(|segment| segment.slot_of(member.id).is_some());
            its.map(|segment| (segment.id, segment))
                .collect::<BTreeMap<_, _>>()
        };
        let seen = look_up(member, unfinished().into_keys().collect(), Class::Commit)?;
        let pen = &mut *self.members.pen();
        let (next, segments) = (self.segments.next_id(), unfinished());
        for (id, segment) in &segments {
            let seen = seen.get(id).copied().unwrap_or_default();
            self.compare(member, segment, seen, Cause::Missed);
        }
        member.set_known(next, segments.into_keys().collect());
        then(pen);
        Ok(())
    }

    /// Compares a member with the segments that were finished when it was found.
    fn compare_finished(
        &self,
        member: &Arc<Member>,
        listing: &Listing,
        class: Class,
    ) -> io::Result<()> {
        let is_due =
            |s: &Arc<Segment>| member.awaits_survey(s.id) && s.slot_of(member.id).is_some();
        let mut due = self.segments.all().filter(is_due).peekable();
        while due.peek().is_some() {
            if self.context.is_stopping() {
                return Err(closing());
            }
            let page: Vec<_> = due.by_ref().take(PAGE_FILES).collect();
            let is_there = |id: &_| {
                [Part::Share, Part::Marker]
                    .iter()
                    .any(|&p| listing.contains(&(*id, p)))
            };
            let ids: Vec<_> = page
                .iter()
                .map(|segment| segment.id)
                .filter(is_there)
                .collect();
            let seen = (!ids.is_empty())
                .then(|| look_up(member, ids, class))
                .transpose()?;
            for segment in page {
                let seen = seen.as_ref().and_then(|seen| seen.get(&segment.id));
                self.compare(
                    member,
                    &segment,
                    seen.copied().unwrap_or_default(),
                    Cause::Doubted,
                );
            }
        }
        member.set_survey(Survey::Done);
        Ok(())
    }

    /// Removes what was freed or moved while the disk was away, or was written before a crash and
    /// never committed. Returns whether it got through.
    fn sweep(&self, member: &Arc<Member>, listing: Listing) -> io::Result<bool> {
        let term = self.segments.term().expect("a member has joined");
        let is_obsolete = |&(id, _): &(SegmentId, Part)| {
            id.term() <= term && !self.segments.accounts_for(id, member.id)
        };
        let mut obsolete = listing.into_iter().filter(is_obsolete).peekable();
        let mut overlong = self.surveys.state.lock().overlong.remove(&member.instance);
        while obsolete.peek().is_some() || overlong.is_some() {
            let page = obsolete.by_ref().take(PAGE_FILES);
            let names: Vec<_> = page.map(|(id, part)| member.file(id, part)).collect();
            let older = overlong
                .take()
                .into_iter()
                .flatten()
                .filter(|id| id.term() < term);
            let pinned = older.filter_map(|id| self.segments.pin(id));
            let pinned: Vec<_> = pinned.filter(|s| s.slot_of(member.id).is_some()).collect();
            // Until the manifest is durable, a crash could bring back a state that needs them.
            if self.context.is_stopping() || self.members.is_urgent() || !member.is_joined() {
                return Ok(false);
            }
            let owner = member.clone();
            let job = member.disk.write(Class::Cleaning, move |store, pulse| {
                for name in names {
                    pulse.next_request().and_then(|_| store.remove(&name))?;
                }
                for segment in pinned {
                    let file =
                        store.writer(&owner.file(segment.id, Part::Share), Open::Existing)?;
                    file.truncate(segment.durable_share_bytes())?;
                }
                owner.measure(store)
            });
            job.wait()?;
        }
        Ok(true)
    }

    /// A ticket for a sweep, if the member needs one and may have it.
    pub(super) fn sweep_ticket(&self, member: &Member) -> Option<u64> {
        let kept = matches!(
            self.members.manifest().role_of(member.id),
            Some(Role::ReplacedBy(_))
        );
        let may = member.is_joined() && self.members.is_writable() && !kept;
        member.needs_sweep().filter(|_| may)
    }

    fn needs_survey(&self, member: &Member) -> bool {
        member.disk.fault().is_none()
            && (member.survey() != Survey::Done || self.sweep_ticket(member).is_some())
    }

    /// Surveys a member that has no more than `limit` files, and sweeps it if `sweeps`.
    fn survey(&self, member: &Arc<Member>, limit: usize, sweeps: bool) {
        let mut state = self.surveys.state.lock();
        let is_running = |state: &mut State| state.running.contains(&member.instance);
        if limit < usize::MAX && is_running(&mut state) {
            return;
        }
        self.surveys.ended.wait_while(&mut state, is_running);
        state.running.insert(member.instance);
        drop(state);
        let survey = || {
            let ticket = self.sweep_ticket(member).filter(|_| sweeps);
            let is_due = member.survey() != Survey::Done || ticket.is_some();
            let Some(listing) = is_due
                .then(|| self.list(member, limit))
                .transpose()?
                .flatten()
            else {
                return Ok(());
            };
            let class = if limit == usize::MAX {
                Class::Scrub
            } else {
                Class::Commit
            };
            self.compare_finished(member, &listing, class)?;
            if let Some(ticket) = ticket
                && self.sweep(member, listing)?
            {
                member.swept(ticket);
            }
            Ok::<_, io::Error>(())
        };
        if let Some(error) = survey().err().filter(|_| !self.context.is_stopping()) {
            member.disk.fail_with(&error);
        }
        self.surveys.state.lock().running.remove(&member.instance);
        self.surveys.ended.notify_all();
    }

    /// Surveys those of some members that have few files, so that their state is known at once.
    pub(super) fn survey_small(&self, members: &[Arc<Member>]) {
        (self.context).side_by_side(members, |member| self.survey(member, SMALL_FILES, false));
    }

    /// Surveys and sweeps the members that have few files.
    pub fn sweep_small(&self) {
        let due = self.members.such_that(|member| self.needs_survey(member));
        (self.context).side_by_side(&due, |member| self.survey(member, SMALL_FILES, true));
        self.space.measure();
    }

    /// Surveys and sweeps every member that needs it, however long that takes.
    pub fn survey_all(&self) {
        let due = self.members.such_that(|member| self.needs_survey(member));
        if !due.is_empty() {
            (self.context).side_by_side(&due, |member| self.survey(member, usize::MAX, true));
            self.space.update();
        }
    }

    /// Audits the large disks that have changed, and have not been listed for a while.
    pub fn audit_when_due(&self) {
        let (roster, now) = (self.members.roster(), self.context.now());
        let listed_at = {
            let state = &mut *self.surveys.state.lock();
            let is_member = |instance: &u64| roster.values().any(|m| m.instance == *instance);
            state.listed_at.retain(|instance, _| is_member(instance));
            state.overlong.retain(|instance, _| is_member(instance));
            state.listed_at.clone()
        };
        let is_due = |member: &Member| {
            let interval =
                AUDIT_INTERVAL * self.segments.seated_on(member.id).shares.max(1000) as u32;
            member.disk.needs_listing()
                && (listed_at.get(&member.instance))
                    .is_some_and(|&at| now - at.min(now) >= interval)
        };
        self.audit(self.members.such_that(is_due), Depth::Names);
    }

    /// Faults each of some members from which a share has gone, or on which one has been cut, so
    /// that the disk is surveyed afresh.
    pub fn audit(&self, mut members: Vec<Arc<Member>>, depth: Depth) {
        members.retain(|member| member.is_usable() && member.survey() == Survey::Done);
        self.context.side_by_side(&members, |member| {
            if let Ok(Some(name)) = self.first_cut_share(member, depth) {
                member
                    .disk
                    .fail(Fault::Changed(format!("{name} is missing or too short")));
            }
        });
    }

    fn first_cut_share(&self, member: &Arc<Member>, depth: Depth) -> io::Result<Option<String>> {
        let listing = match depth {
            Depth::Names => self.list(member, usize::MAX)?.ok_or_else(closing)?,
            Depth::Lengths => Listing::new(),
        };
        let ids = self.segments.all().map(|segment| segment.id);
        let mut unseen = ids
            .filter(|&id| !listing.contains(&(id, Part::Share)))
            .peekable();
        while unseen.peek().is_some() && !self.context.is_stopping() {
            // The length is taken first: a disk that lacks a stripe has its gap before that.
            let expected = |id| {
                let segment = self.segments.pin(id)?;
                let bytes = segment.durable_share_bytes();
                (segment.slot_of(member.id).is_some() && member.gap(id).is_none())
                    .then_some((segment, bytes))
            };
            let page: Vec<_> = unseen
                .by_ref()
                .filter_map(expected)
                .take(PAGE_FILES)
                .collect();
            let seen = look_up(
                member,
                page.iter().map(|(s, _)| s.id).collect(),
                Class::Scrub,
            )?;
            if let Some((segment, _)) = page.iter().find(|(s, bytes)| seen[&s.id].bytes < *bytes) {
                return Ok(Some(member.file(segment.id, Part::Share)));
            }
        }
        Ok(None)
    }
}
