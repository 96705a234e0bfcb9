//! The tree alone, on segments that are plain vectors: random changes against a model, replays
//! from the start of a checkpoint, and replays of records in disorder.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;
use crate::format::tree::Record;
use crate::pool::Address;

const FILE_BYTES: usize = 64;

/// A file's content: 0 for a hole, and else a number that no other write has used.
type Content = Vec<u32>;
/// The files in the root, each with its content and an extended attribute.
type Model = BTreeMap<Vec<u8>, (Content, Option<Vec<u8>>)>;

struct Bench {
    rng: Rng,
    tree: Tree,
    /// Freed segments are taken out, so that a stale address is noticed.
    segments: BTreeMap<SegmentId, Content>,
    open: SegmentId,
    written: u32,
    live: Model,
    snapshots: BTreeMap<SnapshotId, Model>,
    /// Files that have lost their name, but are still open.
    orphans: Vec<Ino>,
    journal: Vec<u8>,
    /// Where the running checkpoint began in the journal, and where it goes on.
    checkpoint: Option<(usize, Cursor)>,
}

fn rooted() -> Tree {
    let mut tree = Tree::default();
    let root = Attr::new(libc::S_IFDIR, 2, Time::default());
    tree.create(Attr {
        parent: ROOT,
        ..root
    });
    tree
}

fn add_file(tree: &mut Tree, name: &[u8]) -> Ino {
    let ino = tree.create(Attr::new(libc::S_IFREG, 1, Time::default()));
    tree.set_entry(ROOT, name, ino);
    ino.unwrap()
}

fn snapshot(tree: &mut Tree) -> SnapshotId {
    let snapshot = Snapshot {
        name: tree.snapshots.last_id().0.to_string(),
        created: Time::default(),
        maker: Maker::Person,
    };
    tree.take_snapshot(&snapshot).unwrap()
}

fn unique_bytes(tree: &Tree, id: SnapshotId) -> u64 {
    let mut count = tree.unique_bytes(id);
    std::iter::repeat_with(|| count.advance(tree))
        .flatten()
        .next()
        .unwrap()
}

fn replayed(journal: &[u8]) -> Tree {
    let mut tree = Tree::default();
    tree.replay(journal).unwrap();
    tree.finish_replay();
    tree
}

fn records_of(mut journal: &[u8]) -> Vec<&[u8]> {
    let mut records = Vec::new();
    while let Some((_, rest)) = Record::decode(journal) {
        records.push(&journal[..journal.len() - rest.len()]);
        journal = rest;
    }
    records
}

fn at(segment: u64, offset: u32) -> Address {
    let segment = SegmentId(segment);
    Address { segment, offset }
}

fn extent(offset: u64, len: u32, address: Address) -> Extent {
    Extent {
        offset,
        len,
        address,
    }
}

impl Bench {
    fn new(seed: u64) -> Bench {
        Bench {
            rng: Rng::with_seed(seed),
            tree: rooted(),
            segments: BTreeMap::new(),
            open: SegmentId(1),
            written: 0,
            live: Model::new(),
            snapshots: BTreeMap::new(),
            orphans: Vec::new(),
            journal: Vec::new(),
            checkpoint: None,
        }
    }

    fn append(&mut self, data: &[u32]) -> Address {
        self.open.0 += u64::from(self.rng.u8(..8) == 0);
        let segment = self.segments.entry(self.open).or_default();
        segment.extend(data);
        at(self.open.0, (segment.len() - data.len()) as u32)
    }

    fn read(&self, Run { address, len }: Run) -> Content {
        self.segments[&address.segment][address.offset as usize..][..len as usize].to_vec()
    }

    fn model_of(&self, tree: &Tree, id: SnapshotId) -> Model {
        let file = |ino| {
            let (node, mut content) = (tree.node(ino).unwrap(), vec![0; FILE_BYTES]);
            // In two parts, so that ranges begin and end inside mappings.
            let cut = u64::from(self.written) % FILE_BYTES as u64;
            for e in node.extents(0..cut).chain(node.extents(cut..u64::MAX)) {
                content[e.offset as usize..e.end() as usize].copy_from_slice(&self.read(e.run()));
            }
            (content, node.xattrs().get(&b"x"[..]).map(|v| v.to_vec()))
        };
        let root = tree.node(in_snapshot(id, ROOT)).unwrap();
        let model: Model = (root
            .entries(0)
            .map(|(_, name, ino)| (name.to_vec(), file(ino))))
        .collect();
        assert!((b'a'..b'f').all(|n| root.find(&[n]).is_some() == model.contains_key(&vec![n])));
        model
    }

