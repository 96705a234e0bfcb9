//! What the write path costs, counted in segments, seeks and moved bytes. The workers run without
//! threads, on a clock that the test moves.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::state::is_seek;
use super::workers::{self, Named, Next, TICK};
use super::{Access, Fs, Ino, NewNode, ROOT, SetAttr};
use crate::Config;
use crate::code::{Code, Redundancy};
use crate::disk::{Host, Machine, Open, Store};
use crate::format::manifest::Mounting;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The host, with a clock that stands still.
struct Clocked(Mutex<Instant>);

impl Machine for Clocked {
    fn open(&self, path: &Path, how: Open) -> io::Result<Arc<dyn Store>> {
        Host.open(path, how)
    }

    fn mounting(&self, path: &Path) -> io::Result<Mounting> {
        Host.mounting(path)
    }

    fn random(&self) -> u64 {
        Host.random()
    }

    fn now(&self) -> Instant {
        *self.0.lock()
    }

    fn threaded(&self) -> bool {
        Host.threaded()
    }
}

struct Bench {
    fs: Fs,
    workers: Vec<Named>,
    machine: Arc<Clocked>,
    config: Config,
    /// Each file, and the bytes that it should have.
    files: Vec<(Ino, Vec<u8>)>,
    rng: fastrand::Rng,
    _dir: tempfile::TempDir,
}

impl Bench {
    fn new(files: usize) -> Bench {
        let dir = tempfile::tempdir().unwrap();
        let code = Code::build("complete:3", None, Redundancy::DataPackets(3)).unwrap();
        let disks = (0..3).map(|disk| dir.path().join(disk.to_string()));
        let config = Config::new(code, disks.collect());
        let machine = Arc::new(Clocked(Mutex::new(Instant::now())));
        Fs::init_on(machine.clone(), &config).unwrap();
        let fs = Fs::open_on(machine.clone(), &config, Access::ReadWrite).unwrap();
        let node = NewNode {
            mode: libc::S_IFREG,
            ..NewNode::default()
        };
        let create = |name: usize| fs.create(ROOT, name.to_string().as_bytes(), node).unwrap();
        let files = (0..files).map(|name| (create(name).ino, Vec::new()));
        Bench {
            files: files.collect(),
            fs,
            workers: workers::all(|_| ()),
            machine,
            config,
            rng: fastrand::Rng::with_seed(1),
            _dir: dir,
        }
    }

    fn write(&mut self, file: usize, offset: usize, len: usize) {
        let (ino, bytes) = &mut self.files[file];
        bytes.resize(bytes.len().max(offset + len), 0);
        let data = &mut bytes[offset..offset + len];
        self.rng.fill(data);
        self.fs.write(*ino, offset as u64, data).unwrap();
    }

    fn append(&mut self, file: usize, len: usize) {
        self.write(file, self.files[file].1.len(), len);
    }

    fn truncate(&mut self, file: usize, size: usize) {
        let (ino, bytes) = &mut self.files[file];
        bytes.resize(size, 0);
        let change = SetAttr {
            size: Some(size as u64),
            ..SetAttr::default()
        };
        self.fs.set_attr(*ino, change).unwrap();
    }

    /// Overwrites blocks of 4 KiB at random.
    fn scatter(&mut self, file: usize, blocks: usize) {
        for _ in 0..blocks {
            let block = self.rng.usize(..self.files[file].1.len() / (4 * KIB));
            self.write(file, block * 4 * KIB, 4 * KIB);
        }
    }

    /// Reads a file as a program that copies it does, and checks the bytes.
    fn stream(&self, file: usize) {
        let (ino, bytes) = &self.files[file];
        assert_eq!(self.fs.stat(*ino).unwrap().size, bytes.len() as u64);
        for (chunk, offset) in bytes.chunks(256 * KIB).zip((0..).step_by(256 * KIB)) {
            let read = self.fs.read(*ino, offset, chunk.len()).unwrap();
            assert!(read == chunk, "file {file} is wrong after {offset}");
        }
    }

    /// Lets the workers do all that they want to in one tick.
    fn tick(&mut self) {
        *self.machine.0.lock() += TICK;
        self.rng.shuffle(&mut self.workers);
        for (name, worker) in &mut self.workers {
            let mut steps = (0..10_000).map(|_| worker.step(&self.fs));
            assert!(steps.any(|next| next != Next::AtOnce), "{name} never rests");
        }
    }

    fn idle(&mut self) {
        (0..20).for_each(|_| self.tick());
    }

    /// Drops the pool as it is, and opens it again.
    fn crash(mut self) -> Bench {
        drop(self.fs);
        self.fs = Fs::open_on(self.machine.clone(), &self.config, Access::ReadWrite).unwrap();
        self.workers = workers::all(|_| ());
        self
    }

