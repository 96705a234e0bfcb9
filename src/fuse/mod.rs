//! The kernel's side of the filesystem. It only translates.

mod caller;
mod convert;
mod handlers;
mod options;

pub use handlers::Handlers;
pub use options::Options;
