//! For tests: recomputing all that the tree keeps count of.

use std::collections::BTreeMap;

use super::liveness::Holder;
use super::{FIRST_POSITION, Ino, ROOT, SnapshotId, Tree, in_snapshot};

impl Tree {
    /// Panics unless every counter is right, and the live tree and each snapshot are sound.
    pub fn check(&self) {
        self.check_counters();
        for (ino, range) in self.reservations.check() {
            assert_eq!(self.holes(ino, range.clone()), [range], "reserved data");
        }
        for lifetime in self.past.lifetimes() {
            assert!(self.snapshots.during(lifetime).next().is_some(), "a leak");
        }
        let places = self
            .liveness
            .pieces_from(None)
            .map(|(piece, _)| piece.place);
        let mut places: Vec<_> = places.collect();
        places.sort_by_key(|place| place.address);
        assert!(places.is_sorted_by(|a, b| a.end() <= b.address));
        self.check_live_names();
        for (id, _) in self.snapshots.iter() {
            self.check_names(in_snapshot(id, ROOT));
        }
    }

    /// The part of [`Tree::check`] that holds after any records at all.
    pub(super) fn check_counters(&self) {
        let bytes = self.inodes.values().map(|inode| inode.metadata_bytes());
        assert_eq!(self.inode_bytes, bytes.sum::<u64>());
        assert!(self.inodes.keys().all(|&ino| ino <= self.last_ino));
        let live = (self.inodes.keys()).flat_map(|&ino| self.mappings(ino, 0..u64::MAX));
        let live = live.map(|mapping| (mapping.origins(), Holder::File));
        let past = self.past.mappings_from((0, SnapshotId::NONE, 0));
        let past = past.map(|(_, mapping, _)| (mapping.origins(), Holder::Past));
        self.liveness.check(live.chain(past));
        self.snapshots.check();
        self.past.check();
        self.reservations.check();
    }

    pub(super) fn check_live_names(&self) {
        let named = self.check_names(ROOT);
        assert_eq!(named + self.orphans().len(), self.inodes.len());
    }

    /// Checks the entries, links and sizes below a root. Returns the number of inodes there.
    fn check_names(&self, root: Ino) -> usize {
        let (mut links, mut directories) = (BTreeMap::from([(root, 2)]), vec![root]);
        while let Some(dir) = directories.pop() {
            let node = self.node(dir).expect("a directory exists");
            for (_, name, ino) in node.entries(FIRST_POSITION) {
                assert_eq!(node.find(name), Some(ino));
                let attr = self.node(ino).expect("an entry names an inode").attr();
                if attr.is(libc::S_IFDIR) {
                    assert_eq!((attr.parent, links.insert(ino, 2)), (dir, None));
                    directories.push(ino);
                    *links.entry(dir).or_default() += 1;
                } else {
                    *links.entry(ino).or_default() += 1;
                }
            }
        }
        for (&ino, &links) in &links {
            let node = self.node(ino).expect("it was found above");
            assert_eq!(node.attr().links, links, "the links of {ino}");
            let data = node.extents(0..u64::MAX).map(|e| u64::from(e.len));
            let reserved = self.reserved_in(ino, 0..u64::MAX);
            let expected = self.expected.get(&ino).unwrap_or(&0);
            assert_eq!(
                node.allocated_bytes(),
                data.sum::<u64>() + reserved + expected
            );
        }
        links.len()
    }
}
