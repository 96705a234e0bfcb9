//! Moving a disk's part in the pool to another directory.

use std::path::Path;

use super::member::Member;
use super::watched::{Watched, assign};
use super::{DiskId, Pool};
use crate::report::DiskState;
use crate::{Error, Result};

impl Pool {
    /// Labels the empty directory `new` as the disk that is, or was, at `old`, which is left as
    /// it is. Repair then fills it.
    pub fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        self.look();
        self.require_repairable()?;
        let mut watched = self.watched.lock();
        let Some(from) = watched.iter().position(|path| path.site.path() == old) else {
            return Err(Error::Usage(format!(
                "{old:?} is not a disk of the pool as it was opened"
            )));
        };
        let ids = assign(&watched, &self.manifest.lock().current);
        let to = self.watch(&mut watched, new);
        let moved = match (ids[from], ids.get(to).copied().flatten()) {
            (Some(_), Some(_)) if from != to => Err(Error::Usage(format!(
                "{new:?} is already a disk of the pool"
            ))),
            (Some(id), _) => self.hand_over(&mut watched, from, to, id),
            // A spare has taken over, and now stays.
            (None, Some(_)) => Ok(()),
            (None, None) => Err(Error::Usage(format!(
                "{old:?} is a spare; change it in the config"
            ))),
        };
        let surplus = match moved {
            Ok(()) => Some(from).filter(|&from| from != to),
            Err(_) => Some(to).filter(|&to| to == ids.len()),
        };
        if let Some(at) = surplus {
            self.vacate(&mut watched.remove(at));
        }
        drop(watched);
        self.admit(true, false);
        moved
    }

    /// Gives up disk `id` at one watched path, and labels the empty directory at another.
    pub(super) fn hand_over(
        &self,
        watched: &mut [Watched],
        from: usize,
        to: usize,
        id: DiskId,
    ) -> Result<()> {
        let [old, new] = [from, to].map(|at| watched[at].site.path().to_owned());
        let remains = |segment: &super::segment::Segment| {
            let whole = |member: &Member| member.id != id && member.has_all_of(segment.id);
            segment
                .layout
                .decodable_from(|disk| self.member_is(disk, whole))
        };
        if !self.segments().iter().all(|segment| remains(segment)) {
            return Err(Error::Failed(format!(
                "the other disks cannot rebuild {old:?}; bring back or repair those that are not online first"
            )));
        }
        let state = watched[to].state(&self.manifest.lock().current, None);
        match state {
            (DiskState::Spare, _) => {}
            // Only by naming the disk's own path does the owner accept another mount point.
            (DiskState::Missing, _) if from == to => {}
            (DiskState::Missing | DiskState::Faulted, why) => {
                return Err(Error::Failed(format!("{new:?} cannot be used: {why}")));
            }
            _ => {
                return Err(Error::Usage(format!(
                    "{new:?} is not empty; nothing was changed"
                )));
            }
        }
        if from != to {
            self.vacate(&mut watched[from]);
        }
        (self.label(&mut watched[to], id))
            .map_err(|error| Error::Failed(format!("{new:?} cannot be used: {error}")))
    }
}
