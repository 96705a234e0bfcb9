//! Disks that fail together.

use std::path::{Path, PathBuf};

/// Disks that fail together, such as those of one host or one shelf.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Zone {
    /// What `status` calls the zone.
    pub name: String,
    /// Absolute paths, or patterns with `*`, `?` and `[…]`. They are compared with a disk's path
    /// as text, so a disk that is absent keeps its zone.
    pub disks: Vec<PathBuf>,
}

impl Zone {
    /// A zone of the disks that these paths or patterns match.
    pub fn new(name: impl Into<String>, disks: Vec<PathBuf>) -> Zone {
        Zone {
            name: name.into(),
            disks,
        }
    }

    pub(crate) fn has(&self, disk: &Path) -> bool {
        self.disks.iter().any(|entry| path_matches(entry, disk))
    }
}

/// Whether each part of `path` equals or matches that part of `entry`. No disk is touched.
pub fn path_matches(entry: &Path, path: &Path) -> bool {
    let options = glob::MatchOptions {
        require_literal_leading_dot: true,
        ..glob::MatchOptions::new()
    };
    entry.iter().count() == path.iter().count()
        && entry.iter().zip(path).all(|(part, name)| {
            part == name
                || glob::Pattern::new(&part.to_string_lossy())
                    .is_ok_and(|pattern| pattern.matches_with(&name.to_string_lossy(), options))
        })
}
