//! The pools of format version 1, upgraded with a crash at each change.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use super::machine::{Simulated, World};
use super::setup::{COMPLETE_3, COMPLETE_4, config_of};
use crate::format::label::Label;
use crate::format::{Format, names};
use crate::fs::{Ino, NewNode, ROOT, Stat};
use crate::report::PoolState;
use crate::{Access, Config, Fs};

/// A machine with the disks of a fixture.
fn load(fixture: &str, disks: usize) -> Simulated {
    let (dir, machine) = (tempfile::tempdir().unwrap(), World::machine(0, disks));
    let archive = format!("{}/tests/data/{fixture}", env!("CARGO_MANIFEST_DIR"));
    let mut tar = Command::new("tar");
    let unpacked = tar.args(["xf", &archive]).current_dir(&dir).status();
    assert!(unpacked.unwrap().success());
    for disk in 0..disks {
        for file in dir.path().join(format!("d{disk}")).read_dir().unwrap() {
            let file = file.unwrap();
            let (name, bytes) = (file.file_name(), std::fs::read(file.path()).unwrap());
            machine.0.lock().put(disk, name.to_str().unwrap(), bytes);
        }
    }
    machine
}

/// The content of each file under a directory, without the one that the test makes.
fn contents(fs: &Fs, dir: Ino) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut entries, mut found) = (Vec::new(), BTreeMap::new());
    let visit = |name: &[u8], _, stat: &Stat| {
        let name = PathBuf::from(str::from_utf8(name).unwrap());
        entries.push((name, stat.ino, stat.mode & libc::S_IFMT));
        true
    };
    fs.read_dir(dir, 2, false, visit).unwrap();
    for (name, ino, kind) in entries {
        if kind == libc::S_IFDIR {
            let inner = contents(fs, ino).into_iter();
            found.extend(inner.map(|(path, bytes)| (name.join(path), bytes)));
        } else if kind == libc::S_IFREG && name.as_os_str() != "new" {
            found.insert(name, fs.read(ino, 0, usize::MAX).unwrap());
        }
    }
    found
}

fn open(machine: &Simulated, config: &Config, access: Access) -> Fs {
    Fs::open_on(Arc::new(machine.clone()), config, access).unwrap()
}

/// `absent` is away during the upgrade. After each crash, each of `losses` is taken away.
fn upgrade(old: &Simulated, config: &Config, absent: Option<usize>, losses: &[&[usize]]) {
    let files = contents(&open(old, config, Access::ReadOnly), ROOT);
    assert!(files.len() > 1);
    let check_without = |machine: &Simulated, gone: &[usize]| {
        let machine = machine.fork();
        for &disk in gone {
            machine.0.lock().disks[disk].away = true;
        }
        assert!(contents(&open(&machine, config, Access::ReadOnly), ROOT) == files);
    };
    for changes in 0.. {
        let machine = old.fork();
        {
            let world = &mut *machine.0.lock();
            (world.changes_left, world.lingers) = (changes, changes % 2 == 1);
            world.rng.seed(changes);
            absent.inspect(|&disk| world.disks[disk].away = true);
        }
        let fs = open(&machine, config, Access::ReadWrite);
        let node = NewNode {
            mode: libc::S_IFREG,
            ..NewNode::default()
        };
        let written = (fs.create(ROOT, b"new", node))
            .and_then(|stat| fs.write(stat.ino, 0, &[1; 9000]))
            .and_then(|()| fs.committer.checkpoint());
        drop(fs);
        let finished = machine.0.lock().changes_left > 0;
        machine.0.lock().cut_power();
        losses.iter().for_each(|gone| check_without(&machine, gone));

        let machine = machine.fork();
        absent.inspect(|&disk| machine.0.lock().disks[disk].away = false);
        let fs = open(&machine, config, Access::ReadWrite);
        fs.repair(false).unwrap();
        let status = fs.status();
        assert_eq!(status.state, PoolState::Healthy, "{changes}: {status:#?}");
        for disk in 0..config.disks.len() {
            let label = Label::decode(machine.0.lock().file(disk, names::LABEL).unwrap());
            assert_eq!(label.unwrap().1, Format::V2);
            let gone = (disk..disk + status.tolerates).map(|d| d % config.disks.len());
            check_without(&machine, &gone.collect::<Vec<_>>());
        }
        if finished {
            return assert!(written.is_ok() && changes > 50);
        }
    }
}

#[test]
fn a_pool_in_the_midst_of_a_reshape_survives_a_crash_at_each_change_of_its_upgrade() {
    let (old, config) = (
        load("pool-v1-reshaping.tar.gz", 4),
        config_of(COMPLETE_4, 0),
    );
    upgrade(&old, &config, None, &[&[0], &[1], &[2], &[3], &[1, 3]]);
    upgrade(&old, &config, Some(1), &[&[], &[3]]);
}

#[test]
fn a_crashed_pool_survives_a_crash_at_each_change_of_its_upgrade() {
    let (old, config) = (load("pool-v1-crashed.tar.gz", 3), config_of(COMPLETE_3, 0));
    // Its last disk is stale.
    upgrade(&old, &config, None, &[&[], &[2]]);
    upgrade(&old, &config, Some(2), &[&[]]);
}
