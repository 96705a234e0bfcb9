//! Passes over the whole tree.

use std::collections::BTreeSet;

use super::{Cursor, Extent, Ino, ROOT, Tree};

/// The inodes and extents in one slice of a scan.
const SCAN_ITEMS: usize = 16_384;

impl Tree {
    /// Visits a slice of all extents. Returns where to go on, unless that was all.
    pub fn scan(&self, cursor: Cursor, mut visit: impl FnMut(Ino, Extent)) -> Option<Cursor> {
        let mut items = 0;
        for (&ino, inode) in self.inodes.range(cursor.ino..) {
            let mut at = if ino == cursor.ino { cursor.at } else { 0 };
            let mut extents = inode.extents().map(|extents| extents.within(at..u64::MAX));
            loop {
                items += 1;
                if items > SCAN_ITEMS {
                    return Some(Cursor { ino, at });
                }
                let Some(extent) = extents.as_mut().and_then(Iterator::next) else {
                    break;
                };
                visit(ino, extent);
                at = extent.end();
            }
        }
        None
    }

    /// Inodes that have no name.
    pub fn orphans(&self) -> Vec<Ino> {
        let orphans = self
            .inodes
            .iter()
            .filter(|(_, inode)| inode.attr.links == 0);
        orphans.map(|(&ino, _)| ino).collect()
    }

    /// Every path of the given inodes, from the root.
    pub fn paths_of(&self, wanted: &BTreeSet<Ino>) -> Vec<Vec<u8>> {
        let (mut paths, mut seen) = (Vec::new(), BTreeSet::from([ROOT]));
        let mut stack = vec![(ROOT, Vec::new())];
        while let Some((dir, prefix)) = stack.pop().filter(|_| !wanted.is_empty()) {
            let directory = self.get(dir).and_then(|inode| inode.directory());
            for (_, name, ino) in directory.into_iter().flat_map(|d| d.from(0)) {
                let path = || [&prefix[..], b"/", name].concat();
                if wanted.contains(&ino) {
                    paths.push(path());
                }
                if self.get(ino).is_some_and(|i| i.directory().is_some()) && seen.insert(ino) {
                    stack.push((ino, path()));
                }
            }
        }
        paths.sort();
        paths
    }
}
