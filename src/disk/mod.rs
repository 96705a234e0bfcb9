//! One backing directory: the traits that hide it, its queue, its label, and its health.
//!
//! [`Machine`], [`Store`] and [`Writer`] are all that frfs asks of storage. Their durability
//! rules are the weakest that a POSIX filesystem gives, and the simulator holds frfs to them.

mod buf;
mod dir;
mod handle;
pub mod label;
mod mounts;
#[cfg(target_pointer_width = "64")]
mod ring;
mod site;
mod speed;

use std::io;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use crate::format::manifest::Mounting;

pub use buf::Buf;
pub use dir::Host;
pub use handle::{Disk, Fault, Job};
pub use mounts::{resolve, unescape};
pub use site::{Class, Pending, Pulse, Site};
pub use speed::Latency;

/// The most that [`Store::read_quickly`] reads.
pub const QUICK_READ_BYTES: usize = 64 << 10;

/// What opening a file or a directory does if there is none.
#[derive(Clone, Copy, PartialEq)]
pub enum Open {
    /// It fails.
    Existing,
    Create,
}

/// Who else may have a directory locked.
#[derive(Clone, Copy, PartialEq)]
pub enum Lock {
    /// Other readers.
    Shared,
    Exclusive,
}

/// How [`Store::read_quickly`] ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Quick {
    #[cfg_attr(not(target_pointer_width = "64"), expect(dead_code))]
    Read,
    /// The bytes cannot be had at once.
    Unavailable,
    /// The device gave an error.
    Failed,
}

/// Takes the names of a directory, one at a time.
pub type Visit<'a> = &'a mut dyn FnMut(&str) -> ControlFlow<()>;

/// The world outside the process.
pub trait Machine: Send + Sync {
    /// Opens the directory at `path`. One that is created is durable and private.
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn Store>>;

    /// The mount that holds `path`, or would hold it if it were created.
    fn mounting(&self, path: &Path) -> io::Result<Mounting>;

    /// The time, for all delays and intervals.
    fn now(&self) -> Instant;

    /// A number that no other pool, disk or term will draw.
    fn random(&self) -> u64;

    /// Whether disks work on threads of their own. Without, every run is repeatable.
    fn threaded(&self) -> bool;
}

/// An open directory of files. It stays the same directory, whatever happens to its path.
///
/// Creating, renaming and removing a file are each atomic, but may be forgotten by a crash, each
/// on its own, until [`Store::sync_dir`] returns.
pub trait Store: Send + Sync {
    /// Takes the directory's lock, or fails with `WouldBlock`.
    fn lock(&self, lock: Lock) -> io::Result<()>;

    /// Gives the lock up.
    fn unlock(&self);

    /// Visits the names in the directory, without `lost+found`, until `visit` has had enough.
    fn list(&self, visit: Visit) -> io::Result<()>;

    /// A file's length.
    fn len(&self, name: &str) -> io::Result<u64>;

    /// Fills `buf` and returns the bytes read, which are fewer only at the end of the file.
    fn read(&self, name: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize>;

    /// Shows `take` exactly `len` bytes, if they can be had at once. Unlike all other calls, this
    /// one returns even if the disk hangs.
    fn read_quickly(
        &self,
        _name: &str,
        _offset: u64,
        _len: usize,
        _take: &mut dyn FnMut(&[u8]),
    ) -> Quick {
        Quick::Unavailable
    }

    /// Opens a file for writing.
    fn writer(&self, name: &str, how: Open) -> io::Result<Box<dyn Writer>>;

    /// Renames a file, replacing any other of that name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file. It is no error if there is none.
    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes the directory's entries durable.
    fn sync_dir(&self) -> io::Result<()>;

    /// Fails with `NotFound` if the path no longer leads here, or someone has removed the label,
    /// or any file of a small directory. Reads nothing from the device while nothing changes.
    fn check(&self) -> io::Result<()>;

    /// Whether the directory is too large for [`Store::check`] to miss a file, and was seen to
    /// have changed since it was last listed.
    fn needs_listing(&self) -> bool;

    /// The free space of the filesystem.
    fn space(&self) -> io::Result<Space>;
}

/// A file that is open for writing.
///
/// Until [`Writer::sync`] returns, a crash may lose, reorder or tear any change. After an error
/// those changes are in an unknown state, whatever a later `sync` says.
pub trait Writer: Send + Sync {
    /// Writes `parts` one after the other.
    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()>;

    /// Sets the file's length.
    fn truncate(&self, len: u64) -> io::Result<()>;

    /// Makes the content durable. Fails with `NotFound` if the file has been removed.
    fn sync(&self) -> io::Result<()>;
}

/// The free space of a backing filesystem.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    /// Equal for disks that share the filesystem, and so its space.
    pub filesystem: u64,
    /// The bytes that can be written.
    pub free_bytes: u64,
    /// The files that can be created.
    pub free_files: u64,
}

/// Whether an error says that a filesystem is full, which is no fault of the disk.
pub fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}
