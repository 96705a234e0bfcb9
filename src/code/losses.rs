//! The most packets that the loss of any `t` disks can destroy.
//!
//! Coverage, distance and tolerance all follow from this one function. It is NP-hard (for a
//! graph it is the densest subgraph of `t` vertices), so each value is kept as a proven ceiling
//! and a witness. The value is exact where the two meet.

use std::collections::{BTreeMap, HashMap};

use super::Placement;
use super::budget::Budget;
use super::placement::flagged;

/// What is known about the worst loss of some number of disks.
#[derive(Clone, Debug, Default)]
pub(super) struct Loss {
    /// No loss of this many disks destroys more packets.
    pub at_most: usize,
    /// The packets destroyed by losing `witness`.
    pub at_least: usize,
    pub witness: Vec<usize>,
}

/// How far to search. Beyond it, values are bounded rather than exact.
#[derive(Clone, Copy)]
pub(super) struct Scope {
    /// The largest loss of interest.
    pub disks: usize,
    /// Losses that destroy more packets than this are all alike to the caller.
    pub packets: usize,
    /// The budget for each distinct component.
    pub steps: usize,
}

impl Scope {
    /// Some tens of milliseconds: cheap enough for every change of a disk's state.
    pub const QUICK: Self = Self {
        disks: usize::MAX,
        packets: usize::MAX,
        steps: 10_000_000,
    };
}

/// The worst loss of 0, 1, … of the `present` disks, counting packets that they still hold.
pub(super) fn worst_losses(placement: &Placement, present: &[bool], scope: Scope) -> Vec<Loss> {
    let mut solved = HashMap::new();
    let mut total = vec![Loss::default()];
    for slots in placement.components(present) {
        let part = Part::new(placement, present, &slots);
        let losses = solved
            .entry(part)
            .or_insert_with_key(|part| part.solve(scope));
        total = combine(&total, losses, &slots);
    }
    total
}

/// The worst way to split each number of losses between `others` and the part on `slots`.
fn combine(others: &[Loss], part: &[Loss], slots: &[usize]) -> Vec<Loss> {
    let worst_split = |lost: usize| {
        let shares = lost.saturating_sub(others.len() - 1)..=lost.min(part.len() - 1);
        let splits = shares.map(|share| (&others[lost - share], &part[share]));
        let at_most = splits.clone().map(|(a, b)| a.at_most + b.at_most).max()?;
        let (a, b) = splits.rev().max_by_key(|(a, b)| a.at_least + b.at_least)?;
        let mut witness = a.witness.clone();
        witness.extend(b.witness.iter().map(|&disk| slots[disk]));
        Some(Loss {
            at_most,
            at_least: a.at_least + b.at_least,
            witness,
        })
    };
    (0..others.len() + part.len() - 1)
        .filter_map(worst_split)
        .collect()
}

/// One copy of a packet.
#[derive(PartialEq, Eq, Hash)]
struct Replica {
    packet: usize,
    /// How many earlier disks of the part hold the packet.
    rank: usize,
    /// Whether no later disk holds it.
    last: bool,
}

/// A connected set of disks, renumbered from 0 so that the copies in a union compare equal.
#[derive(PartialEq, Eq, Hash)]
struct Part {
    disks: Vec<Vec<Replica>>,
    holders: Vec<Vec<usize>>,
}

impl Part {
    fn new(placement: &Placement, present: &[bool], slots: &[usize]) -> Self {
        let mut numbers = BTreeMap::new();
        let mut part = Self {
            disks: Vec::new(),
            holders: Vec::new(),
        };
        for (disk, &slot) in slots.iter().enumerate() {
            let mut replicas = Vec::new();
            for &original in placement.packets_on(slot) {
                let packet = *numbers.entry(original).or_insert_with(|| {
                    part.holders.push(Vec::new());
                    part.holders.len() - 1
                });
                let left = placement
                    .holders(original)
                    .iter()
                    .filter(|&&s| flagged(present, s));
                let rank = part.holders[packet].len();
                part.holders[packet].push(disk);
                replicas.push(Replica {
                    packet,
                    rank,
                    last: rank + 1 == left.count(),
                });
            }
            part.disks.push(replicas);
        }
        part
    }

