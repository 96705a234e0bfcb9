//! A filesystem that pools disks with fractional repetition codes.

pub mod code;
pub mod config;
mod disk;
mod error;
pub mod fs;
mod pool;
pub mod report;
#[cfg(test)]
mod sim;
mod tree;

pub use config::Config;
pub use error::{Error, Result};
pub use fs::{Access, Fs};
