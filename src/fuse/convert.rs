//! Between the filesystem's types and the kernel's.

use std::io;

use fuser::{Errno, FileAttr, FileType, Generation, INodeNo, StatxAttr, TimeOrNow};

use crate::fs::{Stat, Time, log_failure};

/// The one place where an error becomes an errno. An errno cannot carry a cause, so the cause
/// goes to the log.
pub fn errno(error: io::Error) -> Errno {
    let code = error.raw_os_error().unwrap_or(match error.kind() {
        io::ErrorKind::StorageFull => libc::ENOSPC,
        io::ErrorKind::ReadOnlyFilesystem => libc::EROFS,
        _ => libc::EIO,
    });
    if code == libc::EIO || error.raw_os_error().is_none() {
        log_failure(&error);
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

/// With the inode's number, this is what a file handle holds.
pub fn generation(stat: &Stat) -> Generation {
    Generation(stat.generation.into())
}

pub fn statx(stat: &Stat) -> StatxAttr {
    StatxAttr {
        btime: stat.birth_time.map(Into::into),
        ..attr(stat).into()
    }
}

pub fn time(time: TimeOrNow) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => Time::now(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_with_a_cause_gets_the_errno_of_its_kind() {
        let of = |kind| errno(io::Error::new(kind, "a cause"));
        assert_eq!(of(io::ErrorKind::StorageFull), Errno::ENOSPC);
        assert_eq!(of(io::ErrorKind::ReadOnlyFilesystem), Errno::EROFS);
        assert_eq!(of(io::ErrorKind::NotFound), Errno::EIO);
        assert_eq!(errno(rustix::io::Errno::NOENT.into()), Errno::ENOENT);
    }
}
