//! Between the filesystem's types and the kernel's.

use std::io;

use fuser::{Errno, FileAttr, FileType, INodeNo, Request, TimeOrNow};

use crate::fs::{Stat, Time};

/// The one place where an error becomes an errno.
pub fn errno(error: io::Error) -> Errno {
    let code = error.raw_os_error().unwrap_or(libc::EIO);
    if code == libc::EIO {
        log::error!("an operation failed: {error}; see `frfs status`");
    }
    Errno::from_i32(code)
}

pub fn kind(stat: &Stat) -> FileType {
    match stat.mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

pub fn attr(stat: &Stat) -> FileAttr {
    FileAttr {
        ino: INodeNo(stat.ino),
        size: stat.size,
        blocks: stat.allocated_bytes.div_ceil(512),
        atime: stat.atime.into(),
        mtime: stat.mtime.into(),
        ctime: stat.ctime.into(),
        crtime: stat.ctime.into(),
        kind: kind(stat),
        perm: (stat.mode & 0o7777) as u16,
        nlink: stat.links,
        uid: stat.uid,
        gid: stat.gid,
        rdev: stat.rdev,
        // Programs size their buffers by this, and each write is a round trip.
        blksize: 128 << 10,
        flags: 0,
    }
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

/// Whether the caller is root or in a group. A request names only its primary group.
pub fn caller_is_in(request: &Request, gid: u32) -> bool {
    let supplementary = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", request.pid())).ok()?;
        let groups = status
            .lines()
            .find_map(|line| line.strip_prefix("Groups:"))?;
        groups
            .split_whitespace()
            .find(|group| group.parse() == Ok(gid))
            .map(drop)
    };
    request.uid() == Some(0) || request.gid() == Some(gid) || supplementary().is_some()
}
