//! The log of a background daemon.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// Set once stdout and stderr go to this file.
static PATH: OnceLock<PathBuf> = OnceLock::new();

fn open(path: &Path) -> io::Result<File> {
    File::options()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(path)
}

fn redirect(log: &File) -> io::Result<()> {
    rustix::stdio::dup2_stderr(log)?;
    Ok(rustix::stdio::dup2_stdout(log)?)
}

/// Sends stdout and stderr to the log file, or nowhere if that cannot be opened.
pub fn begin() -> io::Result<()> {
    let dir = match rustix::process::geteuid().is_root() {
        true => PathBuf::from("/var/log"),
        false => std::env::home_dir()
            .unwrap_or_default()
            .join(".local/state"),
    };
    let _ = std::fs::create_dir_all(&dir);
    let path = PATH.get_or_init(|| dir.join("frfs.log"));
    redirect(&open(path).or_else(|_| File::create("/dev/null"))?)
}

/// Stderr, which follows the log file's name when the file is rotated or removed.
pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if let Some(log) = PATH.get().and_then(|path| open(path).ok()) {
            redirect(&log)?;
        }
        io::stderr().write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
