//! What the pool's user needs to know of space. Sizes are of data, before coding.

use super::log::Backlog;
use super::segments::Kind;
use super::{LayoutId, Pool, SegmentId};

#[derive(Clone, Copy)]
pub struct Usage {
    /// What the disks have room for, beyond what waits to be written.
    pub free_bytes: u64,
    /// The part of that which a reshape, a rebuild or `reserve_disks` needs.
    pub owed_bytes: u64,
    /// What data segments hold, dead or alive.
    pub data_bytes: u64,
    /// The memory that unwritten stripes take, parity included.
    pub buffered_bytes: u64,
    /// The part of that which the next flush will take.
    pub waiting_bytes: u64,
    /// The size of segment that suits the pool. Reserves and batches are counted in it.
    pub unit_bytes: u64,
    /// The size at which a segment ends. Only the config makes that smaller.
    pub segment_limit_bytes: u64,
    pub segments: u64,
    /// Tails that a crash left in the journal, which each checkpoint restates until they are moved.
    pub stranded_bytes: u64,
    /// The data that a thousand bytes of the journal take the room of.
    pub journal_cost: u64,
}

/// What the cleaner needs to know of a data segment.
pub struct SegmentUse {
    pub id: SegmentId,
    pub bytes: u64,
    /// Whether a crash left it a tail, which only the journal holds, or it has lost blocks.
    pub ailing: bool,
    pub layout: LayoutId,
}

impl Pool {
    pub fn usage(&self) -> Usage {
        let Backlog {
            unwritten_bytes,
            waiting_bytes,
            stranded_bytes,
        } = self.log.backlog();
        let manifest = self.members.manifest();
        let [data, journal] =
            [manifest.data_layout, manifest.journal_layout].map(|id| self.members.layout(id));
        let data_packets = data.data_packets() as u64;
        Usage {
            free_bytes: self.space.free_bytes().saturating_sub(unwritten_bytes),
            owed_bytes: self.space.owed_bytes(),
            data_bytes: self.segments.bytes(Kind::Data) + unwritten_bytes + stranded_bytes,
            buffered_bytes: unwritten_bytes * data.packets() as u64 / data_packets,
            waiting_bytes: waiting_bytes * data.packets() as u64 / data_packets,
            unit_bytes: self.space.unit_bytes(),
            segment_limit_bytes: self.space.segment_bytes(Kind::Data),
            segments: self.segments.count(),
            stranded_bytes,
            journal_cost: 1000 * data_packets / journal.data_packets() as u64,
        }
    }

    /// The least that a stripe or a commit takes.
    pub fn row_bytes(&self) -> u64 {
        self.members.data_layout().row_bytes()
    }

    pub fn journal_bytes(&self) -> u64 {
        self.segments.bytes(Kind::Journal)
    }

    /// The data in a segment, or 0 if there is none such.
    pub fn segment_bytes(&self, id: SegmentId) -> u64 {
        self.segments.get(id).map_or(0, |s| s.len(&s.stripes()))
    }

    /// Every data segment. This grows with the pool, though it holds up nothing else.
    pub fn data_segments(&self) -> Vec<SegmentUse> {
        let data = self
            .segments
            .all()
            .filter(|segment| segment.kind == Kind::Data);
        let describe = data.map(|segment| {
            let bytes = segment.len(&segment.stripes());
            SegmentUse {
                id: segment.id,
                bytes,
                ailing: self.log.is_stranded(segment.id) || !segment.lost().is_empty(),
                layout: segment.layout.id,
            }
        });
        describe.collect()
    }
}
