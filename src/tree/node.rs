//! Reading any inode: of the live tree, of a snapshot, or one of the two directories that lead to
//! the snapshots, `.frfs` and `.frfs/snapshots`.
//!
//! The number of an inode in a snapshot is the live number with the snapshot's id in its high bits,
//! so no program takes the two for the same file.

use std::ops::Range;

use super::directory::Entry;
use super::extents::Mapping;
use super::inode::XattrMap;
use super::merge::{Sequence, merged};
use super::past::PastInode;
use super::{Attr, Extent, FIRST_POSITION, Ino, Inode, ROOT, SnapshotId, Tree};
use crate::format::tree::INO_BITS;

/// The name in the root that leads to the snapshots.
pub const CONTROL_NAME: &[u8] = b".frfs";
const SNAPSHOTS_NAME: &[u8] = b"snapshots";

/// The two directories take the number 0, which no inode has, of the first two snapshots.
const CONTROL: Ino = in_snapshot(SnapshotId(1), 0);
pub const SNAPSHOTS: Ino = in_snapshot(SnapshotId(2), 0);

/// The number that a live inode has in a snapshot.
pub const fn in_snapshot(id: SnapshotId, ino: Ino) -> Ino {
    (id.0 as u64) << INO_BITS | ino
}

fn split(ino: Ino) -> (SnapshotId, Ino) {
    let id = SnapshotId((ino >> INO_BITS) as u32);
    (id, ino & ((1 << INO_BITS) - 1))
}

/// The number that an inode of a snapshot has, or had, in the live tree.
pub fn live_number(ino: Ino) -> Ino {
    split(ino).1
}

/// Whether an inode is outside the live tree, and so cannot be changed.
pub fn is_frozen(ino: Ino) -> bool {
    split(ino).0 != SnapshotId::NONE
}

/// Whether an inode is the root of a snapshot, whose name goes when the snapshot is deleted.
pub fn is_snapshot_root(ino: Ino) -> bool {
    is_frozen(ino) && live_number(ino) == ROOT
}

#[derive(Clone, Copy)]
enum Version<'a> {
    /// In the live tree, or unchanged since the snapshot.
    Live(&'a Inode),
    Past(&'a PastInode),
    /// `.frfs` or `.frfs/snapshots`, with the root that lends it an owner and times.
    Control(&'a Inode),
}

/// An inode for reading. All inode numbers that it gives out are of the same snapshot.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    tree: &'a Tree,
    ino: Ino,
    version: Version<'a>,
}

/// Joins neighbours: `join` extends its first argument by the second, if it can.
pub(super) fn joined<T>(
    items: impl Iterator<Item = T>,
    join: impl Fn(&mut T, &T) -> bool,
) -> impl Iterator<Item = T> {
    let mut items = items.peekable();
    std::iter::from_fn(move || {
        let mut whole = items.next()?;
        while items.next_if(|next| join(&mut whole, next)).is_some() {}
        Some(whole)
    })
}

impl Tree {
    pub fn node(&self, ino: Ino) -> Option<Node<'_>> {
        let version = match split(ino) {
            (SnapshotId::NONE, _) => Version::Live(self.get(ino)?),
            _ if ino == CONTROL || ino == SNAPSHOTS => Version::Control(self.get(ROOT)?),
            (id, ino) => {
                self.snapshots.get(id)?;
                match self.get(ino).filter(|inode| inode.since < id) {
                    Some(inode) if inode.attr.links == 0 => return None,
                    Some(inode) => Version::Live(inode),
                    None => Version::Past(self.past.inode(ino, id)?),
                }
            }
        };
        let tree = self;
        Some(Node { tree, ino, version })
    }
}

impl<'a> Node<'a> {
    pub fn ino(self) -> Ino {
        self.ino
    }

    /// The number, in this node's snapshot, of a live inode.
    fn beside(self, ino: Ino) -> Ino {
        in_snapshot(split(self.ino).0, ino)
    }

    pub fn attr(self) -> Attr {
        let attr = match self.version {
            Version::Live(inode) => inode.attr,
            Version::Past(inode) => inode.attr,
            Version::Control(root) => return self.control_attr(root),
        };
        let parent = match attr.parent {
            _ if is_snapshot_root(self.ino) => SNAPSHOTS,
            0 => 0,
            parent => self.beside(parent),
        };
        Attr { parent, ..attr }
    }

    fn control_attr(self, root: &Inode) -> Attr {
        let snapshots = &self.tree.snapshots;
        // One link tells programs that the subdirectories are not counted.
        let (parent, links) = match self.ino {
            CONTROL => (ROOT, 3),
            _ => (CONTROL, 1),
        };
        let newest = snapshots.get(snapshots.newest());
        let time = newest.map_or(root.attr.mtime, |snapshot| snapshot.created);
        Attr {
            uid: root.attr.uid,
            gid: root.attr.gid,
            parent,
            birth_nanos: 0,
            ..Attr::new(libc::S_IFDIR | 0o555, links, time)
        }
    }

