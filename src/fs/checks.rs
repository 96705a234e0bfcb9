//! The checks that file operations share, and the errors that they give.

use std::io;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::io::Errno;

use crate::tree::{Ino, MAX_FILE_BYTES, Node, Tree};

/// The most causes of failed operations that are logged in a second.
const MAX_LOGGED_CAUSES: usize = 16;

pub(super) fn ensure(condition: bool, errno: Errno) -> io::Result<()> {
    condition.then_some(()).ok_or_else(|| errno.into())
}

/// An inode to read, of the live tree or of a snapshot.
pub(super) fn node(tree: &Tree, ino: Ino) -> io::Result<Node<'_>> {
    let gone = match crate::tree::is_frozen(ino) {
        true => Errno::STALE,
        false => Errno::NOENT,
    };
    Ok(tree.node(ino).ok_or(gone)?)
}

/// A regular file, of the live tree or of a snapshot.
pub(super) fn file(tree: &Tree, ino: Ino) -> io::Result<Node<'_>> {
    let node = node(tree, ino)?;
    match node.attr().mode & libc::S_IFMT {
        libc::S_IFREG => Ok(node),
        libc::S_IFDIR => Err(Errno::ISDIR.into()),
        _ => Err(Errno::INVAL.into()),
    }
}

pub(super) fn end_of(offset: u64, len: u64) -> io::Result<u64> {
    Ok((offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES)).ok_or(Errno::FBIG)?)
}

/// The error that a file operation returns: a bare errno. Any other cause goes to the log.
pub(super) fn errno(error: io::Error) -> io::Error {
    if error.raw_os_error().is_some() {
        return error;
    }
    log_failure(&error);
    match crate::disk::is_full(&error) {
        true => Errno::NOSPC.into(),
        false => Errno::IO.into(),
    }
}

/// Logs a cause, but the same cause only once a second: a program may retry without pause.
pub(crate) fn log_failure(error: &io::Error) {
    static RECENT: Mutex<Vec<(String, Instant)>> = Mutex::new(Vec::new());
    let (mut recent, cause) = (RECENT.lock(), error.to_string());
    recent.retain(|(_, at)| at.elapsed().as_secs() == 0);
    if recent.len() < MAX_LOGGED_CAUSES && recent.iter().all(|(text, _)| *text != cause) {
        log::error!("an operation failed: {cause}; see `frfs status`");
        recent.push((cause, Instant::now()));
    }
}