    fn compare(&self, tree: &Tree) {
        tree.check();
        assert_eq!(self.model_of(tree, SnapshotId::NONE), self.live);
        assert_eq!(tree.snapshots.count(), self.snapshots.len());
        for (&id, model) in &self.snapshots {
            assert_eq!(self.model_of(tree, id), *model);
        }
        if !tree.has_changed_since_snapshot() {
            assert_eq!(self.snapshots.values().last(), Some(&self.live));
        }
        if !tree.has_unpruned() && self.orphans.is_empty() {
            let live = bytes_in([&self.live]);
            let all = bytes_in(self.snapshots.values().chain([&self.live]));
            assert_eq!(
                (tree.live_bytes(), tree.snapshot_bytes()),
                (all, all - live)
            );
            for &id in self.snapshots.keys() {
                let others = self.snapshots.iter().filter(|(other, _)| **other != id);
                let without = bytes_in(others.map(|(_, model)| model).chain([&self.live]));
                assert_eq!(unique_bytes(tree, id), all - without);
            }
        }
    }

    fn find(&self, id: SnapshotId, name: &[u8]) -> Option<Ino> {
        self.tree.node(in_snapshot(id, ROOT))?.find(name)
    }

    fn any_snapshot(&mut self) -> Option<SnapshotId> {
        self.rng.choice(self.snapshots.keys().copied())
    }

    fn change_a_file(&mut self) {
        let name = vec![self.rng.u8(b'a'..b'f')];
        let Some(ino) = self.find(SnapshotId::NONE, &name) else {
            add_file(&mut self.tree, &name);
            self.live.insert(name, (vec![0; FILE_BYTES], None));
            return;
        };
        let len = self.rng.usize(1..FILE_BYTES / 2);
        let [start, other] = [(); 2].map(|()| self.rng.usize(..=FILE_BYTES - len));
        let (range, (mut content, mut xattr)) =
            (start as u64..(start + len) as u64, self.live[&name].clone());
        match self.rng.u8(..12) {
            0 => {
                self.tree.set_entry(ROOT, &name, None);
                self.tree.touch(ino, |attr| attr.links = 0);
                self.orphans.push(ino);
                self.live.remove(&name);
                return;
            }
            1 => {
                self.tree.punch(ino, range);
                content[start..][..len].fill(0);
            }
            2 => self.tree.reserve(ino, range),
            3 => {
                xattr = self.rng.bool().then(|| vec![self.rng.u8(..)]);
                self.tree.set_xattr(ino, b"x", xattr.as_deref());
            }
            4..=6 => {
                let id = self.any_snapshot().filter(|_| self.rng.bool());
                let (id, from_name) = (id.unwrap_or_default(), vec![self.rng.u8(b'a'..b'f')]);
                let from = self.find(id, &from_name);
                if let Some(from) = from.filter(|&from| from != ino || start.abs_diff(other) >= len)
                {
                    let source = (from, other as u64..(other + len) as u64);
                    let len = self.tree.share(source, (ino, range.start), 3) as usize;
                    let (source, _) = &self.snapshots.get(&id).unwrap_or(&self.live)[&from_name];
                    content[start..][..len].copy_from_slice(&source[other..][..len]);
                }
            }
            _ => {
                let data: Vec<_> = (self.written + 1..).take(len).collect();
                self.written += len as u32;
                let address = self.append(&data);
                self.tree.map(ino, extent(range.start, len as u32, address));
                content[start..][..len].copy_from_slice(&data);
            }
        }
        self.live.insert(name, (content, xattr));
    }

    /// Moves bytes as the cleaner or the defragmenter does, with a change between read and move.
    fn move_bytes(&mut self) {
        let name = [self.rng.u8(b'a'..b'f')];
        let file = self
            .find(SnapshotId::NONE, &name)
            .filter(|_| self.rng.bool());
        let extents: Vec<_> = match (file, self.rng.choice(self.segments.keys())) {
            (Some(ino), _) => self.tree.runs_of(ino, 0..u64::MAX).collect(),
            (None, Some(&segment)) => (self.tree.live_runs(segment, self.rng.u32(..40)))
                .map(|run| extent(0, run.len, run.address))
                .collect(),
            (None, None) => return,
        };
        self.change_a_file();
        for from in extents {
            let to = self.append(&self.read(from.run()));
            match file {
                Some(ino) => self.tree.relocate_in_file(ino, from, to),
                None => self.tree.relocate(from.run(), to),
            }
            assert_eq!(self.tree.live_within(from.run()).count(), 0);
        }
    }

