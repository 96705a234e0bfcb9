//! Extended attributes.

use std::io;

use rustix::io::Errno;

use super::acl::{self, Acl};
use super::flags::changeable;
use super::space::METADATA_BYTES;
use super::{Fs, Ino, NAME_MAX, Time, ensure, node};
use crate::tree::Tree;

const CAPABILITY: &[u8] = b"security.capability";
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

/// The kernel's limit for a value, and for a list of names.
const MAX_VALUE_BYTES: usize = 64 << 10;
/// For all names and values of an inode. They live in memory.
const MAX_TOTAL_BYTES: usize = 128 << 10;

/// A file that is changed loses its capabilities.
pub(super) fn drop_capabilities(tree: &mut Tree, ino: Ino) {
    if tree
        .get(ino)
        .is_some_and(|inode| inode.xattrs().contains_key(CAPABILITY))
    {
        tree.set_xattr(ino, CAPABILITY, None);
    }
}

impl Fs {
    /// The value of an extended attribute.
    pub fn get_xattr(&self, ino: Ino, name: &[u8]) -> io::Result<Vec<u8>> {
        let tree = &self.state.read().tree;
        Ok(node(tree, ino)?
            .xattrs()
            .get(name)
            .ok_or(Errno::NODATA)?
            .to_vec())
    }

    /// The names of an inode's extended attributes.
    pub fn list_xattrs(&self, ino: Ino) -> io::Result<Vec<Vec<u8>>> {
        let tree = &self.state.read().tree;
        Ok(node(tree, ino)?
            .xattrs()
            .keys()
            .map(|name| name.to_vec())
            .collect())
    }

    /// As `setxattr(2)`. An access ACL also sets the mode.
    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], flags: i32) -> io::Result<()> {
        self.store_xattr(ino, name, value, flags, 0)
    }

    pub(super) fn store_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        flags: i32,
        cleared_mode: u32,
    ) -> io::Result<()> {
        ensure((1..=NAME_MAX).contains(&name.len()), Errno::RANGE)?;
        ensure(value.len() <= MAX_VALUE_BYTES, Errno::TOOBIG)?;
        let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
        ensure(
            is_acl || NAMESPACES.iter().any(|n| name.starts_with(n)),
            Errno::OPNOTSUPP,
        )?;
        let parsed = is_acl
            .then(|| Acl::parse(value).ok_or(Errno::INVAL))
            .transpose()?;
        let access = parsed.filter(|_| name == acl::ACCESS);
        self.modify(METADATA_BYTES + 4 * value.len() as u64, |state| {
            let xattrs = changeable(&state.tree, ino)?.xattrs();
            let exists = xattrs.contains_key(name);
            ensure(!exists || flags & libc::XATTR_CREATE == 0, Errno::EXIST)?;
            ensure(exists || flags & libc::XATTR_REPLACE == 0, Errno::NODATA)?;
            let others = xattrs.iter().filter(|(other, _)| ***other != *name);
            let (names, values) = others.fold((name.len() + 1, value.len()), |sum, (n, v)| {
                (sum.0 + n.len() + 1, sum.1 + v.len())
            });
            ensure(
                names <= MAX_VALUE_BYTES && names + values <= MAX_TOTAL_BYTES,
                Errno::NOSPC,
            )?;
            let value = access.as_ref().map_or(Some(value), Acl::extended);
            state.tree.set_xattr(ino, name, value);
            state.tree.touch(ino, |attr| {
                attr.ctime = Time::now();
                if let Some(acl) = &access {
                    attr.mode = attr.mode & !(0o777 | cleared_mode) | acl.permissions();
                }
            });
            Ok(())
        })
    }

    /// As `removexattr(2)`.
    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> io::Result<()> {
        self.modify(self.charge_for(&[ino]), |state| {
            let exists = changeable(&state.tree, ino)?.xattrs().contains_key(name);
            ensure(
                exists || name == acl::ACCESS || name == acl::DEFAULT,
                Errno::NODATA,
            )?;
            state.tree.set_xattr(ino, name, None);
            state.tree.touch(ino, |attr| attr.ctime = Time::now());
            Ok(())
        })
    }
}
