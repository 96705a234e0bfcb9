//! The journal's records of the tree. Each states a result, so stating it again changes nothing.
//!
//! Version 2 only appends variants to version 1, so one decoder reads both. `since` and `until` are
//! snapshot ids: an item is in the snapshots after `since`, up to and including `until`.

use serde::{Deserialize, Serialize};

/// Inode numbers are below 2 to this power.
pub const INO_BITS: u32 = 40;
/// Snapshot ids are from 1 to this, so that an id and an inode number fit in 64 bits together.
pub const MAX_SNAPSHOT_ID: u32 = (1 << (64 - INO_BITS)) - 2;
/// The longest name of a file, a snapshot or an extended attribute.
pub const NAME_MAX: usize = 255;
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;
/// The positions in a directory before this are those of `.` and `..`.
pub const FIRST_POSITION: u64 = 3;
const MAX_POSITION: u64 = 1 << 62;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Time {
    pub secs: i64,
    #[serde(with = "postcard::fixint::le")]
    pub nanos: u32,
}

/// A byte of a segment.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Address {
    pub segment: u64,
    pub offset: u32,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct AttrV1 {
    pub mode: u32,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub size: u64,
    pub parent: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Attr {
    pub v1: AttrV1,
    pub flags: u32,
    pub generation: u32,
    pub birth_nanos: i64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Entry<'a> {
    pub dir: u64,
    pub name: &'a [u8],
    pub position: u64,
    pub ino: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub ino: u64,
    pub offset: u64,
    pub len: u32,
    /// Where the bytes were first written.
    pub origin: Address,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    InodeV1 {
        ino: u64,
        attr: AttrV1,
    },
    /// The inode does not exist.
    Gone {
        ino: u64,
    },
    EntryV1(#[serde(borrow)] Entry<'a>),
    NoEntry {
        dir: u64,
        name: &'a [u8],
    },
    ExtentV1(Extent),
    Hole {
        ino: u64,
        offset: u64,
        end: u64,
    },
    Target {
        ino: u64,
        target: &'a [u8],
    },
    Xattr {
        ino: u64,
        name: &'a [u8],
        value: Option<&'a [u8]>,
    },
    /// No inode number up to this one is free.
    LastIno {
        ino: u64,
    },
    /// The inode exists, with these attributes. This is the first variant of version 2.
    Inode {
        ino: u64,
        attr: Attr,
        since: u32,
    },
    Entry {
        entry: Entry<'a>,
        since: u32,
    },
    Extent {
        extent: Extent,
        since: u32,
    },
    /// Space is set aside for this hole.
    Reserved {
        ino: u64,
        offset: u64,
        end: u64,
    },
    /// The bytes that were first written at `origin` are now at `place`.
    Moved {
        origin: Address,
        len: u32,
        place: Address,
    },
    Snapshot {
        id: u32,
        name: &'a str,
        created: Time,
        scheduled: bool,
    },
    NoSnapshot {
        id: u32,
    },
    /// No snapshot id up to this one is free.
    LastSnapshot {
        id: u32,
    },
    /// An inode as it was, with all but its entries and extents.
    PastInode {
        ino: u64,
        attr: Attr,
        data_bytes: u64,
        target: &'a [u8],
        xattrs: Vec<(&'a [u8], &'a [u8])>,
        since: u32,
        until: u32,
    },
    PastEntry {
        entry: Entry<'a>,
        since: u32,
        until: u32,
    },
    PastExtent {
        extent: Extent,
        since: u32,
        until: u32,
    },
}

pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=NAME_MAX).contains(&name.len())
        && !matches!(name, b"." | b"..")
        && !name.iter().any(|byte| matches!(byte, b'/' | 0))
}

fn is_ino(ino: u64) -> bool {
    ino < 1 << INO_BITS
}

fn is_lifetime(since: u32, until: u32) -> bool {
    since < until && until <= MAX_SNAPSHOT_ID
}

impl From<AttrV1> for Attr {
    fn from(v1: AttrV1) -> Attr {
        Attr {
            v1,
            flags: 0,
            generation: 0,
            birth_nanos: 0,
        }
    }
}

impl Address {
    fn holds(self, len: u32) -> bool {
        len > 0 && self.offset.checked_add(len).is_some()
    }
}

impl AttrV1 {
    fn is_sane(&self, ino: u64) -> bool {
        ino > 0 && is_ino(ino) && is_ino(self.parent) && self.size <= MAX_FILE_BYTES
    }
}

impl Entry<'_> {
    fn is_sane(&self) -> bool {
        is_valid_name(self.name)
            && (FIRST_POSITION..MAX_POSITION).contains(&self.position)
            && is_ino(self.dir)
            && is_ino(self.ino)
    }
}

impl Extent {
    fn is_sane(&self) -> bool {
        is_ino(self.ino)
            && self.origin.holds(self.len)
            && self.offset <= MAX_FILE_BYTES - u64::from(self.len)
    }
}

impl<'a> Record<'a> {
    /// Appends the record's bytes.
    pub fn encode(&self, out: &mut Vec<u8>) {
        postcard::to_io(self, out).expect("records serialise");
    }

    /// The first record of `bytes`, and the bytes after it. `None` if the record is malformed.
    pub fn decode(bytes: &'a [u8]) -> Option<(Record<'a>, &'a [u8])> {
        let parsed = postcard::take_from_bytes::<Record>(bytes).ok();
        parsed.filter(|(record, _)| record.is_sane())
    }

    /// Whether the record's numbers are in the ranges that the tree relies on.
    fn is_sane(&self) -> bool {
        match *self {
            Record::InodeV1 { ino, attr } => attr.is_sane(ino),
            Record::Inode { ino, attr, since } => attr.v1.is_sane(ino) && since <= MAX_SNAPSHOT_ID,
            Record::EntryV1(entry) => entry.is_sane(),
            Record::Entry { entry, since } => entry.is_sane() && since <= MAX_SNAPSHOT_ID,
            Record::ExtentV1(extent) => extent.is_sane(),
            Record::Extent { extent, since } => extent.is_sane() && since <= MAX_SNAPSHOT_ID,
            Record::LastIno { ino } => is_ino(ino),
            Record::Reserved { offset, end, .. } => offset < end && end <= MAX_FILE_BYTES,
            Record::Moved { origin, len, place } => origin.holds(len) && place.holds(len),
            Record::Snapshot { id, name, .. } => {
                is_lifetime(0, id) && is_valid_name(name.as_bytes())
            }
            Record::LastSnapshot { id } => id <= MAX_SNAPSHOT_ID,
            Record::PastInode {
                ino,
                attr,
                since,
                until,
                ..
            } => attr.v1.is_sane(ino) && is_lifetime(since, until),
            Record::PastEntry {
                entry,
                since,
                until,
            } => entry.is_sane() && is_lifetime(since, until),
            Record::PastExtent {
                extent,
                since,
                until,
            } => extent.is_sane() && is_lifetime(since, until),
            Record::Gone { .. }
            | Record::NoEntry { .. }
            | Record::Hole { .. }
            | Record::Target { .. }
            | Record::Xattr { .. }
            | Record::NoSnapshot { .. } => true,
        }
    }
}
