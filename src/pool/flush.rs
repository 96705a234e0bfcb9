//! Making stripes durable, and removing the files of freed segments.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use rustix::io::Errno;

use super::Pool;
use super::commit::Writing;
use super::member::{Gap, Measured, Member, with_reserve};
use super::segment::{Segment, Stripe};
use crate::disk::{Job, Pulse, Store, is_full};

/// A filesystem journals each write that extends a file, so few and large ones are faster.
const WRITE_PACKETS: usize = 32;

/// What is being written, which decides what a full disk means.
#[derive(Clone, Copy, PartialEq)]
pub enum Load {
    /// It fails: going on without the disk would quietly lower the redundancy.
    Data,
    /// New data that a deletion has to wait for. The disk is left stale until the deletion has
    /// made room, and no sync succeeds before that.
    BeforeDeleting,
    /// It may spend the reserve file.
    Commit,
}

/// The stripes of a segment that are not yet durable.
#[derive(Clone)]
struct Batch {
    segment: Arc<Segment>,
    stripes: Vec<Arc<Stripe>>,
}

impl Batch {
    /// Whether it takes over bytes that were acknowledged, which must lose no redundancy.
    fn holds_promised_bytes(&self) -> bool {
        self.segment.content().promised_bytes > self.segment.offset_of(self.stripes[0].rows.first)
    }

    fn is_for(&self, member: &Member) -> bool {
        self.segment.layout.slot_of(member.id).is_some() && member.gap(self.segment.id).is_none()
    }

    fn write(
        &self,
        member: &Member,
        store: &dyn Store,
        pulse: &Pulse,
        create: bool,
    ) -> io::Result<()> {
        let segment = &self.segment;
        let slot = segment
            .layout
            .slot_of(member.id)
            .expect("checked by is_for");
        let file = store.writer(&member.file(segment.id, false), create)?;
        let per_write = (WRITE_PACKETS / segment.layout.placement().packets_per_disk()).max(1);
        for stripes in self.stripes.chunks(per_write) {
            pulse.beat()?;
            let packets = |stripe| {
                segment
                    .shards_on(slot)
                    .map(move |shard| segment.shard(stripe, shard))
            };
            let parts: Vec<_> = stripes
                .iter()
                .map(|stripe| &**stripe)
                .flat_map(packets)
                .collect();
            if let Err(error) = file.write(segment.file_bytes(stripes[0].rows.first), &parts) {
                if is_full(&error) {
                    // What is left of the space goes to the commits that delete files.
                    file.truncate(segment.file_bytes(self.stripes[0].rows.first))?;
                }
                return Err(error);
            }
        }
        file.sync()
    }
}

/// Writes and syncs a disk's part of the batches, and then checks that the disk is still there.
fn send(member: &Arc<Member>, batches: Vec<Batch>, journal: bool) -> Job<()> {
    let owner = member.clone();
    member.disk.write(move |store, pulse| {
        let is_new = |batch: &Batch| !journal && batch.stripes[0].rows.first == 0;
        for batch in &batches {
            let write = || batch.write(&owner, store, pulse, is_new(batch));
            match journal {
                true => with_reserve(&owner, store, write)?,
                false => write()?,
            }
        }
        if batches.iter().any(is_new) {
            store.sync_dir()?;
        }
        store.check()?;
        owner.note_space(Measured::take(store)?);
        Ok(())
    })
}

impl Pool {
    /// Makes every closed stripe durable, which frees its memory.
    pub fn flush(&self) -> io::Result<()> {
        self.flush_data(&mut self.writing.lock(), Load::Data)
    }

    pub(super) fn flush_data(&self, writing: &mut Writing, load: Load) -> io::Result<()> {
        self.save_manifest_if_urgent(writing)?;
        let unwritten = self.table.lock().unwritten.clone();
        let segments: Vec<_> = unwritten.into_values().map(|entry| entry.0).collect();
        self.write_stripes(writing, &segments, load)
    }

