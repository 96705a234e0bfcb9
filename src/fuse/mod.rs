//! The kernel's side of the filesystem.
//!
//! [`Connection`] mounts a pool. `handlers` translates each request, and passes it to `server`,
//! which keeps three promises that the filesystem cannot keep alone:
//!
//! - A change that was acknowledged is in the last commit (`gate`).
//! - A mount with `sync` or `dirsync` commits before it answers (`synchrony`).
//! - What was written through a mapping counts in every answer (`pages`).
//!
//! `sentinel` hears of `sync(2)`, which the kernel does not pass to an ordinary FUSE mount.

mod caller;
mod connection;
mod convert;
mod device;
mod gate;
mod handlers;
mod ioctl;
mod options;
mod pages;
mod sentinel;
mod server;
mod synchrony;

pub use connection::Connection;
pub use device::device_at;
pub use options::Options;