    fn remount(self) -> Bench {
        self.fs.close().unwrap();
        self.crash()
    }

    fn verify(self) {
        let bench = self.remount();
        (0..bench.files.len()).for_each(|file| bench.stream(file));
    }

    fn seeks(&self, file: usize) -> usize {
        let ino = self.files[file].0;
        let state = self.fs.placed(ino);
        let runs: Vec<_> = state.tree.runs_of(ino, 0..1 << 40).collect();
        runs.chunk_by(|&a, &b| !is_seek(a, b)).count()
    }

    fn segments(&self) -> usize {
        self.fs.pool.data_segments().len()
    }

    fn stored_bytes(&self) -> usize {
        self.fs.pool.usage().data_bytes as usize
    }

    fn moved_bytes(&self) -> usize {
        self.fs.state.read().moved_bytes as usize
    }
}

#[test]
fn any_number_of_writers_fills_few_segments_in_bounded_memory() {
    for (writers, block) in [(17, 4 * KIB), (65, 128 * KIB), (1000, 8 * KIB)] {
        let (mut bench, total) = (Bench::new(writers), 80 * MIB);
        for turn in 0..total / block {
            bench.append(turn % writers, block);
            assert!(bench.fs.state.read().gathered_bytes() <= 64 << 20);
        }
        bench.fs.sync().unwrap();
        assert!(bench.segments() <= 2, "{writers}: {}", bench.segments());
        assert!(bench.stored_bytes() < total + MIB);
        assert!((0..writers).all(|file| bench.seeks(file) <= 4));
        bench.verify();
    }
}

#[test]
fn gathered_writes_are_seen_by_every_call() {
    let mut bench = Bench::new(3);
    for _ in 0..3000 {
        let (file, offset) = (bench.rng.usize(..3), bench.rng.usize(..40 * KIB));
        match bench.rng.u8(..40) {
            0 => bench.truncate(file, offset),
            1 => bench.stream(file),
            2 => {
                let (ino, bytes) = &mut bench.files[file];
                let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
                bench.fs.allocate(*ino, offset as u64, 5000, mode).unwrap();
                bytes
                    .iter_mut()
                    .skip(offset)
                    .take(5000)
                    .for_each(|byte| *byte = 0);
            }
            3 => {
                let ino = bench.files[file].0;
                let before = bench.fs.stat(ino).unwrap();
                let hole = bench.fs.seek(ino, offset as u64, true).ok();
                bench.fs.sync().unwrap();
                assert_eq!(bench.fs.stat(ino).unwrap(), before);
                assert_eq!(bench.fs.seek(ino, offset as u64, true).ok(), hole);
            }
            4 => {
                let to = (file + 1) % 3;
                let (from, into) = (bench.files[file].0, bench.files[to].0);
                let len = bench.fs.copy_range(from, 0, into, 0, 9000).unwrap() as usize;
                let copied = bench.files[file].1[..len].to_vec();
                let bytes = &mut bench.files[to].1;
                bytes.splice(..len.min(bytes.len()), copied);
            }
            size => bench.write(file, offset, 1 + usize::from(size).pow(2)),
        }
    }
    bench.verify();
}

#[test]
fn files_with_pauses_between_them_share_segments_and_a_few_deletions_move_nothing() {
    let mut bench = Bench::new(20);
    for file in 0..20 {
        (0..5).for_each(|_| bench.append(file, MIB));
        bench.idle();
    }
    assert!(bench.segments() <= 2);
    for deleted in [&[3, 13][..], &[0, 7]] {
        deleted.iter().for_each(|&file| bench.truncate(file, 0));
        bench.idle();
        assert_eq!(bench.moved_bytes(), 0);
    }
    (8..16).for_each(|file| bench.truncate(file, 0));
    bench.idle();
    assert!(bench.stored_bytes() < 46 * MIB && bench.moved_bytes() <= 45 * MIB);
    bench.verify();
}

#[test]
fn a_large_file_borrows_a_lane_so_that_deleting_it_frees_whole_segments() {
    let mut bench = Bench::new(2);
    for _ in 0..200 {
        bench.append(0, MIB);
        bench.append(1, KIB);
    }
    bench.fs.sync().unwrap();
    bench.truncate(0, 0);
    bench.fs.sync().unwrap();
    assert!(bench.stored_bytes() < 130 * MIB);
    assert_eq!(bench.moved_bytes(), 0);
    bench.verify();
}

#[test]
fn the_small_segments_of_short_mounts_and_of_crashes_are_merged() {
    let (mut bench, mut moved) = (Bench::new(40), 0);
    for file in 0..40 {
        bench.append(file, 200 * KIB);
        bench = bench.remount();
        assert!(bench.segments() <= 16);
    }
    for file in 0..40 {
        bench.append(file, if file % 2 == 0 { 200 * KIB } else { 100 });
        bench.fs.sync().unwrap();
        bench = bench.crash();
        bench.tick();
        moved += bench.moved_bytes();
        assert!(bench.segments() <= 17);
    }
    assert!(moved < 3 * bench.stored_bytes(), "{moved}");
    bench.idle();
    assert!(bench.segments() <= 4, "{}", bench.segments());
    bench.verify();
}

