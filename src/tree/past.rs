//! The inodes, entries and mappings that have left the live tree, but that snapshots still have.
//!
//! An item is kept once, however many snapshots have it, and never changes. Its *lifetime* says
//! which snapshots those are. Items with the same lifetime become garbage together, when the last
//! snapshot in that lifetime is deleted. Garbage is in no snapshot, so it can be pruned at leisure.
//!
//! Invariants: each item is listed once, under its lifetime or in the garbage, and each mapping
//! holds one reference in `Liveness`.

use std::collections::btree_map::Entry::Vacant;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};

use super::directory::{Entry, Slot, hash};
use super::extents::Mapping;
use super::inode::Xattrs;
use super::liveness::{Holder, Liveness};
use super::merge::Sequence;
use super::{Attr, INODE_BYTES, ITEM_BYTES, Ino, Inode, SnapshotId, item_bytes};
use crate::format::tree::Record;

/// What a record of the past takes beyond the record of the same live item.
const LIFETIME_BYTES: u64 = 8;

/// The snapshots after `since`, up to and including `until`. Ordered by `until` first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lifetime {
    pub(super) until: SnapshotId,
    pub(super) since: SnapshotId,
}

impl Lifetime {
    /// Whether the live tree still has the item.
    pub fn is_live(self) -> bool {
        self.until == SnapshotId::NEVER
    }
}

/// An inode as it was, with all but its entries and mappings.
pub(super) struct PastInode {
    pub attr: Attr,
    pub data_bytes: u64,
    pub target: Box<[u8]>,
    pub xattrs: Xattrs,
    pub since: SnapshotId,
}

impl PastInode {
    pub fn of(inode: &Inode) -> PastInode {
        PastInode {
            attr: inode.attr,
            data_bytes: inode.data_bytes(),
            target: inode.target().into(),
            xattrs: inode.xattrs.clone(),
            since: inode.since,
        }
    }

    pub fn record(&self, ino: Ino, until: SnapshotId) -> Record<'_> {
        let xattrs = self.xattrs.map().iter();
        Record::PastInode {
            ino,
            attr: self.attr.into(),
            data_bytes: self.data_bytes,
            target: &self.target,
            xattrs: xattrs.map(|(name, value)| (&**name, &**value)).collect(),
            since: self.since.0,
            until: until.0,
        }
    }

    fn metadata_bytes(&self) -> u64 {
        INODE_BYTES + LIFETIME_BYTES + self.target.len() as u64 + self.xattrs.metadata_bytes()
    }
}

/// With the `until` of its lifetime, this finds an item.
#[derive(Clone, Copy)]
pub(super) enum Key {
    Inode(Ino),
    /// A directory and a position.
    Entry(Ino, u64),
    /// A file and an offset.
    Mapping(Ino, u64),
}

/// Where a pass over the items goes on: a lifetime, and an index among its items.
pub(super) type Bookmark = (Lifetime, usize);

#[derive(Default)]
pub(super) struct Past {
    /// By inode and `until`.
    inodes: BTreeMap<(Ino, SnapshotId), Box<PastInode>>,
    /// By directory, position and `until`.
    entries: BTreeMap<(Ino, u64, SnapshotId), Slot>,
    /// Each entry's directory, the hash of its name, its `until` and its position.
    names: BTreeSet<(Ino, u64, SnapshotId, u64)>,
    /// By file, `until` and offset. The mappings of one file and `until` do not overlap.
    mappings: BTreeMap<(Ino, SnapshotId, u64), Mapping>,
    lifetimes: BTreeMap<Lifetime, Vec<Key>>,
    /// Each with its `until`. No list is empty.
    garbage: Vec<(SnapshotId, Vec<Key>)>,
    metadata_bytes: u64,
}

impl Past {
    pub fn metadata_bytes(&self) -> u64 {
        self.metadata_bytes
    }

    fn list(&mut self, key: Key, since: SnapshotId, until: SnapshotId) {
        let keys = self.lifetimes.entry(Lifetime { until, since });
        // Many lifetimes have a single item.
        keys.or_insert_with(|| Vec::with_capacity(1)).push(key);
        self.metadata_bytes += self.bytes_of(key, until);
    }

