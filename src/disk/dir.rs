//! Real directories.
//!
//! Everything goes through the directory's descriptor, so nothing can land on the mount point
//! that a drive leaves behind. I/O is direct where the filesystem allows: the mount has a page
//! cache of its own, readahead would triple what a rebuild reads, and a scrub must see the device.

use std::collections::HashSet;
use std::fs::{DirBuilder, File};
use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{self as sys, AtFlags, FlockOperation, Mode, OFlags, StatxFlags};
use rustix::io::Errno;

use super::{BLOCK_BYTES, Machine, Space, Store, Writer, names, ring};

const MAX_READERS: usize = 32;
const READER_IDLE: Duration = Duration::from_secs(2);

/// The coarsest timestamps in use. A directory changed more recently may change again unseen.
const TIMESTAMP_GRAIN: Duration = Duration::from_secs(2);

/// ext4, xfs, btrfs and f2fs. Closing a file that was only read never waits for their devices.
const LOCAL_FILESYSTEMS: [u32; 4] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010];

/// The machine that the process runs on.
pub struct Host;

impl Machine for Host {
    fn open(&self, path: &Path, create: bool) -> io::Result<Arc<dyn Store>> {
        if create {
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

            dir,
            readers: Mutex::default(),
            seen: Mutex::default(),
        }))
    }

    fn mount_point(&self, path: &Path) -> io::Result<PathBuf> {
        let (existing, _) = resolve(path)?;
        let mount = mount_id(&existing)?;
        let same_mount = |dir: &&Path| mount_id(dir).is_ok_and(|id| id == mount);
        let top = existing.ancestors().take_while(same_mount).last();
        Ok(top.unwrap_or(&existing).to_owned())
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

/// Splits a path into its longest part that exists, made canonical, and the rest. Dangling
/// symbolic links are followed, since they say where a disk that was removed belongs.
pub fn resolve(path: &Path) -> io::Result<(PathBuf, PathBuf)> {
    match path.canonicalize() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
                return Err(error);
            };
            if let Ok(target) = path.read_link() {
                return resolve(&parent.join(target));
            }
            resolve(parent).map(|(existing, rest)| (existing, rest.join(name)))
        }
        other => Ok((other?, PathBuf::new())),
    }
}

/// Tells mounts apart: bind mounts too, on kernels that report mount ids.
fn mount_id(path: &Path) -> io::Result<u64> {
    match sys::statx(sys::CWD, path, AtFlags::empty(), StatxFlags::MNT_ID) {
        Ok(stat) if stat.stx_mask & StatxFlags::MNT_ID.bits() != 0 => Ok(stat.stx_mnt_id),
        _ => Ok(path.metadata()?.dev()),
    }
}

fn make_private_directory(path: &Path) -> io::Result<()> {
    let (mut dir, rest) = resolve(path)?;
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
    is_local: bool,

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
    /// Our files that should exist.
    names: HashSet<String>,
    /// A modification time at which they all did, and since when it has been that.
    modified: Option<(SystemTime, Instant)>,
    /// Whether they did so late enough that any later change gets another time.
    settled: bool,
    /// Keeps the listing of a large directory to a small part of the time.
    next_listing: Option<Instant>,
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

    fn entries(&self) -> io::Result<Vec<String>> {
        let listing = self.open(".", OFlags::RDONLY | OFlags::DIRECTORY, OFlags::NOATIME)?;
        let mut names = Vec::new();
        for entry in sys::Dir::new(listing)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if !matches!(name.as_str(), "." | ".." | "lost+found") {
                names.push(name);
            }
        }
        Ok(names)
    }

    /// Fails if one of our files is gone, though we did not remove it.
    fn check_files(&self) -> io::Result<()> {
        let present: HashSet<_> = self.entries()?.into_iter().collect();
        let unlisted: Vec<_> = {
            let seen = self.seen.lock();
            seen.names.difference(&present).cloned().collect()
        };
        // Those that we created or removed during the listing are in order.
        for name in unlisted {
            if self.len(&name).is_err() && self.seen.lock().names.contains(&name) {
                return Err(vanished(&name));
            }
        }
        Ok(())
    }
}

impl Store for Dir {
    fn lock(&self, exclusive: bool) -> io::Result<()> {
        let operation = match exclusive {
            true => FlockOperation::NonBlockingLockExclusive,
            false => FlockOperation::NonBlockingLockShared,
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

    fn list(&self) -> io::Result<Vec<String>> {
        let entries = self.entries()?;
        let ours = entries.iter().filter(|n| n.starts_with(names::PREFIX));
        self.seen.lock().names.extend(ours.cloned());
        Ok(entries)
    }

    fn len(&self, name: &str) -> io::Result<u64> {
        Ok(sys::statat(&self.dir, name, AtFlags::SYMLINK_NOFOLLOW)?.st_size as u64)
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

    fn read_quickly(&self, name: &str, offset: u64, len: usize, take: &mut dyn FnMut(&[u8])) {
        if let Some(file) = self.is_local.then(|| self.open_reader(name)).flatten() {
            ring::read(file, offset, len, take);
        }
    }

    fn writer(&self, name: &str, create: bool) -> io::Result<Box<dyn Writer>> {
        let mut flags = OFlags::WRONLY;
        if create {
            // A new file would make a running `rm -rf` fail.
            self.check()?;
            flags |= OFlags::CREATE;
        }
        let file = File::from(self.open(name, flags, OFlags::DIRECT)?);
        if create {
            self.seen.lock().names.insert(name.to_owned());
        }
        Ok(Box::new(OpenFile(file)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.seen.lock().names.remove(from);
        sys::renameat(&self.dir, from, &self.dir, to)?;
        self.seen.lock().names.insert(to.to_owned());
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.seen.lock().names.remove(name);
        self.close_readers(|reader| reader.name == name);
        match sys::unlinkat(&self.dir, name, AtFlags::empty()) {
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
        seen.next_listing = Some(now + Duration::from_micros(10) * seen.names.len() as u32);
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let stat = sys::fstatvfs(&self.dir)?;
        let counts_files = stat.f_files != 0;
        Ok(Space {
            filesystem: self.identity.0,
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
