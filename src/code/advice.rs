//! The codes that fit a number of disks, and the conventional layouts to compare them with.

use std::cmp::Reverse;

use serde::Serialize;

use super::analysis::{choose, fewest_helpers, survival};
use super::scheme::MAX_POOL_DISKS;
use super::{Code, CodeError, Redundancy, refuse};

/// Beyond this degree a graph gains under 1% of space for each further helper.
const MAX_DEGREE: usize = 8;
/// The largest field order, and dimension, of a geometry that fits a pool.
const MAX_ORDER: usize = 16;
const MAX_DIMENSION: u32 = 8;

/// One way to use the disks.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Choice {
    /// The spec, or the name of a conventional layout.
    pub code: String,
    /// Data packets in a stripe.
    pub data_packets: usize,
    /// Usable space, in disks.
    pub usable_disks: f64,
    /// Any this many disks may be lost.
    pub tolerates: usize,
    /// The chance of surviving one random loss more than that.
    pub survives_one_more: f64,
    /// Whether that chance is exact rather than sampled.
    pub chance_exact: bool,
    /// The disks read to rebuild one.
    pub helpers: usize,
    /// How much is read to rebuild one, in disks.
    pub rebuild_reads_disks: f64,
    /// Any this many lost disks are rebuilt without decoding.
    pub copy_repair_survives: usize,
}

impl Choice {
    /// Whether this is at least as good as `other` in space, tolerance, helpers and copying.
    pub(super) fn rivals(&self, other: &Self) -> bool {
        self.usable_disks >= other.usable_disks
            && self.tolerates >= other.tolerates
            && self.helpers <= other.helpers
            && self.copy_repair_survives >= other.copy_repair_survives
    }

    fn of(code: &Code) -> Option<Self> {
        let placement = code.placement();
        let tolerates = code.tolerates(&vec![true; placement.disks()])?;
        let one_more = survival(code, tolerates + 1);
        Some(Self {
            code: code.spec().to_owned(),
            data_packets: code.data_packets(),
            usable_disks: code.data_packets() as f64 / placement.packets_per_disk() as f64,
            tolerates,
            survives_one_more: one_more.chance(),
            chance_exact: one_more.exact,
            helpers: fewest_helpers(placement).0,
            rebuild_reads_disks: 1.0,
            copy_repair_survives: placement.copies() - 1,
        })
    }

    pub(super) fn reed_solomon(name: &str, disks: usize, parity: usize) -> Self {
        let data = disks - parity;
        Self {
            code: format!("{name} {data}+{parity}"),
            data_packets: data,
            usable_disks: data as f64,
            tolerates: parity,
            survives_one_more: 0.0,
            chance_exact: true,
            helpers: data,
            rebuild_reads_disks: data as f64,
            copy_repair_survives: if data == 1 { parity } else { 0 },
        }
    }

    /// Disks that do not fill a mirror stay unused.
    pub(super) fn mirrors(disks: usize, ways: usize) -> Self {
        let sets = disks / ways;
        Self {
            code: format!("{ways}-way mirrors"),
            data_packets: sets,
            usable_disks: sets as f64,
            tolerates: ways - 1,
            survives_one_more: (1.0 - sets as f64 / choose(disks, ways)).max(0.0),
            chance_exact: true,
            helpers: 1,
            rebuild_reads_disks: 1.0,
            copy_repair_survives: ways - 1,
        }
    }
}

/// What can be done with some disks.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Advice {
    /// Mountable codes, by most usable space, then fewest helpers, then the best chance.
    pub codes: Vec<Choice>,
    /// RAID6, Reed-Solomon and mirrors on the same disks.
    pub baselines: Vec<Choice>,
}

impl Advice {
    /// Ranks the codes on exactly `disks` disks that survive any loss of `tolerate`.
    pub fn new(disks: usize, tolerate: usize) -> Result<Self, CodeError> {
        if !(3..=MAX_POOL_DISKS).contains(&disks) {
            refuse!("a pool has 3 to {MAX_POOL_DISKS} disks, not {disks}");
        }
        if tolerate >= disks {
            refuse!(
                "no code on {disks} disks survives the loss of {tolerate}; try {}",
                disks - 1
            );
        }
        let codes = ranked(disks, tolerate)
            .into_iter()
            .map(|(_, choice)| choice)
            .collect();
        let mut baselines = Vec::new();
        baselines.extend((disks >= 4).then(|| Choice::reed_solomon("RAID6", disks, 2)));
        baselines.push(Choice::reed_solomon("Reed-Solomon", disks, tolerate.max(1)));
        baselines.push(Choice::mirrors(disks, 2));
        baselines.extend((tolerate > 1).then(|| Choice::mirrors(disks, tolerate + 1)));
        Ok(Self { codes, baselines })
    }
}

/// The mountable codes on `disks` disks that survive any loss of `tolerate`, in the order of
/// [`Advice::codes`].
pub(super) fn ranked(disks: usize, tolerate: usize) -> Vec<(Code, Choice)> {
    let mut codes: Vec<(Code, Choice)> = Vec::new();
    for spec in specs(disks) {
        if let Ok(code) = Code::build(&spec, None, Redundancy::Tolerate(tolerate))
            && code.check_mountable().is_ok()
            && codes.iter().all(|(other, _)| *other != code)
            && let Some(choice) = Choice::of(&code)
        {
            codes.push((code, choice));
        }
    }
    // The bits of non-negative floats sort as the floats do.
    codes.sort_by_key(|(_, choice)| {
        let (space, chance) = (choice.usable_disks, choice.survives_one_more);
        let safety = Reverse((choice.tolerates, chance.to_bits()));
        (Reverse(space.to_bits()), choice.helpers, safety)
    });
    codes
}

/// Specs for this many disks, familiar names first. Some are impossible, and fail to build.
fn specs(disks: usize) -> Vec<String> {
    let mut specs = group_specs(disks, disks);
    for groups in (2..=disks / 3).filter(|&groups| disks.is_multiple_of(groups)) {
        let local = group_specs(disks / groups, disks);
        specs.extend(local.iter().map(|spec| format!("{spec}*{groups}")));
    }
    specs
}

/// Specs for one group of `disks` disks in a pool of `pool_disks`.
fn group_specs(disks: usize, pool_disks: usize) -> Vec<String> {
    let named = match disks {
        7 => Some("fano"),
        10 => Some("petersen"),
        14 => Some("heawood"),
        15 => Some("k5-columns"),
        19 => Some("robertson"),
        24 => Some("mcgee"),
        30 => Some("tutte-coxeter"),
        _ => None,
    };
    let mut specs: Vec<String> = named.into_iter().map(str::to_owned).collect();
    let most_degree = 2 * super::codec::MAX_CODEC_PACKETS / pool_disks;
    specs.extend((disks - 1 <= most_degree).then(|| format!("complete:{disks}")));
    specs.push(format!("cycle:{disks}"));
    let degrees = 3..=MAX_DEGREE.min(most_degree);
    specs.extend(degrees.map(|degree| format!("regular:{disks},{degree}")));
    for order in 2..=MAX_ORDER {
        specs.extend((order * order + order + 1 == disks).then(|| format!("projective:{order}")));
        let dimension =
            (2..=MAX_DIMENSION).find(|&dimension| order.checked_pow(dimension) == Some(disks));
        specs.extend(dimension.map(|dimension| format!("affine:{order},{dimension}")));
        specs.extend((order > 3 && 3 * order == disks).then(|| format!("affine:{order},2,3")));
    }
    specs
}
