//! The content of files.

use std::io;
use std::ops::Range;

use rustix::io::Errno;

use super::checks::{end_of, file};
use super::flags::{changeable, extensible};
use super::space::METADATA_BYTES;
use super::{Fs, Ino, Time, ensure, errno, node, xattr};
use crate::pool::Source;
use crate::tree::{Extent, Node, STEP_EXTENTS, Tree, reservation_cost};

/// The most that one call clones, in bytes and in extents.
const MAX_CLONE_BYTES: u64 = 1 << 30;
const MAX_CLONE_EXTENTS: usize = 4096;
/// What a clone is charged for an extent: its record, and the room that the journal keeps for it.
const CLONED_EXTENT_BYTES: u64 = 160;
/// The most that one call copies, where it cannot clone.
const MAX_COPY_BYTES: u64 = 4 << 20;

/// A punch that frees this much data wins far more than the records of its hole take.
const WORTHWHILE_PUNCH_BYTES: u64 = 64 << 10;

/// The part of `len` bytes from `offset` that lies before the end of a file.
fn clipped(file: Node, offset: u64, len: u64) -> Range<u64> {
    offset..offset + len.min(file.attr().size.saturating_sub(offset))
}

/// Fails unless a file may be written at `offset`.
fn check_writable(tree: &Tree, ino: Ino, offset: u64) -> io::Result<()> {
    if offset < extensible(tree, ino)?.attr.size {
        changeable(tree, ino)?;
    }
    file(tree, ino).map(drop)
}

/// Notes that a file's content has changed, and that it is at least `size` long.
fn modified(tree: &mut Tree, ino: Ino, size: u64) {
    xattr::drop_capabilities(tree, ino);
    let now = Time::now();
    tree.touch(ino, |attr| {
        (attr.size, attr.mtime, attr.ctime) = (attr.size.max(size), now, now);
    });
}

