//! A filesystem that pools disks with fractional repetition codes.

pub mod code;
mod disk;
mod error;
pub mod fs;
mod pool;
#[cfg(test)]
mod sim;
mod tree;
pub mod report;

pub use error::{Error, Result};
pub use fs::{Access, Fs};
