//! Naming the files that have lost bytes, in the live tree and in snapshots.
//!
//! Bytes do not know their files, nor files their names, so finding either takes a pass over the
//! tree. What a pass finds is kept. It is checked against the tree's own counts at each use, and
//! another pass is made only if a loss, a clone or a name is new.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use parking_lot::Mutex;

use super::{Fs, Ino, ROOT};
use crate::pool::{Address, SegmentId};
use crate::report::path_text;
use crate::tree::{CONTROL_NAME, Extent, Lifetime, Ranges, Run, Scan, SnapshotId, Tree};
use crate::tree::{in_snapshot, live_number};

/// Once this many paths are listed, a file is named only in the newest snapshot that has it.
const MAX_SNAPSHOT_PATHS: usize = 10_000;

/// One pass finds the names of files, and a second those of the directories above them.
const NAME_PASSES: usize = 2;

/// What earlier passes have found.
#[derive(Default)]
pub struct Lost {
    known: Mutex<(Owners, Names)>,
    #[cfg(test)]
    pub passes: Mutex<u32>,
}

/// The ranges of each file that have had lost bytes, now or in any snapshot.
type Owners = BTreeMap<Ino, Ranges>;

/// The directories and names that each inode has had. Any of them may be out of date.
type Names = BTreeMap<Ino, BTreeSet<(Ino, Vec<u8>)>>;

/// The lifetimes of each file's lost bytes.
type Damaged = BTreeMap<Ino, BTreeSet<Lifetime>>;

/// The lost bytes of each segment.
struct Losses(BTreeMap<SegmentId, Ranges>);

impl Losses {
    fn runs(&self) -> impl Iterator<Item = Run> {
        self.0.iter().flat_map(|(&segment, ranges)| {
            ranges.within(0..u32::MAX.into()).map(move |range| {
                let (offset, len) = (range.start as u32, (range.end - range.start) as u32);
                let address = Address { segment, offset };
                Run { address, len }
            })
        })
    }

    fn bytes_of(&self, Extent { address, len, .. }: Extent) -> u64 {
        let range = u64::from(address.offset)..u64::from(address.offset + len);
        (self.0.get(&address.segment)).map_or(0, |lost| lost.bytes_within(range))
    }
}

/// Works out paths from known names, and notes the inodes whose names are not all known.
struct Paths<'a> {
    names: &'a Names,
    found: Vec<Vec<u8>>,
    unknown: BTreeSet<Ino>,
}

impl<'a> Paths<'a> {
    /// The known entries that name an inode in the live tree or a snapshot.
    fn entries(&self, tree: &Tree, view: SnapshotId, ino: Ino) -> Vec<&'a (Ino, Vec<u8>)> {
        let holds = |(dir, name): &&(Ino, Vec<u8>)| {
            let dir = tree.node(in_snapshot(view, *dir));
            dir.and_then(|dir| dir.find(name)) == Some(in_snapshot(view, ino))
        };
        self.names
            .get(&ino)
            .into_iter()
            .flatten()
            .filter(holds)
            .collect()
    }

    /// The path of a directory, which is empty for the live root.
    fn of_directory(&mut self, tree: &Tree, view: SnapshotId, mut dir: Ino) -> Option<Vec<u8>> {
        let (mut parts, mut seen) = (Vec::new(), BTreeSet::new());
        while dir != ROOT {
            seen.insert(dir).then_some(())?;
            let name = self
                .entries(tree, view, dir)
                .pop()
                .map(|(_, name)| &name[..]);
            self.unknown.extend(name.is_none().then_some(dir));
            parts.push(name);
            dir = live_number(tree.node(in_snapshot(view, dir))?.attr().parent);
        }
        if let Some(snapshot) = tree.snapshots().get(view) {
            parts.extend([snapshot.name.as_bytes(), b"snapshots", CONTROL_NAME].map(Some));
        }
        let parts = parts.into_iter().rev().collect::<Option<Vec<_>>>()?;
        Some(
            parts
                .into_iter()
                .flat_map(|name| [b"/", name].concat())
                .collect(),
        )
    }

    fn add_in(&mut self, tree: &Tree, view: SnapshotId, ino: Ino) {
        let links = (tree.node(in_snapshot(view, ino))).map_or(0, |node| node.attr().links);
        let entries = self.entries(tree, view, ino);
        if entries.len() < links as usize {
            self.unknown.insert(ino);
        }
        for (dir, name) in entries {
            let dir = self.of_directory(tree, view, *dir);
            (self.found).extend(dir.map(|dir| [&dir, &b"/"[..], name].concat()));
        }
    }
}

/// The snapshots that have an item with any of these lifetimes, newest first.
fn snapshots_during(tree: &Tree, lifetimes: &BTreeSet<Lifetime>) -> Vec<SnapshotId> {
    let mut found: Vec<SnapshotId> = Vec::new();
    // They come in the order of their ends, so each can only add snapshots before those found.
    for &lifetime in lifetimes.iter().rev() {
        let (last, snapshots) = (found.last().copied(), tree.snapshots().during(lifetime));
        let start = found.len();
        found.extend(snapshots.take_while(|&id| last.is_none_or(|last| id < last)));
        found[start..].reverse();
    }
    found
}