    fn commit(&mut self) {
        let mut obsolete = 0;
        if let Some((start, cursor)) = self.checkpoint.take() {
            match self.tree.restate(cursor, self.rng.usize(1..300)) {
                Some(next) => self.checkpoint = Some((start, next)),
                None => obsolete = start,
            }
        }
        let changes = self.tree.take_changes();
        self.journal.extend(changes.records);
        self.journal.drain(..obsolete);
        self.segments.retain(|id, _| !changes.dead.contains(id));
        self.open.0 += u64::from(changes.dead.contains(&self.open));
        if self.checkpoint.is_none() && self.rng.bool() {
            self.checkpoint = Some((self.journal.len(), Cursor::default()));
        }
        let copy = replayed(&self.journal);
        self.compare(&copy);
        assert_eq!(copy.reserved_bytes(), self.tree.reserved_bytes());
        if self.rng.u8(..20) == 0 {
            (self.tree, self.checkpoint) = (copy, None);
        }
    }

    fn step(&mut self) {
        match self.rng.u8(..24) {
            0 | 1 if self.snapshots.len() < 5 => {
                (self.snapshots).insert(snapshot(&mut self.tree), self.live.clone());
            }
            0..=2 => {
                if let Some(id) = self.any_snapshot() {
                    self.tree.delete_snapshot(id);
                    self.snapshots.remove(&id);
                }
            }
            3 | 4 => drop(self.tree.prune()),
            5 => drop(self.tree.past.prune_one(&mut self.tree.liveness)),
            6 | 7 => self.orphans.drain(..).for_each(|ino| self.tree.remove(ino)),
            8 | 9 => self.move_bytes(),
            10..=13 => self.commit(),
            _ => self.change_a_file(),
        }
    }
}

/// The bytes that some trees have between them.
fn bytes_in<'a>(models: impl IntoIterator<Item = &'a Model>) -> u64 {
    let files = models.into_iter().flat_map(Model::values);
    let bytes = files
        .flat_map(|(content, _)| content)
        .filter(|&&byte| byte != 0);
    bytes.collect::<BTreeSet<_>>().len() as u64
}

#[test]
fn snapshots_clones_and_moves_agree_with_a_model_through_checkpoints() {
    for seed in 0..40 {
        let mut bench = Bench::new(seed);
        for _ in 0..400 {
            bench.step();
            bench.compare(&bench.tree);
        }
    }
}

#[test]
fn records_in_any_order_never_panic_and_salvage_makes_a_sound_tree() {
    for seed in 0..300 {
        let mut bench = Bench::new(seed);
        (0..60).for_each(|_| bench.step());
        bench.commit();
        // Directories that name one another at random, under numbers that files have too.
        let (mut rng, mut other) = (bench.rng.fork(), rooted());
        for _ in 0..5 {
            let ino = other.create(Attr::new(libc::S_IFDIR, rng.u32(..3), Time::default()));
            for name in [b"a".as_slice(), b"lost+found"] {
                other.set_entry(rng.u64(1..=ino.unwrap()), name, Some(rng.u64(..9)));
            }
        }
        let journal = [bench.journal, other.take_changes().records].concat();
        let mut records = records_of(&journal);
        records.retain(|_| rng.u8(..8) > 0);
        if seed % 2 == 0 {
            rng.shuffle(&mut records);
        }
        let mut tree = replayed(&records.concat());
        tree.salvage();
        tree.check_counters();
        tree.check_live_names();
        assert!(!tree.salvage(), "seed {seed}");
        for (id, _) in tree.snapshots.iter() {
            for node in (1..20).filter_map(|ino| tree.node(in_snapshot(id, ino))) {
                assert!(
                    node.extents(0..u64::MAX)
                        .is_sorted_by(|a, b| a.end() <= b.offset)
                );
            }
        }
    }
}

#[test]
fn salvage_keeps_a_sound_tree_and_names_what_has_lost_its_name() {
    let mut tree = rooted();
    let ino = add_file(&mut tree, b"kept");
    let journal = tree.take_changes().records;
    assert!(!replayed(&journal).salvage());
    let mut records = records_of(&journal);
    records.retain(|bytes| !matches!(Record::decode(bytes), Some((Record::Entry { .. }, _))));
    let mut tree = replayed(&records.concat());
    assert!(tree.salvage());
    let home = tree.node(ROOT).unwrap().find(b"lost+found").unwrap();
    assert_eq!(tree.node(home).unwrap().find(b"#2"), Some(ino));
}

