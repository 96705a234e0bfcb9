//! What frfs writes to its disks, as types of their own. docs/format.md describes the same bytes.
//!
//! The order of variants and fields here is the format, so a released type never changes. The live
//! structures convert to and from these types, and are free to change.

pub mod tree;