    fn bytes_of(&self, key: Key, until: SnapshotId) -> u64 {
        match key {
            Key::Inode(ino) => self.inodes[&(ino, until)].metadata_bytes(),
            Key::Entry(dir, position) => {
                let entry = self.entries[&(dir, position, until)].at(position);
                LIFETIME_BYTES + item_bytes(entry.name)
            }
            Key::Mapping(..) => LIFETIME_BYTES + ITEM_BYTES,
        }
    }

    /// Like the two functions below, does nothing if the item is known.
    pub fn add_inode(&mut self, ino: Ino, inode: PastInode, until: SnapshotId) {
        if let Vacant(vacant) = self.inodes.entry((ino, until)) {
            let since = inode.since;
            vacant.insert(Box::new(inode));
            self.list(Key::Inode(ino), since, until);
        }
    }

    pub fn add_entry(&mut self, dir: Ino, entry: Entry, until: SnapshotId) {
        let position = entry.position;
        if let Vacant(vacant) = self.entries.entry((dir, position, until)) {
            vacant.insert(Slot::new(entry));
            self.names.insert((dir, hash(entry.name), until, position));
            self.list(Key::Entry(dir, position), entry.since, until);
        }
    }

    pub fn add_mapping(
        &mut self,
        ino: Ino,
        mapping: Mapping,
        until: SnapshotId,
        liveness: &mut Liveness,
    ) {
        if let Vacant(vacant) = self.mappings.entry((ino, until, mapping.offset)) {
            vacant.insert(mapping);
            liveness.acquire(mapping.origins(), Holder::Past);
            self.list(Key::Mapping(ino, mapping.offset), mapping.since, until);
        }
    }

    /// The inode as a snapshot has it. Of an inode's versions, only the first that lasted until
    /// that snapshot can be in it.
    pub fn inode(&self, ino: Ino, snapshot: SnapshotId) -> Option<&PastInode> {
        let mut versions = (self.inodes).range((ino, snapshot)..(ino, SnapshotId::NEVER));
        let (_, inode) = versions.next()?;
        (inode.since < snapshot).then_some(inode)
    }

    /// The `until` of an inode's last version, or `NONE`.
    pub fn last_seen(&self, ino: Ino) -> SnapshotId {
        let mut versions = (self.inodes).range((ino, SnapshotId::NONE)..(ino, SnapshotId::NEVER));
        (versions.next_back()).map_or(SnapshotId::NONE, |(&(_, until), _)| until)
    }

