//! The tree of files, in memory, and the records that rebuild it.
//!
//! Every change is a [`Record`], applied by the same code live and in replay. A checkpoint
//! restates the tree in slices, among the live changes. A replay that begins there meets records
//! for inodes that it does not know yet, and skips them: the slice that comes later has the result.

mod checkpoint;
mod directory;
mod extents;
mod inode;
mod record;
mod walk;

use std::collections::{BTreeMap, BTreeSet};

pub use checkpoint::Cursor;
pub use directory::Directory;
pub use extents::{Extent, Extents};
pub use inode::{Attr, Body, Ino, Inode, Time};
pub use record::{Record, is_valid_name};

use crate::pool::{Changes, SegmentId};

/// The root directory.
pub const ROOT: Ino = 1;
/// The longest name of a file or an extended attribute.
pub const NAME_MAX: usize = 255;
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;

/// What records take at most, besides their names and values.
const INODE_BYTES: u64 = 80;
const ITEM_BYTES: u64 = 32;

#[derive(Default)]
pub struct Tree {
    inodes: BTreeMap<Ino, Box<Inode>>,
    last_ino: Ino,
    /// The bytes that extents use, in each segment that has any, and in all.
    live: BTreeMap<SegmentId, u64>,
    live_bytes: u64,
    /// Segments that may have no live bytes.
    emptied: BTreeSet<SegmentId>,
    /// An upper estimate of a checkpoint's size.
    metadata_bytes: u64,
    /// The records since the last commit, but for the attributes of the `touched` inodes.
    log: Vec<u8>,
    touched: BTreeSet<Ino>,
    /// Whether those records delete anything.
    deletes: bool,
}

impl Tree {
    pub fn get(&self, ino: Ino) -> Option<&Inode> {
        self.inodes.get(&ino).map(|inode| &**inode)
    }

    pub fn files(&self) -> u64 {
        self.inodes.len() as u64
    }

