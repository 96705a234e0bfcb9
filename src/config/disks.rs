//! The paths of the disks.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::disk::{self, Site};

/// A disk that is slower than this to resolve is compared by its path as written.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);

/// Where a path leads, or would once it is created, with no symbolic link or `..` in it.
pub fn physical(path: &Path) -> PathBuf {
    let owned = path.to_owned();
    let resolved = Site::new(path, RESOLVE_TIMEOUT, true).submit(move |_| disk::resolve(&owned));
    match resolved.wait() {
        Ok((existing, rest)) => existing.join(rest).components().collect(),
        Err(_) => path.to_owned(),
    }
}

/// Makes the listed paths absolute, and checks that they are apart.
pub fn resolve(listed: &[String], config: &Path) -> Result<Vec<PathBuf>, String> {
    let config = std::path::absolute(config).map_err(|error| error.to_string())?;
    let base = physical(config.parent().unwrap_or(&config));
    let mut disks: Vec<(PathBuf, PathBuf)> = Vec::new();
    for text in listed {
        if text.is_empty() || text.contains('\0') {
            return Err(format!("{text:?} in `disks` is not a path"));
        }
        let path = match Path::new(text).strip_prefix("~") {
            Ok(rest) => std::env::home_dir()
                .ok_or("`~` is used, but HOME is not set")?
                .join(rest),
            Err(_) => base.join(text),
        };
        let (path, place): (PathBuf, _) = (path.components().collect(), physical(&path));
        let overlaps =
            |other: &&(_, PathBuf)| other.1.starts_with(&place) || place.starts_with(&other.1);
        if let Some((other, its_place)) = disks.iter().find(overlaps) {
            let how = if *its_place == place {
                "the same directory"
            } else {
                "one inside the other"
            };
            return Err(format!(
                "disks {other:?} and {path:?} are {how}; give each its own directory"
            ));
        }
        disks.push((path, place));
    }
    Ok(disks.into_iter().map(|(path, _)| path).collect())
}