    /// Either all the closed stripes of `segments` become durable, or nothing changes.
    pub(super) fn write_stripes(
        &self,
        writing: &mut Writing,
        segments: &[Arc<Segment>],
        load: Load,
    ) -> io::Result<()> {
        let batch_of = |segment: &Arc<Segment>| {
            let content = segment.content();
            let stripes = content.held.range(content.durable..);
            let stripes: Vec<_> = stripes.map(|(_, stripe)| stripe.clone()).collect();
            let segment = segment.clone();
            (!stripes.is_empty()).then_some(Batch { segment, stripes })
        };
        let batches: Vec<_> = segments.iter().filter_map(batch_of).collect();
        if batches.is_empty() {
            return Ok(());
        }
        self.require_quorum()?;
        let short = self.still_short(writing);
        if batches
            .iter()
            .any(|b| short.contains(&b.segment.id) && b.holds_promised_bytes())
        {
            return Err(Errno::NOSPC.into());
        }
        let mut jobs = Vec::new();
        for member in self.members_where(Member::is_joined) {
            let its: Vec<_> = batches
                .iter()
                .filter(|b| b.is_for(&member))
                .cloned()
                .collect();
            let ids: Vec<_> = its.iter().map(|batch| batch.segment.id).collect();
            for batch in &its {
                batch.segment.content().writers.insert(member.id);
            }
            jobs.push((send(&member, its, load == Load::Commit), member, ids));
        }
        let (mut written, mut full) = (BTreeSet::new(), false);
        for (job, member, ids) in jobs {
            match job.wait() {
                Ok(()) => written.extend(ids.into_iter().map(|id| (id, member.id))),
                Err(error) => full |= is_full(&error),
            }
        }
        self.update_free_space();
        self.require_quorum()?;
        let decodable = |Batch { segment, .. }: &Batch| {
            (segment.layout).decodable_from(|disk| written.contains(&(segment.id, disk)))
        };
        match (full, batches.iter().all(decodable)) {
            (false, true) => {}
            (false, false) => return Err(Errno::IO.into()),
            (true, true)
                if load == Load::BeforeDeleting
                    && !batches.iter().any(Batch::holds_promised_bytes) =>
            {
                log::warn!("a full disk is left stale, so that files can be deleted");
                self.left_short
                    .lock()
                    .extend(batches.iter().map(|batch| batch.segment.id));
            }
            (true, _) => return Err(Errno::NOSPC.into()),
        }
        for batch in &batches {
            self.advance(batch, |disk| written.contains(&(batch.segment.id, disk)));
        }
        Ok(())
    }

    /// The segments that went on without a full disk, and have not been made whole since.
    pub(super) fn still_short(&self, _: &mut Writing) -> BTreeSet<super::SegmentId> {
        let mut short = self.left_short.lock().clone();
        short.retain(|&id| {
            self.segment(id)
                .is_some_and(|s| !self.targets_of(&s).is_empty())
        });
        self.left_short.lock().clone_from(&short);
        short
    }

    /// Counts a batch as durable, and notes the disks that lack it.
    fn advance(&self, batch: &Batch, has: impl Fn(super::DiskId) -> bool) {
        let segment = &batch.segment;
        let mut content = segment.content();
        let (before, file_bytes) = (content.durable, segment.file_bytes(content.durable_rows()));
        let (kept, dropped): (BTreeSet<_>, _) =
            content.writers.iter().partition(|&&disk| has(disk));
        content.writers = kept;
        drop(content);
        for &disk in segment.layout.disks.iter().filter(|&&disk| !has(disk)) {
            let suspect = dropped.contains(&disk);
            if suspect {
                self.suspect(disk, segment.id);
            }
            if let Some(member) = self.member(disk) {
                let trusted = if suspect { 0 } else { before };
                let gap = Gap {
                    trusted,
                    file_bytes,
                };
                member.gaps.lock().entry(segment.id).or_insert(gap);
            }
        }
        let mut table = self.table.lock();
        let mut content = segment.content();
        content.durable += batch.stripes.len();
        let durable = content.durable;
        content.held.retain(|&index, _| index >= durable);
        match segment.len(&content) - segment.offset_of(content.durable_rows()) {
            0 => drop(table.unwritten.remove(&segment.id)),
            left => drop((table.unwritten.entry(segment.id)).and_modify(|entry| entry.1 = left)),
        }
    }

    /// Removes the files of freed segments that no reader holds. A disk that is absent loses
    /// them when it joins.
    pub fn remove_retired(&self) {
        let _removing = self.removing.lock();
        let mut table = self.table.lock();
        // Until the manifest is durable, a crash could bring back a state that needs them.
        if table.retired.is_empty() || !self.is_writable() || self.manifest.lock().urgent {
            return;
        }
        for segment in &table.retired {
            self.cache.lock().forget(segment.id);
        }
        let unused = table.retired.extract_if(.., |s| Arc::strong_count(s) == 1);
        let ids: Vec<_> = unused.map(|segment| segment.id).collect();
        drop(table);
        for disk in &mut self.manifest.lock().current.disks {
            disk.suspects.retain(|id| !ids.contains(id));
        }
        self.losses.lock().retain(|id, _| !ids.contains(id));
        let remove = |member: Arc<Member>| {
            let mut names = Vec::new();
            for &id in &ids {
                names.push(member.file(id, false));
                names.extend(
                    member
                        .gaps
                        .lock()
                        .remove(&id)
                        .map(|_| member.file(id, true)),
                );
            }
            let owner = member.clone();
            member.is_joined().then(|| {
                member.disk.write(move |store, pulse| {
                    for name in &names {
                        pulse.beat()?;
                        store.remove(name)?;
                    }
                    owner.note_space(Measured::take(store)?);
                    Ok(())
                })
            })
        };
        let jobs: Vec<_> = self
            .members_where(|_| true)
            .into_iter()
            .filter_map(remove)
            .collect();
        jobs.into_iter().for_each(|job| drop(job.wait()));
        self.update_free_space();
        // A repair that a full disk stopped may now get further.
        self.freed.fetch_or(!ids.is_empty(), SeqCst);
    }
}
