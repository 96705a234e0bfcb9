//! Directories.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use super::Ino;

/// A directory's entries. Each keeps its position for life, so a listing can resume anywhere,
/// and is in the order of creation, which is also the order of the data on the disks.
#[derive(Default)]
pub struct Directory {
    entries: BTreeMap<u64, (Box<[u8]>, Ino)>,
    /// The hash of each name, and its position. Unlike a hash table, it never pauses to grow.
    index: BTreeSet<(u64, u64)>,
    last_position: u64,
}

fn hash(name: &[u8]) -> u64 {
    static KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEYS.hash_one(name)
}

impl Directory {
    /// The positions before this are those of `.` and `..`.
    pub const FIRST_POSITION: u64 = 3;

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The position of a name, and what it refers to.
    fn find(&self, name: &[u8]) -> Option<(u64, Ino)> {
        let hash = hash(name);
        (self.index.range((hash, 0)..=(hash, u64::MAX))).find_map(|&(_, position)| {
            let (found, ino) = self.entries.get(&position)?;
            (**found == *name).then_some((position, *ino))
        })
    }

    pub fn get(&self, name: &[u8]) -> Option<Ino> {
        self.find(name).map(|(_, ino)| ino)
    }

    /// The position that `name` has, or would get.
    pub fn position_for(&self, name: &[u8]) -> u64 {
        let next = (self.last_position + 1).max(Self::FIRST_POSITION);
        self.find(name).map_or(next, |(position, _)| position)
    }

    /// The entries from a position on.
    pub fn from(&self, position: u64) -> impl Iterator<Item = (u64, &[u8], Ino)> {
        (self.entries.range(position..)).map(|(&position, (name, ino))| (position, &**name, *ino))
    }

    /// Adds a name that the directory does not have.
    pub(super) fn insert(&mut self, name: &[u8], position: u64, ino: Ino) {
        if let Some((displaced, _)) = self.entries.insert(position, (name.into(), ino)) {
            self.index.remove(&(hash(&displaced), position));
        }
        self.index.insert((hash(name), position));
        self.last_position = self.last_position.max(position);
    }

    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        self.find(name).is_some_and(|(position, _)| {
            self.index.remove(&(hash(name), position));
            self.entries.remove(&position).is_some()
        })
    }
}
