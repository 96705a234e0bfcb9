//! The chance of surviving a random loss.

use serde::Serialize;

use crate::code::Code;

/// With no more losses of a size than this, all are tried. Otherwise this many are sampled.
const TRIALS: usize = 20_000;

/// How a code fares when some disks, chosen uniformly, are lost at once.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Survival {
    /// How many disks are lost.
    pub lost: usize,
    /// The losses that left enough to decode.
    pub survived: usize,
    /// The losses tried.
    pub tried: usize,
    /// Whether every such loss was tried, rather than a sample.
    pub exact: bool,
}

impl Survival {
    /// The share of the losses tried that were survived.
    pub fn chance(&self) -> f64 {
        self.survived as f64 / self.tried as f64
    }
}

/// The binomial coefficient.
pub fn choose(n: usize, k: usize) -> f64 {
    (0..k).map(|i| (n - i) as f64 / (i + 1) as f64).product()
}

/// `lost` must not exceed the number of disks.
pub fn survival(code: &Code, lost: usize) -> Survival {
    let placement = code.placement();
    let disks = placement.disks();
    let exact = choose(disks, lost) <= TRIALS as f64;
    let mut result = Survival {
        lost,
        survived: 0,
        tried: 0,
        exact,
    };
    let mut slots: Vec<usize> = (0..disks).collect();
    let mut rng = fastrand::Rng::with_seed(0);
    loop {
        if !exact {
            (0..lost).for_each(|i| slots.swap(i, rng.usize(i..disks)));
        }
        let mut copies_lost = vec![0; placement.packets()];
        let gone = slots[..lost]
            .iter()
            .flat_map(|&slot| placement.packets_on(slot));
        gone.for_each(|&packet| copies_lost[packet] += 1);
        let left = copies_lost
            .iter()
            .filter(|&&count| count < placement.copies())
            .count();
        result.survived += usize::from(left >= code.data_packets());
        result.tried += 1;
        if result.tried == TRIALS || (exact && !next_subset(&mut slots[..lost], disks)) {
            return result;
        }
    }
}

/// Steps an ascending subset of `0..size` to the next, unless it is the last.
fn next_subset(subset: &mut [usize], size: usize) -> bool {
    let Some(at) = (0..subset.len()).rfind(|&i| subset[i] + subset.len() - i < size) else {
        return false;
    };
    let values = subset[at] + 1..;
    subset[at..]
        .iter_mut()
        .zip(values)
        .for_each(|(member, value)| *member = value);
    true
}
