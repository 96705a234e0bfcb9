//! Inodes.

use std::collections::BTreeMap;

use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::directory::Directory;
use super::extents::Extents;

/// An inode number. It is never used twice in a pool.
pub type Ino = u64;

/// A moment, as in `struct timespec`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time {
    /// Seconds since 1970.
    pub secs: i64,
    /// Nanoseconds after that.
    pub nanos: u32,
}

/// How the journal states a [`Time`], which is no part of the library's interface.
#[derive(Serialize, Deserialize)]
#[serde(remote = "Time")]
struct StoredTime {
    secs: i64,
    #[serde(with = "postcard::fixint::le")]
    nanos: u32,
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

/// An inode's attributes, as the journal states them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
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
    #[serde(with = "StoredTime")]
    pub atime: Time,
    #[serde(with = "StoredTime")]
    pub mtime: Time,
    #[serde(with = "StoredTime")]
    pub ctime: Time,
}

impl Attr {
    pub fn is(&self, kind: u32) -> bool {
        self.mode & libc::S_IFMT == kind
    }
}

type Xattrs = BTreeMap<Box<[u8]>, Box<[u8]>>;

pub struct Inode {
    pub attr: Attr,
    pub body: Body,
    /// Boxed, since most inodes have none and there may be millions.
    pub(super) xattrs: Option<Box<Xattrs>>,
    /// Held by the kernel, or another user of the library. Not stored.
    pub references: AtomicU64,
}

pub enum Body {
    File(Extents),
    Directory(Box<Directory>),
    Symlink(Box<[u8]>),
    Special,
}

impl Inode {
    pub fn new(attr: Attr) -> Inode {
        let body = match attr.mode & libc::S_IFMT {
            libc::S_IFREG => Body::File(Extents::default()),
            libc::S_IFDIR => Body::Directory(Box::default()),
            libc::S_IFLNK => Body::Symlink(Box::default()),
            _ => Body::Special,
        };
        Inode {
            attr,
            body,
            xattrs: None,
            references: AtomicU64::new(0),
        }
    }

    pub fn xattrs(&self) -> &Xattrs {
        static NONE: Xattrs = Xattrs::new();
        self.xattrs.as_deref().unwrap_or(&NONE)
    }

    pub fn extents(&self) -> Option<&Extents> {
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
}
