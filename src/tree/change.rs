//! Changing the live tree. Before anything that a snapshot has is replaced, it goes to the past.

use std::ops::Range;

use super::directory::Entry;
use super::extents::Mapping;
use super::past::PastInode;
use super::{Attr, Extent, Ino, Inode, STEP_EXTENTS, Snapshot, SnapshotId, Tree, is_valid_name};
use crate::format::tree::{INO_BITS, Record};

impl Tree {
    pub(super) fn change(&mut self, record: Record) {
        self.log.push(&record);
        self.apply(record);
    }

    /// Whether a change to the inode adds to the past, and so takes space.
    pub fn is_in_a_snapshot(&self, ino: Ino) -> bool {
        let newest = self.snapshots.newest();
        newest > SnapshotId::NONE && self.get(ino).is_some_and(|inode| inode.since < newest)
    }

    /// Readies an inode for any change. Returns the newest snapshot that may have its content.
    fn prepare(&mut self, ino: Ino) -> SnapshotId {
        let newest = self.snapshots.newest();
        if newest == SnapshotId::NONE {
            return newest;
        }
        let Some(inode) = self.inodes.get_mut(&ino) else {
            return SnapshotId::NONE;
        };
        let is_named = inode.attr.links > 0;
        if inode.since < newest {
            if is_named {
                let old = PastInode::of(inode);
                self.log.push(&old.record(ino, newest));
                self.past.add_inode(ino, old, newest);
                self.newest_since = self.newest_since.max(newest);
            }
            inode.since = newest;
            self.touched.insert(ino);
        }
        match is_named {
            true => newest,
            // A file that is only kept open is in no snapshot that was taken since its removal.
            false => self.snapshots.newest_up_to(self.past.last_seen(ino)),
        }
    }

    /// Readies a range of a file for a change.
    fn prepare_range(&mut self, ino: Ino, range: Range<u64>) {
        let until = self.prepare(ino);
        if until > SnapshotId::NONE {
            let held: Vec<_> = (self.mappings(ino, range))
                .filter(|mapping| mapping.since < until)
                .collect();
            for mapping in held {
                self.change(mapping.record(ino, Some(until)));
            }
        }
    }

    /// The parts of a live file's mappings that lie in `range`.
    pub(super) fn mappings(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Mapping> {
        let extents = self.get(ino).and_then(Inode::extents);
        extents.map(|e| e.within(range)).into_iter().flatten()
    }

    /// Makes an inode. The first is the root. `None` if the inode numbers have run out.
    pub fn create(&mut self, attr: Attr) -> Option<Ino> {
        let ino = Some(self.last_ino + 1).filter(|&ino| ino < 1 << INO_BITS)?;
        self.create_as(ino, attr);
        Some(ino)
    }

    pub(super) fn create_as(&mut self, ino: Ino, attr: Attr) {
        let (attr, since) = (attr.into(), self.snapshots.newest().0);
        self.change(Record::Inode { ino, attr, since });
    }

    /// Frees an inode that no entry of the live tree names. A file of many extents stays as an
    /// orphan, and is left to [`Tree::prune`].
    pub fn remove(&mut self, ino: Ino) {
        if self.last_step(ino).is_some() {
            self.dwindling.insert(ino);
            return;
        }
        self.dwindling.remove(&ino);
        self.prepare_range(ino, 0..u64::MAX);
        self.change(Record::Gone { ino });
    }

    /// Takes a step towards freeing a removed file. Returns whether there was one.
    pub(super) fn dwindle(&mut self) -> bool {
        let Some(&ino) = self.dwindling.first() else {
            return false;
        };
        match self.last_step(ino) {
            Some(offset) => self.clear(ino, offset..u64::MAX),
            None => self.remove(ino),
        }
        true
    }

    /// Where the last step's worth of a file begins, if the file has more extents than that.
    pub fn last_step(&self, ino: Ino) -> Option<u64> {
        self.get(ino)?.extents()?.offset_from_end(STEP_EXTENTS - 1)
    }

    /// As much of a range of a live file, from its start, as one step can change.
    pub fn first_step(&self, ino: Ino, range: Range<u64>) -> Range<u64> {
        let beyond = self.mappings(ino, range.clone()).nth(STEP_EXTENTS);
        range.start..beyond.map_or(range.end, |mapping| mapping.offset)
    }

    /// Changes attributes. However often that happens, the next commit states them once.
    pub fn touch(&mut self, ino: Ino, change: impl FnOnce(&mut Attr)) {
        self.prepare(ino);
        if let Some(inode) = self.inodes.get_mut(&ino) {
            let kind = inode.attr.mode & libc::S_IFMT;
            change(&mut inode.attr);
            assert!(inode.attr.is(kind), "an inode keeps its type");
            self.touched.insert(ino);
        }
    }

    /// Points a name at an inode, or removes the name. Link counts are left to the caller.
    pub fn set_entry(&mut self, dir: Ino, name: &[u8], to: Option<Ino>) {
        assert!(is_valid_name(name), "a replay would refuse the name");
        let until = self.prepare(dir);
        let directory = self.get(dir).and_then(Inode::directory);
        let directory = directory.expect("entries are made in directories");
        let old = directory.find(name).map(|old| Entry { name, ..old });
        let position = old.map_or(directory.next_position(), |old| old.position);
        if let Some(old) = old.filter(|old| old.since < until) {
            self.change(old.record(dir, Some(until)));
        }
        let since = self.snapshots.newest();
        let entry = |ino| Entry {
            position,
            name,
            ino,
            since,
        };
        let record = to.map(|ino| entry(ino).record(dir, None));
        self.change(record.unwrap_or(Record::NoEntry { dir, name }));
    }

    pub fn set_target(&mut self, ino: Ino, target: &[u8]) {
        self.prepare(ino);
        self.change(Record::Target { ino, target });
    }

    /// Sets or removes an extended attribute.
    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: Option<&[u8]>) {
        self.prepare(ino);
        self.change(Record::Xattr { ino, name, value });
    }

