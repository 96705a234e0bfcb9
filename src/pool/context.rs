//! What every owner may use: the machine, the settings, and whether the pool is closing.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::RwLock;

use super::settings::{Access, Settings};
use crate::disk::{Machine, Site};
use crate::format::PoolId;

pub struct Context {
    pub id: PoolId,
    pub machine: Arc<dyn Machine>,
    pub access: Access,
    settings: RwLock<Arc<Settings>>,
    stopping: AtomicBool,
}

impl Context {
    pub fn new(id: PoolId, machine: Arc<dyn Machine>, access: Access, settings: Settings) -> Self {
        Context {
            id,
            machine,
            access,
            settings: RwLock::new(Arc::new(settings)),
            stopping: AtomicBool::new(false),
        }
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.read().clone()
    }

    pub fn set_settings(&self, settings: Settings) {
        *self.settings.write() = Arc::new(settings);
    }

    /// Makes long jobs end early, now and from now on.
    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    pub fn now(&self) -> Instant {
        self.machine.now()
    }

    pub fn site(&self, path: &Path) -> Arc<Site> {
        Site::new(path, self.settings().disk_timeout, self.machine.threaded())
    }

    /// Does `work` for each item, each on a thread of its own if the machine has threads.
    pub fn side_by_side<T: Send>(
        &self,
        items: impl IntoIterator<Item = T>,
        work: impl Fn(T) + Sync,
    ) {
        if !self.machine.threaded() {
            return items.into_iter().for_each(work);
        }
        std::thread::scope(|scope| {
            for item in items {
                scope.spawn(|| work(item));
            }
        });
    }
}
