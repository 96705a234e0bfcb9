//! Changing a config file, keeping its comments and layout.

use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use toml_edit::{Array, DocumentMut, Item, TableLike};

use super::zones::anchored;
use super::{Config, Listed, Parsed, Settings, in_file, list, text};
use crate::Result;
use crate::pool::path_matches;

/// A valid config that is written beside the old one, and not yet in its place.
pub struct Rewritten {
    file: tempfile::NamedTempFile,
    path: PathBuf,
}

/// The config at `path`, with the directory `new` in the place of `old`. A spare that becomes a
/// disk is taken off the list, and a pattern that no longer holds is written out. If `new` is in
/// no zone, it joins the zone of `old`.
pub fn with_disk(path: &Path, old: &Path, new: &Path) -> Result<Rewritten> {
    rewrite(path, |draft| {
        if old == new {
            return Ok(());
        }
        let mut replaced = false;
        for key in ["disks", "spares"] {
            draft.edit_paths(key, |listed| {
                let keeps_new = key == "disks" && !listed.has_pattern;
                listed.paths.retain(|path| path != new || keeps_new);
                for path in listed.paths.iter_mut().filter(|path| *path == old) {
                    (*path, replaced) = (new.to_owned(), true);
                }
            })?;
        }
        // Then `old` is a disk that a pattern has ceased to match.
        if !replaced {
            draft.write_out("disks", |_| true)?;
            draft.drop_path("disks", new)?;
            draft.push("disks", new)?;
        }
        draft.inherit_zone(old, new)?;
        draft.drop_from_zones(old)
    })
}

/// The config at `path`, spread, and with the directories `added` among its disks. A directory
/// that `disks` matches already is not listed again, and a spare is taken off its list.
pub fn with_disks_added(path: &Path, added: &[PathBuf]) -> Result<Rewritten> {
    rewrite(path, |draft| {
        draft.turn_on("spread");
        for disk in added {
            // A directory may not exist yet, so patterns are compared with it as text.
            draft.write_out("spares", |entry| path_matches(entry, disk))?;
            draft.drop_path("spares", disk)?;
            if !draft.matches(draft.document.get("disks"), disk)? {
                draft.push("disks", draft.spelling(disk)?)?;
            }
        }
        Ok(())
    })
}

/// The config at `path`, without the directory `disk`. A pattern that still finds the directory
/// is written out.
pub fn without_disk(path: &Path, disk: &Path) -> Result<Rewritten> {
    rewrite(path, |draft| {
        draft.drop_path("disks", disk)?;
        draft.drop_path("spares", disk)?;
        draft.drop_from_zones(disk)
    })
}

fn rewrite(path: &Path, edit: impl FnOnce(&mut Draft) -> Parsed<()>) -> Result<Rewritten> {
    let edited = || {
        let document = text::read(path)?.parse().map_err(|e| format!("{e}"))?;
        let mut draft = Draft { document, path };
        edit(&mut draft).map(|()| draft.document.to_string())
    };
    let text = edited().map_err(in_file(path))?;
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
    /// Where the new text can be read until it is saved.
    pub fn draft_path(&self) -> &Path {
        self.file.path()
    }

    pub fn save(self) -> io::Result<()> {
        self.file.persist(&self.path)?;
        std::fs::File::open(self.path.parent().unwrap_or(&self.path))?.sync_all()
    }
}

/// The config at `path`, while it is being changed.
struct Draft<'a> {
    document: DocumentMut,
    path: &'a Path,
}

fn text_of(path: &Path) -> Parsed<String> {
    let text = path.to_str().map(str::to_owned);
    text.ok_or(format!("{path:?} is not UTF-8, which a config must be"))
}

/// Replaces each entry for which `replacement` gives paths.
fn replace_entries(
    list: Option<&mut Item>,
    mut replacement: impl FnMut(&str) -> Parsed<Option<Vec<PathBuf>>>,
) -> Parsed<()> {
    let Some(list) = list.and_then(Item::as_array_mut) else {
        return Ok(());
    };
    for at in (0..list.len()).rev() {
        let entry = list.get(at).and_then(|entry| entry.as_str());
        if let Some(paths) = replacement(entry.unwrap_or_default())? {
            let entries = paths.iter().map(|path| text_of(path));
            list::splice(list, at, &entries.collect::<Parsed<Vec<_>>>()?);
        }
    }
    Ok(())
}

