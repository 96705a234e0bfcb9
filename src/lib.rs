//! A filesystem that pools disks with fractional repetition codes.

#[doc(hidden)]
pub mod cli;
pub mod code;
pub mod config;
mod control;
mod disk;
mod error;
mod format;
pub mod fs;
mod fuse;
mod pool;
pub mod report;
#[cfg(test)]
mod sim;
mod tree;

pub use config::Config;
pub use error::{Error, Result};
pub use fs::{Access, Fs};
