//! The process behind a request. The request names its user and its primary group, and `/proc`
//! tells the rest.

use std::os::unix::fs::MetadataExt;

use fuser::Request;
use rustix::fs::{AtFlags, CWD, Dev, StatxFlags};

use crate::fs::{Caller, Ino};

pub struct Process<'a> {
    pub request: &'a Request,
    /// The device number of the mount that the request came through.
    pub device: Dev,
}

impl Process<'_> {
    /// Whether it runs the command with this name.
    pub fn is_named(&self, name: &str) -> bool {
        let comm = std::fs::read(format!("/proc/{}/comm", self.request.pid()));
        comm.is_ok_and(|comm| comm.trim_ascii_end() == name.as_bytes())
    }
}

impl Caller for Process<'_> {
    fn acts_for(&self, uid: u32) -> bool {
        [Some(0), Some(uid)].contains(&self.request.uid())
    }

    fn is_in(&self, gid: u32) -> bool {
        let supplementary = || {
            let status = std::fs::read(format!("/proc/{}/status", self.request.pid())).ok()?;
            let status = String::from_utf8_lossy(&status);
            let groups = status.lines().find_map(|l| l.strip_prefix("Groups:"))?;
            Some(groups.split_whitespace().any(|g| g.parse() == Ok(gid)))
        };
        self.acts_for(0) || self.request.gid() == Some(gid) || supplementary() == Some(true)
    }

    fn is_writing(&self, ino: Ino) -> Option<bool> {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", self.request.pid())).ok()?;
        let mut descriptors = descriptors.flatten().peekable();
        // A kernel thread, such as the NFS server's, writes without descriptors.
        descriptors.peek()?;
        Some(descriptors.any(|link| {
            // The link's own mode tells how the file was opened.
            let writable = link.metadata().is_ok_and(|m| m.mode() & libc::S_IWUSR != 0);
            // With DONT_SYNC no filesystem is asked, so this daemon does not wait for itself.
            let file =
                || rustix::fs::statx(CWD, link.path(), AtFlags::STATX_DONT_SYNC, StatxFlags::INO);
            writable
                && file().is_ok_and(|file| {
                    let device = rustix::fs::makedev(file.stx_dev_major, file.stx_dev_minor);
                    (device, file.stx_ino) == (self.device, ino)
                })
        }))
    }
}
