//! Real directories.
//!
//! Everything goes through the directory's descriptor, so nothing can land on the mount point
//! that a drive leaves behind. I/O is direct where the filesystem allows: the mount has a page
//! cache of its own, readahead would triple what a rebuild reads, and a scrub must see the device.

use std::collections::HashSet;
use std::fs::{DirBuilder, File};
use std::io::{self, IoSlice};
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{self as sys, AtFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::{Lock, Machine, Open, Space, Store, Visit, Writer, mounts};
use crate::format::block::BLOCK_BYTES;
use crate::format::manifest::Mounting;
use crate::format::names;

/// A directory of more files is not listed by [`Store::check`], which commits wait for.
const MAX_CHECKED_FILES: usize = 1024;

const MAX_READERS: usize = 32;
const READER_IDLE: Duration = Duration::from_secs(2);

/// The coarsest timestamps in use. A directory changed more recently may change again unseen.
const TIMESTAMP_GRAIN: Duration = Duration::from_secs(2);

/// ext4, xfs, btrfs and f2fs. Closing a file that was only read never waits for their devices.
const LOCAL_FILESYSTEMS: [u32; 4] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010];

/// The machine that the process runs on.
pub struct Host;

impl Machine for Host {
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn Store>> {
        if how == Open::Create {
            make_private_directory(path)?;
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let dir = File::from(sys::open(path, flags, Mode::empty())?);
        let metadata = dir.metadata()?;
        Ok(Arc::new(Dir {
            path: path.to_owned(),
            identity: (metadata.dev(), metadata.ino()),
            is_local: sys::fstatfs(&dir)
                .is_ok_and(|fs| LOCAL_FILESYSTEMS.contains(&(fs.f_type as u32))),
            space_id: OnceLock::new(),
            dir,
            readers: Mutex::default(),
            seen: Mutex::default(),
        }))
    }

    fn mounting(&self, path: &Path) -> io::Result<Mounting> {
        mounts::mounting(path)
    }

    fn random(&self) -> u64 {
        use std::hash::{BuildHasher, RandomState};
        // Its keys come from the kernel, and differ at each call.
        RandomState::new().hash_one(SystemTime::now())
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn threaded(&self) -> bool {
        true
    }
}

fn make_private_directory(path: &Path) -> io::Result<()> {
    let (mut dir, rest) = mounts::resolve(path)?;
    for name in &rest {
        let parent = File::open(&dir)?;
        dir.push(name);
        DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
        parent.sync_all()?;
    }
    // Some filesystems have no modes, and a directory may be someone else's. The files are 0600.
    let _ = sys::chmod(&dir, Mode::RWXU);
    Ok(())
}

struct Dir {
    path: PathBuf,
    identity: (u64, u64),
    dir: File,
    #[cfg_attr(not(target_pointer_width = "64"), expect(dead_code))]
    is_local: bool,
    space_id: OnceLock<u64>,
    /// Files open for reading, least recently used first. No lock here is held across I/O.
    readers: Mutex<Vec<Reader>>,
    seen: Mutex<Seen>,
}

struct Reader {
    name: String,
    file: Arc<File>,
    used: Instant,
}

/// What [`Store::check`] compares the directory with.
#[derive(Default)]
struct Seen {
    /// Our files that should exist, once the directory has been listed and while they are few.
    names: Option<HashSet<String>>,
    has_label: bool,
    /// Counts the files that we have created and removed.
    changes: u64,
    /// A modification time at which they all did, and since when it has been that.
    modified: Option<(SystemTime, Instant)>,
    /// Whether they did so late enough that any later change gets another time.
    settled: bool,
    /// Keeps the listing to a small part of the time.
    next_listing: Option<Instant>,
    /// For a large directory: whether `modified` has changed since the last listing began.
    unlisted: bool,
}

impl Seen {
    fn add(&mut self, name: &str) {
        self.changes += 1;
        self.has_label |= name == names::LABEL;
        if let Some(names) = &mut self.names {
            names.insert(name.to_owned());
        }
        self.names.take_if(|names| names.len() > MAX_CHECKED_FILES);
    }

    fn remove(&mut self, name: &str) {
        self.changes += 1;
        self.has_label &= name != names::LABEL;
        if let Some(names) = &mut self.names {
            names.remove(name);
        }
    }
}

fn vanished(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, format!("{what} was removed"))
}

impl Dir {
    /// Opens with the `optional` flags if the filesystem and our rights allow them.
    fn open(&self, name: &str, flags: OFlags, optional: OFlags) -> io::Result<OwnedFd> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let open = |flags| sys::openat(&self.dir, name, flags, Mode::RUSR | Mode::WUSR);
        match open(flags | optional) {
            Err(Errno::INVAL | Errno::PERM) => Ok(open(flags)?),
            other => Ok(other?),
        }
    }

