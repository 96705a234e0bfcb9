//! Reports on the pool's health, from counters: nothing here grows with the pool.

use super::Pool;
use super::devices::PathState;
use super::members::{Member, Survey};
use crate::format::manifest::{DiskRecord, Manifest, Role};
use crate::report::{
    DiskState, DiskStatus, ErrorCounts, LastScrub, PausedScrub, PoolState, Progress, ReshapeStatus,
    Status, Task, path_text,
};

impl Pool {
    /// The status as of the last look. The caller fills in what concerns files.
    pub fn status(&self) -> Status {
        let paths = self.devices.paths();
        (self.members.roster().values()).for_each(|member| self.members.collect_errors(member));
        let (manifest, layout) = (self.members.manifest(), self.members.data_layout());
        let records = manifest
            .disks
            .iter()
            .filter(|disk| disk.role != Role::Joining);
        let describe = |record: &DiskRecord| {
            let path = paths.iter().find(|path| path.disk == Some(record.id));
            self.disk_status(path, record, &manifest)
        };
        let mut disks: Vec<_> = records.map(describe).collect();
        disks.sort_by_key(|disk| (disk.leaving, disk.slot));
        let spare = |path: &PathState| DiskStatus {
            path: path_text(&path.path),
            state: path.state,
            detail: Some(path.detail.clone()),
            zone: self.settings().zone_of(&path.path).map(str::to_owned),
            ..DiskStatus::default()
        };
        let (margin, progress) = (self.health.margin(), self.progress());
        let state = if !margin.readable || !self.members.can_decode(|m| !m.disk.is_hung()) {
            PoolState::Failed
        } else if margin.whole {
            PoolState::Healthy
        } else if progress.iter().any(|job| job.task == Task::Repair) {
            PoolState::Repairing
        } else {
            PoolState::Degraded
        };
        // While a disk waits to be rebuilt, the question is of that disk, and else of the largest.
        let is_lost = |disk: &DiskStatus| disk.missing_bytes > 0 && disk.state != DiskState::Stale;
        let next_to_rebuild = usize::from(!disks.iter().any(is_lost));
        let shortfall =
            || (self.space.stock()).shortfall(next_to_rebuild, self.space.floor_bytes());
        let shortfall = manifest.is_spread().then(shortfall);
        Status {
            pool_id: self.id().to_string(),
            state,
            tolerates: margin.tolerates,
            tolerates_zones: margin.tolerates_zones,
            code: layout.code.spec().to_owned(),
            data_packets: layout.data_packets(),
            spread: manifest.is_spread(),
            room_to_rebuild: shortfall.map(|bytes| bytes == Some(0)),
            rebuild_lacks_bytes: shortfall.flatten(),
            writable: self.members.is_quorum(Member::is_usable),
            needs_force: self.members.needs_force(),
            disks,
            spares: paths
                .iter()
                .filter(|path| path.disk.is_none())
                .map(spare)
                .collect(),
            reshape: self.reshape_status(&manifest),
            paused_scrub: (manifest.scrub)
                .filter(|cursor| {
                    cursor.paused || progress.iter().all(|job| job.task != Task::Scrub)
                })
                .map(|cursor| PausedScrub {
                    done_bytes: cursor.done_bytes.min(cursor.total_bytes),
                    total_bytes: cursor.total_bytes,
                    resumes_unasked: !cursor.paused,
                }),
            progress,
            last_scrub: manifest.last_scrub.map(|scrub| LastScrub {
                finished_at: scrub.finished_at,
                errors_found: scrub.errors_found,
                errors_fixed: scrub.errors_fixed,
            }),
            ..Status::default()
        }
    }

    /// The tasks that are running. Repair does the work of a reshape that only moves shares.
    pub fn progress(&self) -> Vec<Progress> {
        let mut tasks = self.repairer.meters.progress();
        let manifest = self.members.manifest();
        let repair = tasks.iter().find(|job| job.task == Task::Repair).cloned();
        let leaves = manifest.disks.iter().any(|disk| disk.role == Role::Leaving);
        if let Some(repair) = repair.filter(|_| leaves) {
            tasks.retain(|job| job.task != Task::Reshape || job.total_bytes > 0);
            if tasks.iter().all(|job| job.task != Task::Reshape) {
                let task = Task::Reshape;
                tasks.push(Progress { task, ..repair });
            }
        }
        tasks
    }

    fn disk_status(
        &self,
        path: Option<&PathState>,
        record: &DiskRecord,
        manifest: &Manifest,
    ) -> DiskStatus {
        let member = self.members.get(record.id);
        let due_bytes = self.segments.seated_on(record.id).bytes;
        let surveyed = member
            .as_ref()
            .filter(|member| member.survey() != Survey::Pending);
        let missing_bytes = surveyed.map_or(due_bytes, |member| member.missing_bytes());
        let (state, detail) = match path {
            Some(path) => (path.state, path.detail.clone()),
            None => (
                DiskState::Missing,
                "it is at none of the paths given".into(),
            ),
        };
        let slots = manifest.slots_of(manifest.data_layout).unwrap_or_default();
        DiskStatus {
            path: path_text(path.map_or(record.place.path(), |path| &path.path)),
            slot: slots.iter().position(|&disk| disk == record.id),
            zone: self
                .settings()
                .zone_of(record.place.path())
                .map(str::to_owned),
            state,
            detail: (state != DiskState::Online).then_some(detail),
            slow: member.as_ref().is_some_and(|member| member.disk.is_slow()),
            leaving: record.role != Role::Active,
            used_bytes: due_bytes.saturating_sub(missing_bytes),
            free_bytes: member.map_or(0, |member| self.space.free_on(&member)),
            missing_bytes,
            errors: ErrorCounts {
                read: record.errors.read,
                write: record.errors.write,
                checksum: record.errors.checksum,
            },
        }
    }

    fn reshape_status(&self, manifest: &Manifest) -> Option<ReshapeStatus> {
        let older = manifest
            .layouts
            .iter()
            .filter(|l| !manifest.is_current(l.id));
        let leaves = |disk| manifest.role_of(disk) == Some(Role::Leaving);
        let same_code =
            (manifest.disks.iter().any(|disk| leaves(disk.id))).then_some(manifest.data_layout);
        // The layout of a spread pool's journal is never the one with the most data packets.
        let old = older
            .max_by_key(|layout| layout.data_packets)
            .map(|layout| layout.id);
        let old = self.members.layout(old.or(same_code)?);
        let remaining = self
            .segments
            .seated()
            .into_iter()
            .map(|((disk, id), seated)| {
                let layout = self.members.layout(id);
                match manifest.is_current(id) && !leaves(disk) {
                    true => 0,
                    false => layout.data_in(seated.bytes) / layout.slot_count() as u64,
                }
            });
        Some(ReshapeStatus {
            from_code: old.code.spec().to_owned(),
            from_data_packets: old.data_packets(),
            remaining_bytes: remaining.sum(),
        })
    }
}
