//! A model of a pool's files, clones and snapshots, and random changes to it and to the pool.

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use fastrand::Rng;

use crate::Fs;
use crate::fs::{Ino, NewNode, ROOT, Rename, SetAttr, Stat, Time};
use crate::tree::Maker;

/// The content of each file, by its path: `a` in the live tree, `1/a` in the snapshot `1`.
/// The snapshot itself is an empty `1/`.
pub type Model = BTreeMap<Vec<u8>, Rc<Vec<u8>>>;

const SNAPSHOTS: [&str; 3] = ["1", "2", "3"];
const MAX_OFFSET: usize = 100_000;

/// Reads every file, of the live tree and of each snapshot.
pub fn read_tree(fs: &Fs) -> Model {
    let root_of = |name| Some((format!("{name}/"), fs.snapshot_root(name).ok()?));
    let snapshots: Vec<_> = SNAPSHOTS.into_iter().filter_map(root_of).collect();
    let mut model: Model = (snapshots.iter())
        .map(|(prefix, _)| (prefix.clone().into(), Rc::default()))
        .collect();
    for (prefix, root) in snapshots.into_iter().chain([(String::new(), ROOT)]) {
        let mut files = Vec::new();
        let visit = |name: &[u8], _, stat: &Stat| {
            files.push(([prefix.as_bytes(), name].concat(), stat.ino));
            true
        };
        fs.read_dir(root, 2, false, visit).unwrap();
        let read = |(path, ino)| (path, Rc::new(fs.read(ino, 0, usize::MAX).unwrap()));
        model.extend(files.into_iter().map(read));
    }
    model
}

pub fn find(fs: &Fs, path: &[u8]) -> Ino {
    let (dir, name) = match str::from_utf8(path).unwrap().split_once('/') {
        Some((snapshot, name)) => (fs.snapshot_root(snapshot).unwrap(), name.as_bytes()),
        None => (ROOT, path),
    };
    let ino = fs.lookup(dir, name).unwrap().ino;
    fs.forget(ino, 1);
    ino
}

fn overwrite(bytes: &mut Vec<u8>, offset: usize, data: &[u8]) {
    if !data.is_empty() {
        bytes.resize(bytes.len().max(offset + data.len()), 0);
        bytes[offset..offset + data.len()].copy_from_slice(data);
    }
}

/// Makes one change to a pool that holds `model`, and returns what the pool then holds. Each change
/// is made whole or, after an error, not at all. None is committed on purpose.
pub fn change(rng: &mut Rng, fs: &Fs, model: &Model) -> io::Result<Model> {
    let mut model = model.clone();
    let (name, other) = (vec![rng.u8(b'a'..b'e')], vec![rng.u8(b'a'..b'f')]);
    match (model.get(&name).cloned(), rng.u8(..18)) {
        (_, 0 | 1) => take_or_delete_snapshot(rng, fs, &mut model)?,
        (None, _) => {
            let node = NewNode {
                mode: libc::S_IFREG | 0o644,
                ..NewNode::default()
            };
            fs.forget(fs.create(ROOT, &name, node)?.ino, 1);
            model.insert(name, Rc::default());
        }
        (Some(_), 2) => {
            fs.unlink(ROOT, &name)?;
            model.remove(&name);
        }
        (Some(bytes), 3) => {
            fs.rename(ROOT, &name, ROOT, &other, Rename::Replace)?;
            model.remove(&name);
            model.insert(other, bytes);
        }
        (Some(bytes), _) => {
            let bytes = change_content(rng, fs, &model, find(fs, &name), bytes.to_vec())?;
            model.insert(name, Rc::new(bytes));
        }
    }
    Ok(model)
}

fn refusal(error: crate::Error) -> io::Error {
    match error.to_string().contains("No space") {
        true => io::Error::new(io::ErrorKind::StorageFull, error),
        false => io::Error::other(error),
    }
}

fn take_or_delete_snapshot(rng: &mut Rng, fs: &Fs, model: &mut Model) -> io::Result<()> {
    let name = SNAPSHOTS[rng.usize(..SNAPSHOTS.len())];
    let prefix = format!("{name}/").into_bytes();
    if model.contains_key(&prefix) {
        fs.drop_snapshot(name).map_err(refusal)?;
        model.retain(|path, _| !path.starts_with(&prefix));
        if rng.bool() {
            fs.prune_past();
        }
    } else {
        let added = fs.add_snapshot(Some(name), Maker::Person, Time::now());
        added.map_err(refusal)?;
        let live = model
            .clone()
            .into_iter()
            .filter(|(path, _)| !path.contains(&b'/'));
        model.extend(live.map(|(name, bytes)| ([&prefix[..], &name].concat(), bytes)));
        model.insert(prefix, Rc::default());
    }
    Ok(())
}

fn change_content(
    rng: &mut Rng,
    fs: &Fs,
    model: &Model,
    ino: Ino,
    mut bytes: Vec<u8>,
) -> io::Result<Vec<u8>> {
    let (offset, len) = (rng.usize(..MAX_OFFSET), rng.usize(1..MAX_OFFSET));
    match rng.u8(..14) {
        0 => {
            let change = SetAttr {
                size: Some(len as u64),
                ..SetAttr::default()
            };
            fs.set_attr(ino, change)?;
            bytes.resize(len, 0);
        }
        1 if rng.bool() => {
            fs.allocate(ino, offset as u64, len as u64, 0)?;
            bytes.resize(bytes.len().max(offset + len), 0);
        }
        1 => {
            fs.allocate(ino, offset as u64, len as u64, libc::FALLOC_FL_ZERO_RANGE)?;
            overwrite(&mut bytes, offset, &vec![0; len]);
        }
        2..=4 => {
            let files: Vec<_> = model
                .iter()
                .filter(|(path, _)| !path.ends_with(b"/"))
                .collect();
            let (path, source) = files[rng.usize(..files.len())];
            let start = rng.usize(..=source.len());
            let copied =
                fs.copy_range(find(fs, path), start as u64, ino, offset as u64, len as u64)?;
            assert_eq!(copied as usize, len.min(source.len() - start));
            overwrite(&mut bytes, offset, &source[start..][..copied as usize]);
        }
        size => {
            let mut data = vec![0; rng.usize(1..if size < 8 { 200_000 } else { 9000 })];
            rng.fill(&mut data);
            fs.write(ino, offset as u64, &data)?;
            overwrite(&mut bytes, offset, &data);
        }
    }
    Ok(bytes)
}