    fn open_reader(&self, name: &str) -> Option<Arc<File>> {
        let mut readers = self.readers.lock();
        let found = readers.iter().rposition(|reader| reader.name == name)?;
        readers[found].used = Instant::now();
        let file = readers[found].file.clone();
        readers[found..].rotate_left(1);
        Some(file)
    }

    fn reader(&self, name: &str) -> io::Result<Arc<File>> {
        if let Some(file) = self.open_reader(name) {
            return Ok(file);
        }
        let used = Instant::now();
        let file = self.open(name, OFlags::RDONLY, OFlags::DIRECT | OFlags::NOATIME)?;
        let _ = sys::fadvise(&file, 0, None, sys::Advice::Random);
        let file = Arc::new(File::from(file));
        // The label is replaced by renaming, so an open one goes out of date.
        if name != names::LABEL {
            let (name, file) = (name.to_owned(), file.clone());
            let mut readers = self.readers.lock();
            readers.push(Reader { name, file, used });
            let evicted = (readers.len() > MAX_READERS).then(|| readers.remove(0));
            drop(readers);
            drop(evicted);
        }
        Ok(file)
    }

    fn close_readers(&self, which: impl Fn(&Reader) -> bool) {
        let closing: Vec<_> = self.readers.lock().extract_if(.., |r| which(r)).collect();
        drop(closing);
    }

