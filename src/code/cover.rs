//! Choosing few helpers for a set of needed packets, and sharing the work among them.
//!
//! A need is the list of slots that could supply it. No need may be empty.

use std::cmp::Reverse;

use super::budget::Budget;

/// The slot that supplies each need: the fewest distinct slots found within the budget, and
/// among those the lightest load on the busiest. If budget is left, no fewer slots can do.
pub(super) fn assign(needs: &[Vec<usize>], budget: &mut Budget) -> Vec<usize> {
    let slots = needs.iter().flatten().max().map_or(0, |last| last + 1);
    let mut search = Search {
        needs,
        slots,
        best: None,
        banned: vec![false; slots],
        budget,
    };
    search.extend(&mut Vec::new(), &needs.iter().collect::<Vec<_>>());
    search.best.map_or_else(Vec::new, |best| best.sources)
}

struct Assignment {
    /// The number of helpers, then the load of the busiest.
    cost: (usize, usize),
    sources: Vec<usize>,
}

/// Branch and bound. The first descent is the greedy cover, and finishes whatever the budget.
struct Search<'a> {
    needs: &'a [Vec<usize>],
    slots: usize,
    best: Option<Assignment>,
    /// Slots whose covers an earlier branch has tried.
    banned: Vec<bool>,
    budget: &'a mut Budget,
}

impl Search<'_> {
    fn extend(&mut self, helpers: &mut Vec<usize>, unmet: &[&Vec<usize>]) {
        let Some(scarcest) = unmet.iter().min_by_key(|need| need.len()) else {
            let found = self.balance(helpers);
            if self.best.as_ref().is_none_or(|best| found.cost < best.cost) {
                self.best = Some(found);
            }
            return;
        };
        let mut gain = vec![0; self.slots];
        unmet
            .iter()
            .copied()
            .flatten()
            .for_each(|&slot| gain[slot] += 1);
        self.budget.spend(self.slots + gain.iter().sum::<usize>());
        let fewest = helpers.len()
            + unmet
                .len()
                .div_ceil(gain.iter().copied().fold(1, usize::max));
        let ideal = (fewest, self.needs.len().div_ceil(fewest));

        let mut options: Vec<_> = scarcest
            .iter()
            .copied()
            .filter(|&s| !self.banned[s])
            .collect();
        options.sort_by_key(|&slot| Reverse(gain[slot]));
        for &slot in &options {
            if self
                .best
                .as_ref()
                .is_some_and(|best| best.cost <= ideal || self.budget.is_spent())
            {
                break;
            }
            let rest: Vec<_> = unmet
                .iter()
                .copied()
                .filter(|n| !n.contains(&slot))
                .collect();
            helpers.push(slot);
            self.extend(helpers, &rest);
            helpers.pop();
            self.banned[slot] = true;
        }
        options.iter().for_each(|&slot| self.banned[slot] = false);
    }

    /// Spreads the needs over `helpers`, raising the cap on their load only when forced to.
    fn balance(&mut self, helpers: &[usize]) -> Assignment {
        let mut loads = vec![Vec::new(); self.slots];
        let mut idle = vec![false; self.slots];
        helpers.iter().for_each(|&slot| idle[slot] = true);
        let mut cap = 0;
        for need in 0..self.needs.len() {
            while !self.place(need, cap, &mut loads, &mut idle.clone()) {
                cap += 1;
            }
        }
        let mut sources = vec![0; self.needs.len()];
        for (slot, load) in loads.iter().enumerate() {
            load.iter().for_each(|&need| sources[need] = slot);
        }
        Assignment {
            cost: (helpers.len(), cap),
            sources,
        }
    }

    /// Finds room for `need` on an `unvisited` helper, moving others along an augmenting path.
    fn place(
        &mut self,
        need: usize,
        cap: usize,
        loads: &mut [Vec<usize>],
        unvisited: &mut [bool],
    ) -> bool {
        self.budget.spend(self.needs[need].len());
        let mut options = self.needs[need].clone();
        options.retain(|&slot| std::mem::take(&mut unvisited[slot]));
        options.sort_by_key(|&slot| loads[slot].len());
        for slot in options {
            if loads[slot].len() < cap {
                loads[slot].push(need);
                return true;
            }
            for index in 0..loads[slot].len() {
                if self.place(loads[slot][index], cap, loads, unvisited) {
                    loads[slot][index] = need;
                    return true;
                }
            }
        }
        false
    }
}
