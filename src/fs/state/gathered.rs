//! Writes that wait in memory, so that each file's bytes reach a stream together and in order.
//!
//! Invariants:
//! - The pieces of a file do not overlap, and are newer than anything that the tree maps there.
//! - Each piece is charged its length and a fixed overhead, so tiny writes are bounded too.

use std::collections::{BTreeMap, BTreeSet};

use crate::tree::Ino;

/// Covers a piece's place in the map, and the record that it will take in the journal.
const PIECE_OVERHEAD_BYTES: u64 = 512;

/// The gathered writes of one file, by offset.
pub type Pieces = BTreeMap<u64, Box<[u8]>>;

#[derive(Default)]
pub struct Gathered {
    files: BTreeMap<Ino, File>,
    by_charge: BTreeSet<(u64, Ino)>,
    charged_bytes: u64,
}

#[derive(Default)]
struct File {
    pieces: Pieces,
    charged_bytes: u64,
}

/// How a write lies to the pieces of its file.
#[derive(PartialEq)]
pub enum Overlap {
    None,
    /// It lay within one piece, which now has its bytes.
    Absorbed,
    Partial,
}

impl Gathered {
    pub fn charged_bytes(&self) -> u64 {
        self.charged_bytes
    }

    pub fn files(&self) -> usize {
        self.files.len()
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.files.contains_key(&ino)
    }

    /// The file that is charged the most, and its charge.
    pub fn largest(&self) -> Option<(Ino, u64)> {
        self.by_charge.last().map(|&(bytes, ino)| (ino, bytes))
    }

    /// Writes into the piece that holds all of the range, if there is one.
    pub fn absorb(&mut self, ino: Ino, offset: u64, data: &[u8]) -> Overlap {
        let end = offset + data.len() as u64;
        let last = (self.files.get_mut(&ino)).and_then(|f| f.pieces.range_mut(..end).next_back());
        let Some((&start, piece)) = last else {
            return Overlap::None;
        };
        let piece_end = start + piece.len() as u64;
        if piece_end <= offset {
            Overlap::None
        } else if start <= offset && end <= piece_end {
            piece[(offset - start) as usize..][..data.len()].copy_from_slice(data);
            Overlap::Absorbed
        } else {
            Overlap::Partial
        }
    }

    /// Keeps a write that overlaps no piece.
    pub fn add(&mut self, ino: Ino, offset: u64, data: &[u8]) {
        let file = self.files.entry(ino).or_default();
        let replaced = file.pieces.insert(offset, data.into());
        assert!(replaced.is_none(), "gathered writes overlap");
        let charge = data.len() as u64 + PIECE_OVERHEAD_BYTES;
        self.by_charge.remove(&(file.charged_bytes, ino));
        file.charged_bytes += charge;
        self.by_charge.insert((file.charged_bytes, ino));
        self.charged_bytes += charge;
    }

    pub fn take(&mut self, ino: Ino) -> Option<Pieces> {
        let file = self.files.remove(&ino)?;
        self.by_charge.remove(&(file.charged_bytes, ino));
        self.charged_bytes -= file.charged_bytes;
        Some(file.pieces)
    }
}
