//! The paths that commands are given.

use std::path::{Path, PathBuf};

use crate::config::physical;
use crate::{Error, Result};

pub(super) fn absolute(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).map_err(|e| Error::Usage(format!("{path:?}: {e}")))?;
    Ok(absolute.components().collect())
}

/// A directory as the config spells it, which is how the pool knows its disks.
pub(super) fn as_listed(config: &crate::Config, given: &Path) -> Result<PathBuf> {
    let given = absolute(given)?;
    let (place, mut listed) = (
        physical(&given),
        config.disks.iter().chain(&config.settings.spares),
    );
    Ok(listed
        .find(|disk| physical(disk) == place)
        .cloned()
        .unwrap_or(given))
}
