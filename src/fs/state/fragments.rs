//! The regions of files that may be fragmented, and how much may be written to put each in order.
//!
//! Invariants:
//! - All credit is earned by a program's writes and reads, [`CREDIT_PER_BYTE`] for each byte. That
//!   bounds what the defragmenter writes.
//! - The notes are bounded in number, and are not stored. A read finds what was forgotten.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::tree::{Extent, Ino};

const CREDIT_PER_BYTE: u64 = 8;

/// Each note is about this much of a file.
const REGION_BYTES: u64 = 64 << 20;
const MAX_NOTES: usize = 1 << 16;

/// What has shown that a region may be fragmented.
#[derive(Clone, Copy)]
pub enum Evidence {
    Written,
    /// A large read had to seek.
    Read,
}

/// A range of a file, and the bytes that may be rewritten in it.
pub struct Region {
    pub ino: Ino,
    pub range: Range<u64>,
    pub credit_bytes: u64,
}

#[derive(Default)]
pub struct Fragments {
    /// For each kind of evidence, the credit by file and start of region.
    notes: [BTreeMap<(Ino, u64), u64>; 2],
    reads: u64,
}

impl Fragments {
    /// Counts the reads that had to seek.
    pub fn reads(&self) -> u64 {
        self.reads
    }

    pub fn note(&mut self, evidence: Evidence, ino: Ino, mut range: Range<u64>) {
        self.reads += u64::from(matches!(evidence, Evidence::Read));
        let notes = &mut self.notes[evidence as usize];
        while !range.is_empty() {
            let start = range.start - range.start % REGION_BYTES;
            let end = range.end.min(start + REGION_BYTES);
            if notes.len() < MAX_NOTES || notes.contains_key(&(ino, start)) {
                let credit = notes.entry((ino, start)).or_default();
                *credit = REGION_BYTES.min(*credit + CREDIT_PER_BYTE * (end - range.start));
            }
            range.start = end;
        }
    }

    /// Takes a region with such evidence, and all the credit that the region has.
    pub fn take(&mut self, evidence: Evidence) -> Option<Region> {
        let (&key @ (ino, start), _) = self.notes[evidence as usize].first_key_value()?;
        Some(Region {
            ino,
            range: start..start + REGION_BYTES,
            credit_bytes: self.notes.iter_mut().filter_map(|n| n.remove(&key)).sum(),
        })
    }
}

/// Whether reading `next` after `before` takes a seek. Skipping a commit's padding does not.
pub fn is_seek(before: Extent, next: Extent) -> bool {
    let gap = (next.address.offset).checked_sub(before.address.offset + before.len);
    before.address.segment != next.address.segment || gap.is_none_or(|gap| gap > before.len / 4)
}
