//! `extract`: copying the files out without mounting.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{self as sys, AtFlags, CWD, FileType, Mode, Timespec, Timestamps};

use super::pool::Pool;
use super::{Exit, absolute, printable, show, size};
use crate::config::physical;
use crate::fs::{Ino, ROOT, Stat, Time};
use crate::report::{JournalDamage, SavedState, path_text};
use crate::{Error, Fs, Result};

const CHUNK_BYTES: u64 = 4 << 20;
const SALVAGE_BYTES: u64 = 4096;
const LOST_AND_FOUND: &str = "lost+found";

#[derive(clap::Args)]
pub struct Args {
    /// A directory that is empty, or does not exist yet
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// Copy the files of this snapshot, and not the present ones
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
    /// If the journal is damaged, use all of it that can be read, not only what precedes the damage
    #[arg(long)]
    salvage: bool,
    /// The disks that are left, in any order
    #[arg(required = true, value_name = "DISK")]
    disks: Vec<PathBuf>,
}

#[derive(Default, serde::Serialize)]
struct Report {
    files: u64,
    bytes_written: u64,
    /// Each is saved with holes where its bytes are beyond recovery.
    lost_files: Vec<String>,
    /// What the target would not take, with the reason.
    failed: Vec<String>,
    journal_damage: Option<JournalDamage>,
}

struct Extraction {
    fs: Fs,
    to: PathBuf,
    /// Where each directory, and each inode with several names, was put.
    placed: BTreeMap<Ino, PathBuf>,
    report: Report,
    bar: indicatif::ProgressBar,
}

pub fn run(args: &Args, json: bool) -> Result<Exit> {
    let to = &args.to;
    let place = physical(&absolute(to)?);
    let disks = args
        .disks
        .iter()
        .map(|disk| absolute(disk))
        .collect::<Result<Vec<_>>>()?;
    let has_content = |mut entries: std::fs::ReadDir| {
        entries.any(|e| e.is_ok_and(|e| e.file_name() != LOST_AND_FOUND))
    };
    if to.read_dir().is_ok_and(has_content)
        || disks.iter().any(|disk| place.starts_with(physical(disk)))
    {
        return Err(Error::Usage(format!(
            "{to:?} must be an empty directory outside the disks"
        )));
    }
    let timeout = crate::pool::Settings::default().disk_timeout;
    let wanted = if args.salvage {
        SavedState::Pieced
    } else {
        SavedState::Earlier
    };
    let damage = std::cell::Cell::new(None);
    let open = || {
        let (fs, found) = Fs::open_damaged(&args.disks, wanted)?;
        damage.set(found);
        Ok(fs)
    };
    let fs = Pool::open_alone(&args.disks, timeout, open)?;
    let root = (args.snapshot.as_deref()).map_or(Ok(ROOT), |name| fs.snapshot_root(name))?;
    std::fs::create_dir_all(to).map_err(|e| Error::Failed(format!("cannot create {to:?}: {e}")))?;
    let (stats, bar) = (fs.stats(), super::progress::bar().with_message("extract"));
    bar.set_length(stats.total_bytes - stats.free_bytes);
    let mut extraction = Extraction {
        fs,
        bar,
        to: place,
        placed: BTreeMap::new(),
        report: Report {
            journal_damage: damage.get(),
            ..Report::default()
        },
    };
    extraction.copy_tree(root);
    extraction.bar.finish_and_clear();
    let report = extraction.report;
    show(json, &report, |report| {
        let lost = report
            .lost_files
            .iter()
            .map(|path| format!("\nlost in part: {}", printable(path)));
        let failed = report
            .failed
            .iter()
            .map(|why| format!("\nnot saved: {}", printable(why)));
        let troubles: String = lost
            .chain(failed)
            .chain(report.journal_damage.map(describe))
            .collect();
        format!(
            "Saved {} files, {}.{troubles}",
            report.files,
            size(report.bytes_written)
        )
    });
    Ok(
        match (
            report.lost_files.is_empty() && report.journal_damage.is_none(),
            report.failed.is_empty(),
        ) {
            (false, _) => Exit::Lost,
            (true, false) => Exit::Failed,
            (true, true) => Exit::Done,
        },
    )
}

fn describe(damage: JournalDamage) -> String {
    let (before, damaged, after) = (
        damage.commits_before,
        damage.commits_damaged,
        damage.commits_after,
    );
    let state = match damage.state {
        SavedState::Earlier => {
            "The files are as they all were just before that commit, and later changes are missing. \
             `--salvage` uses what can be read of the later commits too."
        }
        SavedState::Pieced => {
            "The files are pieced together from all that can be read, and the pool never was in this \
             state. A file may be missing, be out of date, have zeros or older bytes in places, or be \
             in lost+found. Check the files before you rely on them."
        }
    };
    format!(
        "\nThis is not the pool's last state. Its journal has {before} sound commits and then one that \
         cannot be decoded ({damaged} damaged in all, and {after} sound after the first).\n{state}"
    )
}