    fn solve(&self, scope: Scope) -> Vec<Loss> {
        let mut search = Search::new(self, scope.steps);
        let mut losses = vec![Loss::default()];
        while losses.len() <= scope.disks.min(self.disks.len())
            && losses[losses.len() - 1].at_least <= scope.packets
            && let Some(loss) = search.next_size()
        {
            losses.push(loss);
        }
        self.bound_the_rest(&mut losses);
        losses
    }

    /// Extends the exact values to every size, with ceilings from counting and greedy witnesses.
    fn bound_the_rest(&self, losses: &mut Vec<Loss>) {
        let (disks, packets, per_disk) =
            (self.disks.len(), self.holders.len(), self.disks[0].len());
        let copies = self.holders.iter().map(Vec::len).max().unwrap_or(0);
        let overlap = self.largest_overlap();
        for lost in losses.len()..=disks {
            // Of `lost` disks that destroy `e` packets, one holds at most `e·copies/lost` of
            // those, and the others destroy the rest without it.
            let before = losses[lost - 1].at_most;
            let by_averaging = (before..=packets.min(before + per_disk))
                .rfind(|e| e.saturating_sub(e * copies / lost) <= before)
                .unwrap_or(before);
            let kept = disks - lost;
            let mut covered = least_coverage(kept, per_disk, copies, overlap);
            if copies == 2 && kept < lost {
                // In a graph, the packets counted twice are those that the kept disks enclose.
                covered = covered.max((kept * per_disk).saturating_sub(losses[kept].at_most));
            }
            // A packet outlives any loss of fewer disks than it has copies.
            let exposed = self.holders.iter().filter(|h| h.len() <= lost).count();
            let at_most = by_averaging
                .min(packets.saturating_sub(covered))
                .min(exposed);
            losses.push(Loss {
                at_most,
                ..Loss::default()
            });
        }
        for lost in (0..disks).rev() {
            losses[lost].at_most = losses[lost].at_most.min(losses[lost + 1].at_most);
        }
        self.add_greedy_witnesses(losses);
    }

    /// Keeps one disk after another, each time the one that saves the fewest packets.
    fn add_greedy_witnesses(&self, losses: &mut [Loss]) {
        let mut lost: Vec<usize> = (0..self.disks.len()).collect();
        let mut saves: Vec<usize> = self.disks.iter().map(Vec::len).collect();
        let mut saved = vec![false; self.holders.len()];
        let mut destroyed = saved.len();
        while let Some(index) = (0..lost.len()).min_by_key(|&index| saves[lost[index]]) {
            let loss = &mut losses[lost.len()];
            if loss.witness.is_empty() {
                (loss.at_least, loss.witness) = (destroyed, lost.clone());
            }
            for replica in &self.disks[lost.remove(index)] {
                if !std::mem::replace(&mut saved[replica.packet], true) {
                    destroyed -= 1;
                    self.holders[replica.packet]
                        .iter()
                        .for_each(|&disk| saves[disk] -= 1);
                }
            }
        }
    }

    fn largest_overlap(&self) -> usize {
        let overlap = |(disk, replicas): (usize, &Vec<Replica>)| {
            let mut shared = vec![0; self.disks.len()];
            let holders = replicas
                .iter()
                .flat_map(|replica| &self.holders[replica.packet]);
            holders
                .filter(|&&other| other != disk)
                .for_each(|&other| shared[other] += 1);
            shared.into_iter().max()
        };
        self.disks
            .iter()
            .enumerate()
            .filter_map(overlap)
            .max()
            .unwrap_or(0)
    }
}