    pub fn next_ino(&self) -> Ino {
        self.last_ino + 1
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    pub fn live_in(&self, segment: SegmentId) -> u64 {
        self.live.get(&segment).copied().unwrap_or(0)
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.metadata_bytes
    }

    /// About what the next commit will hold.
    pub fn pending_bytes(&self) -> u64 {
        self.log.len() as u64 + self.touched.len() as u64 * INODE_BYTES
    }

    pub fn has_emptied(&self) -> bool {
        !self.emptied.is_empty()
    }

    /// Has the next commit free a segment, if nothing is live in it by then.
    pub fn review(&mut self, segment: SegmentId) {
        self.emptied.insert(segment);
    }

    pub fn change(&mut self, record: Record) {
        self.deletes |= matches!(record, Record::Gone { .. } | Record::Hole { .. });
        log(&mut self.log, record);
        self.apply(record);
    }

    /// Changes attributes. However often that happens, the next commit states them once.
    pub fn touch(&mut self, ino: Ino, change: impl FnOnce(&mut Attr)) {
        if let Some(inode) = self.inodes.get_mut(&ino) {
            change(&mut inode.attr);
            self.touched.insert(ino);
        }
    }

    /// What the next commit is to hold.
    pub fn take_changes(&mut self) -> Changes {
        for ino in std::mem::take(&mut self.touched) {
            if let Some(attr) = self.get(ino).map(|inode| inode.attr) {
                log(&mut self.log, Record::Inode { ino, attr });
            }
        }
        let emptied = std::mem::take(&mut self.emptied).into_iter();
        let dead = emptied.filter(|id| !self.live.contains_key(id)).collect();
        Changes {
            records: std::mem::take(&mut self.log),
            dead,
            deletes: std::mem::take(&mut self.deletes),
        }
    }

    /// Applies the records of a commit.
    pub fn replay(&mut self, mut records: &[u8]) -> Result<(), String> {
        while !records.is_empty() {
            let parsed = postcard::take_from_bytes::<Record>(records).ok();
            let (record, rest) = (parsed.filter(|(record, _)| record.is_sane()))
                .ok_or("a record of the tree is malformed")?;
            self.apply(record);
            records = rest;
        }
        self.emptied.clear();
        Ok(())
    }

    fn body(&mut self, ino: Ino) -> Option<&mut Body> {
        self.inodes.get_mut(&ino).map(|inode| &mut inode.body)
    }

    fn apply(&mut self, record: Record) {
        let item = |name: &[u8]| ITEM_BYTES + name.len() as u64;
        let (mut added, mut removed) = (0, 0);
        match record {
            Record::Inode { ino, attr } => {
                self.last_ino = self.last_ino.max(ino);
                let inode = self.inodes.entry(ino).or_insert_with(|| {
                    added = INODE_BYTES;
                    Box::new(Inode::new(attr))
                });
                inode.attr = attr;
            }
            Record::LastIno { ino } => self.last_ino = self.last_ino.max(ino),
            Record::Gone { ino } => {
                self.remap(ino, |extents| extents.clear(0..u64::MAX));
                if let Some(inode) = self.inodes.remove(&ino) {
                    let xattrs = inode.xattrs().iter().map(|(n, v)| item(n) + v.len() as u64);
                    removed = INODE_BYTES + xattrs.sum::<u64>();
                    if let Body::Symlink(target) = &inode.body {
                        removed += target.len() as u64;
                    }
                }
            }
            Record::Entry {
                dir,
                name,
                position,
                ino,
            } => {
                if let Some(Body::Directory(directory)) = self.body(dir) {
                    added = if directory.remove(name) {
                        0
                    } else {
                        item(name)
                    };
                    directory.insert(name, position, ino);
                }
            }
            Record::NoEntry { dir, name } => {
                if let Some(Body::Directory(directory)) = self.body(dir) {
                    removed = if directory.remove(name) {
                        item(name)
                    } else {
                        0
                    };
                }
            }
            Record::Extent {
                ino,
                offset,
                len,
                address,
            } => {
                if self.get(ino).and_then(Inode::extents).is_some() {
                    *self.live.entry(address.segment).or_default() += u64::from(len);
                    self.live_bytes += u64::from(len);
                    self.remap(ino, |extents| {
                        extents.insert(Extent {
                            offset,
                            len,
                            address,
                        })
                    });
                }
            }
            Record::Hole { ino, offset, end } => {
                self.remap(ino, |extents| extents.clear(offset..end))
            }
            Record::Target { ino, target } => {
                if let Some(Body::Symlink(old)) = self.body(ino) {
                    (added, removed) = (target.len() as u64, old.len() as u64);
                    *old = target.into();
                }
            }
            Record::Xattr { ino, name, value } => {
                if let Some(inode) = self.inodes.get_mut(&ino) {
                    let xattrs = inode.xattrs.get_or_insert_default();
                    let old = xattrs.remove(name);
                    xattrs.extend(value.map(|value| (name.into(), value.into())));
                    inode.xattrs.take_if(|xattrs| xattrs.is_empty());
                    added = value.map_or(0, |value| item(name) + value.len() as u64);
                    removed = old.map_or(0, |old| item(name) + old.len() as u64);
                }
            }
        }
        self.metadata_bytes = self.metadata_bytes + added - removed;
    }

    /// Changes a file's extents, and accounts for those that `change` says are dead.
    fn remap(&mut self, ino: Ino, change: impl FnOnce(&mut Extents) -> Vec<Extent>) {
        let Some(Body::File(extents)) = self.body(ino) else {
            return;
        };
        let (before, dead, after) = (extents.count(), change(extents), extents.count());
        self.metadata_bytes += after as u64 * ITEM_BYTES;
        self.metadata_bytes -= before as u64 * ITEM_BYTES;
        for Extent { len, address, .. } in dead {
            self.live_bytes -= u64::from(len);
            let live = self.live.entry(address.segment).or_default();
            *live -= u64::from(len);
            if *live == 0 {
                self.live.remove(&address.segment);
                self.emptied.insert(address.segment);
            }
        }
    }
}

fn log(log: &mut Vec<u8>, record: Record) {
    postcard::to_io(&record, log).expect("records serialise");
}
