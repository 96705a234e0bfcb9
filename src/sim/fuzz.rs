//! Seeded fuzzing of what is read from disks. Bytes are changed beneath their checksums too, as
//! a bug or a forger would. The outcome must be an error or a pool that works: never a panic.

use std::sync::Arc;

use fastrand::Rng;

use super::Run;
use super::model::files::read_tree;
use super::setup::{CODES, config_of};
use crate::disk::{Machine, Open, label};
use crate::format::commit::SegmentRecord;
use crate::format::label::Label;
use crate::format::{DiskId, Slot, names};
use crate::pool::{Opening, Pool, Recovery};
use crate::tree::{Cursor, Tree};
use crate::{Access, Fs};

pub fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>) {
    for _ in 0..rng.u8(1..4) {
        let at = rng.usize(..bytes.len().max(1));
        match rng.u8(..5) {
            0 => bytes.truncate(at + 1),
            1 => drop(bytes.splice(at..at, vec![0xff; rng.usize(1..10)])),
            _ => bytes
                .iter_mut()
                .skip(at)
                .take(1)
                .for_each(|byte| *byte = rng.u8(..) >> rng.u8(..8)),
        }
    }
}

fn closed_pool(seed: u64) -> Run {
    let mut run = Run::new(
        seed,
        config_of(seed as usize % CODES.len(), seed as usize / 6 % 2),
    );
    let fs = run.open(Access::ReadWrite);
    for _ in 0..8 {
        run.change_a_file(&fs).unwrap();
        run.sync(&fs).unwrap();
    }
    fs.close().unwrap();
    run
}

#[test]
fn forged_labels_never_panic() {
    let (mut opened, mut refused) = (0, 0);
    for seed in 0..400 {
        let mut run = closed_pool(seed);
        let stores = run
            .config
            .disks
            .iter()
            .map(|path| run.machine.open(path, Open::Existing).unwrap());
        let mutation = run.rng.fork();
        for store in stores.collect::<Vec<_>>() {
            let mut body = postcard::to_stdvec(&label::load(&*store).unwrap().unwrap().0).unwrap();
            mutate(&mut mutation.clone(), &mut body);
            match postcard::from_bytes::<Label>(&body) {
                Ok(forged) => label::save(&*store, &forged).unwrap(),
                Err(_) => store
                    .writer(names::LABEL, Open::Existing)
                    .unwrap()
                    .write(16, &[&body])
                    .unwrap(),
            }
        }
        match Fs::open_on(
            Arc::new(run.machine.clone()),
            &run.config,
            Access::ReadWrite,
        ) {
            Ok(fs) => opened += u32::from(fs.scrub().is_ok()),
            Err(_) => refused += 1,
        }
    }
    assert!(
        opened > 0 && refused > 0,
        "{opened} opened, {refused} refused"
    );
}

#[test]
fn forged_segment_records_never_panic() {
    let (mut opened, mut refused) = (0, 0);
    for seed in 0..600 {
        let mut run = closed_pool(1 + 6 * seed);
        let fs = run.open(Access::ReadWrite);
        let Some(segment) = fs.pool.data_segments().pop() else {
            continue;
        };
        let (id, lost) = (segment.id, vec![5..900, 70_000..80_000]);
        let (slot, disk) = (Slot(1), DiskId(4));
        let sound = [
            SegmentRecord::Segment {
                id,
                layout: segment.layout,
                salt: 1,
                runs: vec![(3, 2), (1, 1)],
                seats: (0..4).map(DiskId).collect(),
                lost: lost.clone(),
            },
            SegmentRecord::Tail {
                id,
                offset: 0,
                bytes: vec![7; 3],
            },
            SegmentRecord::Seat { id, slot, disk },
            SegmentRecord::Lost { id, lost },
        ];
        let mut bytes = postcard::to_stdvec(&sound[run.rng.usize(..3)..]).unwrap();
        mutate(&mut run.rng, &mut bytes);
        let Ok(forged) = postcard::from_bytes(&bytes) else {
            continue;
        };
        fs.pool.commit_forged(forged);
        drop(fs);
        let machine = Arc::new(run.machine.clone());
        match Fs::open_on(machine, &run.config, Access::ReadWrite) {
            Ok(fs) => opened += u32::from(fs.repair(false).is_ok() && fs.scrub().is_ok()),
            Err(_) => refused += 1,
        }
    }
    assert!(opened > 0 && refused > 0, "{opened}, {refused}");
}

#[test]
fn forged_tree_records_never_panic() {
    let mut rng = Rng::with_seed(1);
    let run = closed_pool(1);
    let mut sound = Vec::new();
    let machine = Arc::new(run.machine.clone());
    let opening = Opening {
        paths: &run.config.disks,
        expected: None,
        access: Access::ReadOnly,
        settings: Default::default(),
        recovery: Recovery::Whole,
    };
    let collect = &mut |records: &[u8]| {
        sound.extend(records);
        Ok(())
    };
    Pool::open(machine, opening, collect).unwrap();
    let mut accepted = 0;
    for _ in 0..50_000 {
        let (mut records, mut tree) = (sound.clone(), Tree::default());
        mutate(&mut rng, &mut records);
        if tree.replay(&records).is_ok() {
            // Whatever was accepted must survive a checkpoint.
            tree.restate(Cursor::default(), 1 << 20);
            let mut copy = Tree::default();
            copy.replay(&tree.take_changes().records).unwrap();
            assert_eq!(
                (copy.files(), copy.live_bytes()),
                (tree.files(), tree.live_bytes())
            );
            accepted += 1;
        }
    }
    assert!((1..50_000).contains(&accepted));
}

#[test]
fn rot_on_every_disk_gives_the_right_tree_or_an_error() {
    let (mut right, mut errors) = (0, 0);
    for seed in 0..100 {
        let run = closed_pool(seed);
        for disk in (0..run.config.disks.len()).cycle().take(seed as usize % 25) {
            run.machine.0.lock().rot(disk);
        }
        let Ok(fs) = Fs::open_on(
            Arc::new(run.machine.clone()),
            &run.config,
            Access::ReadWrite,
        ) else {
            errors += 1;
            continue;
        };
        if fs.scrub().unwrap().lost_files.is_empty() {
            assert!(read_tree(&fs) == run.trees[0], "seed {seed}");
            right += 1;
        }
    }
    assert!(right > 0 && errors > 0);
}
