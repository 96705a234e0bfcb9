//! The content of a commit, and the table of segments that a run of commits describes.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::SegmentId;
use super::segment::{Content, MAX_SEGMENT_BYTES, Segment};
use crate::disk::label::LayoutId;

/// A commit begins with the length of the rest.
pub const LENGTH_BYTES: usize = 8;

/// No segment has more rows, whatever its layout.
const MAX_ROWS: u64 = MAX_SEGMENT_BYTES / super::block::PAYLOAD_BYTES as u64;

#[derive(Serialize, Deserialize)]
pub enum SegmentRecord {
    /// The segment exists, and has these durable stripes: runs of (depth, count).
    Stripes {
        id: SegmentId,
        layout: LayoutId,
        salt: u64,
        runs: Vec<(u32, u32)>,
    },
    /// Its tail has these bytes from this offset in the tail, and ends there.
    Tail {
        id: SegmentId,
        offset: usize,
        bytes: Vec<u8>,
    },
    /// It is gone.
    Free { id: SegmentId },
}

/// A commit that is being put together.
#[derive(Default)]
pub struct Commit {
    pub segments: Vec<SegmentRecord>,
    /// The records of the pool's user.
    pub records: Vec<u8>,
    /// The segments whose new stripes it names.
    pub needs: BTreeMap<SegmentId, Arc<Segment>>,
    pub deletes: bool,
}

impl Commit {
    /// Describes what earlier commits have not.
    pub fn describe(&mut self, segment: &Arc<Segment>, content: &mut Content) {
        let (id, stripes) = (segment.id, content.ends.len());
        let tail_start = segment.offset_of(content.rows());
        if content.logged.is_none_or(|logged| logged.0 != stripes) {
            let depths: Vec<_> = (0..stripes).map(|at| content.stripe(at).depth).collect();
            let runs = depths.chunk_by(u32::eq).map(|r| (r[0], r.len() as u32));
            self.segments.push(SegmentRecord::Stripes {
                id,
                layout: segment.layout.id,
                salt: segment.salt,
                runs: runs.collect(),
            });
        }
        let logged_bytes = content.logged.map_or(0, |logged| logged.1);
        let offset = logged_bytes.saturating_sub(tail_start) as usize;
        if offset < content.tail_bytes {
            let mut bytes = vec![0; content.tail_bytes - offset];
            content.read_tail(offset, &mut bytes);
            content.promised_bytes = segment.len(content);
            self.segments
                .push(SegmentRecord::Tail { id, offset, bytes });
        }
        content.logged = Some((stripes, segment.len(content)));
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes =
            postcard::to_extend(&self.segments, vec![0; LENGTH_BYTES]).expect("records serialise");
        bytes.extend(&self.records);
        let len = (bytes.len() - LENGTH_BYTES) as u64;
        bytes[..LENGTH_BYTES].copy_from_slice(&len.to_le_bytes());
        bytes
    }

    pub fn freed(&self) -> impl Iterator<Item = SegmentId> {
        self.segments.iter().filter_map(|record| match record {
            SegmentRecord::Free { id } => Some(*id),
            _ => None,
        })
    }
}

/// A data segment as the journal describes it.
pub struct Described {
    pub layout: LayoutId,
    pub salt: u64,
    pub runs: Vec<(u32, u32)>,
    pub tail: Vec<u8>,
}

/// Applies a commit, without its length, to `table`, and returns the records of the pool's user.
pub fn replay<'a>(
    table: &mut BTreeMap<SegmentId, Described>,
    commit: &'a [u8],
) -> Result<&'a [u8], String> {
    let (records, rest) = postcard::take_from_bytes::<Vec<SegmentRecord>>(commit)
        .map_err(|error| format!("a segment record is malformed ({error})"))?;
    for record in records {
        match record {
            SegmentRecord::Stripes {
                id,
                layout,
                salt,
                runs,
            } => {
                let rows = runs.iter().map(|run| u64::from(run.0) * u64::from(run.1));
                if runs.iter().any(|run| run.0 == 0) || rows.fold(0, u64::saturating_add) > MAX_ROWS
                {
                    return Err(format!("segment {id} has impossible stripes"));
                }
                // A tail is restated from its start whenever the stripes are.
                let tail = Vec::new();
                let described = Described {
                    layout,
                    salt,
                    runs,
                    tail,
                };
                table.insert(id, described);
            }
            SegmentRecord::Tail { id, offset, bytes } => match table.get_mut(&id) {
                Some(segment) if offset == segment.tail.len() => segment.tail.extend(bytes),
                _ => return Err(format!("the tail of segment {id} has a gap")),
            },
            SegmentRecord::Free { id } => drop(table.remove(&id)),
        }
    }
    Ok(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forged_commits_are_refused_or_bounded() {
        let id = SegmentId::new(1, 2);
        let stripes = SegmentRecord::Stripes {
            id,
            layout: LayoutId(3),
            salt: 4,
            runs: vec![(64, 100), (3, 1)],
        };
        let tail = SegmentRecord::Tail {
            id,
            offset: 0,
            bytes: b"tail".to_vec(),
        };
        let commit = Commit {
            segments: vec![stripes, tail],
            ..Commit::default()
        };
        let sound = commit.encode().split_off(LENGTH_BYTES);
        let mut rng = fastrand::Rng::with_seed(1);
        let refused = (0..50_000).filter(|_| {
            let (mut bytes, mut table) = (sound.clone(), BTreeMap::new());
            crate::sim::fuzz::mutate(&mut rng, &mut bytes);
            let refused = replay(&mut table, &bytes).is_err();
            for segment in table.values() {
                let stripes: u64 = segment.runs.iter().map(|run| u64::from(run.1)).sum();
                assert!(stripes <= MAX_ROWS && segment.tail.len() < bytes.len());
            }
            refused
        });
        assert!((1..50_000).contains(&refused.count()));
    }
}
