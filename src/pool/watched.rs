//! What is known of each path that a disk may be at, and which disk it is meant for.

use super::DiskId;
use super::member::Member;
use crate::disk::Site;
use crate::disk::label::Manifest;
use crate::report::DiskState;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// One path of the config.
pub struct Watched {
    pub site: Arc<Site>,
    finding: Finding,
    /// When the finding last changed, or the member was first seen with a fault.
    since: Option<Instant>,
    pub retries: u32,
    /// Since when its disk has not been online.
    pub down_since: Option<Instant>,
}

pub enum Finding {
    Member(Arc<Member>),
    /// Nothing, on this mount point.
    Nothing(PathBuf),
    Unusable(DiskState, String),
}

impl Watched {
    pub fn new(site: Arc<Site>) -> Watched {
        Watched {
            site,
            finding: Finding::Unusable(DiskState::Missing, "not probed yet".into()),
            since: None,
            retries: 0,
            down_since: None,
        }
    }

    pub fn member(&self) -> Option<&Arc<Member>> {
        match &self.finding {
            Finding::Member(member) => Some(member),
            _ => None,
        }
    }

    /// The mount point that the path is on, if there is nothing at it.
    pub fn empty_on(&self) -> Option<&Path> {
        match &self.finding {
            Finding::Nothing(mount_point) => Some(mount_point),
            _ => None,
        }
    }

    pub fn set(&mut self, finding: Finding) {
        let same = matches!((&self.finding, &finding), (Finding::Nothing(a), Finding::Nothing(b)) if a == b);
        if !same {
            self.since = None;
        }
        self.finding = finding;
    }

    /// Whether things have been as they are for `delay`, counted from the first asking.
    pub fn has_lasted(&mut self, delay: Duration) -> bool {
        self.since.get_or_insert_with(Instant::now).elapsed() >= delay
    }

    /// The state of a path that has, or is meant for, disk `id`, or else is a spare. Whether a
    /// disk lacks packets is not considered.
    pub fn state(&self, manifest: &Manifest, id: Option<DiskId>) -> (DiskState, String) {
        let mount_point = match &self.finding {
            Finding::Nothing(mount_point) => mount_point,
            Finding::Unusable(state, detail) => return (*state, detail.clone()),
            Finding::Member(member) => return member.state(),
        };
        let unmounted = manifest.unmounted(self.site.path(), mount_point);
        let own = id.and_then(|id| manifest.disk(id));
        match unmounted.or(own.map(|disk| disk.place.mount_point())) {
            Some(expected) if expected == mount_point => {
                (DiskState::Blank, "it is empty or absent".into())
            }
            Some(expected) => (
                DiskState::Missing,
                format!("its drive belongs on the mount point {expected:?}; mount it there"),
            ),
            None => (
                DiskState::Spare,
                format!("it is on the mount point {mount_point:?}"),
            ),
        }
    }
}

/// The disk that each path has, or is meant for. A path without one is a spare.
pub fn assign(watched: &[Watched], manifest: &Manifest) -> Vec<Option<DiskId>> {
    let mut ids: Vec<_> = watched.iter().map(|w| w.member().map(|m| m.id)).collect();
    let vacant = |ids: &[Option<DiskId>], id| !ids.contains(&Some(id));
    // By recorded path first, then by mount point, then in order.
    for round in 0..3 {
        for (at, path) in watched.iter().enumerate() {
            if ids[at].is_some() {
                continue;
            }
            let fits = manifest.disks.iter().find(|disk| {
                vacant(&ids, disk.id)
                    && match round {
                        0 => disk.place.path() == path.site.path(),
                        1 => path.state(manifest, Some(disk.id)).0 == DiskState::Blank,
                        _ => true,
                    }
            });
            ids[at] = fits.map(|disk| disk.id);
        }
    }
    ids
}
