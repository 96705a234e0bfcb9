//! Removing the files of freed segments, and those that moves have left behind.

use std::collections::BTreeMap;

use super::Log;
use crate::disk::Class;
use crate::format::manifest::Role;
use crate::format::names::Part;
use crate::format::{DiskId, SegmentId};
use crate::pool::segments::Obsolete;

/// The segments whose files are removed at a time.
const BATCH_SEGMENTS: usize = 256;

impl Log {
    /// Removes the obsolete files that no reader has pinned. A disk that has not joined loses its
    /// files when it is swept, and so does any disk, of what a closing pool leaves.
    pub fn remove_obsolete(&self) {
        loop {
            let _removing = self.removing.lock();
            let obsolete = self.segments.obsolete(BATCH_SEGMENTS);
            // Until the manifest is durable, a crash could bring back a state that needs them.
            if obsolete.is_empty() || !self.members.is_writable() || self.members.is_urgent() {
                return;
            }
            self.remove(&obsolete);
            if obsolete.len() < BATCH_SEGMENTS || self.context.is_stopping() {
                return;
            }
        }
    }

    fn remove(&self, obsolete: &[Obsolete]) {
        let mut by_disk = BTreeMap::<DiskId, Vec<SegmentId>>::new();
        for Obsolete { segment, disks, .. } in obsolete {
            for &disk in disks {
                by_disk.entry(disk).or_default().push(segment.id);
                self.members.clear(disk, segment.id);
            }
        }
        let manifest = self.members.manifest();
        let remove = |(disk, ids): (DiskId, Vec<SegmentId>)| {
            let member = self.members.get(disk)?;
            if !member.is_joined() || matches!(manifest.role_of(disk), Some(Role::ReplacedBy(_))) {
                member.note_litter();
                return None;
            }
            let owner = member.clone();
            let job = member.disk.write(Class::Cleaning, move |store, pulse| {
                for id in ids {
                    pulse.next_request()?;
                    store.remove(&owner.file(id, Part::Share))?;
                    let marker = owner.file(id, Part::Marker);
                    if store.len(&marker).is_ok() {
                        store.remove(&marker)?;
                    }
                }
                owner.measure(store)
            });
            Some(job)
        };
        let jobs: Vec<_> = by_disk.into_iter().filter_map(remove).collect();
        jobs.into_iter().for_each(|job| drop(job.wait()));
        obsolete
            .iter()
            .for_each(|files| self.segments.removed(files));
        self.space.update();
    }
}
