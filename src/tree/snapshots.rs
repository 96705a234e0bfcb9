//! The list of snapshots. What they hold is in the live tree and in `past`.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::past::Lifetime;
use super::{Time, item_bytes};
use crate::format::tree::MAX_SNAPSHOT_ID;

/// Snapshots are numbered from 1 in the order of their making. No number is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SnapshotId(pub(super) u32);

impl SnapshotId {
    /// Before the first snapshot. In an inode number, it stands for the live tree.
    pub const NONE: SnapshotId = SnapshotId(0);
    /// After every snapshot that there can be.
    pub(super) const NEVER: SnapshotId = SnapshotId(MAX_SNAPSHOT_ID + 1);

    pub(super) fn next(self) -> SnapshotId {
        SnapshotId(self.0 + 1)
    }
}

/// Who took a snapshot. The schedule deletes only its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Maker {
    Person,
    Schedule,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub name: String,
    pub created: Time,
    pub maker: Maker,
}

/// Invariant: no two snapshots have the same name.
#[derive(Default)]
pub struct Snapshots {
    by_id: BTreeMap<SnapshotId, Snapshot>,
    by_name: BTreeMap<String, SnapshotId>,
    last_id: SnapshotId,
    metadata_bytes: u64,
}

impl Snapshots {
    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.by_id.get(&id)
    }

    pub fn find(&self, name: &str) -> Option<SnapshotId> {
        self.by_name.get(name).copied()
    }

    /// Oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (SnapshotId, &Snapshot)> {
        self.after(SnapshotId::NONE)
    }

    pub(super) fn after(
        &self,
        id: SnapshotId,
    ) -> impl DoubleEndedIterator<Item = (SnapshotId, &Snapshot)> {
        let later = self.by_id.range((Bound::Excluded(id), Bound::Unbounded));
        later.map(|(&id, snapshot)| (id, snapshot))
    }

    /// The snapshots that have an item with this lifetime, oldest first.
    pub fn during(&self, lifetime: Lifetime) -> impl DoubleEndedIterator<Item = SnapshotId> {
        let Lifetime { since, until } = lifetime;
        let ids = (Bound::Excluded(since), Bound::Included(until.max(since)));
        self.by_id.range(ids).map(|(&id, _)| id)
    }

    /// The newest snapshot that is not after `id`, or `NONE`.
    pub(super) fn newest_up_to(&self, id: SnapshotId) -> SnapshotId {
        let found = self.by_id.range(..=id).next_back();
        found.map_or(SnapshotId::NONE, |(&id, _)| id)
    }

    pub(super) fn newest(&self) -> SnapshotId {
        self.newest_up_to(SnapshotId::NEVER)
    }

    /// The snapshots on either side of `id`, or `NONE` and `NEVER`.
    pub(super) fn around(&self, id: SnapshotId) -> (SnapshotId, SnapshotId) {
        let next = self.after(id).next().map(|(id, _)| id);
        let previous = self.newest_up_to(SnapshotId(id.0.saturating_sub(1)));
        (previous, next.unwrap_or(SnapshotId::NEVER))
    }

    /// The highest id that has been used, or `NONE`.
    pub(super) fn last_id(&self) -> SnapshotId {
        self.last_id
    }

    pub(super) fn metadata_bytes(&self) -> u64 {
        self.metadata_bytes
    }

    pub(super) fn use_up_to(&mut self, id: SnapshotId) {
        self.last_id = self.last_id.max(id);
    }

    pub(super) fn insert(&mut self, id: SnapshotId, snapshot: Snapshot) {
        for displaced in self.find(&snapshot.name).into_iter().chain([id]) {
            self.remove(displaced);
        }
        self.use_up_to(id);
        self.metadata_bytes += item_bytes(snapshot.name.as_bytes());
        self.by_name.insert(snapshot.name.clone(), id);
        self.by_id.insert(id, snapshot);
    }

    pub(super) fn remove(&mut self, id: SnapshotId) {
        if let Some(snapshot) = self.by_id.remove(&id) {
            self.metadata_bytes -= item_bytes(snapshot.name.as_bytes());
            self.by_name.remove(&snapshot.name);
        }
    }

    #[cfg(test)]
    pub(super) fn check(&self) {
        assert_eq!(self.by_id.len(), self.by_name.len());
        assert!((self.iter()).all(|(id, s)| id <= self.last_id && self.find(&s.name) == Some(id)));
        let bytes = self.by_name.keys().map(|name| item_bytes(name.as_bytes()));
        assert_eq!(self.metadata_bytes, bytes.sum::<u64>());
    }
}
