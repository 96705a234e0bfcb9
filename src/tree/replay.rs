//! Applying records. No sequence of well-formed records may panic or upset a counter.
//!
//! A record says all that it does: in particular, applying one never adds to the past unless the
//! record is of the past. So a replay that knows only part of the tree draws no wrong conclusion.

use super::directory::Entry;
use super::extents::{Extents, Mapping};
use super::inode::{Body, Xattrs};
use super::liveness::Holder;
use super::past::{Lifetime, PastInode};
use super::{
    Attr, INODE_BYTES, ITEM_BYTES, Ino, Inode, Maker, Run, Snapshot, SnapshotId, Tree, item_bytes,
    stored,
};
use crate::format::tree::Record;

/// The items of deleted snapshots that one call of [`Tree::prune`] drops.
const PRUNED_ITEMS: usize = 512;

impl Tree {
    /// Applies any number of whole records.
    pub fn replay(&mut self, mut records: &[u8]) -> Result<(), String> {
        while !records.is_empty() {
            let (record, rest) =
                Record::decode(records).ok_or("a record of the tree is malformed")?;
            self.apply(record);
            records = rest;
        }
        self.forget_segment_changes();
        Ok(())
    }

    /// Drops what only deleted snapshots had. Until the last record, the list of snapshots may be
    /// incomplete, so this cannot be done sooner.
    pub fn finish_replay(&mut self) {
        let is_over = |lifetime: &Lifetime| self.snapshots.during(*lifetime).next().is_none();
        let over = self.past.lifetimes().filter(is_over).collect();
        self.past.discard(over);
        while self.prune() {}
        self.forget_segment_changes();
    }

    /// Drops a slice of what only deleted snapshots had, or else of a removed file. Returns whether
    /// there was any. The first needs no record, since a replay finds the same garbage.
    pub fn prune(&mut self) -> bool {
        let pruned = (0..PRUNED_ITEMS).take_while(|_| self.past.prune_one(&mut self.liveness));
        pruned.count() > 0 || self.dwindle()
    }

    /// The journal has its own records of the segments that were freed.
    fn forget_segment_changes(&mut self) {
        self.liveness.take_dead();
        self.liveness.take_changed();
    }

    pub(super) fn apply(&mut self, record: Record) {
        match record {
            Record::InodeV1 { ino, attr } => {
                let attr = crate::format::tree::Attr::from(attr);
                self.put_inode(ino, attr.into(), SnapshotId::NONE);
            }
            Record::Inode { ino, attr, since } => {
                self.put_inode(ino, attr.into(), SnapshotId(since));
            }
            Record::LastIno { ino } => self.last_ino = self.last_ino.max(ino),
            Record::Gone { ino } => self.drop_inode(ino),
            Record::EntryV1(entry) => self.put_entry(entry.dir, Entry::from_stored(entry, 0)),
            Record::Entry { entry, since } => {
                self.put_entry(entry.dir, Entry::from_stored(entry, since));
            }
            Record::NoEntry { dir, name } => {
                if let Some(Body::Directory(directory)) = self.body(dir)
                    && directory.remove(name)
                {
                    self.inode_bytes -= item_bytes(name);
                }
            }
            Record::ExtentV1(extent) => {
                self.put_mapping(extent.ino, Mapping::from_stored(extent, 0));
            }
            Record::Extent { extent, since } => {
                self.put_mapping(extent.ino, Mapping::from_stored(extent, since));
            }
            Record::Hole { ino, offset, end } => {
                self.reservations.release(ino, offset..end);
                self.remap(ino, None, |extents| extents.clear(offset..end));
            }
            Record::Reserved { ino, offset, end } => {
                if let Some(Body::File(_)) = self.body(ino) {
                    self.reservations.add(ino, offset..end);
                }
            }
            Record::Target { ino, target } => {
                if let Some(Body::Symlink(old)) = self.body(ino) {
                    let old = std::mem::replace(old, target.into());
                    self.inode_bytes = self.inode_bytes + target.len() as u64 - old.len() as u64;
                }
            }
            Record::Xattr { ino, name, value } => {
                if let Some(inode) = self.inodes.get_mut(&ino) {
                    let bytes = |value: &[u8]| item_bytes(name) + value.len() as u64;
                    let old = inode.xattrs.set(name, value);
                    self.inode_bytes += value.map_or(0, bytes);
                    self.inode_bytes -= old.as_deref().map_or(0, bytes);
                }
            }
            Record::Moved { origin, len, place } => {
                let address = origin.into();
                self.liveness.relocate(Run { address, len }, place.into());
            }
            Record::Snapshot {
                id,
                name,
                created,
                scheduled,
            } => {
                let snapshot = Snapshot {
                    name: name.into(),
                    created: stored::time(created),
                    maker: match scheduled {
                        true => Maker::Schedule,
                        false => Maker::Person,
                    },
                };
                self.snapshots.insert(SnapshotId(id), snapshot);
            }
            Record::NoSnapshot { id } => self.snapshots.remove(SnapshotId(id)),
            Record::LastSnapshot { id } => self.snapshots.use_up_to(SnapshotId(id)),
            Record::PastInode {
                ino,
                attr,
                data_bytes,
                target,
                xattrs,
                since,
                until,
            } => {
                let mut inode = PastInode {
                    attr: attr.into(),
                    data_bytes,
                    target: target.into(),
                    xattrs: Xattrs::default(),
                    since: SnapshotId(since),
                };
                for (name, value) in xattrs {
                    inode.xattrs.set(name, Some(value));
                }
                self.past.add_inode(ino, inode, SnapshotId(until));
            }
            Record::PastEntry {
                entry,
                since,
                until,
            } => {
                let (dir, entry) = (entry.dir, Entry::from_stored(entry, since));
                self.past.add_entry(dir, entry, SnapshotId(until));
            }
            Record::PastExtent {
                extent,
                since,
                until,
            } => {
                let (mapping, until) = (Mapping::from_stored(extent, since), SnapshotId(until));
                (self.past).add_mapping(extent.ino, mapping, until, &mut self.liveness);
            }
        }
    }

