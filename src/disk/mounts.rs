//! Which mount a directory is on, and which directories draw on the same free space.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, AtFlags, StatxFlags};
use xxhash_rust::xxh3::xxh3_64;

use crate::format::manifest::Mounting;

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

/// Undoes the octal escapes of a field of the kernel's mount table.
pub fn unescape(mut field: &[u8]) -> PathBuf {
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

/// The id of a path's mount, on kernels that report it.
fn mount_id(path: &Path) -> Option<u64> {
    let stat = sys::statx(sys::CWD, path, AtFlags::empty(), StatxFlags::MNT_ID).ok()?;
    (stat.stx_mask & StatxFlags::MNT_ID.bits() != 0).then_some(stat.stx_mnt_id)
}

/// What `read` makes of the fields of the mount table's line for a path.
fn with_entry<T>(path: &Path, read: impl FnOnce(&[&[u8]]) -> Option<T>) -> Option<T> {
    let start = format!("{} ", mount_id(path)?);
    let table = std::fs::read("/proc/self/mountinfo").ok()?;
    let mut lines = table.split(|&byte| byte == b'\n');
    let line = lines.find(|line| line.starts_with(start.as_bytes()))?;
    read(&line.split(|&byte| byte == b' ').collect::<Vec<_>>())
}

/// The mount that holds `path`, or would hold it if it were created.
pub fn mounting(path: &Path) -> io::Result<Mounting> {
    let (existing, _) = resolve(path)?;
    let id_of = |dir: &Path| mount_id(dir).map_or_else(|| dir.metadata().map(|m| m.dev()), Ok);
    let mount = id_of(&existing)?;
    let same_mount = |dir: &&Path| id_of(dir).is_ok_and(|id| id == mount);
    let top = existing.ancestors().take_while(same_mount).last();
    let root = with_entry(&existing, |fields| Some(unescape(fields.get(3)?)));
    Ok(Mounting::new(
        top.unwrap_or(&existing),
        &root.unwrap_or_default(),
    ))
}

/// A number that is equal for directories that draw on the same free space. The subvolumes of a
/// btrfs, and the datasets of a ZFS pool, each have a device number of their own.
pub fn space_id(path: &Path) -> Option<u64> {
    with_entry(path, |fields| match fields {
        [.., b"zfs", dataset, _] => dataset.split(|&byte| byte == b'/').next().map(xxh3_64),
        [_, _, device, .., b"btrfs", _, _] => Some(xxh3_64(device)),
        _ => None,
    })
}