impl Fs {
    /// Reads `len` bytes, or fewer at the end of the file. Bytes beyond recovery give `EIO`.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_reusing(ino, offset, len, &mut bytes)?;
        Ok(bytes)
    }

    /// As [`Fs::read`], into the start of `buffer`, which grows as needed.
    pub(crate) fn read_reusing<'a>(
        &self,
        ino: Ino,
        offset: u64,
        len: usize,
        buffer: &'a mut Vec<u8>,
    ) -> io::Result<&'a [u8]> {
        let state = self.placed(ino);
        let file = file(&state.tree, ino)?;
        let range = clipped(file, offset, len as u64);
        state.note_read(ino, range.clone());
        let (len, sources) = (range.end - offset, self.sources(file, range.clone())?);
        let first = sources.first().map(|(extent, _)| extent.address);
        let ahead = self.readers.note(ino, file, range, first, self.pool.now());
        drop(state);
        buffer.resize(buffer.len().max(len as usize), 0);
        let bytes = &mut buffer[..len as usize];
        let (mut rest, mut at, mut requests) = (&mut *bytes, offset, Vec::new());
        for (extent, source) in sources {
            let (hole, after_hole) = rest.split_at_mut((extent.offset - at) as usize);
            hole.fill(0);
            let (part, after) = after_hole.split_at_mut(extent.len as usize);
            requests.push((source, part));
            (rest, at) = (after, extent.end());
        }
        rest.fill(0);
        let meanwhile = || self.read_ahead(ino, ahead.now.clone());
        let on_late = || self.read_ahead(ino, ahead.if_late.clone());
        self.pool
            .read(requests, &meanwhile, &on_late)
            .map_err(errno)?;
        Ok(bytes)
    }

    /// The extents in a range of a file, each with the means to read it. A source keeps its
    /// segment's files, so the caller can let go of the lock before it reads.
    pub(super) fn sources(
        &self,
        file: Node,
        range: Range<u64>,
    ) -> io::Result<Vec<(Extent, Source)>> {
        let source =
            |extent: Extent| Ok((extent, self.pool.source(extent.address).ok_or(Errno::IO)?));
        file.extents(range).map(source).collect()
    }

    /// Writes all of `data`, or nothing.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> io::Result<()> {
        let len = data.len() as u64;
        let (end, charge) = (end_of(offset, len)?, len + METADATA_BYTES);
        let prepaid = |tree: &Tree| match tree.reserved_in(ino, offset..end) {
            reserved if reserved == len => charge,
            reserved => reserved,
        };
        self.modify_reserved(charge, prepaid, |state| {
            check_writable(&state.tree, ino, offset)?;
            if len > 0 {
                state.write(&self.pool, ino, offset, data);
                modified(&mut state.tree, ino, end);
            }
            Ok(())
        })
    }

    /// As `fallocate(2)`. Space is set aside for the first write to each hole in the range. Every
    /// later write goes to a new place, and needs free space like any other.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, mode: i32) -> io::Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let (zeroes, reserves) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => (false, true),
            libc::FALLOC_FL_ZERO_RANGE => (true, true),
            libc::FALLOC_FL_PUNCH_HOLE if keep_size => (true, false),
            _ => return Err(Errno::OPNOTSUPP.into()),
        };
        ensure(len > 0, Errno::INVAL)?;
        let end = end_of(offset, len)?;
        let check = |tree: &Tree| {
            if zeroes {
                changeable(tree, ino)
            } else {
                extensible(tree, ino)
            }?;
            file(tree, ino).map(drop)
        };
        check(&self.state.read().tree)?;
        let charge_of = |range: Range<u64>| {
            let tree = &self.placed(ino).tree;
            let holes = match zeroes {
                true => vec![range.clone()],
                false => tree.holes(ino, range.clone()),
            };
            let wanted: u64 = holes.iter().map(|hole| hole.end - hole.start).sum();
            reservation_cost(wanted - tree.reserved_in(ino, range))
        };
        let charges = reserves.then(|| self.steps(ino, offset..end).map(charge_of));
        let charge = (charges.into_iter().flatten()).fold(0, u64::saturating_add);
        // No amount of cleaning would make more room than this.
        if charge > self.stats().free_bytes && self.pool.is_writable() {
            while self.prune_past() {}
            self.state.write().place_all_gathered(&self.pool);
            if charge > self.stats().free_bytes {
                return Err(self.no_space());
            }
        }
        let is_small = || {
            let tree = &self.placed(ino).tree;
            let data = node(tree, ino)
                .into_iter()
                .flat_map(|file| file.data(offset..end));
            let lengths = data.take(STEP_EXTENTS).map(|part| part.end - part.start);
            lengths.sum::<u64>() < WORTHWHILE_PUNCH_BYTES
        };
        match charge {
            0 if !reserves && is_small() => self.require_credit()?,
            0 => self.require_credit_for_snapshots()?,
            _ => {}
        }
        self.modify_in_steps(charge, self.steps(ino, offset..end), |state, step| {
            check(&state.tree)?;
            state.place_gathered(&self.pool, ino);
            if zeroes {
                state.tree.punch(ino, step.clone());
            }
            if reserves {
                state.tree.reserve(ino, step.clone());
            }
            modified(&mut state.tree, ino, if keep_size { 0 } else { step.end });
            Ok(())
        })
    }

    /// Cuts a range of a file into parts that can each be changed in one step.
    fn steps(&self, ino: Ino, mut rest: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        std::iter::from_fn(move || {
            let step = self.placed(ino).tree.first_step(ino, rest.clone());
            rest.start = step.end;
            Some(step).filter(|step| !step.is_empty())
        })
    }

    /// The first hole, or else the first data, at or after `offset`. As `lseek(2)`.
    pub fn seek(&self, ino: Ino, offset: u64, hole: bool) -> io::Result<u64> {
        let tree = &self.placed(ino).tree;
        let size = node(tree, ino)?.attr().size;
        ensure(offset < size, Errno::NXIO)?;
        let mut data = file(tree, ino)?.data(offset..size);
        if !hole {
            return Ok(data.next().ok_or(Errno::NXIO)?.start);
        }
        let mut at = offset;
        while let Some(part) = data.next().filter(|part| part.start == at) {
            at = part.end;
        }
        Ok(at)
    }

    /// Copies some of a range, and returns how much. As `copy_file_range(2)`. The copy shares the
    /// bytes of the original, which may be in a snapshot, and has the same holes.
    pub fn copy_range(
        &self,
        from: Ino,
        from_offset: u64,
        to: Ino,
        to_offset: u64,
        len: u64,
    ) -> io::Result<u64> {
        let len = len.min(MAX_CLONE_BYTES);
        let (len, extents) = {
            let state = self.placed(from);
            let source = file(&state.tree, from)?;
            let range = clipped(source, from_offset, len);
            (
                range.end - from_offset,
                source.data(range).take(MAX_CLONE_EXTENTS).count(),
            )
        };
        if from == to && from_offset.abs_diff(to_offset) < len {
            // The kernel refuses ranges that overlap, but a user of the library may ask.
            let data = self.read(from, from_offset, len.min(MAX_COPY_BYTES) as usize)?;
            return self.write(to, to_offset, &data).map(|()| data.len() as u64);
        }
        let end = end_of(to_offset, len)?;
        let charge = METADATA_BYTES + extents as u64 * CLONED_EXTENT_BYTES;
        // What is set aside for the bytes that this call maps is no longer needed for them.
        let prepaid = |tree: &Tree| {
            let len = tree.first_step(to, to_offset..end).end - to_offset;
            let data = (tree.node(from).into_iter())
                .flat_map(|source| source.data(from_offset..from_offset + len));
            let shifted = |at: u64| at - from_offset + to_offset;
            let reserved =
                |part: Range<u64>| tree.reserved_in(to, shifted(part.start)..shifted(part.end));
            (data.take(MAX_CLONE_EXTENTS).map(reserved).sum::<u64>()).min(charge)
        };
        self.modify_reserved(charge, prepaid, |state| {
            state.place_gathered(&self.pool, from);
            state.place_gathered(&self.pool, to);
            let tree = &mut state.tree;
            check_writable(tree, to, to_offset)?;
            let range = clipped(file(tree, from)?, from_offset, len);
            if range.is_empty() {
                return Ok(0);
            }
            let shared = tree.share((from, range), (to, to_offset), MAX_CLONE_EXTENTS);
            modified(tree, to, to_offset + shared);
            Ok(shared)
        })
    }
}
