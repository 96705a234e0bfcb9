//! A commit: one stripe of the journal.
//!
//! A commit is its length and then *frames*, each with whole records of segments or of the tree.
//! A frame's header can be told from any other bytes, so the frames after a lost block are found.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::block::Key;
use super::{DiskId, Format, LayoutId, SegmentId, Slot, v1};

/// A commit begins with the length of the rest.
pub const LENGTH_BYTES: usize = 8;

/// A frame's kind, its length (u32) and a check (u32).
const HEADER_BYTES: usize = 9;
const SEGMENT_FRAME: u8 = 1;
const TREE_FRAME: u8 = 2;

/// A frame of segment records ends with the first record that takes it past this.
const FRAME_BYTES: usize = 2048;

/// The order of the variants and fields is the disk format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum SegmentRecord {
    /// The segment exists, with these durable stripes and an empty tail.
    Segment {
        id: SegmentId,
        layout: LayoutId,
        salt: u64,
        /// The depths of its stripes, as runs of (depth, count).
        runs: Vec<(u32, u32)>,
        /// The disk of each slot. If there are none, those are the layout's `first_seats`.
        seats: Vec<DiskId>,
        /// The data that is known to be beyond recovery.
        lost: Vec<Range<u64>>,
    },
    /// Its tail has these bytes from this offset in the tail, and ends there.
    Tail {
        id: SegmentId,
        offset: usize,
        bytes: Vec<u8>,
    },
    /// It is gone.
    Free { id: SegmentId },
    /// The share of this slot is now on this disk.
    Seat {
        id: SegmentId,
        slot: Slot,
        disk: DiskId,
    },
    /// This data, and no other, is known to be beyond recovery.
    Lost {
        id: SegmentId,
        lost: Vec<Range<u64>>,
    },
}

/// What a commit, or the readable part of one, holds.
#[derive(Debug, Default, PartialEq)]
pub struct Contents<'a> {
    pub segments: Vec<SegmentRecord>,
    /// Runs of whole records of the tree.
    pub tree: Vec<&'a [u8]>,
}

fn check(key: Key, at: usize, kind: u8, len: u32) -> [u8; 4] {
    let fields = [at as u64, u64::from(kind) << 32 | u64::from(len)].map(u64::to_le_bytes);
    (key.hash(fields.as_flattened()) as u32).to_le_bytes()
}

fn push_frame(out: &mut Vec<u8>, key: Key, kind: u8, body: &[u8]) {
    if !body.is_empty() {
        let (at, len) = (out.len(), body.len() as u32);
        out.push(kind);
        out.extend(len.to_le_bytes());
        out.extend(check(key, at, kind, len));
        out.extend(body);
    }
}

/// The kind and the extent of the body of the frame whose header is at `at`, if one is.
fn frame_at(commit: &[u8], key: Key, at: usize) -> Option<(u8, Range<usize>)> {
    let (&kind, rest) = commit.get(at..)?.split_first()?;
    let (len, rest) = rest.split_first_chunk()?;
    let (len, start) = (u32::from_le_bytes(*len), at + HEADER_BYTES);
    (matches!(kind, SEGMENT_FRAME | TREE_FRAME)
        && *rest.first_chunk()? == check(key, at, kind, len))
    .then_some((kind, start..start.checked_add(len as usize)?))
}

impl<'a> Contents<'a> {
    /// The bytes of a commit for the journal segment that has `key`.
    pub fn encode(&self, key: Key) -> Vec<u8> {
        let (mut out, mut body) = (vec![0; LENGTH_BYTES], Vec::new());
        for record in &self.segments {
            body = postcard::to_extend(record, body).expect("records serialise");
            if body.len() >= FRAME_BYTES {
                push_frame(&mut out, key, SEGMENT_FRAME, &std::mem::take(&mut body));
            }
        }
        push_frame(&mut out, key, SEGMENT_FRAME, &body);
        for records in &self.tree {
            push_frame(&mut out, key, TREE_FRAME, records);
        }
        let len = (out.len() - LENGTH_BYTES) as u64;
        out[..LENGTH_BYTES].copy_from_slice(&len.to_le_bytes());
        out
    }

    /// Reads a whole commit, which begins with its length.
    pub fn decode(commit: &'a [u8], key: Key, format: Format) -> Result<Contents<'a>, String> {
        let malformed = |error| format!("a segment record is malformed ({error})");
        if format == Format::V1 {
            let body = commit.get(LENGTH_BYTES..).unwrap_or_default();
            let (segments, tree) =
                postcard::take_from_bytes::<Vec<v1::SegmentRecord>>(body).map_err(malformed)?;
            return Ok(Contents {
                segments: segments.into_iter().map(Into::into).collect(),
                tree: vec![tree],
            });
        }
        let (mut contents, mut at) = (Contents::default(), LENGTH_BYTES);
        while at < commit.len() {
            let frame = frame_at(commit, key, at).filter(|(_, body)| body.end <= commit.len());
            let (kind, body) = frame.ok_or("a frame of a commit is malformed")?;
            at = body.end;
            contents.add(kind, &commit[body]).map_err(malformed)?;
        }
        Ok(contents)
    }

    /// Reads the frames of a commit of version 2 that lie wholly in its `readable` parts.
    pub fn salvage(commit: &'a [u8], key: Key, readable: &[Range<usize>]) -> Contents<'a> {
        let mut contents = Contents::default();
        for part in readable {
            let (bytes, mut at) = (&commit[..part.end], part.start);
            while at < part.end {
                match frame_at(bytes, key, at) {
                    Some((kind, body)) if body.end <= part.end => {
                        at = body.end;
                        // The records before a malformed one are still worth having.
                        let _ = contents.add(kind, &commit[body]);
                    }
                    _ => at += 1,
                }
            }
        }
        contents
    }

    fn add(&mut self, kind: u8, mut body: &'a [u8]) -> postcard::Result<()> {
        if kind == TREE_FRAME {
            self.tree.push(body);
            return Ok(());
        }
        while !body.is_empty() {
            let (record, rest) = postcard::take_from_bytes(body)?;
            self.segments.push(record);
            body = rest;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::PoolId;

    fn key(salt: u64) -> Key {
        Key::new(PoolId(1), SegmentId(2), salt)
    }

    #[test]
    fn the_frames_around_a_hole_are_salvaged_and_no_others() {
        // A user's bytes may look like frames, but cannot have the journal's salt.
        let forged = Contents {
            tree: vec![b"forged"],
            ..Contents::default()
        };
        let bodies = [vec![1; 100], forged.encode(key(0)), vec![3; 100]];
        let contents = Contents {
            segments: vec![SegmentRecord::Free { id: SegmentId(9) }],
            tree: bodies.iter().map(Vec::as_slice).collect(),
        };
        let commit = contents.encode(key(7));
        assert_eq!(
            Contents::decode(&commit, key(7), Format::V2).unwrap(),
            contents
        );
        let second = LENGTH_BYTES + HEADER_BYTES + 2 + HEADER_BYTES + 100;
        let saved = Contents::salvage(&commit, key(7), &[0..second, second + 1..commit.len()]);
        assert_eq!(saved.segments, contents.segments);
        assert_eq!(saved.tree, [&bodies[0], &bodies[2]]);
    }
}
