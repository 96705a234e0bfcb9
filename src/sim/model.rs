//! Random operations on the filesystem and on a directory of the host, which must agree.
//! A snapshot must stay what the directory was.

pub mod files;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use rustix::fs::{CWD, FallocateFlags, RenameFlags};

use super::Run;
use super::harm::Harm;
use super::setup::{CODES, config_of};
use crate::fs::cleaner::Need;
use crate::fs::{Ino, NewNode, ROOT, Rename, SetAttr};
use crate::{Access, Fs};

fn resolve(fs: &Fs, path: &Path) -> io::Result<Ino> {
    path.iter().try_fold(ROOT, |dir, name| {
        let ino = fs.lookup(dir, name.as_bytes())?.ino;
        fs.forget(ino, 1);
        Ok(ino)
    })
}

fn split<'a>(fs: &Fs, path: &'a Path) -> io::Result<(Ino, &'a [u8])> {
    Ok((
        resolve(fs, path.parent().unwrap())?,
        path.file_name().unwrap().as_bytes(),
    ))
}

fn random_path(rng: &mut Rng) -> PathBuf {
    (0..rng.u8(1..4).min(rng.u8(1..4)))
        .map(|_| rng.char('a'..='d').to_string())
        .collect()
}

/// Does one operation to both, and returns whether each succeeded.
fn operate(rng: &mut Rng, fs: &Fs, host: &Path) -> (io::Result<()>, io::Result<()>) {
    let (path, other) = (random_path(rng), random_path(rng));
    let (there, other_there) = (host.join(&path), host.join(&other));
    let (offset, len) = (rng.u64(..60_000), rng.u64(1..60_000));
    let open = || File::options().write(true).open(&there);
    let (place, ino) = (split(fs, &path), resolve(fs, &path));
    let create = |mode| {
        let (dir, name) = split(fs, &path)?;
        fs.forget(
            fs.create(
                dir,
                name,
                NewNode {
                    mode,
                    ..NewNode::default()
                },
            )?
            .ino,
            1,
        );
        Ok(())
    };
    match rng.u8(..16) {
        0 | 1 => (create(libc::S_IFDIR), std::fs::create_dir(&there)),
        2 | 3 => (create(libc::S_IFREG), File::create_new(&there).map(drop)),
        4 => (
            place.and_then(|(dir, name)| fs.unlink(dir, name)),
            std::fs::remove_file(&there),
        ),
        5 => (
            place.and_then(|(dir, name)| fs.rmdir(dir, name)),
            std::fs::remove_dir(&there),
        ),
        6 => {
            let linked = place.and_then(|(dir, name)| fs.link(resolve(fs, &other)?, dir, name));
            (
                linked.map(|stat| fs.forget(stat.ino, 1)),
                std::fs::hard_link(other_there, &there),
            )
        }
        7 | 8 => {
            let (how, flags) = [
                (Rename::Replace, RenameFlags::empty()),
                (Rename::NoReplace, RenameFlags::NOREPLACE),
                (Rename::Exchange, RenameFlags::EXCHANGE),
            ][rng.usize(..3)];
            let renamed = place.and_then(|(dir, name)| {
                let (new_dir, new_name) = split(fs, &other)?;
                fs.rename(dir, name, new_dir, new_name, how)
            });
            let on_host = rustix::fs::renameat_with(CWD, &there, CWD, other_there, flags);
            (renamed, on_host.map_err(Into::into))
        }
        9 => {
            let change = SetAttr {
                size: Some(len),
                ..SetAttr::default()
            };
            (
                ino.and_then(|ino| fs.set_attr(ino, change)).map(drop),
                open().and_then(|f| f.set_len(len)),
            )
        }
        10 => {
            let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let punched = ino.and_then(|ino| fs.allocate(ino, offset, len, mode.bits() as i32));
            (
                punched,
                open().and_then(|f| Ok(rustix::fs::fallocate(f, mode, offset, len)?)),
            )
        }
        11 | 12 => {
            let from = rng.u64(..30_000);
            let cloned =
                ino.and_then(|ino| fs.copy_range(resolve(fs, &other)?, from, ino, offset, len));
            let copied = std::fs::read(other_there).and_then(|bytes| {
                let part = bytes.get(from as usize..).unwrap_or_default();
                open()?.write_all_at(&part[..part.len().min(len as usize)], offset)
            });
            (cloned.map(drop), copied)
        }
        _ => {
            let mut data = vec![0; len as usize];
            rng.fill(&mut data);
            (
                ino.and_then(|ino| fs.write(ino, offset, &data)),
                open().and_then(|f| f.write_all_at(&data, offset)),
            )
        }
    }
}

