//! The watcher: what is at each disk's path, and taking disks in and letting them go.
//!
//! Owns the list of watched paths, and all that is known of how long a disk has been away, slow
//! or unreliable. Uses all the other owners.
//!
//! Invariants:
//! - Nothing is written to a directory that is not proven to be this pool's disk, or to be empty
//!   and on the mount that was recorded for it.
//! - A directory becomes a member only after the segments that are being written have been
//!   compared with its files. The rest are compared by a survey, which holds no lock.
//! - A file is swept away only if a durable commit or manifest has made it obsolete.
//! - A disk leaves the manifest only when no share sits on it.
//!
//! Lock order: `changing`, `watched`, then the locks of the other owners.

mod admit;
mod change;
mod pace;
mod plan;
mod probe;
mod replace;
mod survey;
mod watch;
mod watched;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

pub use admit::{Blanks, Haste};
pub use plan::{Change, Plan};
pub use probe::{Content, Found, Probed, probe_all};
pub use survey::Depth;
pub use watched::PathState;

use super::context::Context;
use super::health::Health;
use super::log::Log;
use super::members::Members;
use super::repair::Repairer;
use super::segments::Segments;
use super::space::Space;
use crate::format::DiskId;

pub struct Devices {
    context: Arc<Context>,
    segments: Arc<Segments>,
    members: Arc<Members>,
    health: Arc<Health>,
    space: Arc<Space>,
    log: Arc<Log>,
    repairer: Arc<Repairer>,
    /// Held while disks enter or leave the manifest.
    changing: Mutex<()>,
    watched: Mutex<Vec<watched::Watched>>,
    /// Since when each disk has not been online.
    down_since: Mutex<BTreeMap<DiskId, Instant>>,
    surveys: survey::Surveys,
    traffic: Mutex<pace::Traffic>,
}

impl Devices {
    pub fn new(
        context: Arc<Context>,
        (segments, members): (Arc<Segments>, Arc<Members>),
        (health, space): (Arc<Health>, Arc<Space>),
        (log, repairer): (Arc<Log>, Arc<Repairer>),
    ) -> Devices {
        Devices {
            traffic: Mutex::new(pace::Traffic::new(context.now())),
            context,
            segments,
            members,
            health,
            space,
            log,
            repairer,
            changing: Mutex::default(),
            watched: Mutex::default(),
            down_since: Mutex::default(),
            surveys: Default::default(),
        }
    }

    /// Runs `last` while no disk can come, and then lets go of all the disks.
    pub fn close(&self, last: impl FnOnce()) {
        let watched = &mut *self.watched.lock();
        last();
        watched.clear();
        self.members.release();
    }
}
