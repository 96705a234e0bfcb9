//! One handler for each request of the kernel.
//!
//! There is no writeback cache: when `write` returns the daemon has the bytes, so the commit
//! timer covers them and a full pool is reported at once. Locks are left to the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr,
    ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyStatx, ReplyWrite, ReplyXattr, Request, StatxMask,
    TimeOrNow, WriteFlags,
};

use parking_lot::Mutex;

use super::convert::{attr, errno, generation, kind, statx, time};
use super::server::Server;
use crate::fs::{Fs, NAME_MAX, NewNode, Rename, SetAttr, Stat};

const MAX_WRITE_BYTES: u32 = 1 << 20;
const STATFS_UNIT: u32 = 4096;

/// The server is made once the kernel has been greeted, which is before any other request.
pub struct Handlers(Arc<OnceLock<Arc<Server>>>);

/// Answers a request with the value of a result, or with its errno.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $ok:expr) => {
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

fn attributes(server: &Server, reply: ReplyAttr, result: io::Result<Stat>) {
    answer!(reply, result, |stat| reply
        .attr(&server.ttl(&stat), &attr(&stat)));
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
    pub fn new(server: Arc<OnceLock<Arc<Server>>>) -> Handlers {
        Handlers(server)
    }

    fn server(&self) -> &Arc<Server> {
        self.0.wait()
    }

    /// For requests that change nothing.
    fn fs(&self) -> &Fs {
        &self.server().fs
    }

    fn entry(&self, reply: ReplyEntry, result: io::Result<Stat>) {
        answer!(reply, result, |stat| {
            let (ttl, name_ttl) = (self.server().ttl(&stat), self.server().name_ttl(&stat));
            reply.entry_with_ttls(&ttl, &name_ttl, &attr(&stat), generation(&stat))
        });
    }

    fn created(&self, reply: ReplyCreate, result: io::Result<Stat>) {
        answer!(reply, result, |stat| {
            let (ttl, flags) = (self.server().ttl(&stat), FopenFlags::FOPEN_KEEP_CACHE);
            reply.created(&ttl, &attr(&stat), generation(&stat), FileHandle(0), flags)
        });
    }

    fn make(&self, dir: INodeNo, name: &OsStr, node: NewNode) -> io::Result<Stat> {
        self.server()
            .create(|fs| fs.create(dir.0, name.as_bytes(), node))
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
        self.entry(reply, self.fs().lookup(dir.0, name.as_bytes()));
    }

    fn forget(&self, _: &Request, ino: INodeNo, count: u64) {
        self.server().forget(ino.0, count);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.server()
            .stat(ino.0, |server, stat| attributes(server, reply, stat));
    }

    fn statx(
        &self,
        _: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        self.server().stat(ino.0, |server, stat| {
            answer!(reply, stat, |stat| reply
                .statx(&server.ttl(&stat), &statx(&stat)));
        });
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
        let sets_time = matches!(mtime, Some(TimeOrNow::SpecificTime(_)));
        let (atime, mtime) = (atime.map(time), mtime.map(time));
        // A request with nothing in it is how the kernel asks to drop privileges.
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
        let (server, ino) = (self.server(), ino.0);
        if sets_time && !kill_setid && server.time_is_at_risk(ino, &change) {
            return server.after_writeback(ino, move |server| {
                attributes(
                    server,
                    reply,
                    server.change(ino, |fs| fs.set_attr(ino, change)),
                );
            });
        }
        let caller = server.caller(request);
        let changed = server.change(ino, |fs| match bare {
            true => fs.clear_setid_if_allowed(&caller, ino),
            false => fs.set_attr_as(&caller, ino, change),
        });
        attributes(server, reply, changed);
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(reply, self.fs().read_link(ino.0), |target| reply
            .data(&target));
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
        let node = NewNode {
            rdev,
            ..node(mode, umask, owner)
        };
        self.entry(reply, self.make(dir, name, node));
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
        let node = node(mode | libc::S_IFDIR, umask, owner);
        self.entry(reply, self.make(dir, name, node));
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
        let node = NewNode {
            target: target.as_os_str().as_bytes(),
            ..node(libc::S_IFLNK, 0, owner)
        };
        self.entry(reply, self.make(dir, name, node));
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
        self.created(reply, self.make(dir, name, node(mode, umask, owner)));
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
        let make = |fs: &Fs| fs.create_unnamed(dir.0, node(mode, umask, owner));
        self.created(reply, self.server().create(make));
    }

    fn link(&self, _: &Request, ino: INodeNo, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let link = |fs: &Fs| fs.link(ino.0, dir.0, name.as_bytes());
        self.entry(reply, self.server().create(link));
    }

    fn unlink(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = |fs: &Fs| fs.unlink(dir.0, name.as_bytes());
        empty(reply, self.server().change_names(&[(dir, name)], remove));
    }

    fn rmdir(&self, _: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = |fs: &Fs| fs.rmdir(dir.0, name.as_bytes());
        empty(reply, self.server().change_names(&[(dir, name)], remove));
    }

    fn rename(
        &self,
        _: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let (from, to) = ((dir.0, name.as_bytes()), (new_dir.0, new_name.as_bytes()));
        let rename = |fs: &Fs| match (flags.bits() & libc::RENAME_WHITEOUT, owner) {
            (0, _) => fs.rename(from.0, from.1, to.0, to.1, how),
            (_, Some(Owner { uid, gid })) => fs.rename_with_whiteout(from, to, how, (uid, gid)),
            (_, None) => Err(rustix::io::Errno::INVAL.into()),
        };
        let entries = [(dir, name), (new_dir, new_name)];
        empty(reply, self.server().change_names(&entries, rename));
    }

    /// There are no handles. The kernel is not told to stop asking, since it would then let a
    /// program map a snapshot or an immutable file, and change the pages that others read.
    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        answer!(reply, self.fs().check_open(ino.0, flags.0), |()| reply
            .opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE));
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // The buffer that was used last is the likeliest to be in the processor's cache.
        static BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
        let mut buffer = BUFFERS.lock().pop().unwrap_or_default();
        let read = self.server().read(ino.0, offset, size, flags, &mut buffer);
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
        let written = self
            .server()
            .write(request, ino.0, offset, data, how, flags);
        answer!(reply, written, |()| reply.written(data.len() as u32));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        empty(reply, self.fs().sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        empty(reply, self.fs().sync());
    }

    /// The kernel sends this only to a mount with the option `syncfs`.
    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        empty(reply, self.server().sync_everything());
    }

    /// All that a mount sees of the command `sync -f DIR` is that it opens DIR, and without the
    /// `O_DIRECTORY` of a listing. So the commit is made then.
    fn opendir(&self, request: &Request, _: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let server = self.server();
        let is_sync = flags.0 & libc::O_DIRECTORY == 0 && server.caller(request).is_named("sync");
        let synced = if is_sync { server.fs.sync() } else { Ok(()) };
        answer!(reply, synced, |()| reply
            .opened(FileHandle(0), FopenFlags::empty()));
    }

    fn readdir(
        &self,
        _: &Request,
        dir: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self
            .fs()
            .read_dir(dir.0, offset, false, |name, offset, stat| {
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
        let listed = self
            .fs()
            .read_dir(dir.0, offset, true, |name, offset, stat| {
                !reply.add(
                    INodeNo(stat.ino),
                    offset,
                    OsStr::from_bytes(name),
                    &self.server().ttl(stat).min(self.server().name_ttl(stat)),
                    &attr(stat),
                    generation(stat),
                )
            });
        answer!(reply, listed, |()| reply.ok());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let stats = self.fs().stats();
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
        let caller = self.server().caller(request);
        let set = |fs: &Fs| fs.set_xattr_as(&caller, ino.0, name.as_bytes(), value, flags);
        empty(reply, self.server().change(ino.0, set));
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        sized(reply, size, self.fs().get_xattr(ino.0, name.as_bytes()));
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
        sized(reply, size, self.fs().list_xattrs(ino.0).map(list));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let remove = |fs: &Fs| fs.remove_xattr(ino.0, name.as_bytes());
        empty(reply, self.server().change(ino.0, remove));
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
        let allocate = |fs: &Fs| fs.allocate(ino.0, offset, len, mode);
        empty(reply, self.server().change(ino.0, allocate));
    }

    fn ioctl(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let caller = self.server().caller(request);
        super::ioctl::answer(self.server(), &caller, ino.0, (command, input), |output| {
            answer!(reply, output, |output| reply.ioctl(0, &output));
        });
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
        let to_hole = whence == libc::SEEK_HOLE;
        self.server().seek(ino.0, offset as u64, to_hole, |found| {
            answer!(reply, found, |at| reply.offset(at as i64));
        });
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
        let copy = |fs: &Fs| fs.copy_range(from.0, from_offset, to.0, to_offset, len);
        let copied = self.server().change(to.0, copy);
        answer!(reply, copied, |bytes| reply.written(bytes as u32));
    }
}
