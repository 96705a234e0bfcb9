//! Making a sound tree of what a damaged journal gave.

use std::collections::{BTreeMap, BTreeSet};

use super::{Attr, Ino, Inode, ROOT, Time, Tree};

const LOST_AND_FOUND: &str = "lost+found";

/// The link count and parent that each inode reached so far should have.
type Reached = BTreeMap<Ino, (u32, Ino)>;

impl Tree {
    /// Mends the live tree after a replay that lacked records: makes a root if there is none, drops
    /// the entries of unknown inodes, puts the inodes that lost their names under `lost+found`, and
    /// corrects link counts. Returns whether it had to change anything.
    pub fn salvage(&mut self) -> bool {
        self.finish_replay();
        let pending = self.pending_bytes();
        if !self.is_directory(ROOT) {
            self.create_as(ROOT, new_directory(0o755));
        }
        let mut reached = Reached::from([(ROOT, (2, ROOT))]);
        self.reach_below(ROOT, &mut reached);
        self.rescue(&mut reached);
        for (ino, (links, parent)) in reached {
            let attr = self.inodes[&ino].attr;
            if (attr.links, attr.parent) != (links, parent) {
                self.touch(ino, |attr| (attr.links, attr.parent) = (links, parent));
            }
        }
        self.pending_bytes() != pending
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.get(ino).and_then(Inode::directory).is_some()
    }

    /// Counts an entry. Returns false if it must go: its inode is unknown, or is a directory that
    /// has a name already.
    fn count_entry(&self, dir: Ino, ino: Ino, reached: &mut Reached) -> bool {
        let is_directory = self.is_directory(ino);
        if self.get(ino).is_none() || is_directory && reached.contains_key(&ino) {
            return false;
        }
        if is_directory {
            reached.insert(ino, (2, dir));
        }
        let (links, _) = (reached.entry(if is_directory { dir } else { ino })).or_default();
        *links = links.saturating_add(1);
        true
    }

    /// Counts all entries below an inode, and drops those that cannot stay.
    fn reach_below(&mut self, top: Ino, reached: &mut Reached) {
        let mut directories = vec![top];
        while let Some(dir) = directories.pop() {
            let mut dropped = Vec::new();
            for entry in self.inodes[&dir].directory().iter().flat_map(|d| d.from(0)) {
                if !self.count_entry(dir, entry.ino, reached) {
                    dropped.push(entry.name.to_vec());
                } else if self.is_directory(entry.ino) {
                    directories.push(entry.ino);
                }
            }
            for name in dropped {
                self.set_entry(dir, &name, None);
            }
        }
    }

    /// Names the inodes that should have a name, but cannot be reached from the root.
    fn rescue(&mut self, reached: &mut Reached) {
        let stray = (self.inodes.iter())
            .filter(|(ino, inode)| inode.attr.links > 0 && !reached.contains_key(ino));
        let mut stray: Vec<_> = stray.map(|(&ino, _)| ino).collect();
        if stray.is_empty() {
            return;
        }
        let directories = stray.iter().filter_map(|ino| self.inodes[ino].directory());
        let named: BTreeSet<_> = (directories.flat_map(|d| d.from(0)))
            .map(|entry| entry.ino)
            .collect();
        // What a stray directory holds keeps its name there. Only a cycle leaves any of it over.
        stray.sort_by_key(|&ino| (named.contains(&ino), !self.is_directory(ino)));
        let attr = new_directory(0o700);
        let home = self.create(attr).unwrap_or_else(|| {
            let unused = (ROOT..).find(|ino| !self.inodes.contains_key(ino));
            let unused = unused.expect("there are more numbers than inodes");
            self.create_as(unused, attr);
            unused
        });
        self.adopt(ROOT, LOST_AND_FOUND, home, reached);
        for ino in stray {
            if !reached.contains_key(&ino) {
                self.adopt(home, &format!("#{ino}"), ino, reached);
            }
        }
    }

    /// Enters an inode in a directory, under `name` or, if that is taken, a numbered form of it.
    fn adopt(&mut self, dir: Ino, name: &str, ino: Ino, reached: &mut Reached) {
        let directory = self.inodes[&dir].directory().expect("a directory adopts");
        let names = std::iter::once(name.to_owned()).chain((2u64..).map(|n| format!("{name}.{n}")));
        let mut free = names.filter(|name| directory.find(name.as_bytes()).is_none());
        let name = free.next().expect("there are more names than entries");
        self.set_entry(dir, name.as_bytes(), Some(ino));
        self.count_entry(dir, ino, reached);
        self.reach_below(ino, reached);
    }
}

fn new_directory(permissions: u32) -> Attr {
    Attr::new(libc::S_IFDIR | permissions, 2, Time::now())
}
