//! The paths of the disks.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::disk::{self, Site};

/// A disk that is slower than this to resolve is compared by its path as written.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);

const MAX_PATHS: usize = 512;

/// Where a path leads, or would once it is created, with no symbolic link or `..` in it.
pub fn physical(path: &Path) -> PathBuf {
    let owned = path.to_owned();
    let resolved = Site::new(path, RESOLVE_TIMEOUT, true).submit(move |_| disk::resolve(&owned));
    match resolved.wait() {
        Ok((existing, rest)) => existing.join(rest).components().collect(),
        Err(_) => path.to_owned(),
    }
}

/// The directories that a list in a config stands for, as absolute paths.
pub struct Listed {
    pub paths: Vec<PathBuf>,
    pub has_pattern: bool,
}

impl Listed {
    pub fn expand(list: &[String], config: &Path) -> Result<Listed, String> {
        let config = std::path::absolute(config).map_err(|error| error.to_string())?;
        let base = physical(config.parent().unwrap_or(&config));
        let (mut paths, mut has_pattern) = (Vec::new(), false);
        for text in list {
            if text.is_empty() || text.contains('\0') {
                return Err(format!("{text:?} is not a path"));
            }
            let (start, rest) = match Path::new(text).strip_prefix("~") {
                Ok(rest) => (
                    std::env::home_dir().ok_or("`~` is used, but HOME is not set")?,
                    rest,
                ),
                Err(_) => (base.clone(), Path::new(text)),
            };
            let mut found = vec![start];
            for part in rest.components().map(|part| part.as_os_str()) {
                let mut next = Vec::new();
                for dir in found {
                    let matched = matches(&dir, part.to_str().unwrap_or_default());
                    has_pattern |= matched.is_some();
                    next.extend(matched.unwrap_or_else(|| vec![dir.join(part)]));
                }
                if paths.len() + next.len() > MAX_PATHS {
                    return Err(format!(
                        "with {text:?} there are over {MAX_PATHS} directories"
                    ));
                }
                found = next;
            }
            paths.extend(
                found
                    .iter()
                    .map(|path| path.components().collect::<PathBuf>()),
            );
        }
        Ok(Listed { paths, has_pattern })
    }
}

/// The directories in `dir` that `part` matches, if it is a pattern. Only `dir` is read, so a
/// disk that hangs does no harm.
fn matches(dir: &Path, part: &str) -> Option<Vec<PathBuf>> {
    let pattern = glob::Pattern::new(part)
        .ok()
        .filter(|_| part.contains(['*', '?', '[']))?;
    let options = glob::MatchOptions {
        require_literal_leading_dot: true,
        ..glob::MatchOptions::new()
    };
    let mut names = Vec::new();
    for entry in dir.read_dir().into_iter().flatten().flatten() {
        let name = entry.file_name();
        if name == part {
            return None;
        }
        let is_file = entry.file_type().is_ok_and(|kind| kind.is_file());
        if !is_file
            && name != "lost+found"
            && pattern.matches_with(&name.to_string_lossy(), options)
        {
            names.push(name);
        }
    }
    // Shorter names first, so that disk2 comes before disk10.
    names.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
    // Brackets that match nothing are more likely part of a name that does not exist yet.
    (!names.is_empty() || part.contains(['*', '?']))
        .then(|| names.iter().map(|name| dir.join(name)).collect())
}

/// Fails if one directory is another, or lies inside it.
pub fn check_apart<'a>(paths: impl Iterator<Item = &'a PathBuf>) -> Result<(), String> {
    let mut seen: Vec<(&PathBuf, PathBuf)> = Vec::new();
    for path in paths {
        let place = physical(path);
        let overlaps =
            |other: &&(_, PathBuf)| other.1.starts_with(&place) || place.starts_with(&other.1);
        if let Some((other, its_place)) = seen.iter().find(overlaps) {
            let how = if *its_place == place {
                "the same directory"
            } else {
                "one inside the other"
            };
            return Err(format!(
                "disks {other:?} and {path:?} are {how}; give each its own directory"
            ));
        }
        seen.push((path, place));
    }
    Ok(())
}
