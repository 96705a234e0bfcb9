//! Refusing changes before the last commit, so that none is acknowledged and then lost.

use std::io;

use parking_lot::{RwLock, RwLockReadGuard};
use rustix::io::Errno;

/// What a request changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    /// The entries of a directory.
    Names,
    /// The content or the attributes of an inode.
    Inode,
    /// Pages that a program has written through a mapping, and has long taken for written.
    Writeback,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    #[default]
    Open,
    /// The kernel is handing over its dirty pages, and nothing else gets in.
    Draining,
    Closed,
}

#[derive(Default)]
pub struct Gate(RwLock<Phase>);

impl Gate {
    /// The phase stays as it is while the guard is held.
    pub fn admit(&self, change: Change) -> io::Result<RwLockReadGuard<'_, Phase>> {
        let phase = self.0.read();
        match (*phase, change) {
            (Phase::Open, _) | (Phase::Draining, Change::Writeback) => Ok(phase),
            _ => Err(Errno::ROFS.into()),
        }
    }

    /// A page that was read after the draining began could be written to, and never come back.
    pub fn admit_read(&self) -> io::Result<()> {
        match *self.0.read() {
            Phase::Open => Ok(()),
            _ => Err(Errno::NOTCONN.into()),
        }
    }

    /// Waits for the changes that are under way.
    pub fn enter(&self, phase: Phase) {
        *self.0.write() = phase;
    }
}