    /// Visits the directory's names. Returns whether `visit` took them all.
    fn entries(&self, visit: Visit) -> io::Result<bool> {
        let listing = self.open(".", OFlags::RDONLY | OFlags::DIRECTORY, OFlags::NOATIME)?;
        for entry in sys::Dir::new(listing)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy();
            if !matches!(&*name, "." | ".." | "lost+found") && visit(&name).is_break() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Fails if one of our files is gone, though we did not remove it.
    fn check_files(&self) -> io::Result<()> {
        let (mut unlisted, mut count) = (self.seen.lock().names.clone().unwrap_or_default(), 0);
        let whole = self.entries(&mut |name| {
            unlisted.remove(name);
            count += 1;
            match count > 2 * MAX_CHECKED_FILES {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        })?;
        if !whole {
            self.seen.lock().names = None;
        }
        // Those that we removed during the listing are in order.
        let expected = |name: &str| (self.seen.lock().names.iter()).any(|all| all.contains(name));
        match (unlisted.iter()).find(|name| whole && self.len(name).is_err() && expected(name)) {
            Some(name) => Err(vanished(name)),
            None => Ok(()),
        }
    }

    /// All that can be checked of a large directory without listing it.
    fn check_label(&self, modified: SystemTime, now: Instant) -> io::Result<()> {
        let mut seen = self.seen.lock();
        if seen.modified.is_none_or(|(before, _)| before != modified) {
            (seen.modified, seen.unlisted) = (Some((modified, now)), true);
        }
        let has_label = seen.has_label;
        drop(seen);
        match has_label.then(|| self.len(names::LABEL)) {
            Some(Err(_)) if self.seen.lock().has_label => Err(vanished(names::LABEL)),
            _ => Ok(()),
        }
    }
}

impl Store for Dir {
    fn lock(&self, lock: Lock) -> io::Result<()> {
        let operation = match lock {
            Lock::Exclusive => FlockOperation::NonBlockingLockExclusive,
            Lock::Shared => FlockOperation::NonBlockingLockShared,
        };
        match sys::flock(&self.dir, operation) {
            Err(Errno::WOULDBLOCK) => Err(Errno::WOULDBLOCK.into()),
            // A filesystem without locks relies on those of the other disks.
            _ => Ok(()),
        }
    }

    fn unlock(&self) {
        let _ = sys::flock(&self.dir, FlockOperation::Unlock);
    }

    fn list(&self, visit: Visit) -> io::Result<()> {
        let changes = {
            let mut seen = self.seen.lock();
            seen.unlisted = false;
            seen.changes
        };
        let mut ours = HashSet::new();
        let whole = self.entries(&mut |name| {
            if name.starts_with(names::PREFIX) && ours.len() <= MAX_CHECKED_FILES {
                ours.insert(name.to_owned());
            }
            visit(name)
        })?;
        let mut seen = self.seen.lock();
        // A listing during which we changed the directory may have names that we have removed.
        if whole && ours.len() <= MAX_CHECKED_FILES && seen.changes == changes {
            seen.names.get_or_insert(ours);
        }
        Ok(())
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        let len = sys::statat(&self.dir, name, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64;
        if name == names::LABEL {
            self.seen.lock().has_label = true;
        }
        Ok(len)
    }

    fn read(&self, name: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        let file = self.reader(name)?;
        let mut done = 0;
        while done < buf.len() && done % BLOCK_BYTES == 0 {
            let at = offset + done as u64;
            match with_fallback(&file, || file.read_at(&mut buf[done..], at))? {
                0 => break,
                read => done += read,
            }
        }
        Ok(done)
    }

    #[cfg(target_pointer_width = "64")]
    fn read_quickly(
        &self,
        name: &str,
        offset: u64,
        len: usize,
        take: &mut dyn FnMut(&[u8]),
    ) -> super::Quick {
        match self.is_local.then(|| self.open_reader(name)).flatten() {
            Some(file) => super::ring::read(file, offset, len, take),
            None => super::Quick::Unavailable,
        }
    }

    fn writer(&self, name: &str, how: Open) -> io::Result<Box<dyn Writer>> {
        let mut flags = OFlags::WRONLY;
        if how == Open::Create {
            // A new file would make a running `rm -rf` fail.
            self.check()?;
            flags |= OFlags::CREATE;
        }
        let file = File::from(self.open(name, flags, OFlags::DIRECT)?);
        if how == Open::Create {
            self.seen.lock().add(name);
        }
        Ok(Box::new(OpenFile(file)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.seen.lock().remove(from);
        sys::renameat(&self.dir, from, &self.dir, to)?;
        let mut seen = self.seen.lock();
        seen.remove(from);
        seen.add(to);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.seen.lock().remove(name);
        self.close_readers(|reader| reader.name == name);
        let removed = sys::unlinkat(&self.dir, name, AtFlags::empty());
        // A listing may have begun since the name was first taken off.
        self.seen.lock().remove(name);
        match removed {
            Err(Errno::NOENT) => Ok(()),
            other => Ok(other?),
        }
    }

    fn sync_dir(&self) -> io::Result<()> {
        self.dir.sync_all()
    }

    fn check(&self) -> io::Result<()> {
        let now = Instant::now();
        self.close_readers(|reader| now.duration_since(reader.used) > READER_IDLE);
        let metadata = self.path.metadata()?;
        if (metadata.dev(), metadata.ino()) != self.identity {
            return Err(vanished("the directory"));
        }
        let modified = metadata.modified()?;
        let seen = self.seen.lock();
        let Some(count) = seen.names.as_ref().map(HashSet::len) else {
            drop(seen);
            return self.check_label(modified, now);
        };
        let since = seen.modified.filter(|seen| seen.0 == modified);
        let too_soon = seen.next_listing.is_some_and(|next| now < next);
        if too_soon || (since.is_some() && seen.settled) {
            return Ok(());
        }
        drop(seen);
        self.check_files()?;
        let since = since.map_or(now, |(_, since)| since);
        let mut seen = self.seen.lock();
        seen.modified = Some((modified, since));
        seen.settled = now.duration_since(since) > TIMESTAMP_GRAIN;
        seen.next_listing = Some(now + Duration::from_micros(10) * count as u32);
        Ok(())
    }

    fn needs_listing(&self) -> bool {
        let seen = self.seen.lock();
        seen.names.is_none() && seen.unlisted
    }

    fn space(&self) -> io::Result<Space> {
        let stat = sys::fstatvfs(&self.dir)?;
        let counts_files = stat.f_files != 0;
        Ok(Space {
            filesystem: *(self.space_id)
                .get_or_init(|| mounts::space_id(&self.path).unwrap_or(self.identity.0)),
            free_bytes: stat.f_bavail.saturating_mul(stat.f_frsize),
            free_files: if counts_files {
                stat.f_favail
            } else {
                u64::MAX
            },
        })
    }
}

/// Runs one read or write, again through the page cache if the device wants a larger alignment.
fn with_fallback(file: &File, mut call: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                sys::fcntl_setfl(file, sys::fcntl_getfl(file)? - OFlags::DIRECT)?;
                return call();
            }
            other => return other,
        }
    }
}

struct OpenFile(File);

impl Writer for OpenFile {
    fn write(&self, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut slices: Vec<_> = parts.iter().map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let write = || Ok(rustix::io::pwritev(&self.0, rest, offset)?);
            let written = with_fallback(&self.0, write)?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            offset += written as u64;
            IoSlice::advance_slices(&mut rest, written);
        }
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()?;
        match self.0.metadata()?.nlink() {
            0 => Err(vanished("a file in use")),
            _ => Ok(()),
        }
    }
}
