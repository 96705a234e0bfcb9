//! Changing a config file, keeping its comments and layout.

use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use super::{Config, Listed, in_file, text};
use crate::Result;

/// A valid config that is written beside the old one, and not yet in its place.
pub struct Rewritten {
    file: tempfile::NamedTempFile,
    path: PathBuf,
}

/// The config at `path`, with the directory `new` in the place of `old`. A spare that becomes a
/// disk is taken off the list, and a pattern that no longer holds is written out.
pub fn with_disk(path: &Path, old: &Path, new: &Path) -> Result<Rewritten> {
    let text_of = |path: &Path| {
        let text = path.to_str().map(str::to_owned);
        text.ok_or(format!("{path:?} is not UTF-8, which a config must be"))
    };
    let edit = || {
        let mut document: toml_edit::DocumentMut =
            text::read(path)?.parse().map_err(|e| format!("{e}"))?;
        let mut replaced = old == new;
        for key in ["disks", "spares"].into_iter().filter(|_| old != new) {
            let Some(list) = document.get_mut(key).and_then(|list| list.as_array_mut()) else {
                continue;
            };
            for at in (0..list.len()).rev() {
                let entry = list
                    .get(at)
                    .and_then(|entry| entry.as_str())
                    .unwrap_or_default();
                let Listed {
                    mut paths,
                    has_pattern: listed_by_pattern,
                } = Listed::expand(&[entry.to_owned()], path)?;
                let before = paths.clone();
                paths.retain(|listed| listed != new || (key == "disks" && !listed_by_pattern));
                for listed in paths.iter_mut().filter(|listed| *listed == old) {
                    (*listed, replaced) = (new.to_owned(), true);
                }
                match &paths[..] {
                    _ if paths == before => {}
                    [only] => drop(list.replace(at, text_of(only)?)),
                    _ => {
                        list.remove(at);
                        for listed in paths.iter().rev() {
                            list.insert(at, text_of(listed)?);
                        }
                    }
                }
            }
        }
        // Then `old` is a disk that a pattern has ceased to match.
        let disks = document
            .get_mut("disks")
            .and_then(|list| list.as_array_mut());
        if let Some(disks) = disks.filter(|_| !replaced) {
            let entries: Vec<_> = disks
                .iter()
                .filter_map(|entry| Some(entry.as_str()?.to_owned()))
                .collect();
            let paths = Listed::expand(&entries, path)?.paths;
            disks.clear();
            for listed in paths.iter().filter(|listed| *listed != new) {
                disks.push(text_of(listed)?);
            }
            disks.push(text_of(new)?);
        }
        Ok(document.to_string())
    };
    let text = edit().map_err(in_file(path))?;
    Config::parse(&text, path)?;
    let write = || {
        let path = path.canonicalize()?;
        let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
        let metadata = path.metadata()?;
        // Only root can keep another's ownership.
        let _ = fchown(&file, Some(metadata.uid()), Some(metadata.gid()));
        file.as_file().set_permissions(metadata.permissions())?;
        file.write_all(text.as_bytes())?;
        file.as_file().sync_all()?;
        Ok(Rewritten { file, path })
    };
    write().map_err(|error: io::Error| in_file(path)(format!("it cannot be rewritten: {error}")))
}

impl Rewritten {
    pub fn save(self) -> io::Result<()> {
        self.file.persist(&self.path)?;
        std::fs::File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()
    }
}
