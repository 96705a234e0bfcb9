//! The attributes of inodes.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use libc::{S_IFDIR, S_IFMT, S_ISGID, S_ISUID, S_IXGRP};

use super::checks::{end_of, file};
use super::flags::{changeable, extensible};
use super::{Flags, Fs, Ino, Time, acl, node, xattr};
use crate::tree::Node;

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
    /// The bytes that are not holes, and the holes for which space is set aside.
    pub allocated_bytes: u64,
    /// Its access time. Reading does not change it.
    pub atime: Time,
    /// When its content last changed.
    pub mtime: Time,
    /// When anything about it last changed.
    pub ctime: Time,
    /// When it was made. A pool of format 1 did not record that.
    pub birth_time: Option<Time>,
    /// Its flags.
    pub flags: Flags,
    /// With `ino`, this tells it from every other inode, even one that a crash has undone.
    pub generation: u32,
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

impl SetAttr {
    /// Whether the change does no more than a write at the end of the file would.
    fn suits_append_only(&self, now: Time) -> bool {
        let is_now = |time: Option<Time>| time.is_none_or(|t| t.secs.abs_diff(now.secs) <= 1);
        (self.mode, self.uid, self.gid, self.size) == (None, None, None, None)
            && is_now(self.atime)
            && is_now(self.mtime)
    }
}

impl Stat {
    pub(super) fn of(node: Node) -> Stat {
        let attr = node.attr();
        Stat {
            ino: node.ino(),
            mode: attr.mode,
            links: attr.links,
            uid: attr.uid,
            gid: attr.gid,
            rdev: attr.rdev,
            size: attr.size,
            allocated_bytes: node.allocated_bytes(),
            atime: attr.atime,
            mtime: attr.mtime,
            ctime: attr.ctime,
            birth_time: attr.birth(),
            flags: attr.flags,
            generation: attr.generation,
        }
    }
}

/// The bits that a change to a file clears, whoever makes the change. Setgid on a file that the
/// group cannot execute grants nothing, and stays.
pub(super) fn always_cleared(mode: u32) -> u32 {
    match (mode & S_IFMT, mode & S_IXGRP) {
        (S_IFDIR, _) => 0,
        (_, 0) => mode & S_ISUID,
        _ => mode & (S_ISUID | S_ISGID),
    }
}

impl Fs {
    /// The attributes of an inode.
    pub fn stat(&self, ino: Ino) -> io::Result<Stat> {
        Ok(Stat::of(node(&self.state.read().tree, ino)?))
    }

    /// Whether a reference to the inode has been taken, and not yet forgotten.
    pub(crate) fn is_referenced(&self, ino: Ino) -> bool {
        (self.state.read().tree.get(ino)).is_some_and(|inode| inode.references.load(SeqCst) > 0)
    }

    /// Changes attributes, and returns them all.
    pub fn set_attr(&self, ino: Ino, change: SetAttr) -> io::Result<Stat> {
        // Truncating is a way to delete, so it works in a full pool.
        let charge = match change.size {
            Some(_) => self.require_credit_for_snapshots().map(|()| 0)?,
            None => self.charge_for(&[ino]),
        };
        // A file of many extents is cut from its end, a step at a time.
        let cuts = std::iter::from_fn(|| {
            let size = change.size?;
            let at = self
                .placed(ino)
                .tree
                .last_step(ino)
                .filter(|&at| at > size)?;
            Some(SetAttr {
                size: Some(at),
                clear_setid: change.clear_setid,
                ..SetAttr::default()
            })
        });
        let mut stat = None;
        self.modify_in_steps(charge, cuts.chain([change]), |state, change| {
            if change.size.is_some() {
                state.place_gathered(&self.pool, ino);
            }
            let (tree, now) = (&mut state.tree, Time::now());
            let mut attr = match change.suits_append_only(now) {
                true => extensible(tree, ino)?.attr,
                false => changeable(tree, ino)?.attr,
            };
            if let Some(size) = change.size {
                file(tree, ino)?;
                if end_of(size, 0)? <= attr.size {
                    tree.punch(ino, size..u64::MAX);
                }
                (attr.size, attr.mtime) = (size, now);
            }
            if !attr.is(libc::S_IFDIR) {
                if change.size.is_some() || change.uid.is_some() || change.gid.is_some() {
                    xattr::drop_capabilities(tree, ino);
                }
                if change.clear_setid {
                    attr.mode &= !always_cleared(attr.mode);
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
            stat = Some(Stat::of(node(tree, ino)?));
            Ok(())
        })?;
        Ok(stat.expect("the last step is the change itself"))
    }
}
