//! The paths of the disks.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::disk;

/// A disk that is slower than this to resolve is compared by its path as written.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(2);

const MAX_PATHS: usize = 512;

/// Starts a job that may hang on a filesystem. The function that is returned waits for its
/// result, until `limit` has passed since the start.
pub fn within<T: Send + 'static>(
    limit: Duration,
    job: impl FnOnce() -> T + Send + 'static,
) -> impl FnOnce() -> Option<T> {
    let (started, (sender, result)) = (Instant::now(), std::sync::mpsc::channel());
    let _ = std::thread::Builder::new().spawn(move || sender.send(job()));
    move || {
        result
            .recv_timeout(limit.saturating_sub(started.elapsed()))
            .ok()
    }
}

/// Where a path leads, or would once it is created, with no symbolic link or `..` in it.
pub fn physical(path: &Path) -> PathBuf {
    physical_all([path]).remove(0)
}

/// As [`physical`], for all paths at once, so that many hung disks take no longer than one.
pub fn physical_all(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Vec<PathBuf> {
    let start = |path: PathBuf| {
        (
            path.clone(),
            within(RESOLVE_TIMEOUT, move || disk::resolve(&path)),
        )
    };
    let started: Vec<_> = paths
        .into_iter()
        .map(|path| start(path.as_ref().to_owned()))
        .collect();
    let finished = started
        .into_iter()
        .map(|(path, resolved)| match resolved() {
            Some(Ok((existing, rest))) => existing.join(rest).components().collect(),
            _ => path,
        });
    finished.collect()
}

/// The directories that a list in a config stands for, as absolute paths.
pub struct Listed {
    pub paths: Vec<PathBuf>,
    pub has_pattern: bool,
}

impl Listed {
    /// A directory that cannot be listed within `timeout` has no matches.
    pub fn expand(list: &[String], config: &Path, timeout: Duration) -> Result<Listed, String> {
        let config = std::path::absolute(config).map_err(|error| error.to_string())?;
        let base = physical(config.parent().unwrap_or(&config));
        if list.len() > MAX_PATHS {
            return Err(format!("there are over {MAX_PATHS} directories"));
        }
        // Side by side, so that several hosts that hang take no longer than one.
        let entries: Vec<_> = std::thread::scope(|scope| {
            let base = &base;
            let start = |text| scope.spawn(move || Listed::of_entry(text, base, timeout));
            let threads: Vec<_> = list.iter().map(String::as_str).map(start).collect();
            threads.into_iter().map(|thread| thread.join()).collect()
        });
        let (mut paths, mut has_pattern) = (Vec::new(), false);
        for (entry, text) in entries.into_iter().zip(list) {
            let entry = entry.expect("expanding an entry does not panic")?;
            paths.extend(entry.paths);
            has_pattern |= entry.has_pattern;
            check_count(&paths, text)?;
        }
        Ok(Listed { paths, has_pattern })
    }

    fn of_entry(text: &str, base: &Path, timeout: Duration) -> Result<Listed, String> {
        if text.is_empty() || text.contains('\0') {
            return Err(format!("{text:?} is not a path"));
        }
        let (start, rest) = match Path::new(text).strip_prefix("~") {
            Ok(rest) => (
                std::env::home_dir().ok_or("`~` is used, but HOME is not set")?,
                rest,
            ),
            Err(_) => (base.to_owned(), Path::new(text)),
        };
        let (mut found, mut has_pattern) = (vec![start], false);
        for part in rest.components().map(|part| part.as_os_str()) {
            let pattern = part.to_str().filter(|part| part.contains(['*', '?', '[']));
            let Some(pattern) = pattern else {
                found.iter_mut().for_each(|dir| dir.push(part));
                continue;
            };
            let list = |dir: &PathBuf| {
                let (dir, pattern) = (dir.clone(), pattern.to_owned());
                within(timeout, move || matches(&dir, &pattern))
            };
            let listings: Vec<_> = found.iter().map(list).collect();
            for (dir, listing) in std::mem::take(&mut found).into_iter().zip(listings) {
                let matched = listing().unwrap_or_else(|| {
                    log::warn!("{dir:?} gave no answer within disk_timeout, so {text:?} matches nothing there");
                    Some(Vec::new())
                });
                has_pattern |= matched.is_some();
                found.extend(matched.unwrap_or_else(|| vec![dir.join(part)]));
                check_count(&found, text)?;
            }
        }
        let paths = found
            .iter()
            .map(|path| path.components().collect())
            .collect();
        Ok(Listed { paths, has_pattern })
    }
}

fn check_count(paths: &[PathBuf], entry: &str) -> Result<(), String> {
    match paths.len() > MAX_PATHS {
        true => Err(format!(
            "with {entry:?} there are over {MAX_PATHS} directories"
        )),
        false => Ok(()),
    }
}

/// The directories in `dir` that `part` matches, if it is a pattern. Only `dir` is read, so a
/// disk that hangs does no harm.
fn matches(dir: &Path, part: &str) -> Option<Vec<PathBuf>> {
    let pattern = glob::Pattern::new(part).ok()?;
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
    let paths: Vec<_> = paths.collect();
    for (&path, place) in paths.iter().zip(physical_all(&paths)) {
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
