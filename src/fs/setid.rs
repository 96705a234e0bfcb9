//! When a file loses its setuid and setgid bits, and who may make it lose them.

use std::io;

use libc::{S_IFMT, S_IFREG, S_ISGID, S_ISUID, S_IWGRP, S_IWOTH};
use rustix::io::Errno;

use super::attr::always_cleared;
use super::{Fs, Ino, SetAttr, Stat, acl, ensure};

/// The process that asks for a change. Its methods may be slow, so no lock is held over them.
pub(crate) trait Caller {
    /// Whether the caller is root or this user.
    fn acts_for(&self, uid: u32) -> bool;
    /// Whether the caller is root or a member of this group.
    fn is_in(&self, gid: u32) -> bool;
    /// Whether the caller has the file open for writing, or `None` if that cannot be seen.
    fn is_writing(&self, ino: Ino) -> Option<bool>;
}

/// The setgid bit, if the inode has it and the caller is outside the inode's group.
fn foreign_setgid(caller: &impl Caller, stat: &Stat) -> u32 {
    match stat.mode & S_ISGID != 0 && !caller.is_in(stat.gid) {
        true => S_ISGID,
        false => 0,
    }
}

/// The bits that a change by this caller clears.
fn cleared_by(caller: &impl Caller, stat: &Stat) -> u32 {
    match stat.mode & S_IFMT {
        S_IFREG => always_cleared(stat.mode) | foreign_setgid(caller, stat),
        _ => always_cleared(stat.mode),
    }
}

impl Fs {
    /// As [`Fs::set_attr`], but `clear_setid` also clears any setgid bit of a file whose group
    /// the caller is not in.
    pub(crate) fn set_attr_as(
        &self,
        caller: &impl Caller,
        ino: Ino,
        mut change: SetAttr,
    ) -> io::Result<Stat> {
        if change.clear_setid && change.mode.is_none() {
            let stat = self.stat(ino)?;
            let cleared = cleared_by(caller, &stat);
            change.mode = (cleared != 0).then_some(stat.mode & !cleared);
        }
        self.set_attr(ino, change)
    }

    /// Clears the bits that a write by an unprivileged caller costs a file.
    pub(crate) fn clear_setid_for_write(&self, caller: &impl Caller, ino: Ino) -> io::Result<()> {
        if self.stat(ino)?.mode & (S_ISUID | S_ISGID) != 0 {
            self.set_attr_as(caller, ino, clearing())?;
        }
        Ok(())
    }

    /// Clears the bits for a caller whose right to that nobody has checked. The kernel asks in
    /// the same words before a write and for `chown(-1, -1)`, which any user may call. So only
    /// the owner and a writer succeed, and the others get `EPERM`.
    pub(crate) fn clear_setid_if_allowed(
        &self,
        caller: &impl Caller,
        ino: Ino,
    ) -> io::Result<Stat> {
        let stat = self.stat(ino)?;
        if cleared_by(caller, &stat) != 0 && !caller.acts_for(stat.uid) {
            let writes = caller.is_writing(ino);
            let writes = writes.unwrap_or_else(|| self.mode_lets_write(caller, &stat));
            ensure(writes, Errno::PERM)?;
        }
        self.set_attr_as(caller, ino, clearing())
    }

    /// Whether the mode may let someone other than the owner write. With an ACL, the group's
    /// bits are the most that any named user has.
    fn mode_lets_write(&self, caller: &impl Caller, stat: &Stat) -> bool {
        let as_group = || caller.is_in(stat.gid) || self.get_xattr(stat.ino, acl::ACCESS).is_ok();
        stat.mode & S_IWOTH != 0 || stat.mode & S_IWGRP != 0 && as_group()
    }

    /// As [`Fs::set_xattr`]. An access ACL from outside the inode's group also clears setgid, as
    /// `chmod` does.
    pub(crate) fn set_xattr_as(
        &self,
        caller: &impl Caller,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        flags: i32,
    ) -> io::Result<()> {
        let cleared_mode = match name {
            acl::ACCESS => foreign_setgid(caller, &self.stat(ino)?),
            _ => 0,
        };
        self.store_xattr(ino, name, value, flags, cleared_mode)
    }
}

fn clearing() -> SetAttr {
    SetAttr {
        clear_setid: true,
        ..SetAttr::default()
    }
}