fn push_path(list: &mut Item, path: &Path) -> Parsed<()> {
    let list = list.as_array_mut().ok_or("disks must be given as a list")?;
    text_of(path).map(|entry| list::push(list, &entry))
}

impl Draft<'_> {
    fn turn_on(&mut self, key: &str) {
        let mut on = toml_edit::Value::from(true);
        if let Some(old) = self.document.get(key).and_then(Item::as_value) {
            *on.decor_mut() = old.decor().clone();
        }
        self.document[key] = on.into();
    }

    fn push(&mut self, key: &str, path: &Path) -> Parsed<()> {
        push_path(
            self.document.entry(key).or_insert(Array::new().into()),
            path,
        )
    }

    /// `disk`, relative to the config if the first of the disks is. A pool that could be moved
    /// together with its config then still can.
    fn spelling<'d>(&self, disk: &'d Path) -> Parsed<&'d Path> {
        let first = (self.document.get("disks")).and_then(|disks| disks.get(0)?.as_str());
        let is_relative = first.is_some_and(|entry| !entry.starts_with(['/', '~']));
        let inside = disk.strip_prefix(anchored(".", self.path)?).ok();
        let is_plain = |inside: &&Path| is_relative && !inside.starts_with("~");
        Ok(inside.filter(is_plain).unwrap_or(disk))
    }

    /// Whether an entry of `list` matches `disk` as text.
    fn matches(&self, list: Option<&Item>, disk: &Path) -> Parsed<bool> {
        let entries = list.and_then(Item::as_array).into_iter().flatten();
        for entry in entries.filter_map(|entry| entry.as_str()) {
            if path_matches(&anchored(entry, self.path)?, disk) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Lets `edit` change the directories that each entry of `key` stands for. An entry is
    /// written out only if its directories change.
    fn edit_paths(&mut self, key: &str, mut edit: impl FnMut(&mut Listed)) -> Parsed<()> {
        replace_entries(self.document.get_mut(key), |entry| {
            let mut listed = Listed::expand(
                &[entry.to_owned()],
                self.path,
                Settings::default().disk_timeout,
            )?;
            let before = listed.paths.clone();
            edit(&mut listed);
            Ok((listed.paths != before).then_some(listed.paths))
        })
    }

    fn drop_path(&mut self, key: &str, path: &Path) -> Parsed<()> {
        self.edit_paths(key, |listed| listed.paths.retain(|other| other != path))
    }

    /// Replaces the `chosen` patterns of `key` with the directories that they find now.
    fn write_out(&mut self, key: &str, chosen: impl Fn(&Path) -> bool) -> Parsed<()> {
        replace_entries(self.document.get_mut(key), |entry| {
            let listed = Listed::expand(
                &[entry.to_owned()],
                self.path,
                Settings::default().disk_timeout,
            )?;
            let is_chosen = listed.has_pattern && chosen(&anchored(entry, self.path)?);
            Ok(is_chosen.then_some(listed.paths))
        })
    }

    fn zones(&mut self) -> Option<&mut dyn TableLike> {
        self.document.get_mut("zones")?.as_table_like_mut()
    }

    fn zone_of(&self, disk: &Path) -> Parsed<Option<String>> {
        let zones = self.document.get("zones").and_then(Item::as_table_like);
        for (name, list) in zones.into_iter().flat_map(TableLike::iter) {
            if self.matches(Some(list), disk)? {
                return Ok(Some(name.to_owned()));
            }
        }
        Ok(None)
    }

    fn inherit_zone(&mut self, old: &Path, new: &Path) -> Parsed<()> {
        match (self.zone_of(old)?, self.zone_of(new)?) {
            (Some(name), None) => push_path(&mut self.document["zones"][&name], new),
            _ => Ok(()),
        }
    }

    /// Patterns stay, since a zone's pattern does not make a directory a disk.
    fn drop_from_zones(&mut self, disk: &Path) -> Parsed<()> {
        let path = self.path;
        let Some(zones) = self.zones() else {
            return Ok(());
        };
        let names: Vec<String> = zones.iter().map(|(name, _)| name.to_owned()).collect();
        for name in &names {
            replace_entries(zones.get_mut(name), |entry| {
                Ok((anchored(entry, path)? == disk).then(Vec::new))
            })?;
            if (zones.get(name).and_then(Item::as_array)).is_some_and(Array::is_empty) {
                zones.remove(name);
            }
        }
        Ok(())
    }
}