    fn body(&mut self, ino: Ino) -> Option<&mut Body> {
        self.inodes.get_mut(&ino).map(|inode| &mut inode.body)
    }

    fn put_inode(&mut self, ino: Ino, attr: Attr, since: SnapshotId) {
        self.newest_since = self.newest_since.max(since);
        // Most inodes are new, and then need no search.
        if ino <= self.last_ino
            && let Some(inode) = self.inodes.get_mut(&ino)
        {
            if inode.attr.is(attr.mode & libc::S_IFMT) {
                (inode.attr, inode.since) = (attr, since);
                return;
            }
            self.drop_inode(ino);
        }
        self.last_ino = self.last_ino.max(ino);
        self.inodes.insert(ino, Box::new(Inode::new(attr, since)));
        self.inode_bytes += INODE_BYTES;
    }

    fn drop_inode(&mut self, ino: Ino) {
        if let Some(inode) = self.inodes.remove(&ino) {
            self.inode_bytes -= inode.metadata_bytes();
            self.reservations.release(ino, 0..u64::MAX);
            for mapping in inode.extents().iter().flat_map(|e| e.within(0..u64::MAX)) {
                self.liveness.release(mapping.origins(), Holder::File);
            }
        }
    }

    fn put_entry(&mut self, dir: Ino, entry: Entry) {
        if let Some(Body::Directory(directory)) = self.body(dir) {
            let is_new = !directory.remove(entry.name);
            let displaced = directory.insert(entry);
            self.inode_bytes += if is_new { item_bytes(entry.name) } else { 0 };
            self.inode_bytes -= displaced.as_deref().map_or(0, item_bytes);
        }
    }

    fn put_mapping(&mut self, ino: Ino, new: Mapping) {
        self.reservations.release(ino, new.offset..new.end());
        self.remap(ino, Some(new), |extents| extents.insert(new));
    }

    /// Changes a file's mappings. `change` adds `new`, and returns the mappings that it took out.
    fn remap(
        &mut self,
        ino: Ino,
        new: Option<Mapping>,
        change: impl FnOnce(&mut Extents) -> Vec<Mapping>,
    ) {
        let Some(Body::File(extents)) = self.body(ino) else {
            return;
        };
        let (before, old, after) = (extents.count(), change(extents), extents.count());
        self.inode_bytes += after as u64 * ITEM_BYTES;
        self.inode_bytes -= before as u64 * ITEM_BYTES;
        // First, since bytes that lose their last reference for a moment would forget their place.
        if let Some(new) = new {
            self.liveness.acquire(new.origins(), Holder::File);
        }
        for mapping in old {
            self.liveness.release(mapping.origins(), Holder::File);
        }
    }
}
