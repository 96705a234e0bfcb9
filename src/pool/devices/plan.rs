//! Checking a change of code or disks against the disks, before anything is changed.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Devices;
use super::probe::{Content, Found, probe, space_at};
use super::watched::assign;
use crate::code::{Code, MAX_POOL_DISKS, journal_code};
use crate::disk::{Class, Lock};
use crate::format::manifest::{MAX_LAYOUTS, Manifest, Place, Role};
use crate::format::{DiskId, LayoutId};
use crate::pool::members::Member;
use crate::pool::segments::Layout;
use crate::pool::settings::Settings;
use crate::pool::space::{Candidate, Room, Stock};
use crate::report::{Shape, path_text};
use crate::{Error, Result};

/// The segments of a disk that are tried, to see whether other disks may take its shares.
const SAMPLE_SEGMENTS: usize = 64;

#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// To this code on these directories, in slot order unless the settings spread it.
    Reshape(&'a Code, &'a [PathBuf]),
    /// These two keep the code, and spread it.
    Add(&'a [PathBuf]),
    Remove(&'a Path),
}

/// A change that has been checked against the disks.
pub struct Plan {
    pub(super) data: Arc<Layout>,
    pub(super) journal: Arc<Layout>,
    pub(super) disks: Vec<DiskId>,
    pub(super) spread: bool,
    pub(super) newcomers: Vec<Newcomer>,
    /// The manifest's `next_id` when the plan was made, and what it will be.
    pub(super) ids: std::ops::Range<u32>,
    /// Whether the pool is on its way there already.
    pub begun: bool,
    pub room: Room,
    /// Whether the pool would hold less than it does now.
    pub shrinks: bool,
    /// The bytes of the shares that would be copied to other disks.
    pub copied_bytes: u64,
    pub before: Shape,
    pub after: Shape,
    /// The paths of the disks that it does without.
    pub leaving: Vec<String>,
}

pub(super) struct Newcomer {
    pub id: DiskId,
    pub place: Place,
    /// What is there, if it was once a disk of this pool and was never emptied.
    pub former: Option<Found>,
}

impl Plan {
    pub fn layout(&self) -> LayoutId {
        self.data.id
    }

    pub fn joining(&self) -> Vec<String> {
        (self.newcomers.iter().map(|new| path_text(new.place.path()))).collect()
    }
}

fn refusal(why: impl std::fmt::Display) -> Error {
    Error::Usage(format!("{why}. Nothing was changed"))
}

fn shape(layout: &Layout, disks: usize) -> Shape {
    Shape {
        code: layout.code.spec().to_owned(),
        data_packets: layout.data_packets(),
        disks,
        tolerates: layout.tolerates(),
        ..Shape::default()
    }
}

impl Devices {
    /// Works a change out, for a pool that will have `settings`. Changes nothing.
    pub fn plan(&self, change: Change, settings: &Settings) -> Result<Plan> {
        let (manifest, current) = (self.members.manifest(), self.members.data_layout());
        let (code, spread) = match change {
            Change::Reshape(code, _) => (code, settings.spread),
            _ => (&current.code, true),
        };
        let (candidates, newcomers) = self.disks_after(change, &manifest)?;
        let disks: Vec<_> = candidates.iter().map(|disk| disk.id).collect();
        let (spec, slots, count) = (code.spec(), code.placement().disks(), disks.len());
        if count < slots || (count > slots && !spread) {
            return Err(refusal(format!(
                "{spec} needs {slots} disks, and the pool would have {count}"
            )));
        } else if count > MAX_POOL_DISKS {
            return Err(refusal(format!(
                "a pool has at most {MAX_POOL_DISKS} disks, and this one would have {count}"
            )));
        } else if spread
            && !manifest.is_spread()
            && code.local_groups().len() > 1
            && settings.zones.is_none()
        {
            return Err(refusal(format!(
                "spreading would mix the local groups of {spec} over all disks. If each group is on \
                 a host or shelf of its own, name those under `zones` in the config; if not, say so \
                 with `zones = {{}}`"
            )));
        }

        let mut next_id = manifest.next_id + newcomers.len() as u32;
        let mut layout_for = |code: &Code| {
            let known = self.reusable(&manifest, code, (!spread).then_some(&disks));
            known.map_or_else(
                || {
                    next_id += 1;
                    Layout::new(LayoutId(next_id - 1), code.clone())
                        .map(Arc::new)
                        .map_err(refusal)
                },
                Ok,
            )
        };
        let data = layout_for(code)?;
        let journal = match Some(journal_code(code)).filter(|journal| spread && journal != code) {
            Some(journal) => layout_for(&journal)?,
            None => data.clone(),
        };
        let new_layouts = (next_id - manifest.next_id) as usize - newcomers.len();
        if manifest.layouts.len() + new_layouts > MAX_LAYOUTS {
            return Err(refusal(format!(
                "a pool has at most {MAX_LAYOUTS} layouts; let the last reshape finish first"
            )));
        }

        let stock = self
            .space
            .stock_of(data.clone(), &candidates, spread.then_some(settings));
        let stays = |id| id == data.id || id == journal.id;
        let leaving: Vec<_> = (manifest.disks.iter())
            .filter(|disk| !disks.contains(&disk.id) && disk.role != Role::Joining)
            .collect();
        let mut copied_bytes = 0;
        if spread {
            stock.rules.check(&stock.drives).map_err(refusal)?;
            for disk in &leaving {
                self.check_takers(&stock, data.id, disk.id, disk.place.path())?;
            }
            let surplus = stock.rules.surplus(&stock.drives, stock.ideal_room());
            copied_bytes = surplus.iter().map(|&bytes| (-bytes).max(0) as u64).sum();
        }
        let seated = self.segments.seated().into_iter();
        let homeless =
            seated.filter(|&((disk, layout), _)| stays(layout) && !disks.contains(&disk));
        let (active, room) = (manifest.active().count(), stock.room(stays, 0));
        let now = self.space.stock().room(|id| manifest.is_current(id), 0);
        let older = (manifest.layouts.iter())
            .rfind(|old| old.id != data.id && old.id != manifest.journal_layout);
        let before = match older.filter(|_| data.id == current.id) {
            Some(old) => shape(
                &self.members.layout(old.id),
                old.slots.as_ref().map_or(active, Vec::len),
            ),
            None => shape(&current, active),
        };
        Ok(Plan {
            begun: (data.id, journal.id) == (manifest.data_layout, manifest.journal_layout)
                && match manifest.slots_of(data.id) {
                    Some(slots) => !spread && slots == disks,
                    None => active == count && manifest.active().all(|d| disks.contains(&d.id)),
                },
            shrinks: room.moving_bytes > 0
                || room.final_bytes < now.final_bytes / 100 * 99
                || room.short_bytes > now.short_bytes,
            room,
            copied_bytes: copied_bytes + homeless.map(|(_, seated)| seated.bytes).sum::<u64>(),
            before,
            after: shape(&data, count),
            leaving: leaving
                .iter()
                .map(|disk| path_text(disk.place.path()))
                .collect(),
            ids: manifest.next_id..next_id,
            data,
            journal,
            disks,
            spread,
            newcomers,
        })
    }

    /// A layout of the code whose segments need not be rewritten to belong on `slots`, or to spread.
    fn reusable(
        &self,
        manifest: &Manifest,
        code: &Code,
        slots: Option<&Vec<DiskId>>,
    ) -> Option<Arc<Layout>> {
        let suits = |layout: &Arc<Layout>| {
            layout.code == *code
                && match (manifest.slots_of(layout.id), slots) {
                    (_, None) => true,
                    (None, Some(_)) => false,
                    // Two shares cannot swap disks by copying, and local groups depend on the order.
                    (Some(old), Some(new)) => {
                        let stays_put = |(old, new_there): (&DiskId, &DiskId)| {
                            old == new_there || !new.contains(old)
                        };
                        code.local_groups().len() == 1 || old.iter().zip(new).all(stays_put)
                    }
                }
        };
        let ids = manifest.layouts.iter().map(|record| record.id);
        let ids = [manifest.data_layout, manifest.journal_layout]
            .into_iter()
            .chain(ids);
        ids.map(|id| self.members.layout(id)).find(suits)
    }

    /// Fails if the zone rules leave a share of a leaving disk no other seat.
    fn check_takers(
        &self,
        stock: &Stock,
        layout: LayoutId,
        disk: DiskId,
        path: &Path,
    ) -> Result<()> {
        let its = (self
            .segments
            .all()
            .filter(|segment| segment.layout.id == layout))
        .filter_map(|segment| Some((segment.slot_of(disk)?, segment.seats())));
        for (slot, seats) in its.take(SAMPLE_SEGMENTS) {
            let places: Vec<_> = seats.iter().map(|&seat| stock.position(seat)).collect();
            let takes = |at: usize| {
                stock.drives[at].online && stock.rules.may_sit(&stock.drives, &places, slot.0, at)
            };
            if !(0..stock.drives.len()).any(takes) {
                let online = stock.drives.iter().filter(|drive| drive.online).count();
                return Err(refusal(format!(
                    "none of the {online} other disks that are online may take a share of {path:?}: \
                     a segment needs {} different disks, and a local group stays in its zone. Add \
                     a disk first, or use `frfs replace`",
                    seats.len()
                )));
            }
        }
        Ok(())
    }

    /// The active disks after a change, and those of them that are new.
    fn disks_after(
        &self,
        change: Change,
        manifest: &Manifest,
    ) -> Result<(Vec<Candidate>, Vec<Newcomer>)> {
        let watched = self.watched.lock();
        let assigned = assign(&watched, manifest);
        let disk_at = |path: &Path| match watched.iter().position(|known| known.path() == path) {
            Some(at) => assigned[at],
            None => (manifest.disks.iter())
                .find(|disk| disk.place.path() == path && !assigned.contains(&Some(disk.id)))
                .map(|disk| disk.id),
        };
        let active = manifest.active().map(|disk| self.space.candidate(disk.id));
        let (mut candidates, paths): (Vec<_>, _) = match change {
            Change::Reshape(_, paths) => (Vec::new(), paths),
            Change::Add(paths) => (active.collect(), paths),
            Change::Remove(path) => {
                let id = disk_at(path)
                    .ok_or_else(|| refusal(format!("{path:?} is not a disk of the pool")))?;
                (active.filter(|disk| disk.id != id).collect(), &[][..])
            }
        };
        let mut newcomers = Vec::new();
        for path in paths {
            let unfit = |why: &str| refusal(format!("{path:?} cannot be used: {why}"));
            let has_seat = |id| manifest.layouts.iter().any(|l| manifest.seats(l.id, id));
            let candidate = match disk_at(path) {
                Some(id) if has_seat(id) || self.members.is(id, Member::is_usable) => {
                    self.space.candidate(id)
                }
                _ => {
                    let id = DiskId(manifest.next_id + newcomers.len() as u32);
                    let (candidate, newcomer) =
                        self.examine(path, id).map_err(|why| unfit(&why))?;
                    newcomers.extend(newcomer);
                    candidate
                }
            };
            if candidates.iter().any(|other| other.id == candidate.id) {
                return Err(unfit(match change {
                    Change::Add(_) => "it is already a disk of the pool",
                    _ => "it is the same disk as another",
                }));
            }
            candidates.push(candidate);
        }
        Ok((candidates, newcomers))
    }

    /// What a path that is not watched as a disk is. If it is new, it will be disk `id`.
    fn examine(
        &self,
        path: &Path,
        id: DiskId,
    ) -> std::result::Result<(Candidate, Option<Newcomer>), String> {
        let (site, machine, manifest) = (
            self.context.site(path),
            &self.context.machine,
            self.members.manifest(),
        );
        let found = probe(machine, &site).wait().map_err(|e| e.to_string())?;
        if let Some(expected) = manifest.unmounted(path, &found.mount) {
            return Err(format!(
                "the drive of the mount point {:?} is not mounted",
                expected.point()
            ));
        }
        let former = match found.content {
            Content::Nothing => None,
            Content::Other(why) => return Err(why),
            Content::Newer(why) => return Err(why.to_string()),
            Content::Disk(found) if found.pool != self.context.id => {
                return Err(format!("it is a disk of pool {}", found.pool));
            }
            Content::Disk(found) => {
                let label = found.label.as_ref();
                let lock = || {
                    found
                        .disk
                        .read(Class::Commit, |store, _| store.lock(Lock::Exclusive))
                };
                // The same directory, spelled another way, is one that we have locked. A copy is not.
                if label
                    .is_some_and(|l| self.members.is(found.id, |m| m.serial() == Some(l.serial)))
                    && lock().wait().is_err()
                {
                    return Ok((self.space.candidate(found.id), None));
                }
                if manifest
                    .role_of(found.id)
                    .is_some_and(|role| role != Role::Joining)
                    || !label.is_some_and(|l| manifest.descends_from(l.confirmed))
                {
                    return Err(
                        "it is a copy of a disk of this pool, or a disk that is not in use; see `frfs status`".into(),
                    );
                }
                Some(*found)
            }
        };
        let candidate = Candidate {
            id,
            path: path.to_owned(),
            space: Some(space_at(machine, &site).map_err(|error| error.to_string())?),
            online: true,
        };
        let place = Place::new(path, &found.mount);
        Ok((candidate, Some(Newcomer { id, place, former })))
    }
}