    pub fn xattrs(self) -> &'a XattrMap {
        static NONE: XattrMap = XattrMap::new();
        match self.version {
            Version::Live(inode) => inode.xattrs(),
            Version::Past(inode) => inode.xattrs.map(),
            Version::Control(_) => &NONE,
        }
    }

    /// Where a symbolic link points. Empty for any other inode.
    pub fn target(self) -> &'a [u8] {
        match self.version {
            Version::Live(inode) => inode.target(),
            Version::Past(inode) => &inode.target,
            Version::Control(_) => &[],
        }
    }

    /// The bytes of a file that are data, or that have space set aside.
    pub fn allocated_bytes(self) -> u64 {
        let reserved = self.tree.reservations.of(self.ino);
        match self.version {
            Version::Live(inode) => {
                inode.data_bytes()
                    + reserved.map_or(0, |r| r.bytes())
                    + self.tree.expected.get(&self.ino).unwrap_or(&0)
            }
            Version::Past(inode) => inode.data_bytes,
            Version::Control(_) => 0,
        }
    }

    /// The inode of the live tree that has the same number, and may share content with this one.
    fn live(self) -> Option<&'a Inode> {
        match self.version {
            Version::Live(inode) => Some(inode),
            _ => self.tree.get(split(self.ino).1),
        }
    }

    /// What a name in a directory refers to. `.frfs` is found in the root of a pool that has ever
    /// had a snapshot, unless a real entry has that name.
    pub fn find(self, name: &[u8]) -> Option<Ino> {
        let (id, dir) = split(self.ino);
        let snapshots = &self.tree.snapshots;
        let live = self.live().and_then(|inode| inode.directory()?.find(name));
        let entry = match self.version {
            Version::Control(_) if self.ino == CONTROL => {
                return (name == SNAPSHOTS_NAME).then_some(SNAPSHOTS);
            }
            Version::Control(_) => {
                return Some(in_snapshot(
                    snapshots.find(str::from_utf8(name).ok()?)?,
                    ROOT,
                ));
            }
            Version::Live(_) => live,
            Version::Past(_) => {
                (live.filter(|e| e.since < id)).or_else(|| self.tree.past.entry(dir, name, id))
            }
        };
        let has_control = self.ino == ROOT && snapshots.last_id() > SnapshotId::NONE;
        let control = (has_control && name == CONTROL_NAME).then_some(CONTROL);
        entry.map(|entry| self.beside(entry.ino)).or(control)
    }

    /// The position, name and inode of a directory's entries, from a position on.
    pub fn entries(self, from: u64) -> Sequence<'a, (u64, &'a [u8], Ino)> {
        let (id, dir) = split(self.ino);
        let directory = self.live().and_then(Inode::directory);
        let live = directory.into_iter().flat_map(move |d| d.from(from));
        let listed = move |entry: Entry<'a>| (entry.position, entry.name, self.beside(entry.ino));
        match self.version {
            Version::Live(_) => Box::new(live.map(listed)),
            Version::Past(_) => {
                let live = live.map(|entry| (entry, SnapshotId::NEVER));
                let past = (self.tree.past.entries_from(dir, from))
                    .map_while(move |(of, entry, until)| (of == dir).then_some((entry, until)));
                let all: Vec<Sequence<_>> = vec![Box::new(live), Box::new(past)];
                let all = merged(all, |(entry, _)| entry.position);
                let ours = all.filter(move |(entry, until)| entry.since < id && id <= *until);
                Box::new(ours.map(move |(entry, _)| listed(entry)))
            }
            Version::Control(_) if self.ino == CONTROL => {
                let only = (FIRST_POSITION, SNAPSHOTS_NAME, SNAPSHOTS);
                Box::new((from <= FIRST_POSITION).then_some(only).into_iter())
            }
            Version::Control(_) => {
                // Snapshot 1 has the first position.
                let before = u32::try_from(from.saturating_sub(FIRST_POSITION)).unwrap_or(u32::MAX);
                let later = self.tree.snapshots.after(SnapshotId(before));
                Box::new(later.map(|(id, snapshot)| {
                    let position = FIRST_POSITION + u64::from(id.0) - 1;
                    (position, snapshot.name.as_bytes(), in_snapshot(id, ROOT))
                }))
            }
        }
    }

    /// The parts of a file's mappings that lie in `range`, in order.
    pub(super) fn mappings(self, range: Range<u64>) -> Sequence<'a, Mapping> {
        let (id, ino) = split(self.ino);
        let live = self.live().and_then(Inode::extents);
        let live = live.map(|extents| extents.within(range.clone()));
        let live: Sequence<_> = Box::new(live.into_iter().flatten());
        if !matches!(self.version, Version::Past(_)) {
            return live;
        }
        let layers = self
            .tree
            .past
            .layers(ino, id, range)
            .map(|(_, layer)| layer);
        // Merging comes before filtering, so that no layer is searched far ahead of the others.
        let all = merged(layers.chain([live]).collect(), |mapping| mapping.offset);
        let mut end = 0;
        Box::new(all.filter_map(move |mapping| {
            // Only a damaged journal makes the mappings of one snapshot overlap.
            let part = mapping.within(&(end..u64::MAX))?;
            (part.since < id).then(|| {
                end = part.end();
                part
            })
        }))
    }

    /// The parts of a range of a file that are not holes, in order. They may touch.
    pub fn data(self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        (self.mappings(range)).map(|mapping| mapping.offset..mapping.end())
    }

    /// Where the bytes in a range of a file are now, in the file's order.
    pub fn extents(self, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let places = self.mappings(range).flat_map(move |m| self.tree.places(m));
        joined(places, |extent, next| {
            let joins = extent.is_continued_by(*next);
            extent.len += if joins { next.len } else { 0 };
            joins
        })
    }
}
