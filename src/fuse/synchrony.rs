//! The mount options `sync` and `dirsync`.
//!
//! The kernel acts on them only for `write`, and tells a FUSE daemon nothing of a remount. So
//! the daemon watches the mount table.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{Dev, major, minor};

use super::device::has_event;
use super::gate::Change;

const TABLE: &str = "/proc/self/mountinfo";
/// A remount in another mount namespace raises no event in this one.
const REREAD_AFTER: Duration = Duration::from_secs(1);

pub struct Synchrony {
    /// As the table writes it.
    device: String,
    /// Has an event whenever the table has changed.
    table: Option<File>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    sync: bool,
    /// It has no opposite, so it is never unset.
    dirsync: bool,
    read_at: Option<Instant>,
}

impl Synchrony {
    pub fn watch(device: Dev) -> Synchrony {
        let synchrony = Synchrony {
            device: format!("{}:{}", major(device), minor(device)),
            table: File::open(TABLE).ok(),
            known: Mutex::default(),
        };
        synchrony.reread(&mut synchrony.known.lock());
        synchrony
    }

    /// Whether such a change must be committed before it is acknowledged.
    pub fn commits(&self, change: Change) -> bool {
        // An event is seen only once, so the lock keeps others waiting until it is acted on.
        let known = &mut *self.known.lock();
        let changed = |table: &File| has_event(table.as_raw_fd(), libc::POLLPRI);
        if self.table.as_ref().is_some_and(changed)
            || known.read_at.is_none_or(|at| at.elapsed() > REREAD_AFTER)
        {
            self.reread(known);
        }
        match change {
            Change::Names => known.sync || known.dirsync,
            Change::Inode => known.sync,
            Change::Writeback => false,
        }
    }

    /// For a remount, in which the kernel ignores `dirsync`.
    pub fn set_dirsync(&self) {
        self.known.lock().dirsync = true;
    }

    /// A mount that has left the table keeps its last options.
    fn reread(&self, known: &mut Known) {
        let table = std::fs::read(TABLE).unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        let is_ours = |line: &&str| line.split(' ').nth(2) == Some(&self.device);
        if let Some((_, options)) = table.lines().find(is_ours).and_then(|l| l.rsplit_once(' ')) {
            let has = |name| options.split(',').any(|option| option == name);
            known.sync = has("sync");
            known.dirsync |= has("dirsync");
        }
        known.read_at = Some(Instant::now());
    }
}
