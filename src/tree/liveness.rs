//! Which bytes of the segments are in use, by how many, and where they are now.
//!
//! Files and snapshots name bytes by their *origin*: the address at which they were first written.
//! This module counts the references to each origin, and knows its *place*: the address that holds
//! the bytes now. A move therefore changes one entry here, however many files and snapshots share
//! the bytes. No address is ever written twice, so an origin never means other bytes.
//!
//! Invariants: pieces do not overlap, each has a reference, and neighbours that could be one piece
//! are. So small files that were written together cost one piece between them.

use std::collections::{BTreeMap, BTreeSet};

use super::extents::advanced;
use super::merge::merged;
use super::{ITEM_BYTES, Run};
use crate::pool::{Address, SegmentId};

/// What refers to bytes: a mapping of the live tree, or a mapping that only snapshots have.
#[derive(Clone, Copy)]
pub enum Holder {
    File,
    Past,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct References {
    pub files: u32,
    pub past: u32,
}

impl References {
    pub fn total(self) -> u64 {
        u64::from(self.files) + u64::from(self.past)
    }

    fn of(&mut self, holder: Holder) -> &mut u32 {
        match holder {
            Holder::File => &mut self.files,
            Holder::Past => &mut self.past,
        }
    }
}

/// Bytes with consecutive origins, consecutive places, and the same references.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Piece {
    pub origin: Address,
    pub place: Run,
    pub references: References,
}

impl Piece {
    pub fn origins(self) -> Run {
        let (address, len) = (self.origin, self.place.len);
        Run { address, len }
    }

    fn has_moved(self) -> bool {
        self.origin != self.place.address
    }

    fn part(self, skip: u32, len: u32) -> Piece {
        Piece {
            origin: advanced(self.origin, skip),
            place: self.place.part(skip, len),
            ..self
        }
    }

    /// The part of the piece that `wanted` covers, where `whole` is its origins or its place.
    fn clipped(self, whole: Run, wanted: Run) -> Option<Piece> {
        let part = whole.overlap(wanted)?;
        Some(self.part(part.address.offset - whole.address.offset, part.len))
    }

    fn is_continued_by(self, next: Piece) -> bool {
        self.origins().end() == next.origin
            && self.place.end() == next.place.address
            && self.references == next.references
    }
}

/// A piece as it is kept, under its origin. The fields are laid out flat to leave no padding.
#[derive(Clone, Copy)]
struct Slot {
    segment: SegmentId,
    offset: u32,
    len: u32,
    references: References,
}

fn piece((&origin, slot): (&Address, &Slot)) -> Piece {
    let (segment, offset, len) = (slot.segment, slot.offset, slot.len);
    let address = Address { segment, offset };
    Piece {
        origin,
        place: Run { address, len },
        references: slot.references,
    }
}

/// Sorts before every other address.
const FIRST: Address = Address {
    segment: SegmentId(0),
    offset: 0,
};

#[derive(Default)]
pub struct Liveness {
    pieces: BTreeMap<Address, Slot>,
    /// The place and the origin of each piece that has moved.
    moved: BTreeSet<(Address, Address)>,
    /// The live bytes in each segment that has any, and in all.
    segments: BTreeMap<SegmentId, u64>,
    bytes: u64,
    /// The live bytes that no file of the live tree has.
    past_bytes: u64,
    /// Segments that may have no live bytes.
    emptied: BTreeSet<SegmentId>,
    /// Segments whose live bytes have changed.
    changed: BTreeSet<SegmentId>,
}

impl Liveness {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn past_bytes(&self) -> u64 {
        self.past_bytes
    }

    pub fn bytes_in(&self, segment: SegmentId) -> u64 {
        self.segments.get(&segment).copied().unwrap_or(0)
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.moved.len() as u64 * ITEM_BYTES
    }

    pub fn has_emptied(&self) -> bool {
        !self.emptied.is_empty()
    }

    pub fn review(&mut self, segment: SegmentId) {
        self.emptied.insert(segment);
    }

    /// The segments that have been emptied or reviewed, and have no live bytes.
    pub fn take_dead(&mut self) -> Vec<SegmentId> {
        let emptied = std::mem::take(&mut self.emptied).into_iter();
        emptied.filter(|&id| self.bytes_in(id) == 0).collect()
    }

    pub fn take_changed(&mut self) -> BTreeSet<SegmentId> {
        std::mem::take(&mut self.changed)
    }

