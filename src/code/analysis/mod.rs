//! The parameters of a code, in the paper's symbols.

mod bounds;
mod locality;
mod survival;

use serde::Serialize;

pub use bounds::{Bound, GirthLemma, UnionLemma};
pub use locality::LocalRepair;
pub(super) use locality::fewest_helpers;
pub use survival::Survival;
pub(super) use survival::{choose, survival};

use super::Code;
use super::losses::{Scope, worst_losses};

/// About a second.
const THOROUGH: Scope = Scope {
    steps: 200_000_000,
    ..Scope::QUICK
};
/// How many sizes of loss beyond the safe ones get a chance of survival.
const SURVIVAL_ROWS: usize = 4;

/// Everything known about a code. Where a search was cut short, each figure errs on the safe side.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Analysis {
    /// The spec.
    pub code: String,
    /// Disks.
    pub n: usize,
    /// Packets in a stripe.
    pub theta: usize,
    /// Packets on each disk.
    pub alpha: usize,
    /// Copies of each packet.
    pub rho: usize,
    /// The paper's M.
    pub data_packets: usize,
    /// Any this many disks decode.
    pub k: usize,
    /// This many helpers rebuild any one disk.
    pub r: usize,
    /// Whether fewer than `r` helpers are proven not to do.
    pub r_exact: bool,
    /// No smaller loss is fatal.
    pub d_min: usize,
    /// Whether `k`, `d_min` and `tolerates` are exact rather than proven bounds.
    pub d_min_exact: bool,
    /// Any this many disks may be lost.
    pub tolerates: usize,
    /// The smallest set of slots found whose loss is fatal.
    pub fatal_set: Vec<usize>,
    /// Bytes stored per byte of data, to three decimals.
    pub overhead: f64,
    /// Bytes of data per byte stored, to three decimals.
    pub rate: f64,
    /// Whether the code is small enough for a pool.
    pub mountable: bool,
    /// Any `j` disks hold at least `coverage[j]` distinct packets.
    pub coverage: Vec<usize>,
    /// Some `j` disks hold only `coverage_at_most[j]`. Where the two agree, they are exact.
    pub coverage_at_most: Vec<usize>,
    /// The fewest disks in a ring where each shares a different packet with the next.
    pub girth: usize,
    /// The most packets that two disks share: the β of Lemma 5.
    pub beta: usize,
    /// The slots of each local group.
    pub local_groups: Vec<Vec<usize>>,
    /// Any this many lost disks are rebuilt without decoding.
    pub copy_repair_survives: usize,
    /// Repair with equal shares from inside the local group, if the code has it.
    pub local_repair: Option<LocalRepair>,
    /// Lemma 1's ceiling on `d_min`.
    pub locality_bound: usize,
    /// Each ceiling on `d_min` that applies.
    pub bounds: Vec<Bound>,
    /// Lemmas 2 and 3, if they apply.
    pub girth_lemma: Option<GirthLemma>,
    /// Lemma 5, for disjoint unions.
    pub union_lemma: Option<UnionLemma>,
    /// The slots that the appendix's procedure gathers. They cannot decode.
    pub appendix_set: Vec<usize>,
    /// The chances for the first few sizes of loss that are not proven safe.
    pub survival: Vec<Survival>,
}

impl Analysis {
    /// Analyses a code. The largest take a few seconds.
    pub fn of(code: &Code) -> Self {
        let placement = code.placement();
        let (n, theta) = (placement.disks(), placement.packets());
        let spare = theta - code.data_packets();
        let losses = worst_losses(placement, &vec![true; n], THOROUGH);
        let d_min = losses
            .iter()
            .position(|loss| loss.at_most > spare)
            .unwrap_or(n);
        let fatal = losses.iter().find(|loss| loss.at_least > spare);
        let mut fatal_set = fatal.map_or_else(|| (0..n).collect(), |loss| loss.witness.clone());
        fatal_set.sort_unstable();
        let (r, r_exact) = fewest_helpers(placement);
        let rounded = |ratio: f64| (ratio * 1000.0).round() / 1000.0;
        let mut analysis = Self {
            code: code.spec().to_owned(),
            n,
            theta,
            alpha: placement.packets_per_disk(),
            rho: placement.copies(),
            data_packets: code.data_packets(),
            k: n + 1 - d_min,
            r,
            r_exact,
            d_min,
            d_min_exact: fatal_set.len() == d_min,
            tolerates: d_min - 1,
            fatal_set,
            overhead: rounded(code.overhead()),
            rate: rounded(1.0 / code.overhead()),
            mountable: code.check_mountable().is_ok(),
            coverage: losses
                .iter()
                .rev()
                .map(|loss| theta - loss.at_most)
                .collect(),
            coverage_at_most: losses
                .iter()
                .rev()
                .map(|loss| theta - loss.at_least)
                .collect(),
            girth: placement.girth(),
            beta: placement.largest_overlap(),
            local_groups: code.local_groups(),
            copy_repair_survives: placement.copies() - 1,
            local_repair: locality::local_repair(code, r),
            locality_bound: bounds::locality(code, r),
            bounds: Vec::new(),
            girth_lemma: None,
            union_lemma: bounds::union_lemma(code),
            appendix_set: bounds::appendix_set(code),
            survival: (d_min..=n)
                .take(SURVIVAL_ROWS)
                .map(|lost| survival(code, lost))
                .collect(),
        };
        analysis.bounds = bounds::applicable(code, &analysis);
        analysis.girth_lemma = bounds::girth_lemma(&analysis);
        analysis
    }
}
