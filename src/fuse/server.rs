//! The filesystem as a mount serves it: through the gate, with the mount's options, and with
//! the kernel's dirty pages counted in.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use fuser::{INodeNo, Notifier, OpenFlags, Request, SessionACL, WriteFlags};
use rustix::fs::Dev;

use super::caller::Process;
use super::gate::{Change, Gate, Phase};
use super::pages::Pages;
use super::synchrony::Synchrony;
use crate::fs::{Fs, Ino, SetAttr, Stat};
use crate::tree::{SNAPSHOTS, is_snapshot_root};

/// Every change to a file comes through the kernel, so what it has cached stays right.
const TTL: Duration = Duration::from_secs(3600);
/// For the times of `.frfs/snapshots`, which change without the kernel.
const SHORT_TTL: Duration = Duration::from_secs(1);

/// A request that changes nothing may use `fs` directly. All others go through a method.
pub struct Server {
    pub fs: Arc<Fs>,
    device: Dev,
    users: SessionACL,
    kernel: Notifier,
    gate: Gate,
    pages: Pages,
    synchrony: Synchrony,
}

impl Server {
    pub fn new(fs: Arc<Fs>, device: Dev, users: SessionACL, kernel: Notifier) -> Server {
        Server {
            fs,
            device,
            users,
            gate: Gate::default(),
            pages: Pages::new(kernel.clone()),
            synchrony: Synchrony::watch(device),
            kernel,
        }
    }