/// The type, the links and the content of all that lies below a directory, by path.
type Listing = BTreeMap<PathBuf, (u32, u64, Vec<u8>)>;

fn list_host(dir: &Path, prefix: &Path) -> Listing {
    let mut listing = Listing::new();
    for entry in dir.read_dir().unwrap().map(Result::unwrap) {
        let (path, metadata) = (prefix.join(entry.file_name()), entry.metadata().unwrap());
        // Not every host counts the links of a directory.
        let (links, bytes) = match metadata.is_dir() {
            true => (0, Vec::new()),
            false => (metadata.nlink(), std::fs::read(entry.path()).unwrap()),
        };
        if metadata.is_dir() {
            listing.append(&mut list_host(&entry.path(), &path));
        }
        listing.insert(path, (metadata.mode() & libc::S_IFMT, links, bytes));
    }
    listing
}

fn list(fs: &Fs, dir: Ino, prefix: &Path) -> Listing {
    let (mut entries, mut listing) = (Vec::new(), Listing::new());
    let visit = |name: &[u8], _, stat: &_| {
        entries.push((prefix.join(OsStr::from_bytes(name)), *stat));
        true
    };
    fs.read_dir(dir, 2, false, visit).unwrap();
    for (path, stat) in entries {
        let kind = stat.mode & libc::S_IFMT;
        let (links, bytes) = if kind == libc::S_IFDIR {
            assert_eq!(resolve_parent(fs, stat.ino), dir);
            listing.append(&mut list(fs, stat.ino, &path));
            (0, Vec::new())
        } else {
            (stat.links.into(), fs.read(stat.ino, 0, usize::MAX).unwrap())
        };
        assert!(listing.insert(path, (kind, links, bytes)).is_none());
    }
    listing
}

fn compare(fs: &Fs, host: &Path, snapshots: &BTreeMap<String, Listing>) {
    let top = Path::new("");
    fs.check_tree();
    assert!(list(fs, ROOT, top) == list_host(host, top));
    assert_eq!(fs.snapshots().len(), snapshots.len());
    for (name, listing) in snapshots {
        let root = resolve(fs, &Path::new(".frfs/snapshots").join(name)).unwrap();
        assert!(list(fs, root, top) == *listing, "snapshot {name}");
    }
}

fn resolve_parent(fs: &Fs, dir: Ino) -> Ino {
    let parent = fs.lookup(dir, b"..").unwrap().ino;
    fs.forget(parent, 1);
    parent
}

#[test]
fn operations_agree_with_the_host_through_remounts_cleaning_and_repairs() {
    for seed in 0..20 {
        let (mut run, host) = (
            Run::new(seed, config_of(seed as usize % CODES.len(), 0)),
            tempfile::tempdir().unwrap(),
        );
        let mut snapshots = BTreeMap::new();
        for _ in 0..6 {
            let fs = Fs::open_on(
                Arc::new(run.machine.clone()),
                &run.config,
                Access::ReadWrite,
            )
            .unwrap();
            compare(&fs, host.path(), &snapshots);
            run.heal(&fs);
            for step in 0..300 {
                let (ours, theirs) = operate(&mut run.rng, &fs, host.path());
                assert_eq!(
                    ours.is_ok(),
                    theirs.is_ok(),
                    "seed {seed}: {ours:?}, {theirs:?}"
                );
                match run.rng.u8(..40) {
                    0..=3 => fs.sync().unwrap(),
                    4 => drop(fs.cleaner.clean(Need::Full).unwrap()),
                    5 => fs.committer.checkpoint().unwrap(),
                    6 => {
                        let name = run.rng.u8(..5).to_string();
                        if snapshots.remove(&name).is_some() {
                            fs.delete_snapshot(&name).unwrap();
                        } else {
                            fs.create_snapshot(Some(&name)).unwrap();
                            snapshots.insert(name, list_host(host.path(), Path::new("")));
                        }
                    }
                    _ if step == 150 => run.harm_by(&[Harm::Wiped, Harm::Away, Harm::Rotten]),
                    _ => {}
                }
            }
            compare(&fs, host.path(), &snapshots);
            fs.close().unwrap();
        }
    }
}
