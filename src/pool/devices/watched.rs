//! What is known of each path that a disk may be at, and which disk it is meant for.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::pace::Conduct;
use crate::disk::Site;
use crate::format::DiskId;
use crate::format::manifest::{Manifest, Mounting, Role};
use crate::pool::members::Member;
use crate::report::DiskState;

/// One path of the config, or one that the manifest records.
pub struct Watched {
    pub site: Arc<Site>,
    /// Whether the config has it, so that it is a spare when no disk is meant for it.
    pub listed: bool,
    finding: Finding,
    /// When the finding last changed, or the member was first seen with a fault.
    since: Option<Instant>,
    pub retries: u32,
    pub conduct: Conduct,
    /// Why it was last passed over as a spare.
    pub unfit: Option<String>,
}

pub enum Finding {
    Member(Arc<Member>),
    /// Nothing, on this mount.
    Nothing(Mounting),
    Unusable(DiskState, String),
}

/// A watched path, as `status` shows it.
pub struct PathState {
    pub path: PathBuf,
    /// The disk that is there, or is meant to be. A path without one is a spare.
    pub disk: Option<DiskId>,
    pub state: DiskState,
    pub detail: String,
}

impl Watched {
    pub fn new(site: Arc<Site>, listed: bool) -> Watched {
        Watched {
            site,
            listed,
            finding: Finding::Unusable(DiskState::Missing, "not probed yet".into()),
            since: None,
            retries: 0,
            conduct: Conduct::default(),
            unfit: None,
        }
    }

    pub fn path(&self) -> &Path {
        self.site.path()
    }

    pub fn member(&self) -> Option<&Arc<Member>> {
        match &self.finding {
            Finding::Member(member) => Some(member),
            _ => None,
        }
    }

    /// The mount that the path is on, if there is nothing at it.
    pub fn empty_on(&self) -> Option<&Mounting> {
        match &self.finding {
            Finding::Nothing(mount) => Some(mount),
            _ => None,
        }
    }

    pub fn set(&mut self, finding: Finding) {
        if !matches!(&finding, Finding::Nothing(mount) if self.empty_on() == Some(mount)) {
            self.since = None;
        }
        self.finding = finding;
    }

    /// Whether things have been as they are for `delay`, counted from the first asking.
    pub fn has_lasted(&mut self, delay: Duration, now: Instant) -> bool {
        now - *self.since.get_or_insert(now) >= delay
    }

    /// The state of a path that has, or is meant for, disk `id`, or else is a spare.
    pub fn state(&self, manifest: &Manifest, id: Option<DiskId>) -> (DiskState, String) {
        let mount = match &self.finding {
            Finding::Nothing(mount) => mount,
            Finding::Unusable(state, detail) => return (*state, detail.clone()),
            Finding::Member(member) => return member.state(),
        };
        let own = id
            .and_then(|id| manifest.disk(id))
            .map(|disk| &disk.place.mount);
        match (manifest.unmounted(self.path(), mount)).or(own) {
            Some(expected) if expected.admits(mount) => {
                (DiskState::Blank, "it is empty or absent".into())
            }
            Some(expected) => {
                let point = expected.point();
                let instead = match point == mount.point() {
                    true => ", where some other directory is mounted now",
                    false => "",
                };
                let why = format!(
                    "its drive belongs on the mount point {point:?}{instead}; mount it there"
                );
                (DiskState::Missing, why)
            }
            None => {
                let place = format!("it is on the mount point {:?}", mount.point());
                (DiskState::Spare, self.unfit.clone().unwrap_or(place))
            }
        }
    }
}

/// The disk that each path has, or is meant for. A path without one is a spare.
pub fn assign(watched: &[Watched], manifest: &Manifest) -> Vec<Option<DiskId>> {
    let mut ids: Vec<_> = watched.iter().map(|w| w.member().map(|m| m.id)).collect();
    let vacant = |ids: &[Option<DiskId>], id| !ids.contains(&Some(id));
    // By recorded path first, then by mount point, then in order. A disk that is on its way in or
    // out is looked for only at its own path.
    for round in 0..3 {
        for (at, path) in watched.iter().enumerate() {
            if ids[at].is_some() {
                continue;
            }
            let fits = manifest.disks.iter().find(|disk| {
                vacant(&ids, disk.id)
                    && match round {
                        0 => disk.place.path() == path.path(),
                        _ if disk.role != Role::Active => false,
                        1 => path.state(manifest, Some(disk.id)).0 == DiskState::Blank,
                        _ => true,
                    }
            });
            ids[at] = fits.map(|disk| disk.id);
        }
    }
    ids
}
