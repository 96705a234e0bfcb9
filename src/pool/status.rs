//! Reports on the pool's health.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Pool;
use super::layout::Layout;
use super::member::Member;
use super::segment::Segment;
use super::watched::{Watched, assign};
use crate::disk::label::{DiskRecord, LayoutId, Manifest};
use crate::report::{
    DiskState, DiskStatus, ErrorCounts, LastScrub, PoolState, Status, Task, path_text,
};

/// Answers of `Code::tolerates`, which searches.
pub type Tolerances = BTreeMap<(LayoutId, Vec<bool>), Option<usize>>;

impl Pool {
    pub(super) fn tolerance(&self, layout: &Layout, present: Vec<bool>) -> Option<usize> {
        let mut known = self.tolerances.lock();
        if known.len() > 1024 {
            known.clear();
        }
        *(known.entry((layout.id, present))).or_insert_with_key(|key| layout.code.tolerates(&key.1))
    }

    /// The slots that are known to have all of a segment.
    pub(super) fn whole_slots(&self, segment: &Segment) -> Vec<bool> {
        segment
            .layout
            .slots_where(|id| self.member_is(id, |member| member.has_all_of(segment.id)))
    }

    pub(super) fn tolerance_of(&self, segment: &Segment) -> Option<usize> {
        self.tolerance(&segment.layout, self.whole_slots(segment))
    }

    /// The status as of the last look. The caller fills in what concerns files.
    pub fn status(&self) -> Status {
        self.status_over(self.segments())
    }

    /// The states of the pool and its disks, at a cost that does not grow with a healthy pool.
    pub fn states(&self) -> (PoolState, Vec<(String, DiskState)>) {
        let status = self.status_over(Vec::new());
        (
            status.state,
            status
                .disks
                .into_iter()
                .map(|disk| (disk.path, disk.state))
                .collect(),
        )
    }

    fn status_over(&self, segments: Vec<Arc<Segment>>) -> Status {
        let watched = self.watched.lock();
        let members = self.members_where(|_| true);
        members
            .iter()
            .for_each(|member| self.collect_errors(member));
        let manifest = self.manifest.lock().current.clone();
        let mut incomplete = BTreeSet::new();
        members
            .iter()
            .for_each(|m| incomplete.extend(m.gaps.lock().keys().copied()));
        let incomplete: Vec<_> = incomplete
            .into_iter()
            .filter_map(|id| self.segment(id))
            .collect();
        let (ids, mut disks, mut spares) = (assign(&watched, &manifest), Vec::new(), Vec::new());
        for record in manifest.disks.iter().filter(|disk| manifest.needs(disk.id)) {
            let path = ids
                .iter()
                .position(|&id| id == Some(record.id))
                .map(|at| &watched[at]);
            disks.push(self.disk_status(path, record, &manifest, &segments, &incomplete));
        }
        disks.sort_by_key(|disk| disk.slot.unwrap_or(usize::MAX));
        for (path, _) in watched.iter().zip(ids).filter(|(_, id)| id.is_none()) {
            let (state, detail) = path.state(&manifest, None);
            spares.push(DiskStatus {
                path: path_text(path.site.path()),
                state,
                detail: Some(detail),
                ..DiskStatus::default()
            });
        }

        let of_layout = |layout: &Arc<Layout>| {
            self.tolerance(
                layout,
                layout.slots_where(|id| self.member_is(id, Member::is_usable)),
            )
        };
        let of_segments = incomplete.iter().map(|segment| self.tolerance_of(segment));
        let tolerates = self
            .layouts()
            .iter()
            .map(of_layout)
            .chain(of_segments)
            .min()
            .flatten();

        let answers = |member: &Member| !member.disk.is_hung();
        let has_part = |member: &Member, segment: &Segment| {
            answers(member) && member.gap(segment.id).is_none_or(|gap| gap.file_bytes > 0)
        };
        let readable = (self.layouts().iter())
            .all(|l| l.decodable_from(|id| self.member_is(id, answers)))
            && (incomplete.iter()).all(|s| {
                s.layout
                    .decodable_from(|id| self.member_is(id, |m| has_part(m, s)))
            });

        let progress = self.progress();
        let state = if !readable {
            PoolState::Failed
        } else if disks.iter().all(|disk| disk.state == DiskState::Online) {
            PoolState::Healthy
        } else if progress.iter().any(|p| p.task == Task::Repair) {
            PoolState::Repairing
        } else {
            PoolState::Degraded
        };
        Status {
            pool_id: self.id.to_string(),
            state,
            tolerates: tolerates.unwrap_or(0),
            code: self.layout().code.spec().to_owned(),
            data_packets: self.layout().data_packets(),
            writable: self.is_quorum(Member::is_usable),
            needs_force: self.needs_force(),
            disks,
            spares,
            reshape: self.reshape_status(),
            progress,
            last_scrub: manifest.last_scrub.map(|scrub| LastScrub {
                finished_at: scrub.finished_at,
                errors_found: scrub.errors_found,
                errors_fixed: scrub.errors_fixed,
            }),
            ..Status::default()
        }
    }

    fn disk_status(
        &self,
        path: Option<&Watched>,
        record: &DiskRecord,
        manifest: &Manifest,
        segments: &[Arc<Segment>],
        incomplete: &[Arc<Segment>],
    ) -> DiskStatus {
        let member = path.and_then(Watched::member);
        let held = |s: &&Arc<Segment>| s.layout.slot_of(record.id).is_some();
        let lacks = |s: &&Arc<Segment>| member.is_none_or(|m| m.gap(s.id).is_some());
        let bytes = |segment: &Arc<Segment>| segment.durable_file_bytes();
        let due_bytes: u64 = segments.iter().filter(held).map(bytes).sum();
        let missing_bytes = segments.iter().filter(held).filter(lacks).map(bytes).sum();
        let (state, detail) = match path.map(|path| path.state(manifest, Some(record.id))) {
            None => (
                DiskState::Missing,
                "it is at none of the paths given".into(),
            ),
            Some((DiskState::Online, _)) if incomplete.iter().any(|segment| lacks(&segment)) => {
                (DiskState::Stale, "it lacks packets".into())
            }
            Some(found) => found,
        };
        DiskStatus {
            path: path_text(path.map_or(record.place.path(), |path| path.site.path())),
            slot: self.layout().slot_of(record.id),
            state,
            detail: (state != DiskState::Online).then_some(detail),
            used_bytes: due_bytes.saturating_sub(missing_bytes),
            free_bytes: member.map_or(0, |member| self.share_of(member)),
            missing_bytes,
            errors: ErrorCounts {
                read: record.errors.read,
                write: record.errors.write,
                checksum: record.errors.checksum,
            },
        }
    }
}
