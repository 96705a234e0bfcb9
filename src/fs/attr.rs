//! The attributes of inodes.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use super::data::{end_of, extents};
use super::{Fs, Ino, Time, acl, inode, setid, xattr};
use crate::tree::{Inode, Record};

/// What `stat(2)` says of an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// Its number.
    pub ino: Ino,
    /// Its type and permissions.
    pub mode: u32,
    /// Its hard links.
    pub links: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// The device that it stands for.
    pub rdev: u32,
    /// Its length.
    pub size: u64,
    /// The part of that which is not holes.
    pub allocated_bytes: u64,
    /// Its access time. Reading does not change it.
    pub atime: Time,
    /// When its content last changed.
    pub mtime: Time,
    /// When anything about it last changed.
    pub ctime: Time,
}

/// The attributes to change.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct SetAttr {
    /// The permissions.
    pub mode: Option<u32>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The length.
    pub size: Option<u64>,
    /// The access time.
    pub atime: Option<Time>,
    /// The modification time.
    pub mtime: Option<Time>,
    /// Clears setuid, and setgid if the group may execute.
    pub clear_setid: bool,
}

impl Stat {
    pub(super) fn of(ino: Ino, inode: &Inode) -> Stat {
        let attr = &inode.attr;
        Stat {
            ino,
            mode: attr.mode,
            links: attr.links,
            uid: attr.uid,
            gid: attr.gid,
            rdev: attr.rdev,
            size: attr.size,
            allocated_bytes: inode.extents().map_or(0, |extents| extents.bytes()),
            atime: attr.atime,
            mtime: attr.mtime,
            ctime: attr.ctime,
        }
    }
}

impl Fs {
    /// The attributes of an inode.
    pub fn stat(&self, ino: Ino) -> io::Result<Stat> {
        Ok(Stat::of(ino, inode(&self.state.read().tree, ino)?))
    }

    /// Whether a reference to the inode has been taken, and not yet forgotten.
    #[expect(dead_code)]
    pub(crate) fn is_referenced(&self, ino: Ino) -> bool {
        inode(&self.state.read().tree, ino).is_ok_and(|inode| inode.references.load(SeqCst) > 0)
    }

    /// Changes attributes, and returns them all.
    pub fn set_attr(&self, ino: Ino, change: SetAttr) -> io::Result<Stat> {
        self.modify(0, |state| {
            let (tree, now) = (&mut state.tree, Time::now());
            let mut attr = inode(tree, ino)?.attr;
            if let Some(size) = change.size {
                extents(tree, ino)?;
                let (offset, end) = (end_of(size, 0)?, u64::MAX);
                if size < attr.size {
                    tree.change(Record::Hole { ino, offset, end });
                }
                (attr.size, attr.mtime) = (size, now);
            }
            if !attr.is(libc::S_IFDIR) {
                if change.size.is_some() || change.uid.is_some() || change.gid.is_some() {
                    xattr::drop_capabilities(tree, ino);
                }
                if change.clear_setid {
                    attr.mode &= !setid::always_cleared(attr.mode);
                }
            }
            if let Some(mode) = change.mode {
                attr.mode = attr.mode & libc::S_IFMT | mode & 0o7777;
                acl::follow_mode(tree, ino, attr.mode);
            }
            attr.uid = change.uid.unwrap_or(attr.uid);
            attr.gid = change.gid.unwrap_or(attr.gid);
            attr.atime = change.atime.unwrap_or(attr.atime);
            attr.mtime = change.mtime.unwrap_or(attr.mtime);
            attr.ctime = now;
            tree.touch(ino, |old| *old = attr);
            Ok(Stat::of(ino, inode(tree, ino)?))
        })
    }
}
