//! Opening a pool whose journal is damaged, to save what can be saved.

use std::path::PathBuf;
use std::sync::Arc;

use super::{Access, Fs, ROOT, host};
use crate::Result;
use crate::disk::Machine;
use crate::pool::{Opening, Recovery, Settings};
use crate::report::{JournalDamage, SavedState};

impl Fs {
    /// As [`Fs::open_disks`], but a journal that has lost commits does not make it fail. It then
    /// gives the state that is `wanted`, or the pieced one if no earlier state is whole and has
    /// a file, and says which.
    pub fn open_damaged(
        disks: &[PathBuf],
        wanted: SavedState,
    ) -> Result<(Fs, Option<JournalDamage>)> {
        Fs::open_damaged_on(host(), disks, wanted)
    }

    pub(crate) fn open_damaged_on(
        machine: Arc<dyn Machine>,
        disks: &[PathBuf],
        state: SavedState,
    ) -> Result<(Fs, Option<JournalDamage>)> {
        let opening = Opening {
            paths: disks,
            expected: None,
            access: Access::ReadOnly,
            settings: Settings::default(),
            recovery: match state {
                SavedState::Earlier => Recovery::UpToDamage,
                SavedState::Pieced => Recovery::Salvage,
            },
        };
        let (fs, damage) = Fs::load(machine.clone(), opening)?;
        let Some(damage) = damage else {
            return Ok((fs.begin(Access::ReadOnly)?, None));
        };
        let has_root = fs.state.read().tree.get(ROOT).is_some();
        // A tree that needs mending is from the midst of a checkpoint, and never was the pool's.
        let mended = fs.state.write().tree.salvage();
        match state {
            SavedState::Earlier if mended || fs.stats().files <= 1 => {
                drop(fs);
                Fs::open_damaged_on(machine, disks, SavedState::Pieced)
            }
            SavedState::Pieced if !has_root && fs.stats().files <= 1 => Err(fs
                .pool
                .unreadable("no file can be found in what is left of its journal")),
            _ => {
                let damage = JournalDamage {
                    state,
                    commits_before: damage.commits_before,
                    commits_damaged: damage.commits_damaged,
                    commits_after: damage.commits_after,
                };
                Ok((fs, Some(damage)))
            }
        }
    }
}
