//! Changing a config file, keeping its comments and layout.

use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use super::{Config, in_file, text};
use crate::Result;

/// A valid config that is written beside the old one, and not yet in its place.
pub struct Rewritten {
    file: tempfile::NamedTempFile,
    path: PathBuf,
}

/// The config at `path`, with another directory for one of its disks.
pub fn with_disk(path: &Path, index: usize, disk: &Path) -> Result<Rewritten> {
    let edit = || {
        let mut document: toml_edit::DocumentMut =
            text::read(path)?.parse().map_err(|e| format!("{e}"))?;
        let disk = disk
            .to_str()
            .ok_or(format!("{disk:?} is not UTF-8, which a config must be"))?;
        let disks = document
            .get_mut("disks")
            .and_then(|disks| disks.as_array_mut());
        disks
            .filter(|disks| index < disks.len())
            .ok_or("its disks have changed")?
            .replace(index, disk);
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
