//! Which inodes may be changed: none in a snapshot, and only as their `chattr` flags allow.
//!
//! The kernel enforces no flag on a FUSE mount, so every change is checked here, for root too.

use std::io;

use rustix::io::Errno;

use super::space::METADATA_BYTES;
use super::{Caller, Flags, Fs, Ino, Time, ensure};
use crate::tree::{Inode, Tree, is_frozen};

/// An inode of the live tree, whatever its flags.
pub(super) fn live(tree: &Tree, ino: Ino) -> io::Result<&Inode> {
    ensure(!is_frozen(ino), Errno::ROFS)?;
    Ok(tree.get(ino).ok_or(Errno::NOENT)?)
}

/// An inode that may be added to: a file at its end, or a directory by a new name.
pub(super) fn extensible(tree: &Tree, ino: Ino) -> io::Result<&Inode> {
    let inode = live(tree, ino)?;
    ensure(!inode.attr.flags.contains(Flags::IMMUTABLE), Errno::PERM)?;
    Ok(inode)
}

/// An inode that may be changed in any way.
pub(super) fn changeable(tree: &Tree, ino: Ino) -> io::Result<&Inode> {
    let inode = extensible(tree, ino)?;
    ensure(!inode.attr.flags.contains(Flags::APPEND_ONLY), Errno::PERM)?;
    Ok(inode)
}

impl Fs {
    /// Sets the flags of `chattr(1)`. As with permissions, the right to do so is not checked here.
    pub fn set_flags(&self, ino: Ino, flags: Flags) -> io::Result<()> {
        // The flags may be what keeps a full pool from deleting.
        self.require_credit_for_snapshots()?;
        self.modify(0, |state| {
            live(&state.tree, ino)?;
            let change =
                |attr: &mut crate::tree::Attr| (attr.flags, attr.ctime) = (flags, Time::now());
            state.tree.touch(ino, change);
            Ok(())
        })
    }

    /// Fails unless the caller owns the inode. Only root may lock or unlock an inode.
    pub(crate) fn check_may_set_flags(
        &self,
        caller: &impl Caller,
        ino: Ino,
        flags: Flags,
    ) -> io::Result<()> {
        let stat = self.stat(ino)?;
        let differs = |flag| flags.contains(flag) != stat.flags.contains(flag);
        let locks = differs(Flags::IMMUTABLE) || differs(Flags::APPEND_ONLY);
        ensure(
            caller.acts_for(if locks { 0 } else { stat.uid }),
            Errno::PERM,
        )
    }

    /// Fails if a file may not be opened with these flags of `open(2)`, whatever its permissions.
    pub(crate) fn check_open(&self, ino: Ino, flags: i32) -> io::Result<()> {
        if flags & libc::O_ACCMODE == libc::O_RDONLY {
            return Ok(());
        }
        let tree = &self.state.read().tree;
        match flags & libc::O_APPEND {
            0 => changeable(tree, ino).map(drop),
            _ => extensible(tree, ino).map(drop),
        }
    }

    /// What a change to these inodes is charged, if it adds nothing to the live tree: nothing,
    /// unless a snapshot has one of them, whose old version must then be kept.
    pub(super) fn charge_for(&self, inodes: &[Ino]) -> u64 {
        let tree = &self.state.read().tree;
        METADATA_BYTES * u64::from(inodes.iter().any(|&ino| tree.is_in_a_snapshot(ino)))
    }
}
