//! Giving a disk's part in the pool to another directory: on request, or to a hot spare.
//!
//! A disk that can still be read stays, and counts, until its last share has been copied to its
//! heir. A disk that is absent has nothing to give, so the new directory takes its id at once, as
//! a blank disk would.
//!
//! A spare swaps roles with the path of the disk that it replaces, so the config stays true: once
//! an empty drive is there again, that path is the spare.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;

use super::Devices;
use super::admit::{Blanks, Haste};
use super::plan::Newcomer;
use super::probe::space_at;
use super::watched::{Watched, assign};
use crate::format::DiskId;
use crate::format::manifest::{Place, Role};
use crate::pool::members::Member;
use crate::report::DiskState;
use crate::{Error, Result};

impl Devices {
    /// Makes the empty directory `new` take over from the disk that is, or was, at `old`, which is
    /// left as it is. Repair then fills it.
    pub fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        let _changing = self.changing.lock();
        let watched = &mut *self.watched.lock();
        let Some(from) = watched.iter().position(|path| path.path() == old) else {
            return Err(Error::Usage(format!(
                "{old:?} is not a disk of the pool as it was opened"
            )));
        };
        let manifest = self.members.manifest();
        let ids = assign(watched, &manifest);
        let to = self.watch(watched, new);
        // The first seating after the change already needs the new disk's zone.
        let settings = self.context.settings();
        self.context.set_settings(settings.with_zone_of(old, new));
        let replaces = |heir, disk| manifest.role_of(disk) == Some(Role::ReplacedBy(heir));
        let moved = match (ids[from], ids.get(to).copied().flatten()) {
            // It has taken over already, perhaps as a spare, and now stays.
            (None, Some(_)) => Ok(()),
            (Some(disk), Some(heir)) if replaces(heir, disk) => Ok(()),
            (Some(heir), Some(disk)) if replaces(heir, disk) => {
                self.pass_on(heir, disk).map_err(Error::Failed)
            }
            (Some(_), Some(_)) if from != to => Err(Error::Usage(format!(
                "{new:?} is already a disk of the pool"
            ))),
            (Some(disk), _) => self.hand_over(watched, from, to, disk),
            (None, None) => Err(Error::Usage(format!(
                "{old:?} is a spare; change it in the config"
            ))),
        };
        match moved {
            Ok(()) => (watched[from].listed, watched[to].listed) = (false, true),
            Err(_) => {
                watched[to].listed &= to < ids.len();
                self.context.set_settings((*settings).clone());
            }
        }
        self.drop_unlisted(watched);
        self.admit_at(watched, Haste::AtOnce, Blanks::Leave);
        moved
    }

    /// The free bytes of the empty directory at a path, or why it cannot take over from a disk.
    fn room_for(&self, path: &Watched, disk: DiskId) -> std::result::Result<u64, String> {
        let (manifest, settings) = (self.members.manifest(), self.context.settings());
        let zone = (manifest.disk(disk)).and_then(|disk| settings.zone_of(disk.place.path()));
        let has_groups = self.members.data_layout().code.local_groups().len() > 1;
        if let Some(zone) = zone.filter(|_| manifest.is_spread() && has_groups)
            && settings.zone_of(path.path()) != Some(zone)
        {
            return Err(format!(
                "it is not in the zone {zone:?}, where the disk's local groups must stay"
            ));
        }
        let space = space_at(&self.context.machine, &path.site).map_err(|e| e.to_string())?;
        let needed = self.segments.seated_on(disk).bytes + self.space.floor_bytes();
        match space.free_bytes >= needed {
            true => Ok(space.free_bytes),
            false => Err(format!(
                "it has room for {}, and the disk's shares need {}",
                ByteSize(space.free_bytes),
                ByteSize(needed)
            )),
        }
    }

    /// Gives the part of `disk`, at one watched path, to the empty directory at another.
    fn hand_over(
        &self,
        watched: &mut [Watched],
        from: usize,
        to: usize,
        disk: DiskId,
    ) -> Result<()> {
        let [old, new] = [from, to].map(|at| watched[at].path().to_owned());
        let manifest = self.members.manifest();
        let unfit = |why: String| Error::Failed(format!("{new:?} cannot be used: {why}"));
        let mount = match (watched[to].state(&manifest, None), watched[to].empty_on()) {
            ((DiskState::Spare, _), Some(mount)) => mount.clone(),
            // Only by naming the disk's own path does the owner accept another mount.
            ((DiskState::Missing, _), Some(mount)) if from == to => mount.clone(),
            ((DiskState::Missing | DiskState::Faulted, why), _) => return Err(unfit(why)),
            _ => {
                return Err(Error::Usage(format!(
                    "{new:?} is not empty; nothing was changed"
                )));
            }
        };
        if let Some(Role::ReplacedBy(_)) = manifest.role_of(disk) {
            return Err(Error::Usage(format!(
                "{old:?} is being replaced already; `frfs repair` finishes that"
            )));
        }
        (self.room_for(&watched[to], disk)).map_err(|why| unfit(why + ". Nothing was changed"))?;
        let member = self.members.get(disk);
        if member.is_some() && self.members.is_writable() {
            let heir = Newcomer {
                id: DiskId(manifest.next_id),
                place: Place::new(&new, &mount),
                former: None,
            };
            self.record(std::slice::from_ref(&heir), heir.id.0 + 1)
                .map_err(unfit)?;
            self.label(&mut watched[to], heir.id)
                .map_err(|error| unfit(error.to_string()))?;
            self.admit_at(watched, Haste::AtOnce, Blanks::Leave);
            return self.pass_on(disk, heir.id).map_err(unfit);
        }
        if member.is_some_and(|member| member.is_usable()) || !self.health.margin().decodes {
            return Err(Error::Failed(format!(
                "the other disks cannot rebuild {old:?}; bring back or repair those that are not online first"
            )));
        }
        if from != to {
            self.vacate(&mut watched[from]);
        }
        (self.label(&mut watched[to], disk)).map_err(|error| unfit(error.to_string()))
    }

    /// Puts `heir`, which has joined, in the place of `disk`.
    fn pass_on(&self, disk: DiskId, heir: DiskId) -> std::result::Result<(), String> {
        self.switch(&[heir], |manifest| {
            let role = manifest.role_of(disk).unwrap_or(Role::Active);
            for record in &mut manifest.disks {
                if record.id == heir {
                    record.role = role;
                } else if record.id == disk || record.role == Role::ReplacedBy(disk) {
                    record.role = Role::ReplacedBy(heir);
                }
            }
            let slots = (manifest.layouts.iter_mut()).flat_map(|l| l.slots.iter_mut().flatten());
            slots
                .filter(|slot| **slot == disk)
                .for_each(|slot| *slot = heir);
        })
    }

    /// The disks that cannot be used now, and have not been online for `delay`.
    pub fn given_up(&self, delay: Duration) -> BTreeSet<DiskId> {
        let (manifest, now) = (self.members.manifest(), self.context.now());
        let mut down_since = self.down_since.lock();
        let is_online = |id| self.members.is(id, |m| m.is_joined() && !m.has_gaps());
        let down = manifest
            .disks
            .iter()
            .map(|disk| disk.id)
            .filter(|&id| !is_online(id));
        *down_since = (down.map(|id| (id, down_since.get(&id).copied().unwrap_or(now)))).collect();
        let due = down_since
            .iter()
            .filter(|&(_, &since)| now - since.min(now) >= delay);
        (due.map(|(&id, _)| id)
            .filter(|&id| !self.members.is(id, Member::is_usable)))
        .collect()
    }

    /// Has a spare take over from each disk that is missing or faulted, and has not been online
    /// for `delay`.
    pub fn use_spares(&self, delay: Duration) {
        let due = self.given_up(delay);
        // Disks that are only absent may be a majority, and be written elsewhere.
        let may = !due.is_empty() && self.members.is_quorum(Member::is_usable);
        let Some(_changing) = self.changing.try_lock().filter(|_| may) else {
            return;
        };
        let watched = &mut *self.watched.lock();
        for disk in due {
            let manifest = self.members.manifest();
            let ids = assign(watched, &manifest);
            let is_down = |&at: &usize| {
                let state = watched[at].state(&manifest, Some(disk)).0;
                matches!(state, DiskState::Missing | DiskState::Faulted)
                    && manifest.layouts.iter().any(|l| manifest.seats(l.id, disk))
            };
            let Some(from) = ids.iter().position(|&id| id == Some(disk)).filter(is_down) else {
                continue;
            };
            for to in self.spares_for(watched, &ids, from, disk) {
                if self.hand_over(watched, from, to, disk).is_ok() {
                    let (spare, old) = (watched[to].path(), watched[from].path());
                    log::warn!("the spare {spare:?} takes over from {old:?}");
                    self.down_since.lock().remove(&disk);
                    self.admit_at(watched, Haste::WhenDue, Blanks::Leave);
                    break;
                }
            }
        }
    }

    /// The spares that can hold a disk's shares: first those that leave the pool its size, in the
    /// config's order, and then the largest.
    fn spares_for(
        &self,
        watched: &mut [Watched],
        ids: &[Option<DiskId>],
        from: usize,
        disk: DiskId,
    ) -> Vec<usize> {
        let (manifest, settings) = (self.members.manifest(), self.context.settings());
        let (zone, capacity) = (
            settings.zone_of(watched[from].path()),
            self.space.stock().capacity(),
        );
        let mut fitting = Vec::new();
        for (at, path) in watched.iter_mut().enumerate() {
            if ids[at].is_some() || path.state(&manifest, None).0 != DiskState::Spare {
                continue;
            }
            let elsewhere = settings.zone_of(path.path()) != zone;
            let room = self.room_for(path, disk);
            if let (Err(why), None) = (&room, &path.unfit) {
                log::warn!("the spare {:?} is passed over: {why}", path.path());
            }
            path.unfit = room.clone().err();
            fitting.extend(
                room.map(|free| (elsewhere, (capacity / 20 * 19).saturating_sub(free), at)),
            );
        }
        fitting.sort();
        fitting.into_iter().map(|(.., at)| at).collect()
    }
}
