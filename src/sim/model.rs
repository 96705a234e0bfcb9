//! Random operations on the filesystem and on a directory of the host, which must agree.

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
use crate::fs::cleaner::Urgency;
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
    match rng.u8(..14) {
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

fn compare(fs: &Fs, dir: Ino, host: &Path) {
    let mut entries = Vec::new();
    let visit = |name: &[u8], _, stat: &_| {
        entries.push((host.join(OsStr::from_bytes(name)), *stat));
        true
    };
    fs.read_dir(dir, 2, false, visit).unwrap();
    assert_eq!(entries.len(), host.read_dir().unwrap().count(), "{host:?}");
    let mut links = 2;
    for (path, stat) in entries {
        let metadata = path.metadata().unwrap();
        assert_eq!(
            stat.mode & libc::S_IFMT,
            metadata.mode() & libc::S_IFMT,
            "{path:?}"
        );
        if metadata.is_dir() {
            links += 1;
            assert_eq!(resolve_parent(fs, stat.ino), dir);
            compare(fs, stat.ino, &path);
        } else {
            assert_eq!(u64::from(stat.links), metadata.nlink(), "{path:?}");
            assert!(
                fs.read(stat.ino, 0, usize::MAX).unwrap() == std::fs::read(&path).unwrap(),
                "{path:?}"
            );
        }
    }
    assert_eq!(fs.stat(dir).unwrap().links, links);
}

fn resolve_parent(fs: &Fs, dir: Ino) -> Ino {
    let parent = fs.lookup(dir, b"..").unwrap().ino;
    fs.forget(parent, 1);
    parent
}

#[test]
fn operations_agree_with_the_host_through_remounts_cleaning_and_repairs() {
    for seed in 0..20 {
        let (mut run, host) = (Run::new(seed), tempfile::tempdir().unwrap());
        for _ in 0..6 {
            let fs = Fs::open_on(
                Arc::new(run.machine.clone()),
                &run.config,
                Access::ReadWrite,
            )
            .unwrap();
            compare(&fs, ROOT, host.path());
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
                    4 => drop(fs.cleaner.clean(Urgency::Full).unwrap()),
                    5 => fs.committer.checkpoint().unwrap(),
                    _ if step == 150 => run.harm(),
                    _ => {}
                }
            }
            compare(&fs, ROOT, host.path());
            fs.check_tree();
            fs.close().unwrap();
        }
    }
}