/// A floor on the distinct packets of any `disks` disks, of which two share at most `overlap`:
/// the best of counting copies, inclusion-exclusion and Corrádi's lemma.
fn least_coverage(disks: usize, per_disk: usize, copies: usize, overlap: usize) -> usize {
    let by_copies = (disks * per_disk).div_ceil(copies);
    let by_pairs: usize = (0..disks)
        .map(|before| per_disk.saturating_sub(before * overlap))
        .sum();
    let by_corradi =
        (per_disk * per_disk * disks).div_ceil(per_disk + disks.saturating_sub(1) * overlap);
    by_copies.max(by_pairs).max(by_corradi)
}

/// Russian doll search: the answers for fewer disks and shorter suffixes prune the next search.
struct Search<'a> {
    part: &'a Part,
    /// `dolls[t][first]`: the most packets destroyed by `t` disks numbered `first` or higher.
    dolls: Vec<Vec<usize>>,
    /// For each packet, how many of its first holders are all among the chosen disks.
    struck: Vec<usize>,
    chosen: Vec<usize>,
    best: Loss,
    budget: Budget,
}

impl<'a> Search<'a> {
    fn new(part: &'a Part, steps: usize) -> Self {
        Self {
            part,
            dolls: vec![vec![0; part.disks.len() + 1]],
            struck: vec![0; part.holders.len()],
            chosen: Vec::new(),
            best: Loss::default(),
            budget: Budget::new(steps),
        }
    }

    /// The exact worst loss of one disk more than last time, unless the budget runs out.
    fn next_size(&mut self) -> Option<Loss> {
        let (size, disks) = (self.dolls.len(), self.part.disks.len());
        let mut row = vec![0; disks + 1];
        self.best = Loss {
            witness: (0..size).collect(),
            ..Loss::default()
        };
        for first in (0..=disks - size).rev() {
            self.choose(first, size - 1, 0, 0);
            row[first] = self.best.at_least;
        }
        self.dolls.push(row);
        self.best.at_most = self.best.at_least;
        (!self.budget.is_spent()).then(|| self.best.clone())
    }

    /// Loses `disk` and then `more` later ones. A packet is `open` while it has lost a copy and
    /// every holder passed so far was chosen.
    fn choose(&mut self, disk: usize, more: usize, mut destroyed: usize, mut open: usize) {
        let replicas = &self.part.disks[disk];
        for replica in replicas {
            if self.struck[replica.packet] == replica.rank {
                self.struck[replica.packet] += 1;
                open = open + usize::from(replica.rank == 0) - usize::from(replica.last);
                destroyed += usize::from(replica.last);
            }
        }
        self.chosen.push(disk);
        if more > 0 {
            self.choose_after(disk, more, destroyed, open);
        } else if destroyed > self.best.at_least {
            self.best.at_least = destroyed;
            self.best.witness.clone_from(&self.chosen);
        }
        self.chosen.pop();
        for replica in replicas {
            self.struck[replica.packet] = self.struck[replica.packet].min(replica.rank);
        }
    }

    fn choose_after(&mut self, disk: usize, more: usize, destroyed: usize, mut open: usize) {
        for next in disk + 1..=self.part.disks.len() - more {
            let replicas = &self.part.disks[next];
            let ceiling = destroyed + open.min(more * replicas.len()) + self.dolls[more][next];
            if ceiling <= self.best.at_least || !self.budget.spend(replicas.len()) {
                return;
            }
            self.choose(next, more - 1, destroyed, open);
            let spared = |r: &&Replica| r.rank > 0 && self.struck[r.packet] == r.rank;
            open -= replicas.iter().filter(spared).count();
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::code::{Code, Redundancy};

    #[test]
    fn a_code_too_large_to_search_still_survives_all_but_one_copy() {
        let code = Code::build("affine:16,2", None, Redundancy::DataPackets(256)).unwrap();
        let copies = code.placement().copies();
        let mut present = vec![true; code.placement().disks()];
        assert_eq!(code.tolerates(&present), Some(copies - 1));
        present[1] = false;
        assert_eq!(code.tolerates(&present), Some(copies - 2));
    }
}
