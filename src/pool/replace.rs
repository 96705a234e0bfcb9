//! Moving a disk's part in the pool to another directory.

use std::path::Path;

use super::Pool;
use super::member::Member;
use super::probe::{Content, probe};
use super::watch::assign;
use crate::disk::Site;
use crate::{Error, Result};

impl Pool {
    /// Labels the empty directory `new` as the disk that is, or was, at `old`, which is left as
    /// it is. Repair then fills it.
    pub fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        self.look();
        self.require_repairable()?;
        let mut watched = self.watched.lock();
        let ids = assign(&watched, &self.manifest.lock().current);
        let at = watched.iter().position(|path| path.site.path() == old);
        let Some((at, id)) = at.and_then(|at| Some((at, ids[at]?))) else {
            return Err(Error::Usage(format!(
                "{old:?} is not a disk of the pool as it was opened"
            )));
        };
        let remains = |segment: &super::segment::Segment| {
            let whole = |m: &Member| m.id != id && m.is_usable() && m.gap(segment.id).is_none();
            segment
                .layout
                .decodable_from(|disk| self.member_is(disk, whole))
        };
        if !self.segments().iter().all(|segment| remains(segment)) {
            return Err(Error::Failed(format!(
                "the other disks cannot rebuild {old:?}; bring back or repair those that are not online first"
            )));
        }
        let site = Site::new(new, self.settings.disk_timeout, self.machine.threaded());
        let failed = |error| Error::Failed(format!("{new:?} cannot be used: {error}"));
        let found = probe(&self.machine, &site).wait().map_err(failed)?;
        if !matches!(found.content, Content::Nothing) {
            return Err(Error::Usage(format!(
                "{new:?} is not empty; nothing was changed"
            )));
        }
        self.move_disk(&mut watched[at], site, id, found.mount_point)
            .map_err(failed)?;
        drop(watched);
        self.admit(true, false);
        Ok(())
    }
}
