//! One handler for each request of the kernel.
//!
//! There is no writeback cache: when `write` returns the daemon has the bytes, so the commit
//! timer covers them and a full pool is reported at once. Locks are left to the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use parking_lot::Mutex;

use super::caller::Process;
use super::convert::{attr, errno, kind, time};
use crate::fs::{Fs, NAME_MAX, NewNode, Rename, SetAttr, Stat};

/// Every change comes through the kernel, so what it has cached stays right.
const TTL: Duration = Duration::from_secs(3600);
/// Inode numbers are never reused.
const GENERATION: Generation = Generation(0);
const MAX_WRITE_BYTES: u32 = 1 << 20;
const STATFS_UNIT: u32 = 4096;

pub struct Handlers(pub Arc<Fs>, pub Arc<std::sync::OnceLock<u64>>);

/// Answers a request with the value of a result, or with its errno.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $ok:expr) => {
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

fn entry(reply: ReplyEntry, result: io::Result<Stat>) {
    answer!(reply, result, |stat| reply.entry(
        &TTL,
        &attr(&stat),
        GENERATION
    ));
}

fn created(reply: ReplyCreate, result: io::Result<Stat>) {
    let flags = FopenFlags::FOPEN_KEEP_CACHE;
    answer!(reply, result, |stat| reply.created(
        &TTL,
        &attr(&stat),
        GENERATION,
        FileHandle(0),
        flags
    ));
}

fn empty(reply: ReplyEmpty, result: io::Result<()>) {
    answer!(reply, result, |()| reply.ok());
}

