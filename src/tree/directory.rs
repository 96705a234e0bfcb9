//! Directories.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use super::{FIRST_POSITION, Ino, SnapshotId};

/// A name in a directory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry<'a> {
    pub position: u64,
    pub name: &'a [u8],
    pub ino: Ino,
    /// The snapshots after this one have the entry.
    pub(super) since: SnapshotId,
}

/// An entry as it is kept, under its position.
pub(super) struct Slot {
    name: Box<[u8]>,
    ino: Ino,
    since: SnapshotId,
}

impl Slot {
    pub fn new(entry: Entry) -> Slot {
        Slot {
            name: entry.name.into(),
            ino: entry.ino,
            since: entry.since,
        }
    }

    pub fn at(&self, position: u64) -> Entry<'_> {
        Entry {
            position,
            name: &self.name,
            ino: self.ino,
            since: self.since,
        }
    }
}

/// A directory's entries. Each keeps its position for life, so a listing can resume anywhere,
/// and is in the order of creation, which is also the order of the data on the disks.
#[derive(Default)]
pub struct Directory {
    entries: BTreeMap<u64, Slot>,
    /// The hash of each name, and its position. Unlike a hash table, it never pauses to grow.
    index: BTreeSet<(u64, u64)>,
    last_position: u64,
}

pub(super) fn hash(name: &[u8]) -> u64 {
    static KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEYS.hash_one(name)
}

impl Directory {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    fn find_hashed(&self, name: &[u8], hash: u64) -> Option<Entry<'_>> {
        (self.index.range((hash, 0)..=(hash, u64::MAX)))
            .map(|&(_, position)| self.entries[&position].at(position))
            .find(|entry| entry.name == name)
    }

    pub fn find(&self, name: &[u8]) -> Option<Entry<'_>> {
        self.find_hashed(name, hash(name))
    }

    /// The position that a new name gets.
    pub(super) fn next_position(&self) -> u64 {
        (self.last_position + 1).max(FIRST_POSITION)
    }

    /// The entries from a position on.
    pub(super) fn from(&self, position: u64) -> impl Iterator<Item = Entry<'_>> {
        (self.entries.range(position..)).map(|(&position, slot)| slot.at(position))
    }

    /// Adds a name that the directory does not have. Returns the name that had its position.
    pub(super) fn insert(&mut self, entry: Entry) -> Option<Box<[u8]>> {
        let position = entry.position;
        let displaced = self.entries.insert(position, Slot::new(entry));
        if let Some(displaced) = &displaced {
            self.index.remove(&(hash(&displaced.name), position));
        }
        self.index.insert((hash(entry.name), position));
        self.last_position = self.last_position.max(position);
        displaced.map(|slot| slot.name)
    }

    /// Returns whether the directory had the name.
    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        let hash = hash(name);
        let position = self.find_hashed(name, hash).map(|entry| entry.position);
        position.is_some_and(|position| {
            self.index.remove(&(hash, position));
            self.entries.remove(&position).is_some()
        })
    }
}
