//! Hot spares: the watched paths that no disk is at.
//!
//! A spare that takes over swaps roles with the path of the disk that it replaces, so the config
//! stays true: once an empty drive is there again, that path is the spare.

use std::time::{Duration, Instant};

use super::Pool;
use super::member::Member;
use super::watched::{Watched, assign};
use crate::disk::label::Place;
use crate::report::DiskState;

impl Pool {
    /// Notes the mount point of each spare, for the next manifest.
    pub(super) fn record_spares(&self, watched: &[Watched]) {
        let manifest = &mut self.manifest.lock().current;
        let mut places = Vec::new();
        for (path, id) in watched.iter().zip(assign(watched, manifest)) {
            let recorded = manifest
                .spares
                .iter()
                .find(|place| place.path() == path.site.path());
            let ready = path.state(manifest, None).0 == DiskState::Spare;
            let seen =
                (path.empty_on().filter(|_| ready)).map(|on| Place::new(path.site.path(), on));
            places.extend(seen.or(recorded.cloned()).filter(|_| id.is_none()));
        }
        manifest.spares = places;
    }

    /// Gives a spare the part of each disk that is missing or faulted, and has not been online
    /// for `delay`.
    pub(super) fn use_spares(&self, delay: Duration) {
        // Disks that are only absent may be a majority, and be written elsewhere.
        if self.require_repairable().is_err() || !self.is_quorum(Member::is_usable) {
            return;
        }
        let mut watched = self.watched.lock();

        let manifest = self.manifest.lock().current.clone();
        let ids = assign(&watched, &manifest);
        let is_ready = |&at: &usize| {
            ids[at].is_none() && watched[at].state(&manifest, None).0 == DiskState::Spare
        };
        let mut spares: Vec<_> = (0..ids.len()).rev().filter(is_ready).collect();
        let mut used = false;
        for (at, disk) in ids
            .iter()
            .enumerate()
            .filter_map(|(at, &id)| Some((at, manifest.disk(id?)?)))
        {
            let path = &mut watched[at];
            if path
                .member()
                .is_some_and(|m| m.is_joined() && m.gaps.lock().is_empty())
            {
                path.down_since = None;
                continue;
            }
            let due = path.down_since.get_or_insert_with(Instant::now).elapsed() >= delay;
            let state = path.state(&manifest, Some(disk.id)).0;
            let down = matches!(state, DiskState::Missing | DiskState::Faulted);
            while let Some(spare) = spares.pop_if(|_| due && down && manifest.needs(disk.id)) {
                if self.hand_over(&mut watched, at, spare, disk.id).is_ok() {
                    log::warn!(
                        "the spare {:?} takes over from {:?}",
                        watched[spare].site.path(),
                        disk.place.path()
                    );

                    (watched[at].down_since, used) = (None, true);
                    break;
                }
            }
        }
        drop(watched);
        if used {
            self.admit(false, false);
        }
    }
}
