//! A code, and the disks in its slots.

use crate::code::{Code, CodeError, Codec, Placement};
use crate::disk::BLOCK_BYTES;
use crate::disk::label::{DiskId, LayoutId, LayoutRecord};

use super::block::PAYLOAD_BYTES;

pub struct Layout {
    pub id: LayoutId,
    pub code: Code,
    pub codec: Codec,
    /// The disk in each slot.
    pub disks: Vec<DiskId>,
}

impl Layout {
    pub fn new(id: LayoutId, code: Code, disks: Vec<DiskId>) -> Result<Layout, CodeError> {
        code.check_mountable()?;
        let codec = Codec::new(code.data_packets(), code.placement().packets())?;
        Ok(Layout {
            id,
            code,
            codec,
            disks,
        })
    }

    pub fn from_record(record: &LayoutRecord) -> Result<Layout, CodeError> {
        let placement = Placement::new(record.incidence.clone())?;
        let code = Code::from_parts(&record.spec, placement, record.data_packets)?;
        Layout::new(record.id, code, record.disks.clone())
    }

    pub fn record(&self) -> LayoutRecord {
        LayoutRecord {
            id: self.id,
            spec: self.code.spec().to_owned(),
            data_packets: self.data_packets(),
            incidence: self.placement().incidence().to_vec(),
            disks: self.disks.clone(),
        }
    }

    pub fn placement(&self) -> &Placement {
        self.code.placement()
    }

    pub fn packets(&self) -> usize {
        self.placement().packets()
    }

    pub fn data_packets(&self) -> usize {
        self.code.data_packets()
    }

    pub fn slot_of(&self, disk: DiskId) -> Option<usize> {
        self.disks.iter().position(|&id| id == disk)
    }

    /// The data that one row holds.
    pub fn row_bytes(&self) -> u64 {
        (self.data_packets() * PAYLOAD_BYTES) as u64
    }

    /// What one row takes on each disk.
    pub fn disk_row_bytes(&self) -> u64 {
        (self.placement().packets_per_disk() * BLOCK_BYTES) as u64
    }

    /// For each slot, whether `has` holds for its disk.
    pub fn slots_where(&self, has: impl Fn(DiskId) -> bool) -> Vec<bool> {
        self.disks.iter().map(|&id| has(id)).collect()
    }

    pub fn decodable_from(&self, has: impl Fn(DiskId) -> bool) -> bool {
        self.code.decodable(&self.slots_where(has))
    }

    /// Whether these disks may be written: they decode, and no other such set avoids them.
    pub fn has_quorum(&self, has: impl Fn(DiskId) -> bool) -> bool {
        let present = self.slots_where(has);
        let count = present.iter().filter(|&&present| present).count();
        2 * count > present.len() && self.code.decodable(&present)
    }
}
