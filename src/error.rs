//! Errors of whole-pool operations. File operations return an errno instead.

use crate::report::Status;

/// The result of a whole-pool operation.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a pool could not be made, opened or changed. Each message names the cause and the way out.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request or the config is wrong. Nothing was changed.
    #[error("{0}")]
    Usage(String),
    /// Another process has the pool open.
    #[error("{0}")]
    Busy(String),
    /// The tree cannot be decoded from the disks that are present.
    #[error("{message}")]
    #[non_exhaustive]
    Unreadable {
        /// The cause, with the disks that are missing.
        message: String,
        /// What was found at each disk's path.
        status: Box<Status>,
    },
    /// Anything else.
    #[error("{0}")]
    Failed(String),
}