    /// The parts of pieces that have these origins, in order.
    pub fn with_origins(&self, origins: Run) -> impl Iterator<Item = Piece> {
        let first = self.pieces.range(..=origins.address).next_back();
        let first = first.map(piece);
        let next = first.map_or(origins.address, |first| first.origins().end());
        let rest = (next < origins.end()).then(|| self.pieces.range(next..origins.end()));
        (first
            .into_iter()
            .chain(rest.into_iter().flatten().map(piece)))
        .filter_map(move |piece| piece.clipped(piece.origins(), origins))
    }

    /// The parts of pieces that lie in `place` now, in order.
    pub fn at(&self, place: Run) -> impl Iterator<Item = Piece> {
        let unmoved = self.with_origins(place).filter(|piece| !piece.has_moved());
        let (start, end) = ((place.address, FIRST), (place.end(), FIRST));
        let before = self.moved.range(..start).next_back();
        let moved = (before.into_iter().chain(self.moved.range(start..end)))
            .map(|(_, origin)| piece((origin, &self.pieces[origin])))
            .filter_map(move |piece| piece.clipped(piece.place, place));
        merged(vec![Box::new(unmoved), Box::new(moved)], |piece: &Piece| {
            piece.place.address
        })
    }

    /// The pieces from an origin on, and for each whether it has moved. The first may be a part.
    pub fn pieces_from(&self, origin: Option<Address>) -> impl Iterator<Item = (Piece, bool)> {
        let origin = origin.unwrap_or(FIRST);
        let before = self.pieces.range(..origin).next_back().map(piece);
        let rest = before.filter(|piece| piece.origins().end() > origin);
        let rest = rest.map(|piece| {
            let skip = origin.offset - piece.origin.offset;
            piece.part(skip, piece.place.len - skip)
        });
        (rest
            .into_iter()
            .chain(self.pieces.range(origin..).map(piece)))
        .map(|piece| (piece, piece.has_moved()))
    }

    /// Adds a reference to each byte. Bytes that had none are at their origin.
    pub fn acquire(&mut self, origins: Run, holder: Holder) {
        let known = self.isolate(origins);
        let mut at = origins.address;
        for old in known {
            self.add_gap(at, old.origin, holder);
            let mut new = old;
            *new.references.of(holder) += 1;
            self.replace(old, new);
            at = old.origins().end();
        }
        self.add_gap(at, origins.end(), holder);
        self.join_at(origins.address);
        self.join_at(origins.end());
    }

    /// Takes back a reference that [`Liveness::acquire`] added.
    pub fn release(&mut self, origins: Run, holder: Holder) {
        let mut released = 0;
        for old in self.isolate(origins) {
            let mut new = old;
            let count = new.references.of(holder);
            *count = count.checked_sub(1).expect("the reference was acquired");
            self.replace(old, new);
            released += old.place.len;
        }
        assert_eq!(released, origins.len, "the bytes were acquired");
        self.join_at(origins.address);
        self.join_at(origins.end());
    }

    /// Notes that the bytes with these origins are now at `place`, as far as they are live.
    pub fn relocate(&mut self, origins: Run, place: Address) {
        for old in self.isolate(origins) {
            let mut new = old;
            new.place.address = advanced(place, old.origin.offset - origins.address.offset);
            self.replace(old, new);
            self.join_at(old.origin);
        }
        self.join_at(origins.end());
    }

    /// Cuts the pieces at both ends of a run of origins, and returns the pieces between.
    fn isolate(&mut self, origins: Run) -> Vec<Piece> {
        let mut inside = Vec::new();
        let mut outside = [None, None];
        for whole in self.pieces.range(..origins.end()).rev().map(piece) {
            let Some(part) = whole.clipped(whole.origins(), origins) else {
                break;
            };
            let before = part.origin.offset - whole.origin.offset;
            let after = whole.place.len - before - part.place.len;
            if before > 0 {
                outside[0] = Some((whole.part(0, before), part));
            }
            if after > 0 {
                outside[1] = Some((whole.part(before + part.place.len, after), part));
            }
            inside.push(part);
        }
        for (kept, part) in outside.into_iter().flatten() {
            self.put(kept);
            self.put(part);
        }
        inside.reverse();
        inside
    }

