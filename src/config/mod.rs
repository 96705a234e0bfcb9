//! What the owner of a pool has chosen.

use std::{path::PathBuf, time::Duration};
pub struct Config {
    pub code: crate::code::Code,
    pub disks: Vec<PathBuf>,
    pub auto_repair: bool,
    pub repair_delay: Duration,
    pub disk_timeout: Duration,
}
impl Config {
    pub fn new(code: crate::code::Code, disks: Vec<PathBuf>) -> Config {
        Config {
            code,
            disks,
            auto_repair: true,
            repair_delay: Duration::from_secs(5),
            disk_timeout: Duration::from_secs(30),
        }
    }
}
