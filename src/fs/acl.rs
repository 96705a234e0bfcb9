//! POSIX ACLs, in the form of their extended attributes. The kernel enforces them; keeping them
//! in step with the mode, and handing them down, is left to the filesystem.

use super::Ino;
use crate::tree::Tree;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

pub struct Acl {
    bytes: Vec<u8>,
    /// Where the permissions are that the mode shows for owner, group and others.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Option<Acl> {
        let entries = bytes
            .strip_prefix(&VERSION)
            .filter(|e| e.len() % ENTRY_BYTES == 0)?;
        let find = |tag| {
            let at = entries
                .chunks(ENTRY_BYTES)
                .position(|entry| entry[..2] == [tag, 0])?;
            Some(VERSION.len() + at * ENTRY_BYTES + 2)
        };
        Some(Acl {
            bytes: bytes.to_vec(),
            classes: [find(OWNER)?, find(MASK).or(find(GROUP))?, find(OTHER)?],
        })
    }

    pub fn of(tree: &Tree, ino: Ino, name: &[u8]) -> Option<Acl> {
        Acl::parse(tree.get(ino)?.xattrs().get(name)?)
    }

    pub fn permissions(&self) -> u32 {
        (self.classes.iter()).fold(0, |mode, &at| mode << 3 | u32::from(self.bytes[at] & 7))
    }

    pub fn set_permissions(&mut self, mode: u32) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// Its bytes, unless the mode alone says as much.
    pub fn extended(&self) -> Option<&[u8]> {
        (self.bytes.len() > VERSION.len() + 3 * ENTRY_BYTES).then_some(&self.bytes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// Brings an inode's ACL, if it has one, in line with a new mode.
pub fn follow_mode(tree: &mut Tree, ino: Ino, mode: u32) {
    if let Some(mut acl) = Acl::of(tree, ino, ACCESS) {
        acl.set_permissions(mode);
        tree.set_xattr(ino, ACCESS, acl.extended());
    }
}