impl Extraction {
    fn name_of(&self, path: &Path) -> String {
        path_text(&Path::new("/").join(path.strip_prefix(&self.to).unwrap_or(path)))
    }

    fn note(&mut self, path: &Path, result: io::Result<()>) -> bool {
        let failure = result
            .as_ref()
            .err()
            .map(|error| format!("{}: {error}", self.name_of(path)));
        self.report.failed.extend(failure);
        result.is_ok()
    }

    fn copy_tree(&mut self, root: Ino) {
        let (mut directories, mut next) = (vec![(root, self.to.clone())], 0);
        self.placed.insert(root, self.to.clone());
        while let Some((dir, path)) = directories.get(next).cloned() {
            next += 1;
            let mut entries = Vec::new();
            let listed = self.fs.read_dir(dir, 2, false, |name, _, stat| {
                entries.push((path.join(OsStr::from_bytes(name)), *stat));
                true
            });
            self.note(&path, listed);
            for (path, stat) in entries {
                let made = self.make(&path, &stat);
                if self.note(&path, made) && stat.mode & libc::S_IFMT == libc::S_IFDIR {
                    directories.push((stat.ino, path));
                }
            }
        }
        // Last, since making entries changes a directory's times, and its mode may forbid it.
        for (ino, path) in directories.into_iter().rev() {
            let set = self
                .fs
                .stat(ino)
                .and_then(|stat| self.set_attributes(&path, &stat));
            self.note(&path, set);
        }
    }

    fn make(&mut self, path: &Path, stat: &Stat) -> io::Result<()> {
        if stat.links > 1 {
            match self.placed.entry(stat.ino) {
                Entry::Occupied(first) => return std::fs::hard_link(first.get(), path),
                Entry::Vacant(first) => first.insert(path.to_owned()),
            };
        }
        match FileType::from_raw_mode(stat.mode) {
            // The target may be the root of a new filesystem.
            FileType::Directory
                if path == self.to.join(LOST_AND_FOUND)
                    && path.symlink_metadata().is_ok_and(|m| m.is_dir()) =>
            {
                return Ok(());
            }
            FileType::Directory => return std::fs::DirBuilder::new().mode(0o700).create(path),
            FileType::RegularFile => self.copy_content(path, stat)?,
            FileType::Symlink => sys::symlink(self.fs.read_link(stat.ino)?, path)?,
            kind => sys::mknodat(CWD, path, kind, Mode::RUSR | Mode::WUSR, stat.rdev.into())?,
        }
        self.report.files += 1;
        self.set_attributes(path, stat)
    }

    fn copy_content(&mut self, path: &Path, stat: &Stat) -> io::Result<()> {
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)?;
        let (mut at, mut hole, mut careful_until) = (0, 0, 0);
        while let Ok(data) = self.fs.seek(stat.ino, at, false) {
            if data >= hole {
                hole = self.fs.seek(stat.ino, data, true)?;
            }
            let careful = data < careful_until;
            at = hole.min(data + if careful { SALVAGE_BYTES } else { CHUNK_BYTES });
            match self.fs.read(stat.ino, data, (at - data) as usize) {
                Ok(bytes) => {
                    file.write_all_at(&bytes, data)?;
                    self.report.bytes_written += bytes.len() as u64;
                    self.bar.inc(bytes.len() as u64);
                }
                Err(_) if careful => {}
                Err(_) => (careful_until, at) = (at, data),
            }
        }
        if careful_until > 0 {
            self.report.lost_files.push(self.name_of(path));
        }
        file.set_len(stat.size)
    }

    fn set_attributes(&self, path: &Path, stat: &Stat) -> io::Result<()> {
        let mut mode = stat.mode & 0o7777;
        // Only root can give files away. Someone else's setuid must not become ours.
        if std::os::unix::fs::lchown(path, Some(stat.uid), Some(stat.gid)).is_err() {
            mode &= !(libc::S_ISUID | libc::S_ISGID);
        }
        let mut xattrs = Ok(());
        for name in self.fs.list_xattrs(stat.ino)? {
            let value = self.fs.get_xattr(stat.ino, &name)?;
            if let Err(error) = sys::lsetxattr(path, &name[..], &value, sys::XattrFlags::empty()) {
                let name = String::from_utf8_lossy(&name);
                xattrs = Err(io::Error::other(format!(
                    "its extended attribute {name}: {error}"
                )));
            }
        }
        if stat.mode & libc::S_IFMT != libc::S_IFLNK {
            sys::chmod(path, Mode::from_raw_mode(mode))?;
        }
        let timespec = |time: Time| Timespec {
            tv_sec: time.secs,
            tv_nsec: time.nanos.into(),
        };
        let times = Timestamps {
            last_access: timespec(stat.atime),
            last_modification: timespec(stat.mtime),
        };
        sys::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?;
        xattrs
    }
}
