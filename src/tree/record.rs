//! Journal records. Each states a result, so that stating it again changes nothing.

use serde::{Deserialize, Serialize};

use super::{Attr, Directory, Ino, MAX_FILE_BYTES, NAME_MAX};
use crate::pool::Address;

/// The order of the variants and fields is the disk format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    /// The inode exists, with these attributes.
    Inode {
        ino: Ino,
        attr: Attr,
    },
    /// It does not exist.
    Gone {
        ino: Ino,
    },
    Entry {
        dir: Ino,
        name: &'a [u8],
        position: u64,
        ino: Ino,
    },
    NoEntry {
        dir: Ino,
        name: &'a [u8],
    },
    Extent {
        ino: Ino,
        offset: u64,
        len: u32,
        address: Address,
    },
    Hole {
        ino: Ino,
        offset: u64,
        end: u64,
    },
    Target {
        ino: Ino,
        target: &'a [u8],
    },
    Xattr {
        ino: Ino,
        name: &'a [u8],
        value: Option<&'a [u8]>,
    },
    /// No inode number up to this one is free.
    LastIno {
        ino: Ino,
    },
}

pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=NAME_MAX).contains(&name.len())
        && !matches!(name, b"." | b"..")
        && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

impl Record<'_> {
    /// Whether the numbers in a record from a disk are in the ranges that the tree relies on.
    pub fn is_sane(&self) -> bool {
        const LIMIT: u64 = 1 << 62;
        match *self {
            Record::Inode { ino, attr } => ino < LIMIT && attr.size <= MAX_FILE_BYTES,
            Record::LastIno { ino } => ino < LIMIT,
            Record::Entry { name, position, .. } => {
                is_valid_name(name) && (Directory::FIRST_POSITION..LIMIT).contains(&position)
            }
            Record::Extent {
                offset,
                len,
                address,
                ..
            } => {
                len > 0
                    && offset <= MAX_FILE_BYTES - u64::from(len)
                    && address.offset.checked_add(len).is_some()
            }
            _ => true,
        }
    }
}