    /// The entry with a name that a snapshot has.
    pub fn entry(&self, dir: Ino, name: &[u8], snapshot: SnapshotId) -> Option<Entry<'_>> {
        let hash = hash(name);
        (self
            .names
            .range((dir, hash, snapshot, 0)..(dir, hash, SnapshotId::NEVER, 0)))
        .map(|&(_, _, until, position)| self.entries[&(dir, position, until)].at(position))
        .find(|entry| entry.name == name)
        .filter(|entry| entry.since < snapshot)
    }

    /// The entries from a directory and position on, each with its directory and its `until`.
    pub fn entries_from(
        &self,
        dir: Ino,
        position: u64,
    ) -> impl Iterator<Item = (Ino, Entry<'_>, SnapshotId)> {
        let entries = self.entries.range((dir, position, SnapshotId::NONE)..);
        entries.map(|(&(dir, position, until), slot)| (dir, slot.at(position), until))
    }

    /// The mappings from a file, `until` and offset on, each with its file and its `until`.
    pub fn mappings_from(
        &self,
        key: (Ino, SnapshotId, u64),
    ) -> impl Iterator<Item = (Ino, Mapping, SnapshotId)> {
        (self.mappings.range(key..)).map(|(&(ino, until, _), &mapping)| (ino, mapping, until))
    }

    /// For each `until` from `first` on, the parts of a file's mappings in `range`, in order.
    pub fn layers(
        &self,
        ino: Ino,
        first: SnapshotId,
        range: Range<u64>,
    ) -> impl Iterator<Item = (SnapshotId, Sequence<'_, Mapping>)> {
        let layer_from = move |until| {
            let (found, _, until) = self.mappings_from((ino, until, 0)).next()?;
            (found == ino).then_some(until)
        };
        let untils = std::iter::successors(layer_from(first), move |&u| layer_from(u.next()));
        untils.map(move |until| {
            let (start, range) = ((ino, until, range.start), range.clone());
            let before = self.mappings.range((ino, until, 0)..start).next_back();
            let before = before.and_then(|(_, mapping)| mapping.within(&range));
            let rest = self.mappings.range(start..=(ino, until, u64::MAX));
            let rest = rest.map_while(move |(_, mapping)| mapping.within(&range));
            let layer: Sequence<_> = Box::new(before.into_iter().chain(rest));
            (until, layer)
        })
    }

    /// The items that are not garbage, from a bookmark on, each with its own bookmark.
    pub fn items_from(&self, (first, index): Bookmark) -> impl Iterator<Item = (Bookmark, Key)> {
        (self.lifetimes.range(first..)).flat_map(move |(&lifetime, keys)| {
            let skip = if lifetime == first { index } else { 0 };
            (skip..keys.len()).map(move |index| ((lifetime, index), keys[index]))
        })
    }

    pub fn record(&self, key: Key, until: SnapshotId) -> Record<'_> {
        match key {
            Key::Inode(ino) => self.inodes[&(ino, until)].record(ino, until),
            Key::Entry(dir, position) => {
                let entry = self.entries[&(dir, position, until)].at(position);
                entry.record(dir, Some(until))
            }
            Key::Mapping(ino, offset) => {
                self.mappings[&(ino, until, offset)].record(ino, Some(until))
            }
        }
    }

    /// The item, if it is a mapping.
    pub fn mapping(&self, key: Key, until: SnapshotId) -> Option<Mapping> {
        match key {
            Key::Mapping(ino, offset) => Some(self.mappings[&(ino, until, offset)]),
            _ => None,
        }
    }

    /// The lifetimes in which there is no snapshot but `id`, given the snapshots `around` it.
    pub fn only_in(&self, id: SnapshotId, around: (SnapshotId, SnapshotId)) -> Vec<Lifetime> {
        let (previous, next) = around;
        let bound = |until| Lifetime {
            until,
            since: SnapshotId::NONE,
        };
        let ending = (Bound::Included(bound(id)), Bound::Excluded(bound(next)));
        let ending = self.lifetimes.range(ending).map(|(&lifetime, _)| lifetime);
        ending
            .filter(|l| (previous..id).contains(&l.since))
            .collect()
    }

    pub fn lifetimes(&self) -> impl Iterator<Item = Lifetime> {
        self.lifetimes.keys().copied()
    }

    /// Makes garbage of the items with these lifetimes.
    pub fn discard(&mut self, lifetimes: Vec<Lifetime>) {
        for lifetime in lifetimes {
            let keys = self.lifetimes.remove(&lifetime);
            (self.garbage).extend(keys.map(|keys| (lifetime.until, keys)));
        }
    }

    pub fn has_garbage(&self) -> bool {
        !self.garbage.is_empty()
    }

    /// Drops one item of garbage. Returns whether there was any.
    pub fn prune_one(&mut self, liveness: &mut Liveness) -> bool {
        let Some((until, keys)) = self.garbage.last_mut() else {
            return false;
        };
        let (until, key) = (*until, keys.pop().expect("no list is empty"));
        self.garbage.pop_if(|(_, keys)| keys.is_empty());
        self.metadata_bytes -= self.bytes_of(key, until);
        match key {
            Key::Inode(ino) => drop(self.inodes.remove(&(ino, until))),
            Key::Entry(dir, position) => {
                let slot = self.entries.remove(&(dir, position, until));
                let hash = hash(slot.expect("a listed item exists").at(position).name);
                self.names.remove(&(dir, hash, until, position));
            }
            Key::Mapping(ino, offset) => {
                let mapping = self.mappings.remove(&(ino, until, offset));
                let origins = mapping.expect("a listed item exists").origins();
                liveness.release(origins, Holder::Past);
            }
        }
        true
    }

    #[cfg(test)]
    pub fn check(&self) {
        let listed = self.lifetimes.iter().map(|(l, keys)| (l.until, keys));
        let all = listed.chain(self.garbage.iter().map(|(until, keys)| (*until, keys)));
        let sizes: Vec<_> = all
            .flat_map(|(until, keys)| keys.iter().map(move |&key| self.bytes_of(key, until)))
            .collect();
        let items = self.inodes.len() + self.entries.len() + self.mappings.len();
        assert_eq!((sizes.len(), self.names.len()), (items, self.entries.len()));
        assert_eq!(self.metadata_bytes, sizes.iter().sum::<u64>());
    }
}
