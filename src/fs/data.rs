//! The content of files.

use std::io;

use rustix::io::Errno;

use super::space::METADATA_BYTES;
use super::state::place;
use super::{Fs, Ino, Time, ensure, inode, xattr};
use crate::pool::Origin;
use crate::tree::{Body, Extents, MAX_FILE_BYTES, Record, Tree};

/// The most that one call copies.
const MAX_COPY_BYTES: u64 = 4 << 20;

pub(super) fn extents(tree: &Tree, ino: Ino) -> io::Result<&Extents> {
    match &inode(tree, ino)?.body {
        Body::File(extents) => Ok(extents),
        Body::Directory(_) => Err(Errno::ISDIR.into()),
        _ => Err(Errno::INVAL.into()),
    }
}

pub(super) fn end_of(offset: u64, len: u64) -> io::Result<u64> {
    Ok((offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES)).ok_or(Errno::FBIG)?)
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
        let state = self.state.read();
        let left = inode(&state.tree, ino)?.attr.size.saturating_sub(offset);
        let len = left.min(len as u64);
        let mut sources = Vec::new();
        for extent in extents(&state.tree, ino)?.within(offset..offset + len) {
            sources.push((extent, self.pool.source(extent.address).ok_or(Errno::IO)?));
        }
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
        self.pool.read(requests)?;
        Ok(bytes)
    }

    /// Writes all of `data`, or nothing.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8]) -> io::Result<()> {
        let len = data.len() as u64;
        let end = end_of(offset, len)?;
        self.modify(len + METADATA_BYTES, |state| {
            extents(&state.tree, ino)?;
            if len > 0 {
                let size = inode(&state.tree, ino)?.attr.size;
                let stream = state.streams.for_write(ino, size, offset, len);
                place(
                    &self.pool,
                    &mut state.tree,
                    stream,
                    ino,
                    offset,
                    data,
                    Origin::New,
                );
                modified(&mut state.tree, ino, end);
            }
            Ok(())
        })
    }

    /// As `fallocate(2)`. Every write goes to a new place, so allocating checks that the space is
    /// there now, but cannot set it aside.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, mode: i32) -> io::Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let zeroes = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_ZERO_RANGE => true,
            libc::FALLOC_FL_PUNCH_HOLE if keep_size => true,
            _ => return Err(Errno::OPNOTSUPP.into()),
        };
        ensure(len > 0, Errno::INVAL)?;
        let (end, free_bytes) = (end_of(offset, len)?, self.stats().free_bytes);
        self.modify(0, |state| {
            let mapped = extents(&state.tree, ino)?.within(offset..end);
            if zeroes {
                drop(mapped);
                state.tree.change(Record::Hole { ino, offset, end });
            } else {
                let mapped: u64 = mapped.map(|extent| u64::from(extent.len)).sum();
                ensure(len - mapped <= free_bytes, Errno::NOSPC)?;
            }
            modified(&mut state.tree, ino, if keep_size { 0 } else { end });
            Ok(())
        })
    }

    /// The first hole, or else the first data, at or after `offset`. As `lseek(2)`.
    pub fn seek(&self, ino: Ino, offset: u64, hole: bool) -> io::Result<u64> {
        let tree = &self.state.read().tree;
        let size = inode(tree, ino)?.attr.size;
        ensure(offset < size, Errno::NXIO)?;
        let mut data = extents(tree, ino)?.within(offset..size);
        if !hole {
            return Ok(data.next().ok_or(Errno::NXIO)?.offset);
        }
        let mut at = offset;
        while let Some(extent) = data.next().filter(|extent| extent.offset == at) {
            at = extent.end();
        }
        Ok(at)
    }

    /// Copies some of a range, and returns how much. As `copy_file_range(2)`.
    pub fn copy_range(
        &self,
        from: Ino,
        from_offset: u64,
        to: Ino,
        to_offset: u64,
        len: u64,
    ) -> io::Result<u64> {
        let data = self.read(from, from_offset, len.min(MAX_COPY_BYTES) as usize)?;
        self.write(to, to_offset, &data)?;
        Ok(data.len() as u64)
    }
}
