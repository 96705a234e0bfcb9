//! A filesystem that pools disks with fractional repetition codes.
//!
//! The `frfs` program mounts a pool. [`Fs`] opens one without a mount, [`Config`] describes it, and
//! [`code`] builds and analyses the codes. Here a pool of four disks loses one, and is repaired:
//!
//! ```
//! use frfs::code::{Code, Redundancy};
//! use frfs::fs::{NewNode, ROOT};
//! use frfs::{Access, Config, Fs};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let dir = tempfile::tempdir()?;
//! let disks = ["a", "b", "c", "d"].map(|name| dir.path().join(name));
//! let code = Code::build("complete:4", None, Redundancy::Tolerate(2))?;
//! let config = Config::new(code, disks.to_vec());
//! Fs::init(&config)?;
//!
//! let fs = Fs::open(&config, Access::ReadWrite)?;
//! let mut node = NewNode::default();
//! node.mode = 0o100644;
//! let file = fs.create(ROOT, b"greeting", node)?.ino;
//! fs.write(file, 0, b"hello")?;
//! fs.close()?;
//!
//! std::fs::remove_dir_all(&disks[0])?;
//! let fs = Fs::open(&config, Access::ReadWrite)?;
//! assert_eq!(fs.read(file, 0, 100)?, b"hello");
//! assert_eq!(fs.repair(false)?.bytes_decoded, 0);
//! assert_eq!(fs.status().tolerates, 2);
//! fs.close()?;
//! # Ok(())
//! # }
//! ```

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
