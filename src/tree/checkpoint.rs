//! Restating the tree in slices, so that no step of a checkpoint grows with the tree.

use super::{Body, Extent, Ino, Record, Tree, log};

/// Where a pass over the tree goes on: an inode, and a file offset or a directory position.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    pub(super) ino: Ino,
    pub(super) at: u64,
}

impl Tree {
    /// Logs about `budget` bytes of the tree. Returns where to go on, unless that was all.
    pub fn restate(&mut self, cursor: Cursor, budget: usize) -> Option<Cursor> {
        let (full, out) = (self.log.len() + budget, &mut self.log);
        log(out, Record::LastIno { ino: self.last_ino });
        for (&ino, inode) in self.inodes.range(cursor.ino..) {
            let from = if ino == cursor.ino { cursor.at } else { 0 };
            if out.len() >= full {
                return Some(Cursor { ino, at: from });
            }
            if from == 0 {
                log(
                    out,
                    Record::Inode {
                        ino,
                        attr: inode.attr,
                    },
                );
                for (name, value) in inode.xattrs() {
                    log(
                        out,
                        Record::Xattr {
                            ino,
                            name,
                            value: Some(value),
                        },
                    );
                }
            }
            let items: Box<dyn Iterator<Item = (Record, u64)>> = match &inode.body {
                Body::File(extents) => Box::new(extents.within(from..u64::MAX).map(|extent| {
                    let Extent {
                        offset,
                        len,
                        address,
                    } = extent;
                    (
                        Record::Extent {
                            ino,
                            offset,
                            len,
                            address,
                        },
                        extent.end(),
                    )
                })),
                Body::Directory(entries) => {
                    Box::new(entries.from(from).map(|(position, name, to)| {
                        (
                            Record::Entry {
                                dir: ino,
                                name,
                                position,
                                ino: to,
                            },
                            position + 1,
                        )
                    }))
                }
                Body::Symlink(target) => {
                    log(out, Record::Target { ino, target });
                    continue;
                }
                Body::Special => continue,
            };
            for (record, next) in items {
                log(out, record);
                if out.len() >= full {
                    return Some(Cursor { ino, at: next });
                }
            }
        }
        None
    }
}
