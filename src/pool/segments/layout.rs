//! A layout: the code that a segment is stored in.

use std::sync::OnceLock;

use crate::code::{Code, CodeError, Codec, Placement};
use crate::format::block::{BLOCK_BYTES, PAYLOAD_BYTES};
use crate::format::manifest::LayoutRecord;
use crate::format::{DiskId, LayoutId, Slot};

/// A full stripe has packets of this many blocks, or fewer if there are many packets. A drive
/// that reads one packet of each stripe then spends most of its time reading, not seeking.
const MAX_DEPTH: usize = 512;
const MAX_STRIPE_BLOCKS: usize = 8192;

pub struct Layout {
    pub id: LayoutId,
    pub code: Code,
    pub codec: Codec,
    tolerates: OnceLock<usize>,
}

impl Layout {
    pub fn new(id: LayoutId, code: Code) -> Result<Layout, CodeError> {
        code.check_mountable()?;
        let codec = Codec::new(code.data_packets(), code.placement().packets())?;
        Ok(Layout {
            id,
            code,
            codec,
            tolerates: OnceLock::new(),
        })
    }

    pub fn from_record(record: &LayoutRecord) -> Result<Layout, CodeError> {
        let placement = Placement::new(record.incidence.clone())?;
        let code = Code::from_parts(&record.spec, placement, record.data_packets)?;
        Layout::new(record.id, code)
    }

    /// The record of a new layout, whose segments belong on `slots` or else choose their disks.
    pub fn record(&self, slots: Option<Vec<DiskId>>) -> LayoutRecord {
        LayoutRecord {
            id: self.id,
            spec: self.code.spec().to_owned(),
            data_packets: self.data_packets(),
            incidence: self.placement().incidence().to_vec(),
            slots,
            first_seats: Vec::new(),
        }
    }

    pub fn placement(&self) -> &Placement {
        self.code.placement()
    }

    pub fn slot_count(&self) -> usize {
        self.placement().disks()
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<> {
        (0..self.slot_count()).map(Slot)
    }

    pub fn packets(&self) -> usize {
        self.placement().packets()
    }

    pub fn data_packets(&self) -> usize {
        self.code.data_packets()
    }

    /// The lost disks that a segment with all its shares survives.
    pub fn tolerates(&self) -> usize {
        let search = || self.code.tolerates(&vec![true; self.slot_count()]);
        *self.tolerates.get_or_init(|| search().unwrap_or(0))
    }

    /// The rows of a full stripe.
    pub fn full_depth(&self) -> u32 {
        (MAX_STRIPE_BLOCKS / self.packets()).min(MAX_DEPTH) as u32
    }

    /// The data that one row holds.
    pub fn row_bytes(&self) -> u64 {
        (self.data_packets() * PAYLOAD_BYTES) as u64
    }

    /// What one row takes in each share.
    pub fn share_row_bytes(&self) -> u64 {
        (self.placement().packets_per_disk() * BLOCK_BYTES) as u64
    }

    /// The data that shares of `share_bytes` each hold together.
    pub fn data_in(&self, share_bytes: u64) -> u64 {
        (share_bytes / self.share_row_bytes()).saturating_mul(self.row_bytes())
    }

    /// What `data_bytes` take in each share.
    pub fn share_of(&self, data_bytes: u64) -> u64 {
        (data_bytes.div_ceil(self.row_bytes())).saturating_mul(self.share_row_bytes())
    }

    /// Whether a segment on `seats` can be decoded from the disks for which `has` holds.
    pub fn decodable_from(&self, seats: &[DiskId], has: impl Fn(DiskId) -> bool) -> bool {
        let present: Vec<_> = seats.iter().map(|&disk| has(disk)).collect();
        !present.contains(&false) || self.code.decodable(&present)
    }
}
