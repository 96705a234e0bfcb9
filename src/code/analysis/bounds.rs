//! The paper's ceilings on the minimum distance, and its conditions for meeting them.

use std::collections::BTreeSet;

use serde::Serialize;

use super::Analysis;
use crate::code::Code;

/// A ceiling on the minimum distance.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Bound {
    /// Where it comes from.
    pub name: &'static str,
    /// The ceiling.
    pub d_min_at_most: usize,
    /// Whether the code reaches it. `None` if the distance is not known well enough to say.
    pub met: Option<bool>,
}

/// Lemmas 2 and 3, for a graph of degree s > 2 and girth at least k.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GirthLemma {
    /// Any k disks hold k(s − 1) packets or more.
    pub coverage_at_least: usize,
    /// Whether M = k(s − 1) and k = as + b with s > b > a, so that Lemma 1's bound is met.
    pub predicts_optimal: bool,
}

/// Lemma 5, for a disjoint union.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct UnionLemma {
    /// Any `delta + 1` disks of a group hold all its packets.
    pub delta: usize,
    /// Whether (ρ − 1)αθ ≥ (θ + α)(Δ − 1)β for the local code.
    pub condition_holds: bool,
    /// Whether also M = tθ + α with t ≥ 1, so that Corollary 2's bound is met.
    pub predicts_optimal: bool,
}

/// The parameters that all local groups share, if there are several groups.
#[derive(PartialEq)]
struct LocalCode {
    disks: usize,
    packets: usize,
    copies: usize,
    disjoint: bool,
}

fn local_code(code: &Code) -> Option<LocalCode> {
    let groups = code.local_groups();
    let describe = |slots: &Vec<usize>| {
        let (disks, packets) = (slots.len(), code.placement().packets_of(slots).len());
        let copies = disks * code.placement().packets_per_disk() / packets;
        LocalCode {
            disks,
            packets,
            copies,
            disjoint: copies == code.placement().copies(),
        }
    };
    let first = describe(groups.first()?);
    (groups.len() > 1 && groups.iter().all(|group| describe(group) == first)).then_some(first)
}

/// Lemma 1.
pub fn locality(code: &Code, helpers: usize) -> usize {
    let (data, per_disk) = (code.data_packets(), code.placement().packets_per_disk());
    code.placement().disks() + 2 - data.div_ceil(per_disk) - data.div_ceil(helpers * per_disk)
}

pub fn applicable(code: &Code, analysis: &Analysis) -> Vec<Bound> {
    let &Analysis {
        n,
        alpha,
        data_packets: data,
        ..
    } = analysis;
    let mut ceilings = vec![
        ("Singleton", n + 1 - data.div_ceil(alpha)),
        ("locality (Lemma 1)", analysis.locality_bound),
    ];
    if let Some(local) = local_code(code).filter(|local| data > local.packets) {
        let stored = data * local.copies;
        let whole_groups = n + local.copies - stored.div_ceil(alpha);
        let part_group = n + local.disks + 1 - (stored + local.packets).div_ceil(alpha);
        ceilings.push(("local FR codes (Lemma 4)", whole_groups.max(part_group)));
        if local.disjoint && data % local.packets <= alpha && data < analysis.theta {
            ceilings.push(("disjoint union (Corollary 2)", whole_groups));
        }
    }
    ceilings.push(("appendix procedure", n - analysis.appendix_set.len()));
    let judge = |(name, d_min_at_most): (_, usize)| {
        let met = analysis.d_min >= d_min_at_most;
        let known = met || analysis.fatal_set.len() < d_min_at_most;
        Bound {
            name,
            d_min_at_most,
            met: known.then_some(met),
        }
    };
    ceilings.into_iter().map(judge).collect()
}

pub fn girth_lemma(analysis: &Analysis) -> Option<GirthLemma> {
    let &Analysis {
        k, alpha: degree, ..
    } = analysis;
    let applies = analysis.rho == 2 && analysis.beta == 1 && degree > 2 && k <= analysis.girth;
    let coverage_at_least = k * (degree - 1);
    let predicts_optimal = analysis.data_packets == coverage_at_least && k % degree > k / degree;
    applies.then_some(GirthLemma {
        coverage_at_least,
        predicts_optimal,
    })
}

pub fn union_lemma(code: &Code) -> Option<UnionLemma> {
    let local = local_code(code).filter(|local| local.disjoint)?;
    let (data, per_disk) = (code.data_packets(), code.placement().packets_per_disk());
    // The largest set of disks that misses a packet is all but that packet's holders.
    let delta = local.disks - local.copies;
    let condition_holds = (local.copies - 1) * per_disk * local.packets
        >= (local.packets + per_disk)
            * delta.saturating_sub(1)
            * code.placement().largest_overlap();
    let predicts_optimal =
        condition_holds && data > local.packets && data % local.packets == per_disk;
    Some(UnionLemma {
        delta,
        condition_holds,
        predicts_optimal,
    })
}

/// The appendix's procedure: take whole groups, the one with the fewest new packets first, while
/// they cannot decode. Part of a group is taken greedily, where the paper takes the best part.
pub fn appendix_set(code: &Code) -> Vec<usize> {
    let mut groups = code.local_groups();
    let (mut gathered, mut held) = (Vec::new(), BTreeSet::new());
    let fresh =
        |slots: &[usize], held: &_| code.placement().packets_of(slots).difference(held).count();
    while let Some(next) = (0..groups.len()).min_by_key(|&index| fresh(&groups[index], &held)) {
        let mut group = groups.remove(next);
        let new_on = |slot: usize, held: &BTreeSet<usize>| {
            code.placement()
                .packets_on(slot)
                .iter()
                .filter(|p| !held.contains(p))
                .count()
        };
        while let Some(next) = (0..group.len()).min_by_key(|&index| new_on(group[index], &held))
            && held.len() + new_on(group[next], &held) < code.data_packets()
        {
            held.extend(code.placement().packets_on(group[next]));
            gathered.push(group.remove(next));
        }
    }
    gathered.sort_unstable();
    gathered
}
