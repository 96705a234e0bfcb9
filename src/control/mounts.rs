//! The kernel's table of frfs mounts, which can be read even when a daemon is dead.

use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::UnmountFlags;
use serde::{Deserialize, Serialize};

use crate::disk::unescape;
use crate::fuse::{Options, device_at};
use crate::{Error, Result};

#[derive(Clone, Serialize, Deserialize)]
pub struct Mount {
    /// Stays the same when the mount is moved.
    id: u64,
    /// As `major:minor`.
    pub device: String,
    pub point: PathBuf,
    pub source: PathBuf,
    pub owner: u32,
}

/// Names this process's mount namespace.
pub fn mount_namespace() -> PathBuf {
    std::fs::read_link("/proc/self/ns/mnt").unwrap_or_default()
}

impl Mount {
    pub fn all() -> Vec<Mount> {
        let parse = |line: &[u8]| {
            let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
            let [
                id,
                _,
                device,
                _,
                point,
                ..,
                b"fuse.frfs" | b"fuseblk.frfs",
                source,
                options,
            ] = fields[..]
            else {
                return None;
            };
            let mut options = str::from_utf8(options).ok()?.split(',');
            Some(Mount {
                id: str::from_utf8(id).ok()?.parse().ok()?,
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

    /// The mount that a path shows, if that is the root of a pool.
    pub fn at(path: &Path) -> Option<Mount> {
        let find = |point: PathBuf| {
            let mut mounts = Mount::all().into_iter();
            mounts.rfind(|mount| mount.point == point && !mount.is_covered())
        };
        // Resolving the mount point itself may need its daemon, which may be dead or stuck.
        let by_parent = || {
            let path = std::path::absolute(path).ok()?;
            find(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
        };
        by_parent().or_else(|| find(path.canonicalize().ok()?))
    }

    /// The mounts of the same filesystem that are in this namespace now.
    pub fn copies(&self) -> Vec<Mount> {
        let mut mounts = Mount::all();
        mounts.retain(|mount| mount.is_same_pool(self));
        mounts
    }

    /// This very mount, wherever it is in this namespace now.
    pub fn current(&self) -> Option<Mount> {
        self.copies().into_iter().find(|mount| mount.id == self.id)
    }

    /// With paths that JSON can carry.
    pub(super) fn in_utf8(self) -> Mount {
        let lossy = |path: &Path| path.to_string_lossy().into_owned().into();
        Mount {
            point: lossy(&self.point),
            source: lossy(&self.source),
            ..self
        }
    }

    /// Whether root or this user made it. Another user's mount can claim any source, and have
    /// a socket that never answers.
    pub fn is_trusted(&self) -> bool {
        [0, rustix::process::geteuid().as_raw()].contains(&self.owner)
    }

    /// The trusted mounts that were made from this config.
    pub fn made_from(config: &Path) -> Vec<Mount> {
        let (source, mut mounts) = (Options::source_name(config), Mount::all());
        mounts.retain(|mount| mount.is_trusted() && mount.source == Path::new(&source));
        mounts
    }

    pub fn is_same_pool(&self, other: &Mount) -> bool {
        (&self.device, &self.source) == (&other.device, &other.source)
    }

    /// Whether the mount point shows another filesystem, which has been mounted over this one.
    fn is_covered(&self) -> bool {
        let shown = device_at(&self.point);
        shown.is_ok_and(|shown| {
            format!("{}:{}", rustix::fs::major(shown), rustix::fs::minor(shown)) != self.device
        })
    }

    /// With `lazily`, detaches the mount even if it is in use.
    pub fn unmount(&self, lazily: bool) -> Result<()> {
        if self.is_covered() {
            return Err(Error::Failed(format!(
                "cannot unmount {:?}: another filesystem is mounted over it; unmount that first",
                self.point
            )));
        }
        let flags = if lazily {
            UnmountFlags::DETACH
        } else {
            UnmountFlags::empty()
        };
        let why = match rustix::mount::unmount(&self.point, flags | UnmountFlags::NOFOLLOW) {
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