fn sized(reply: ReplyXattr, size: u32, result: io::Result<Vec<u8>>) {
    answer!(reply, result, |bytes| match size as usize {
        0 => reply.size(bytes.len() as u32),
        size if size < bytes.len() => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

fn node<'a>(mode: u32, umask: u32, Owner { uid, gid }: Owner) -> NewNode<'a> {
    NewNode {
        mode,
        umask,
        uid,
        gid,
        ..NewNode::default()
    }
}

impl Handlers {
    fn caller<'a>(&self, request: &'a Request) -> Process<'a> {
        let device = *self.1.wait();
        Process { request, device }
    }

    fn write_at(
        &self,
        request: &Request,
        ino: u64,
        offset: u64,
        data: &[u8],
        clear_setid: bool,
        sync: bool,
    ) -> io::Result<()> {
        if clear_setid {
            self.0.clear_setid_for_write(&self.caller(request), ino)?;
        }
        self.0.write(ino, offset, data)?;
        if sync { self.0.sync() } else { Ok(()) }
    }
}

impl Filesystem for Handlers {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO;
        let refused = |flags| io::Error::other(format!("the kernel refused {flags:?}"));
        config
            .add_capabilities(wanted & config.capabilities())
            .map_err(refused)?;
        let _ = (
            config.set_max_write(MAX_WRITE_BYTES),
            config.set_max_background(64),
        );
        Ok(())
    }

    fn lookup(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(reply, self.0.lookup(dir.0, name.as_bytes()));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.0.forget(ino.0, count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer!(reply, self.0.stat(ino.0), |stat| reply
            .attr(&TTL, &attr(&stat)));
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_setid: bool,
        reply: ReplyAttr,
    ) {
        let (atime, mtime) = (atime.map(time), mtime.map(time));
        // A request with nothing in it is how the kernel drops privileges before fallocate.
        let bare = (mode, uid, gid, size, atime, mtime) == (None, None, None, None, None, None);
        let change = SetAttr {
            mode,
            uid,
            gid,
            size,
            atime,
            mtime,
            clear_setid: kill_setid,
        };
        let changed = match bare {
            true => self.0.clear_setid_if_allowed(&self.caller(request), ino.0),
            false => self.0.set_attr_as(&self.caller(request), ino.0, change),
        };
        answer!(reply, changed, |stat| reply.attr(&TTL, &attr(&stat)));
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(reply, self.0.read_link(ino.0), |target| reply.data(&target));
    }

    fn mknod(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        entry(
            reply,
            self.0.create(
                dir.0,
                name.as_bytes(),
                NewNode {
                    rdev,
                    ..node(mode, umask, owner)
                },
            ),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        entry(
            reply,
            self.0.create(
                dir.0,
                name.as_bytes(),
                node(mode | libc::S_IFDIR, umask, owner),
            ),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        entry(
            reply,
            self.0.create(
                dir.0,
                name.as_bytes(),
                NewNode {
                    target,
                    ..node(libc::S_IFLNK, 0, owner)
                },
            ),
        );
    }

    fn create(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        created(
            reply,
            self.0
                .create(dir.0, name.as_bytes(), node(mode, umask, owner)),
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        created(
            reply,
            self.0.create_unnamed(dir.0, node(mode, umask, owner)),
        );
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        entry(reply, self.0.link(ino.0, dir.0, name.as_bytes()));
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(reply, self.0.unlink(dir.0, name.as_bytes()));
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(reply, self.0.rmdir(dir.0, name.as_bytes()));
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        empty(
            reply,
            self.0
                .rename(dir.0, name.as_bytes(), new_dir.0, new_name.as_bytes(), how),
        );
    }

    /// There are no handles. This answer makes the kernel stop asking, and keep its cache.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.error(Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // The buffer that was used last is the likeliest to be in the processor's cache.
        static BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
        let mut buffer = BUFFERS.lock().pop().unwrap_or_default();
        let read = self
            .0
            .read_reusing(ino.0, offset, size as usize, &mut buffer);
        answer!(reply, read, |bytes| reply.data(bytes));
        BUFFERS.lock().push(buffer);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let clear_setid = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        // The kernel follows a synchronous write with fsync only if it is not direct.
        let sync = flags.0 & libc::O_DSYNC != 0;
        answer!(
            reply,
            self.write_at(request, ino.0, offset, data, clear_setid, sync),
            |()| reply.written(data.len() as u32)
        );
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        empty(reply, self.0.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        empty(reply, self.0.sync());
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.0.read_dir(dir.0, offset, false, |name, offset, stat| {
            !reply.add(
                INodeNo(stat.ino),
                offset,
                kind(stat),
                OsStr::from_bytes(name),
            )
        });
        answer!(reply, listed, |()| reply.ok());
    }

    fn readdirplus(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listed = self.0.read_dir(dir.0, offset, true, |name, offset, stat| {
            !reply.add(
                INodeNo(stat.ino),
                offset,
                OsStr::from_bytes(name),
                &TTL,
                &attr(stat),
                GENERATION,
            )
        });
        answer!(reply, listed, |()| reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let stats = self.0.stats();
        let [total, free] =
            [stats.total_bytes, stats.free_bytes].map(|bytes| bytes / u64::from(STATFS_UNIT));
        let files = stats.files + stats.free_files;
        reply.statfs(
            total,
            free,
            free,
            files,
            stats.free_files,
            STATFS_UNIT,
            NAME_MAX as u32,
            STATFS_UNIT,
        );
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        empty(
            reply,
            self.0
                .set_xattr_as(&self.caller(request), ino.0, name.as_bytes(), value, flags),
        );
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        sized(reply, size, self.0.get_xattr(ino.0, name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let visible = |name: &Vec<u8>| request.uid() == Some(0) || !name.starts_with(b"trusted.");
        let list = |names: Vec<Vec<u8>>| {
            names
                .into_iter()
                .filter(visible)
                .flat_map(|name| name.into_iter().chain([0]))
                .collect()
        };
        sized(reply, size, self.0.list_xattrs(ino.0).map(list));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        empty(reply, self.0.remove_xattr(ino.0, name.as_bytes()));
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        empty(reply, self.0.allocate(ino.0, offset, len, mode));
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        answer!(
            reply,
            self.0.seek(ino.0, offset as u64, whence == libc::SEEK_HOLE),
            |at| reply.offset(at as i64)
        );
    }

    fn copy_file_range(
        &self,
        _: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        answer!(
            reply,
            self.0.copy_range(from.0, from_offset, to.0, to_offset, len),
            |copied| reply.written(copied as u32)
        );
    }
}