impl Fs {
    /// The paths of the files that have bytes which the pool knows to be beyond recovery.
    pub(super) fn lost_files(&self) -> Vec<String> {
        self.files_in(self.pool.losses())
    }

    /// The paths of the files that have bytes in these ranges of segments.
    pub(super) fn files_in(
        &self,
        segments: impl IntoIterator<Item = (SegmentId, Vec<Range<u64>>)>,
    ) -> Vec<String> {
        let mut losses = Losses(BTreeMap::new());
        for (segment, ranges) in segments {
            let lost = losses.0.entry(segment).or_default();
            ranges.into_iter().for_each(|range| lost.insert(range));
        }
        if !losses.0.is_empty() {
            // A gathered write may have replaced the bytes that are lost.
            self.state.write().place_all_gathered(&self.pool);
        }
        let count = |run| self.state.read().tree.references_to(run);
        let referenced: u64 = losses.runs().map(count).sum();
        let (owners, names) = &mut *self.lost.known.lock();
        if referenced == 0 {
            (*owners, *names) = Default::default();
            return Vec::new();
        }
        let lost_bytes = |extent| losses.bytes_of(extent);
        let (mut damaged, explained) = self.damage_in(owners, lost_bytes);
        if explained != referenced {
            *owners = self.owners_of(|extent| lost_bytes(extent) > 0);
            damaged = self.damage_in(owners, lost_bytes).0;
        }
        self.paths_of(&damaged, names)
    }

    /// The paths of the files that have such an extent. This always takes a pass over the tree.
    pub(super) fn files_with(&self, test: impl Fn(Extent) -> bool) -> Vec<String> {
        let (damaged, _) = self.damage_in(&self.owners_of(&test), |extent| test(extent).into());
        self.paths_of(&damaged, &mut Names::new())
    }

    /// Makes a pass over the tree, with the lock held for a slice at a time.
    fn pass(&self, mut slice: impl FnMut(&Tree, Scan) -> Option<Scan>) {
        #[cfg(test)]
        {
            *self.lost.passes.lock() += 1;
        }
        let mut scan = Some(Scan::default());
        while let Some(at) = scan {
            scan = slice(&self.state.read().tree, at);
        }
    }

    fn owners_of(&self, test: impl Fn(Extent) -> bool) -> Owners {
        let mut owners = Owners::new();
        self.pass(|tree, scan| {
            tree.scan_references(scan, |found| {
                if test(found.extent) {
                    let range = found.extent.offset..found.extent.end();
                    owners.entry(found.ino).or_default().insert(range);
                }
            })
        });
        owners
    }

    /// What is damaged in the owners' ranges, and the sum of `damage` over all references there.
    fn damage_in(&self, owners: &Owners, damage: impl Fn(Extent) -> u64) -> (Damaged, u64) {
        let (mut damaged, mut sum) = (Damaged::new(), 0);
        for (&ino, ranges) in owners {
            for range in ranges.within(0..u64::MAX) {
                for found in self.state.read().tree.references_in(ino, range) {
                    if let bytes @ 1.. = damage(found.extent) {
                        damaged.entry(ino).or_default().insert(found.lifetime);
                        sum += bytes;
                    }
                }
            }
        }
        (damaged, sum)
    }

    fn paths_of(&self, damaged: &Damaged, names: &mut Names) -> Vec<String> {
        let mut passes = 0;
        let mut found = loop {
            let mut paths = Paths {
                names,
                found: Vec::new(),
                unknown: BTreeSet::new(),
            };
            for (&ino, lifetimes) in damaged {
                if lifetimes.iter().any(|lifetime| lifetime.is_live()) {
                    paths.add_in(&self.state.read().tree, SnapshotId::NONE, ino);
                }
                let snapshots = snapshots_during(&self.state.read().tree, lifetimes);
                for snapshot in snapshots {
                    paths.add_in(&self.state.read().tree, snapshot, ino);
                    if paths.found.len() >= MAX_SNAPSHOT_PATHS {
                        break;
                    }
                }
            }
            let Paths { found, unknown, .. } = paths;
            if unknown.is_empty() || passes == NAME_PASSES {
                break found;
            }
            names.retain(|ino, _| !unknown.contains(ino));
            self.pass(|tree, scan| {
                tree.scan_entries(scan, |dir, name, ino| {
                    if unknown.contains(&ino) {
                        names.entry(ino).or_default().insert((dir, name.to_vec()));
                    }
                })
            });
            passes += 1;
        };
        found.sort();
        let text = |path: &Vec<u8>| path_text(OsStr::from_bytes(path).as_ref());
        found.iter().map(text).collect()
    }
}
