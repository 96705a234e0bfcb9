//! Inodes.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::directory::Directory;
use super::extents::Extents;
use super::{INODE_BYTES, ITEM_BYTES, SnapshotId, item_bytes};

/// An inode number. Once a commit holds a number, the pool never gives it to another inode.
pub type Ino = u64;

/// A moment, as in `struct timespec`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// Seconds since 1970.
    pub secs: i64,
    /// Nanoseconds after that.
    pub nanos: u32,
}

impl Time {
    /// The present.
    pub fn now() -> Time {
        SystemTime::now().into()
    }
}

const NANOS: i128 = 1_000_000_000;

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            secs: nanos.div_euclid(NANOS) as i64,
            nanos: nanos.rem_euclid(NANOS) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> SystemTime {
        let whole = Duration::from_secs(time.secs.unsigned_abs());
        let second = match time.secs < 0 {
            true => UNIX_EPOCH.checked_sub(whole),
            false => UNIX_EPOCH.checked_add(whole),
        };
        let nanos = Duration::from_nanos(time.nanos.into());
        second
            .and_then(|s| s.checked_add(nanos))
            .unwrap_or(UNIX_EPOCH)
    }
}

/// The flags of `chattr(1)` that an inode can have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u32);

impl Flags {
    /// `+i`: the inode cannot be changed, linked, renamed or removed.
    pub const IMMUTABLE: Flags = Flags(0x10);
    /// `+a`: a file can only grow at its end, and a directory can only gain entries.
    pub const APPEND_ONLY: Flags = Flags(0x20);
    /// `+d`: a note to backup programs, which changes nothing here.
    pub const NO_DUMP: Flags = Flags(0x40);
    /// `+A`: reading does not change the access time, which holds for every inode here.
    pub const NO_ATIME: Flags = Flags(0x80);

    /// From the bits of `FS_IOC_SETFLAGS`. `None` if they hold any other flag.
    pub fn from_bits(bits: u32) -> Option<Flags> {
        let known =
            Flags::IMMUTABLE.0 | Flags::APPEND_ONLY.0 | Flags::NO_DUMP.0 | Flags::NO_ATIME.0;
        (bits & !known == 0).then_some(Flags(bits))
    }

    /// The bits of `FS_IOC_GETFLAGS`.
    pub fn bits(self) -> u32 {
        self.0
    }

    /// Whether all of `flags` are set.
    pub fn contains(self, flags: Flags) -> bool {
        self.0 & flags.0 == flags.0
    }
}

/// An inode's attributes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Attr {
    /// With the file's type.
    pub mode: u32,
    /// 0 for an inode that is only kept because it is open.
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub rdev: u32,
    pub size: u64,
    /// Of a directory.
    pub parent: Ino,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
    pub flags: Flags,
    /// The term in which the inode was made. A crash may free its number, but never its term.
    pub generation: u32,
    /// Since 1970, in half the memory of a `Time`. 0 if format 1 made the inode.
    pub birth_nanos: i64,
}

impl Attr {
    /// The attributes of an inode that is made at `now`, and belongs to root.
    pub fn new(mode: u32, links: u32, now: Time) -> Attr {
        let birth_nanos = i128::from(now.secs) * NANOS + i128::from(now.nanos);
        Attr {
            mode,
            links,
            atime: now,
            mtime: now,
            ctime: now,
            birth_nanos: birth_nanos.try_into().unwrap_or(0),
            ..Attr::default()
        }
    }

    pub fn is(&self, kind: u32) -> bool {
        self.mode & libc::S_IFMT == kind
    }

    pub fn birth(&self) -> Option<Time> {
        (self.birth_nanos != 0).then(|| Time {
            secs: self.birth_nanos.div_euclid(NANOS as i64),
            nanos: self.birth_nanos.rem_euclid(NANOS as i64) as u32,
        })
    }
}

pub type XattrMap = BTreeMap<Box<[u8]>, Box<[u8]>>;

/// Extended attributes. Boxed, since most inodes have none and there may be millions.
#[derive(Clone, Default)]
pub(super) struct Xattrs(Option<Box<XattrMap>>);

impl Xattrs {
    pub fn map(&self) -> &XattrMap {
        static NONE: XattrMap = XattrMap::new();
        self.0.as_deref().unwrap_or(&NONE)
    }

    /// Sets or removes an attribute, and returns its old value.
    pub fn set(&mut self, name: &[u8], value: Option<&[u8]>) -> Option<Box<[u8]>> {
        let map = self.0.get_or_insert_default();
        let old = map.remove(name);
        map.extend(value.map(|value| (name.into(), value.into())));
        self.0.take_if(|map| map.is_empty());
        old
    }

    pub fn metadata_bytes(&self) -> u64 {
        (self.map().iter())
            .map(|(name, value)| item_bytes(name) + value.len() as u64)
            .sum()
    }
}

/// An inode of the live tree.
pub struct Inode {
    pub attr: Attr,
    pub(super) body: Body,
    pub(super) xattrs: Xattrs,
    /// The snapshots after this one have the inode exactly as it is, with all its content.
    pub(super) since: SnapshotId,
    /// Held by the kernel, or another user of the library. Not stored.
    pub references: AtomicU64,
}

pub(super) enum Body {
    File(Extents),
    Directory(Box<Directory>),
    Symlink(Box<[u8]>),
    Special,
}

impl Inode {
    pub(super) fn new(attr: Attr, since: SnapshotId) -> Inode {
        let body = match attr.mode & libc::S_IFMT {
            libc::S_IFREG => Body::File(Extents::default()),
            libc::S_IFDIR => Body::Directory(Box::default()),
            libc::S_IFLNK => Body::Symlink(Box::default()),
            _ => Body::Special,
        };
        Inode {
            attr,
            body,
            xattrs: Xattrs::default(),
            since,
            references: AtomicU64::new(0),
        }
    }

    pub fn xattrs(&self) -> &XattrMap {
        self.xattrs.map()
    }

    pub(super) fn extents(&self) -> Option<&Extents> {
        match &self.body {
            Body::File(extents) => Some(extents),
            _ => None,
        }
    }

    pub fn directory(&self) -> Option<&Directory> {
        match &self.body {
            Body::Directory(directory) => Some(directory),
            _ => None,
        }
    }

    /// Where a symbolic link points. Empty for any other inode.
    pub(super) fn target(&self) -> &[u8] {
        match &self.body {
            Body::Symlink(target) => target,
            _ => &[],
        }
    }

    /// The bytes of a file that are not holes.
    pub fn data_bytes(&self) -> u64 {
        self.extents().map_or(0, Extents::bytes)
    }

    /// The inode's share of a checkpoint, counted afresh.
    pub(super) fn metadata_bytes(&self) -> u64 {
        let body = match &self.body {
            Body::File(extents) => extents.count() as u64 * ITEM_BYTES,
            Body::Directory(entries) => entries.from(0).map(|e| item_bytes(e.name)).sum(),
            Body::Symlink(target) => target.len() as u64,
            Body::Special => 0,
        };
        INODE_BYTES + self.xattrs.metadata_bytes() + body
    }
}