/// A tree of one-byte files, written one after another.
fn many_files(count: u32) -> Tree {
    let mut tree = rooted();
    for n in 0..count {
        let ino = add_file(&mut tree, n.to_string().as_bytes());
        tree.map(ino, extent(0, 1, at(1, n)));
    }
    tree
}

#[test]
fn a_snapshot_and_a_move_cost_one_record_whatever_the_tree_and_its_snapshots() {
    let mut tree = many_files(20_000);
    let changes = tree.take_changes();
    let frames = changes
        .breaks
        .windows(2)
        .map(|at| &changes.records[at[0]..at[1]]);
    assert!(frames.len() > 100);
    for frame in frames {
        assert!((2048..2200).contains(&records_of(frame).concat().len()));
    }
    for _ in 0..1000 {
        snapshot(&mut tree);
        assert_eq!(records_of(&tree.take_changes().records).len(), 1);
    }
    tree.take_changed_segments();
    let runs: Vec<_> = tree.live_runs(SegmentId(1), 0).collect();
    assert_eq!(runs, [extent(0, 20_000, at(1, 0)).run()]);
    tree.relocate(runs[0], at(2, 0));
    let changes = tree.take_changes();
    assert_eq!(records_of(&changes.records).len(), 1);
    assert_eq!(changes.dead, [SegmentId(1)]);
    assert_eq!(tree.take_changed_segments(), [1, 2].map(SegmentId).into());
}

#[test]
fn a_large_snapshot_is_counted_scanned_and_swept_in_slices() {
    let mut tree = many_files(20_000);
    let id = snapshot(&mut tree);
    for n in (0..20_000).step_by(2) {
        tree.set_entry(ROOT, n.to_string().as_bytes(), None);
        tree.touch(n + 2, |attr| attr.links = 0);
        tree.remove(n + 2);
    }
    assert_eq!(tree.unique_bytes(id).advance(&tree), None);
    assert_eq!(unique_bytes(&tree, id), 10_000);
    let (mut files, mut names) = (Vec::new(), Vec::new());
    let first = Some(Scan::default());
    let references = |&scan: &_| tree.scan_references(scan, |found| files.push(found.ino));
    assert!(std::iter::successors(first, references).count() > 2);
    let entries = |&scan: &_| tree.scan_entries(scan, |_, _, ino| names.push(ino));
    assert!(std::iter::successors(first, entries).count() > 2);
    for mut found in [files, names] {
        found.sort();
        assert!(found.into_iter().eq(2..20_002));
    }
    tree.delete_snapshot(id);
    assert!(
        std::iter::repeat_with(|| tree.prune())
            .take_while(|&more| more)
            .count()
            > 10
    );
    assert_eq!((tree.live_bytes(), tree.past.metadata_bytes()), (10_000, 0));
    tree.check();
}

#[test]
fn putting_a_file_in_order_joins_its_mappings() {
    let mut tree = rooted();
    let ino = add_file(&mut tree, b"torrent");
    let whole = tree.metadata_bytes() + ITEM_BYTES;
    for n in 0..100 {
        tree.map(ino, extent(99 - u64::from(n), 1, at(1, n)));
    }
    for from in tree.runs_of(ino, 0..100).collect::<Vec<_>>() {
        tree.relocate_in_file(ino, from, at(2, from.offset as u32));
    }
    assert!(tree.runs_of(ino, 0..100).eq([extent(0, 100, at(2, 0))]));
    assert_eq!(tree.metadata_bytes(), whole);
}

#[test]
fn the_last_inode_number_and_snapshot_id_are_not_passed() {
    let mut tree = rooted();
    tree.change(Record::LastIno { ino: (1 << 40) - 2 });
    tree.change(Record::LastSnapshot { id: (1 << 24) - 3 });
    let (ino, id) = (add_file(&mut tree, b"last"), snapshot(&mut tree));
    assert_eq!(tree.create(Attr::default()), None);
    let mut another = tree.snapshots.get(id).unwrap().clone();
    another.name = "another".into();
    assert_eq!(tree.take_snapshot(&another), None);
    tree.touch(ino, |attr| attr.size = 1);
    let tree = replayed(&tree.take_changes().records);
    assert_eq!(tree.node(in_snapshot(id, ino)).unwrap().attr().size, 0);
}