    pub fn caller<'a>(&self, request: &'a Request) -> Process<'a> {
        Process {
            request,
            device: self.device,
        }
    }

    /// How long the kernel may keep these attributes.
    pub fn ttl(&self, stat: &Stat) -> Duration {
        // The kernel knows no `allow_root`, and serves any user from its caches. Without cached
        // attributes it has to ask before each permission check, and a stranger is refused then.
        match self.users == SessionACL::RootAndOwner || self.pages.may_outdate(stat) {
            true => Duration::ZERO,
            false if stat.ino == SNAPSHOTS => SHORT_TTL,
            false => TTL,
        }
    }

    /// How long the kernel may keep the name that led to an inode. Snapshots go without its help.
    pub fn name_ttl(&self, stat: &Stat) -> Duration {
        match is_snapshot_root(stat.ino) {
            true => Duration::ZERO,
            false => TTL,
        }
    }

    /// Makes a change, and commits it if the mount's options say so. If that commit fails, the
    /// kernel takes the change for not made, and `correct` must tell it otherwise.
    fn apply<T>(
        &self,
        change: Change,
        make: impl FnOnce(&Fs) -> io::Result<T>,
        correct: impl FnOnce(&T),
    ) -> io::Result<T> {
        let _admitted = self.gate.admit(change)?;
        let made = make(&self.fs)?;
        if self.synchrony.commits(change) {
            self.fs.sync().inspect_err(|_| correct(&made))?;
        }
        Ok(made)
    }

    /// Changes the content or the attributes of an inode.
    pub fn change<T>(&self, ino: Ino, make: impl FnOnce(&Fs) -> io::Result<T>) -> io::Result<T> {
        self.apply(Change::Inode, make, |_| {
            let _ = self.kernel.inval_inode(INodeNo(ino), -1, 0);
        })
    }

    /// Makes an inode or a link, and with it a reference for the kernel.
    pub fn create(&self, make: impl FnOnce(&Fs) -> io::Result<Stat>) -> io::Result<Stat> {
        self.apply(Change::Names, make, |stat| self.fs.forget(stat.ino, 1))
    }

    /// Removes or replaces these entries of directories.
    pub fn change_names(
        &self,
        entries: &[(INodeNo, &OsStr)],
        make: impl FnOnce(&Fs) -> io::Result<()>,
    ) -> io::Result<()> {
        self.apply(Change::Names, make, |()| {
            for &(dir, name) in entries {
                let (kernel, name) = (self.kernel.clone(), name.to_owned());
                // The kernel holds the directory's lock until this request is answered.
                aside(move || drop(kernel.inval_entry(dir, &name)));
            }
        })
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        self.fs.forget(ino, count);
        self.pages.forget(&self.fs, ino);
    }

    pub fn read<'a>(
        &self,
        ino: Ino,
        offset: u64,
        len: u32,
        flags: OpenFlags,
        buffer: &'a mut Vec<u8>,
    ) -> io::Result<&'a [u8]> {
        let range = offset..offset.saturating_add(len.into());
        // In this order, a read that is admitted is known to the draining.
        self.pages.note_read(&self.fs.stat(ino)?, range, flags);
        self.gate.admit_read()?;
        self.fs.read_reusing(ino, offset, len as usize, buffer)
    }

    pub fn write(
        &self,
        request: &Request,
        ino: Ino,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
    ) -> io::Result<()> {
        let write = |fs: &Fs| fs.write(ino, offset, data);
        if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            let written = (self.pages).write_back(|| self.apply(Change::Writeback, write, |()| {}));
            if (written.as_ref()).is_err_and(|error| error.raw_os_error() == Some(libc::EPERM)) {
                // The file is locked by `chattr`, and nobody may go on reading the changed pages.
                let (kernel, len) = (self.kernel.clone(), data.len() as i64);
                aside(move || drop(kernel.inval_inode(INodeNo(ino), offset as i64, len)));
            }
            return written;
        }
        self.pages.note_write(ino, flags);
        self.change(ino, |fs| {
            if how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                fs.clear_setid_for_write(&self.caller(request), ino)?;
            }
            write(fs)?;
            // The kernel follows a synchronous write with fsync only if it is not direct.
            match flags.0 & libc::O_DSYNC {
                0 => Ok(()),
                _ => fs.sync(),
            }
        })
    }

    /// Answers with attributes in which the holes that a mapping has filled are counted.
    pub fn stat(
        self: &Arc<Self>,
        ino: Ino,
        answer: impl FnOnce(&Server, io::Result<Stat>) + Send + 'static,
    ) {
        let stat = self.fs.stat(ino);
        if !stat.as_ref().is_ok_and(|stat| self.pages.may_outdate(stat)) {
            return answer(self, stat);
        }
        let server = self.clone();
        aside(move || {
            server.pages.collect_holes(&server.fs, ino);
            answer(&server, server.fs.stat(ino));
        });
    }

    /// Whether dirty pages could come after this change, and undo the time that it sets.
    pub fn time_is_at_risk(&self, ino: Ino, change: &SetAttr) -> bool {
        change.mtime.is_some() && change.size.is_none() && self.pages.is_mappable(ino)
    }

    /// Gets the file's dirty pages first, and then goes on.
    pub fn after_writeback(
        self: &Arc<Self>,
        ino: Ino,
        then: impl FnOnce(&Server) + Send + 'static,
    ) {
        let server = self.clone();
        aside(move || {
            server.pages.collect_file(ino);
            then(&server);
        });
    }

    /// Answers as [`Fs::seek`] does, with what a mapping has written counted as data.
    pub fn seek(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        to_hole: bool,
        answer: impl FnOnce(io::Result<u64>) + Send + 'static,
    ) {
        let found = self.fs.seek(ino, offset, to_hole);
        let is_certain = found.as_ref().is_ok_and(|&at| match to_hole {
            true => self.fs.stat(ino).is_ok_and(|stat| at == stat.size),
            false => at == offset,
        });
        if is_certain || !self.pages.has_any(ino) {
            return answer(found);
        }
        let server = self.clone();
        aside(move || answer((server.pages).collect_and_seek(&server.fs, ino, offset, to_hole)));
    }

    /// For `sync(2)` and `syncfs(2)`.
    pub fn sync_everything(&self) -> io::Result<()> {
        self.pages.await_writeback();
        self.fs.sync()
    }

    pub fn set_dirsync(&self) {
        self.synchrony.set_dirsync();
    }

    /// Takes in the dirty pages, and then no more changes. A later store to a mapping faults.
    pub fn drain(&self) {
        self.gate.enter(Phase::Draining);
        self.pages.collect_everything();
        self.gate.enter(Phase::Closed);
    }
}

/// Runs work that waits for other requests, and so must not take up a thread that serves them.
/// If no thread can be had, the work's reply is dropped, which answers EIO.
fn aside(work: impl FnOnce() + Send + 'static) {
    if let Err(error) = std::thread::Builder::new().spawn(work) {
        log::error!("cannot start a thread: {error}");
    }
}
