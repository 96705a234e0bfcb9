//! The kernel's table of frfs mounts, which can be read even when a daemon is dead.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::UnmountFlags;

use crate::{Error, Result};

#[derive(Clone)]
pub struct Mount {
    /// As `major:minor`.
    pub device: String,
    pub point: PathBuf,
    pub source: PathBuf,
    pub owner: u32,
}

/// Undoes the table's octal escapes.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let octal = rest
            .get(..3)
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        let escaped = octal.filter(|_| *first == b'\\');
        bytes.push(escaped.unwrap_or(*first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

impl Mount {
    pub fn all() -> Vec<Mount> {
        let parse = |line: &[u8]| {
            let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
            let [_, _, device, _, point, .., b"fuse.frfs", source, options] = fields[..] else {
                return None;
            };
            let mut options = str::from_utf8(options).ok()?.split(',');
            Some(Mount {
                device: String::from_utf8_lossy(device).into_owned(),
                point: unescape(point),
                source: unescape(source),
                owner: options
                    .find_map(|option| option.strip_prefix("user_id="))?
                    .parse()
                    .ok()?,
            })
        };
        let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
        table
            .split(|&byte| byte == b'\n')
            .filter_map(parse)
            .collect()
    }

    pub fn at(point: &Path) -> Option<Mount> {
        // A dead mount point cannot be resolved, but its parent can.
        let point = point.canonicalize().ok().or_else(|| {
            let point = std::path::absolute(point).ok()?;
            Some(
                point
                    .parent()?
                    .canonicalize()
                    .ok()?
                    .join(point.file_name()?),
            )
        })?;
        Mount::all().into_iter().rfind(|mount| mount.point == point)
    }

    /// With `lazily`, detaches the mount even if it is in use.
    pub fn unmount(&self, lazily: bool) -> Result<()> {
        let flags = if lazily {
            UnmountFlags::DETACH
        } else {
            UnmountFlags::empty()
        };
        let why = match rustix::mount::unmount(&self.point, flags) {
            Ok(()) => return Ok(()),
            Err(rustix::io::Errno::PERM) => {
                let mut helper = Command::new("fusermount3");
                match helper
                    .arg(if lazily { "-uz" } else { "-u" })
                    .arg(&self.point)
                    .output()
                {
                    Ok(output) if output.status.success() => return Ok(()),
                    Ok(output) => String::from_utf8_lossy(&output.stderr).trim().to_owned(),
                    Err(error) => format!("fusermount3: {error}"),
                }
            }
            Err(error) => error.to_string(),
        };
        Err(Error::Failed(format!(
            "cannot unmount {:?}: {why}. `fuser -vm` on it lists the programs that use it",
            self.point
        )))
    }
}
