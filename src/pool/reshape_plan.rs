//! Checking a reshape against the disks, before anything is changed.

use super::layout::Layout;
use super::member::Member;
use super::probe::{Content, Found, probe};
use super::space::Room;
use super::watched::assign;
use super::{DiskId, Pool};
use crate::code::Code;
use crate::disk::Space;
use crate::disk::label::{LayoutId, MAX_LAYOUTS, Place};
use crate::report::{Shape, path_text};
use crate::{Error, Result};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A reshape that has been checked against the disks.
pub struct Plan {
    pub(super) layout: Arc<Layout>,
    pub(super) newcomers: Vec<Newcomer>,
    /// The manifest's `next_id` when the plan was made.
    pub(super) first_id: u32,
    pub room: Room,
    pub before: Shape,
    pub after: Shape,
    /// The paths of the disks that the new layout does without.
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
        self.layout.id
    }

    pub fn joining(&self) -> Vec<String> {
        self.newcomers
            .iter()
            .map(|new| path_text(new.place.path()))
            .collect()
    }
}

enum Examined {
    Known(DiskId),
    New(Box<Newcomer>, Space),
}

impl Pool {
    fn shape_of(&self, layout: &Layout) -> Shape {
        Shape {
            code: layout.code.spec().to_owned(),
            data_packets: layout.data_packets(),
            disks: layout.disks.len(),
            tolerates: self
                .tolerance(layout, vec![true; layout.disks.len()])
                .unwrap_or(0),
            ..Shape::default()
        }
    }

    /// Works out a move to `code` on `paths`, in slot order. Changes nothing.
    pub fn plan_reshape(&self, code: &Code, paths: &[PathBuf]) -> Result<Plan> {
        super::init::check_count(code, paths)?;
        self.look();
        let watched = self.watched.lock();
        let manifest = self.manifest.lock().current.clone();
        let assigned = assign(&watched, &manifest);
        let (mut ids, mut spaces, mut newcomers) = (Vec::new(), Vec::new(), Vec::new());
        for path in paths {
            let unfit = |why: &str| {
                Error::Usage(format!(
                    "{path:?} cannot be used: {why}. Nothing was changed"
                ))
            };
            let known = watched.iter().position(|known| known.site.path() == path);
            let id = match known.and_then(|at| assigned[at]) {
                Some(id) if manifest.needs(id) || self.member_is(id, Member::is_usable) => id,

                _ => {
                    let id = DiskId(manifest.next_id + newcomers.len() as u32);
                    match self.examine(path, id).map_err(|why| unfit(&why))? {
                        Examined::Known(id) => id,
                        Examined::New(newcomer, space) => {
                            newcomers.push(*newcomer);
                            spaces.push(space);
                            id
                        }
                    }
                }
            };
            if ids.contains(&id) {
                return Err(unfit("it is the same disk as another"));
            }
            spaces.extend(self.space_of(id));
            ids.push(id);
        }
        let layouts = self.layouts();
        let layout = match layouts.iter().find(|l| l.code == *code && l.disks == ids) {
            Some(known) => known.clone(),
            None if layouts.len() == MAX_LAYOUTS => {
                return Err(Error::Usage(format!(
                    "the pool is in {MAX_LAYOUTS} layouts, which is the limit; let the last reshape finish first"
                )));
            }
            None => {
                let id = LayoutId(manifest.next_id + newcomers.len() as u32);
                Arc::new(
                    Layout::new(id, code.clone(), ids).map_err(|e| Error::Usage(e.to_string()))?,
                )
            }
        };
        let old = layouts.iter().rfind(|old| old.id != layout.id);
        let leaving = (manifest.disks.iter())
            .filter(|disk| layout.slot_of(disk.id).is_none() && manifest.needs(disk.id));
        Ok(Plan {
            room: self.room_in(&layout, &spaces),
            before: self.shape_of(old.unwrap_or(&layout)),
            after: self.shape_of(&layout),
            leaving: leaving.map(|disk| path_text(disk.place.path())).collect(),
            first_id: manifest.next_id,
            layout,
            newcomers,
        })
    }

    /// What a path is to a reshape. If it is a new disk, it will be disk `id`.
    fn examine(&self, path: &Path, id: DiskId) -> std::result::Result<Examined, String> {
        let site = self.site(path);
        let found = probe(&self.machine, &site)
            .wait()
            .map_err(|e| e.to_string())?;
        if let Some(expected) = self
            .manifest
            .lock()
            .current
            .unmounted(path, &found.mount_point)
        {
            return Err(format!(
                "the drive of the mount point {expected:?} is not mounted"
            ));
        }
        let former = match found.content {
            Content::Nothing => None,
            Content::Other(why) => return Err(why),
            Content::Newer(why) => return Err(why.to_string()),
            Content::Disk(found) if found.pool != self.id => {
                return Err(format!("it is a disk of pool {}", found.pool));
            }
            Content::Disk(found) => {
                let label = found.label.as_ref();
                // The same directory, spelled another way, is one that we have locked. A copy is not.
                if label.is_some_and(|l| self.member_is(found.id, |m| m.serial == Some(l.serial)))
                    && found.disk.read(|store, _| store.lock(true)).wait().is_err()
                {
                    return Ok(Examined::Known(found.id));
                }
                let manifest = &self.manifest.lock().current;
                if manifest.needs(found.id)
                    || !label.is_some_and(|l| manifest.descends_from(l.confirmed))
                {
                    return Err(
                        "it is a copy of a disk of this pool, or a disk that is not in use; see `frfs status`".into(),
                    );
                }
                Some(*found)
            }
        };
        let (machine, owned) = (self.machine.clone(), path.to_owned());
        let space = site.submit(move |_| {
            let nearest = owned
                .ancestors()
                .find_map(|dir| machine.open(dir, false).ok());
            nearest.ok_or(io::ErrorKind::NotFound)?.space()
        });
        let space = space.wait().map_err(|error| error.to_string())?;
        let place = Place::new(path, &found.mount_point);
        Ok(Examined::New(
            Box::new(Newcomer { id, place, former }),
            space,
        ))
    }
}