    /// Points a range of a file at bytes that have just been appended to a segment.
    pub fn map(&mut self, ino: Ino, extent: Extent) {
        self.prepare_range(ino, extent.offset..extent.end());
        self.change(Mapping::new(extent, self.snapshots.newest()).record(ino, None));
    }

    /// Notes a write that will be mapped later, so that the file's blocks count it now. Until
    /// [`Tree::expect_nothing`], the file may not be punched, shared, snapshotted or committed.
    pub fn expect(&mut self, ino: Ino, range: Range<u64>) {
        let mapped = self
            .mappings(ino, range.clone())
            .map(|m| m.end() - m.offset);
        let counted = mapped.sum::<u64>() + self.reserved_in(ino, range.clone());
        *self.expected.entry(ino).or_default() += range.end - range.start - counted;
    }

    pub fn expect_nothing(&mut self, ino: Ino) {
        self.expected.remove(&ino);
    }

    fn assert_mapped(&self, ino: Ino) {
        assert!(!self.expected.contains_key(&ino), "a write is not mapped");
    }

    /// Makes a range of a file a hole, for which no space is set aside.
    pub fn punch(&mut self, ino: Ino, range: Range<u64>) {
        self.assert_mapped(ino);
        let has_data = self.mappings(ino, range.clone()).next().is_some();
        if has_data || self.reserved_in(ino, range.clone()) > 0 {
            self.clear(ino, range);
        }
    }

    fn clear(&mut self, ino: Ino, range: Range<u64>) {
        self.prepare_range(ino, range.clone());
        let (offset, end) = (range.start, range.end);
        self.change(Record::Hole { ino, offset, end });
    }

    /// The holes in a range of a live file.
    pub fn holes(&self, ino: Ino, range: Range<u64>) -> Vec<Range<u64>> {
        let (mut holes, mut at) = (Vec::new(), range.start);
        let data = self.mappings(ino, range.clone()).map(|m| m.offset..m.end());
        for data in data.chain(std::iter::once(range.end..range.end)) {
            holes.extend(Some(at..data.start).filter(|hole| !hole.is_empty()));
            at = data.end;
        }
        holes
    }

    /// Sets space aside for the holes in a range of a file.
    pub fn reserve(&mut self, ino: Ino, range: Range<u64>) {
        self.assert_mapped(ino);
        for Range { start: offset, end } in self.holes(ino, range) {
            self.change(Record::Reserved { ino, offset, end });
        }
    }

    /// Gives the live file `to`, at `offset`, the bytes and holes that any file `from` has in
    /// `range`. Stops after `max_extents`, and returns the length that it did. Within one file, the
    /// two ranges must not overlap. Space that was set aside for `to` stays so in its holes.
    pub fn share(
        &mut self,
        (from, range): (Ino, Range<u64>),
        (to, offset): (Ino, u64),
        max_extents: usize,
    ) -> u64 {
        self.assert_mapped(from);
        let step = self.first_step(to, offset..offset + (range.end - range.start));
        let range = range.start..range.start + (step.end - offset);
        let source = self.node(from).expect("the source exists");
        let mut mappings = source.mappings(range.clone());
        let shared: Vec<_> = mappings.by_ref().take(max_extents).collect();
        let len = mappings.next().map_or(range.end, |next| next.offset) - range.start;
        drop(mappings);
        assert!(from != to || range.start.abs_diff(offset) >= len);
        self.prepare(to);
        if self.reserved_in(to, offset..offset + len) == 0 {
            self.punch(to, offset..offset + len);
        } else {
            let replaced: Vec<_> = self.mappings(to, offset..offset + len).collect();
            (replaced.iter()).for_each(|old| self.punch(to, old.offset..old.end()));
        }
        for mapping in shared {
            let copy = Mapping {
                offset: offset + (mapping.offset - range.start),
                since: self.snapshots.newest(),
                ..mapping
            };
            self.change(copy.record(to, None));
        }
        len
    }

    /// Takes a snapshot, under a name that is free. `None` if the ids have run out.
    pub fn take_snapshot(&mut self, snapshot: &Snapshot) -> Option<SnapshotId> {
        assert!(self.expected.is_empty(), "a snapshot has every write");
        assert!(is_valid_name(snapshot.name.as_bytes()));
        assert_eq!(self.snapshots.find(&snapshot.name), None);
        let id = Some(self.snapshots.last_id().next()).filter(|&id| id < SnapshotId::NEVER)?;
        self.change(snapshot.record(id));
        Some(id)
    }

    /// Deletes a snapshot at once. What only that snapshot had is left to [`Tree::prune`].
    pub fn delete_snapshot(&mut self, id: SnapshotId) {
        let unique = self.past.only_in(id, self.snapshots.around(id));
        self.past.discard(unique);
        self.change(Record::NoSnapshot { id: id.0 });
    }

    pub fn has_unpruned(&self) -> bool {
        self.past.has_garbage() || !self.dwindling.is_empty()
    }
}