    /// Makes one piece of the two that meet at an origin, if they can be one.
    fn join_at(&mut self, origin: Address) {
        let mut nearest = self.pieces.range(..=origin).rev().map(piece);
        if let Some(second) = nearest.next().filter(|piece| piece.origin == origin)
            && let Some(mut first) = nearest.next().filter(|piece| piece.is_continued_by(second))
        {
            first.place.len += second.place.len;
            self.take(second);
            self.put(first);
        }
    }

    /// Gives the origins from `start` to `end`, which have no piece, their first reference.
    fn add_gap(&mut self, start: Address, end: Address, holder: Holder) {
        if start < end {
            let len = end.offset - start.offset;
            let mut new = Piece {
                origin: start,
                place: Run {
                    address: start,
                    len,
                },
                references: References::default(),
            };
            *new.references.of(holder) = 1;
            self.put(new);
            self.count_in(new.place);
            self.past_bytes += past_bytes(new);
        }
    }

    /// Changes the place or the references of a whole piece, and keeps the counters right.
    fn replace(&mut self, old: Piece, new: Piece) {
        let is_live = new.references.total() > 0;
        if !is_live || new.place != old.place {
            self.take(old);
            self.count_out(old.place);
        }
        if is_live {
            self.put(new);
            if new.place != old.place {
                self.count_in(new.place);
            }
        }
        self.past_bytes = self.past_bytes + past_bytes(new) - past_bytes(old);
    }

    /// Stores a piece, over any with the same origin and the same first place.
    fn put(&mut self, piece: Piece) {
        let slot = Slot {
            segment: piece.place.address.segment,
            offset: piece.place.address.offset,
            len: piece.place.len,
            references: piece.references,
        };
        self.pieces.insert(piece.origin, slot);
        if piece.has_moved() {
            self.moved.insert((piece.place.address, piece.origin));
        }
    }

    fn take(&mut self, piece: Piece) {
        self.pieces.remove(&piece.origin);
        if piece.has_moved() {
            self.moved.remove(&(piece.place.address, piece.origin));
        }
    }

    fn count_in(&mut self, Run { address, len }: Run) {
        *self.segments.entry(address.segment).or_default() += u64::from(len);
        self.bytes += u64::from(len);
        self.changed.insert(address.segment);
    }

    fn count_out(&mut self, Run { address, len }: Run) {
        let live = self.segments.get_mut(&address.segment);
        let live = live.expect("a piece is counted in its segment");
        *live -= u64::from(len);
        if *live == 0 {
            self.segments.remove(&address.segment);
            self.emptied.insert(address.segment);
        }
        self.bytes -= u64::from(len);
        self.changed.insert(address.segment);
    }

    /// Checks the invariants and counters against all the references that there are.
    #[cfg(test)]
    pub fn check(&self, references: impl Iterator<Item = (Run, Holder)>) {
        // By how much the count of each kind of holder changes at each origin.
        let mut steps = BTreeMap::<_, [i64; 2]>::new();
        let mut step = |run: Run, holder: Holder, by: i64| {
            steps.entry(run.address).or_default()[holder as usize] += by;
            steps.entry(run.end()).or_default()[holder as usize] -= by;
        };
        references.for_each(|(run, holder)| step(run, holder, 1));
        let (mut segments, mut moved) = (BTreeMap::new(), BTreeSet::new());
        let pieces: Vec<_> = self.pieces.iter().map(piece).collect();
        for &piece in &pieces {
            assert!(piece.place.len > 0 && piece.references.total() > 0);
            let References { files, past } = piece.references;
            step(piece.origins(), Holder::File, -i64::from(files));
            step(piece.origins(), Holder::Past, -i64::from(past));
            *segments.entry(piece.place.address.segment).or_default() += u64::from(piece.place.len);
            moved.extend((piece.has_moved()).then_some((piece.place.address, piece.origin)));
        }
        assert!(steps.values().all(|&by| by == [0, 0]), "miscounted");
        assert!(
            pieces.is_sorted_by(|a, b| a.origins().end() <= b.origin && !a.is_continued_by(*b))
        );
        assert_eq!(self.bytes, segments.values().sum::<u64>());
        assert_eq!(
            self.past_bytes,
            pieces.into_iter().map(past_bytes).sum::<u64>()
        );
        assert_eq!((&self.segments, &self.moved), (&segments, &moved));
    }
}

fn past_bytes(piece: Piece) -> u64 {
    match piece.references {
        References {
            files: 0,
            past: 1..,
        } => piece.place.len.into(),
        _ => 0,
    }
}
