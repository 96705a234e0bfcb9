//! What the whole shares of a segment survive. The answers take a search, so they are kept.

use std::collections::HashMap;

use crate::code::zones_survived;
use crate::format::LayoutId;
use crate::format::manifest::Manifest;
use crate::pool::segments::Layout;

const MAX_ANSWERS: usize = 4096;

#[derive(Default)]
pub struct Tolerances {
    disks: HashMap<(u32, Vec<bool>), Option<usize>>,
    zones: HashMap<(u32, Vec<usize>, Vec<bool>), usize>,
}

impl Tolerances {
    /// The further lost disks that a segment is proven to survive. `None` if it does not decode.
    pub fn of(&mut self, layout: &Layout, manifest: &Manifest, whole: &[bool]) -> Option<usize> {
        let lacking = whole.iter().filter(|&&whole| !whole).count();
        // A spread pool has too many patterns of loss to search each, and nearly always the worst.
        if lacking == 0 || manifest.slots_of(layout.id).is_none() {
            let at_worst = layout.tolerates().checked_sub(lacking);
            return at_worst.or_else(|| layout.code.decodable(whole).then_some(0));
        }
        if self.disks.len() > MAX_ANSWERS {
            self.disks.clear();
        }
        let LayoutId(id) = layout.id;
        *(self.disks.entry((id, whole.to_vec()))).or_insert_with(|| layout.code.tolerates(whole))
    }

    /// The whole zones that it survives, if its slots are in `zones`.
    pub fn of_zones(
        &mut self,
        layout: &Layout,
        zones: Vec<usize>,
        whole: &[bool],
        tolerates: Option<usize>,
    ) -> usize {
        let Some(tolerates) = tolerates else { return 0 };
        // Only which slots share a zone matters, so each zone is named by its first slot.
        let first_slot = |zone| zones.iter().position(|other| other == zone).unwrap_or(0);
        let pattern = zones.iter().map(first_slot).collect();
        if self.zones.len() > MAX_ANSWERS {
            self.zones.clear();
        }
        *(self.zones.entry((layout.id.0, pattern, whole.to_vec())))
            .or_insert_with_key(|key| zones_survived(&layout.code, &key.1, whole, tolerates))
    }
}
