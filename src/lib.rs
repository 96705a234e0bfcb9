//! A filesystem that pools disks with fractional repetition codes.

pub mod code;
mod error;
pub mod report;

pub use error::{Error, Result};
