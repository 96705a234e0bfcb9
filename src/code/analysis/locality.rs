//! How few helpers rebuild a disk, and how many losses leave such helpers.

use serde::Serialize;

use crate::code::budget::Budget;
use crate::code::{Code, Placement, cover};

/// Shared equally among the disks.
const STEPS: usize = 20_000_000;

/// The paper's symmetric repair: `helpers` disks of the local group each send an equal share.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LocalRepair {
    /// How many disks send.
    pub helpers: usize,
    /// The share of each: the β of β-recoverability.
    pub packets_per_helper: usize,
    /// After any loss of this many disks, each of them can still be rebuilt this way.
    pub survives: usize,
    /// Whether `survives` is exact rather than a proven floor.
    pub exact: bool,
}

/// For each packet of a disk, its other holders that are `allowed`.
fn sources(placement: &Placement, slot: usize, allowed: impl Fn(usize) -> bool) -> Vec<Vec<usize>> {
    let others = |&packet: &usize| {
        placement
            .holders(packet)
            .iter()
            .copied()
            .filter(|&s| s != slot && allowed(s))
            .collect()
    };
    placement.packets_on(slot).iter().map(others).collect()
}

/// The helpers that suffice for any one disk, and whether that is proven the fewest.
pub fn fewest_helpers(placement: &Placement) -> (usize, bool) {
    let for_disk = |slot| {
        let mut budget = Budget::new(STEPS / placement.disks());
        let mut helpers = cover::assign(&sources(placement, slot, |_| true), &mut budget);
        helpers.sort_unstable();
        helpers.dedup();
        (helpers.len(), !budget.is_spent())
    };
    (0..placement.disks())
        .map(for_disk)
        .max()
        .unwrap_or_default()
}

/// Symmetric repair with the fewest helpers, from `fewest` up, that work for every disk.
pub fn local_repair(code: &Code, fewest: usize) -> Option<LocalRepair> {
    let placement = code.placement();
    let per_disk = placement.packets_per_disk();
    (fewest..=per_disk)
        .filter(|&helpers| per_disk.is_multiple_of(helpers))
        .find_map(|helpers| {
            let for_disk = |slot| {
                let mut search = Search {
                    needs: sources(placement, slot, |other| code.same_group(other, slot)),
                    helpers,
                    lost: vec![false; placement.disks()],
                    budget: Budget::new(STEPS / placement.disks()),
                };
                search
                    .survives()
                    .map(|survives| (survives, search.budget.is_spent()))
            };
            let all: Option<Vec<_>> = (0..placement.disks()).map(for_disk).collect();
            let (survives, cut_short) = all?.into_iter().min()?;
            let packets_per_helper = per_disk / helpers;
            Some(LocalRepair {
                helpers,
                packets_per_helper,
                survives,
                exact: !cut_short,
            })
        })
}

/// The search for one disk's local structures: sets of helpers that rebuild it in equal shares.
struct Search {
    needs: Vec<Vec<usize>>,
    helpers: usize,
    lost: Vec<bool>,
    budget: Budget,
}

impl Search {
    /// The fewest other disks whose loss breaks every structure. A loss of that many disks which
    /// includes this one is therefore survived. `None` if there is no structure.
    fn survives(&mut self) -> Option<usize> {
        let ceiling = self.needs.iter().map(Vec::len).min()?;
        let mut disjoint = 0;
        while disjoint < ceiling
            && let Some(structure) = self.structure()
        {
            structure.iter().for_each(|&slot| self.lost[slot] = true);
            disjoint += 1;
        }
        self.lost.fill(false);
        (disjoint > 0).then(|| {
            (disjoint..ceiling)
                .find(|&n| self.breakable(n))
                .unwrap_or(ceiling)
        })
    }

    /// Whether `more` further losses can break every structure. Assumes so once out of budget.
    fn breakable(&mut self, more: usize) -> bool {
        let Some(structure) = self.structure() else {
            return true;
        };
        more > 0
            && structure.into_iter().any(|slot| {
                self.lost[slot] = true;
                let broken = self.breakable(more - 1);
                self.lost[slot] = false;
                broken
            })
    }

    fn structure(&mut self) -> Option<Vec<usize>> {
        let mut helpers = Vec::new();
        self.assign(0, &mut helpers, &mut vec![0; self.lost.len()])
            .then_some(helpers)
    }

    /// Gives this need and all later ones to helpers, trying those already in use first.
    fn assign(&mut self, need: usize, helpers: &mut Vec<usize>, load: &mut [usize]) -> bool {
        let Some(options) = self.needs.get(need) else {
            return true;
        };
        let share = self.needs.len() / self.helpers;
        let (mut usable, unused): (Vec<_>, Vec<_>) = (options.iter().copied())
            .filter(|&slot| !self.lost[slot] && load[slot] < share)
            .partition(|&slot| load[slot] > 0);
        if helpers.len() < self.helpers {
            usable.extend(unused);
        }
        self.budget.spend(options.len())
            && usable.into_iter().any(|slot| {
                let before = helpers.len();
                helpers.extend((load[slot] == 0).then_some(slot));
                load[slot] += 1;
                let done = self.assign(need + 1, helpers, load);
                if !done {
                    load[slot] -= 1;
                    helpers.truncate(before);
                }
                done
            })
    }
}