#[test]
fn a_writer_that_finds_room_after_waiting_for_the_cleaner_moves_nothing() {
    let mut bench = Bench::new(2);
    bench.append(0, 4 * MIB);
    bench.append(1, MIB);
    bench.truncate(1, 0);
    bench.fs.sync().unwrap();
    assert!(bench.fs.cleaner.make_room(|_| true).unwrap());
    assert_eq!(bench.moved_bytes(), 0);
    assert!(bench.fs.cleaner.make_room(|_| false).unwrap());
    assert_eq!(bench.moved_bytes(), 4 * MIB);
    assert!(!bench.fs.cleaner.make_room(|_| false).unwrap());
    bench.verify();
}

#[test]
fn the_cleaner_does_not_copy_what_a_deleted_snapshot_has_yet_to_let_go() {
    let mut bench = Bench::new(1);
    (0..2400).for_each(|block| bench.write(0, block * 8 * KIB, 4 * KIB));
    bench.fs.create_snapshot(Some("s")).unwrap();
    bench.truncate(0, 0);
    bench = bench.remount();
    bench.fs.drop_snapshot("s").unwrap();
    bench.workers.retain(|(name, _)| *name != "snapshots");
    while bench.fs.prune_past() {
        bench.idle();
    }
    bench.idle();
    assert_eq!((bench.moved_bytes(), bench.stored_bytes()), (0, 0));
}

#[test]
fn a_few_small_segments_are_not_merged_while_a_program_reads() {
    let mut bench = Bench::new(5);
    for file in 0..5 {
        bench.append(file, 200 * KIB);
        bench = bench.remount();
    }
    for _ in 0..20 {
        bench.stream(0);
        bench.tick();
    }
    assert_eq!(bench.moved_bytes(), 0);
    bench.idle();
    assert!(bench.segments() < 4);
}

#[test]
fn a_torrent_is_gathered_and_then_put_in_order_once() {
    let (mut bench, size) = (Bench::new(2), 24 * MIB);
    let mut blocks: Vec<_> = (0..2 * size).step_by(16 * KIB).collect();
    bench.rng.shuffle(&mut blocks);
    for (count, at) in blocks.into_iter().enumerate() {
        bench.write(at / size, at % size, 16 * KIB);
        if count % 100 == 0 {
            bench.tick();
        }
    }
    assert!(bench.seeks(0) > 100 && bench.moved_bytes() == 0);
    for _ in 0..2 {
        bench.idle();
        assert!(bench.seeks(0) <= 3 && bench.seeks(1) <= 3);
        assert!(bench.moved_bytes() <= 2 * size && bench.stored_bytes() < 2 * size + MIB);
        bench.stream(0);
    }
    bench.verify();
}

#[test]
fn a_few_overwrites_rewrite_nothing_until_the_file_is_read() {
    let mut bench = Bench::new(2);
    (0..24).for_each(|_| bench.append(0, MIB));
    bench.idle();
    for _ in 0..10 {
        bench.scatter(0, 20);
        bench.idle();
    }
    assert!(bench.moved_bytes() <= 8 * 200 * 4 * KIB && bench.seeks(0) > 300);
    bench = bench.remount();
    bench.stream(0);
    // The pool is never idle.
    for _ in 0..20 {
        bench.append(1, 100);
        bench.tick();
    }
    assert!(bench.seeks(0) <= 3, "{}", bench.seeks(0));
    assert!(bench.moved_bytes() <= 24 * MIB);
    bench.verify();
}

#[test]
fn moving_keeps_clones_and_snapshots_shared() {
    let mut bench = Bench::new(3);
    (0..8).for_each(|_| bench.append(0, MIB));
    bench.scatter(0, 500);
    bench.append(2, 20 * MIB);
    let (from, to) = (bench.files[0].0, bench.files[1].0);
    let half = bench.fs.copy_range(from, 0, to, 0, 4 << 20).unwrap() as usize;
    bench.files[1].1 = bench.files[0].1[..half].to_vec();
    bench.truncate(2, 0);
    bench.fs.create_snapshot(Some("before")).unwrap();
    bench.idle();
    assert!(bench.moved_bytes() >= 8 * MIB && bench.stored_bytes() < 9 * MIB);
    let moved = bench.moved_bytes();
    for file in [0, 1, 0] {
        bench.stream(file);
        bench.idle();
    }
    assert_eq!(bench.moved_bytes(), moved);
    bench.verify();
}
