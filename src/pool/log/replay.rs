//! The data segments that a run of segment records describes.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::format::block::PAYLOAD_BYTES;
use crate::format::commit::SegmentRecord;
use crate::format::manifest::Manifest;
use crate::format::{DiskId, LayoutId, SegmentId};
use crate::pool::segments::MAX_SEGMENT_BYTES;

/// No segment has more rows, whatever its layout.
const MAX_ROWS: u64 = MAX_SEGMENT_BYTES / PAYLOAD_BYTES as u64;

/// A data segment as the journal describes it.
pub struct Described {
    pub layout: LayoutId,
    pub salt: u64,
    pub runs: Vec<(u32, u32)>,
    pub seats: Vec<DiskId>,
    pub lost: Vec<Range<u64>>,
    pub tail: Vec<u8>,
}

pub type Table = BTreeMap<SegmentId, Described>;

/// Applies a record. One that concerns an unknown segment is skipped: a checkpoint restates that
/// segment later.
pub fn apply(table: &mut Table, manifest: &Manifest, record: SegmentRecord) -> Result<(), String> {
    match record {
        SegmentRecord::Segment {
            id,
            layout,
            salt,
            runs,
            mut seats,
            lost,
        } => {
            let rows = runs.iter().map(|run| u64::from(run.0) * u64::from(run.1));
            if runs.iter().any(|run| run.0 == 0) || rows.fold(0, u64::saturating_add) > MAX_ROWS {
                return Err(format!("segment {id} has impossible stripes"));
            }
            if seats.is_empty() {
                let record = manifest.layouts.iter().find(|record| record.id == layout);
                seats = record.map_or(seats, |record| record.first_seats.clone());
            }
            // A tail is restated from its start whenever the stripes are.
            let tail = Vec::new();
            let described = Described {
                layout,
                salt,
                runs,
                seats,
                lost,
                tail,
            };
            table.insert(id, described);
        }
        SegmentRecord::Tail { id, offset, bytes } => match table.get_mut(&id) {
            Some(segment) if offset == segment.tail.len() => segment.tail.extend(bytes),
            Some(_) => return Err(format!("the tail of segment {id} has a gap")),
            None => {}
        },
        SegmentRecord::Free { id } => drop(table.remove(&id)),
        SegmentRecord::Seat { id, slot, disk } => {
            if let Some(seat) = table.get_mut(&id).and_then(|s| s.seats.get_mut(slot.0)) {
                *seat = disk;
            }
        }
        SegmentRecord::Lost { id, lost } => {
            table.entry(id).and_modify(|segment| segment.lost = lost);
        }
    }
    Ok(())
}
