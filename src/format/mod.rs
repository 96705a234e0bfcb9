//! The bytes on the disks, as types. `docs/format.md` describes them. Nothing here does I/O.
//!
//! The bytes of a released version never change. Each version has types of its own, which convert
//! from those of the version before, and the rest of frfs sees only the newest.

pub mod block;
pub mod commit;
mod ids;
pub mod label;
pub mod manifest;
pub mod names;
pub mod tree;
mod v1;

pub use ids::{DiskId, LayoutId, Packet, PoolId, SegmentId, Slot};

/// A version of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Format {
    V1,
    V2,
}
