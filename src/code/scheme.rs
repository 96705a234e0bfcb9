//! A placement together with its outer code.

use super::build::Spec;
use super::codec::MAX_CODEC_PACKETS;
use super::losses::{Scope, worst_losses};
use super::placement::flagged;
use super::{CodeError, Placement, refuse};

/// The most disks in a pool.
pub(crate) const MAX_POOL_DISKS: usize = 256;
/// What a code survives when neither the user nor the paper chooses its data packets.
pub(crate) const DEFAULT_TOLERANCE: usize = 2;

/// How to split a stripe's packets into data and parity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Redundancy {
    /// The paper's choice for a code from the paper, else `Tolerate(2)`.
    #[default]
    Default,
    /// This many data packets: the paper's M.
    DataPackets(usize),
    /// The most data packets that are proven to survive any loss of this many disks.
    Tolerate(usize),
}

/// A placement and the number of its packets that are data. Any that many decode a stripe.
///
/// Two codes are equal if they store the same bytes, however their specs are spelled.
#[derive(Clone, Debug)]
pub struct Code {
    spec: String,
    placement: Placement,
    data_packets: usize,
    /// The local group of each slot, numbered from 0.
    group_of: Vec<usize>,
}

impl PartialEq for Code {
    fn eq(&self, other: &Self) -> bool {
        self.placement == other.placement && self.data_packets == other.data_packets
    }
}

impl Eq for Code {}

impl Code {
    /// Builds the code that `spec` names, such as `petersen` or `fano*4`. The spec `custom`
    /// takes the packets of each disk from `custom`.
    pub fn build(
        spec: &str,
        custom: Option<&[Vec<usize>]>,
        redundancy: Redundancy,
    ) -> Result<Self, CodeError> {
        let parsed = Spec::parse(spec)?;
        let placement = parsed.placement(custom)?;
        let data_packets = match redundancy {
            Redundancy::DataPackets(count) => count,
            Redundancy::Tolerate(lost) => most_data_packets(&placement, lost)?,
            Redundancy::Default => match parsed.paper_data_packets(&placement) {
                Some(count) => count,
                None => most_data_packets(&placement, DEFAULT_TOLERANCE)?,
            },
        };
        Self::from_parts(&parsed.to_string(), placement, data_packets)
    }

    /// Reassembles a stored code without any search. `spec` need not be one that parses.
    pub(crate) fn from_parts(
        spec: &str,
        placement: Placement,
        data_packets: usize,
    ) -> Result<Self, CodeError> {
        let packets = placement.packets();
        if !(1..=packets).contains(&data_packets) {
            refuse!(
                "`{spec}` has {packets} packets, so data_packets must be 1 to {packets}, not \
                 {data_packets}; try {}, or set `tolerate` instead",
                data_packets.clamp(1, packets)
            );
        }
        let group_of = match Spec::parse(spec).ok().and_then(|spec| spec.group_size()) {
            Some(size) => (0..placement.disks()).map(|slot| slot / size).collect(),
            None => component_of_each_slot(&placement),
        };
        Ok(Self {
            spec: spec.to_owned(),
            placement,
            data_packets,
            group_of,
        })
    }

    /// The name of the construction.
    pub fn spec(&self) -> &str {
        &self.spec
    }

    /// Which disk stores which packet.
    pub fn placement(&self) -> &Placement {
        &self.placement
    }

    /// How many packets of a stripe are data.
    pub fn data_packets(&self) -> usize {
        self.data_packets
    }

    /// Bytes stored for each byte of data.
    pub fn overhead(&self) -> f64 {
        let stored = self.placement.disks() * self.placement.packets_per_disk();
        stored as f64 / self.data_packets as f64
    }

    /// Fails if the code is too large for a pool. It can still be analysed and drawn.
    pub fn check_mountable(&self) -> Result<(), CodeError> {
        let (disks, packets) = (self.placement.disks(), self.placement.packets());
        if packets > MAX_CODEC_PACKETS || disks > MAX_POOL_DISKS {
            let nearby = disks.min(MAX_POOL_DISKS);
            refuse!(
                "`{}` has {packets} packets on {disks} disks, but a pool is limited to \
                 {MAX_CODEC_PACKETS} packets (the size of GF(2^8)) and {MAX_POOL_DISKS} disks; \
                 `cycle:{nearby}` fits, and `frfs plan --disks {nearby}` lists others",
                self.spec
            );
        }
        Ok(())
    }

    /// Whether the disks flagged in `present` can decode a stripe.
    pub fn decodable(&self, present: &[bool]) -> bool {
        self.placement.covered(present) >= self.data_packets
    }

    /// How many more of the `present` disks can be lost, whichever they are, or `None` if they
    /// cannot decode even now. Exact unless the code is too large to search; never too high.
    pub fn tolerates(&self, present: &[bool]) -> Option<usize> {
        let spare = self
            .placement
            .covered(present)
            .checked_sub(self.data_packets)?;
        let losses = worst_losses(
            &self.placement,
            present,
            Scope {
                packets: spare,
                ..Scope::QUICK
            },
        );
        let proven = losses.iter().rposition(|loss| loss.at_most <= spare)?;
        let disks = self.placement.disks();
        let missing = (0..disks).filter(|&slot| !flagged(present, slot)).count();
        if missing == 0 || losses[proven + 1].at_least > spare {
            return Some(proven);
        }
        // The search fell short, but what was promised for the whole pool still holds.
        let promised = self.tolerates(&vec![true; disks])?;
        Some(proven.max(promised.saturating_sub(missing)))
    }

    /// The slots of each local group, ascending.
    pub(crate) fn local_groups(&self) -> Vec<Vec<usize>> {
        let mut groups = vec![Vec::new(); self.group_of.iter().max().map_or(0, |last| last + 1)];
        for (slot, &group) in self.group_of.iter().enumerate() {
            groups[group].push(slot);
        }
        groups
    }

    /// The L of `SPEC*L`: how many disjoint copies of one placement the code has.
    pub(super) fn repeats(&self) -> usize {
        let repeats = Spec::parse(&self.spec).ok().map(|spec| spec.groups());
        let divides = |&repeats: &usize| self.placement.disks().is_multiple_of(repeats);
        repeats.filter(divides).unwrap_or(1)
    }

    /// The same placement, with no more than `most` data packets.
    pub(super) fn with_at_most(&self, most: usize) -> Self {
        Self {
            data_packets: most.clamp(1, self.data_packets),
            ..self.clone()
        }
    }

    pub(super) fn same_group(&self, a: usize, b: usize) -> bool {
        self.group_of[a] == self.group_of[b]
    }
}

fn component_of_each_slot(placement: &Placement) -> Vec<usize> {
    let mut component_of = vec![0; placement.disks()];
    for (index, slots) in placement
        .components(&vec![true; placement.disks()])
        .iter()
        .enumerate()
    {
        slots.iter().for_each(|&slot| component_of[slot] = index);
    }
    component_of
}

/// The packets that are proven to outlast any loss of `lost` disks.
fn most_data_packets(placement: &Placement, lost: usize) -> Result<usize, CodeError> {
    let disks = placement.disks();
    if lost >= disks {
        refuse!(
            "no code on {disks} disks survives the loss of {lost}; tolerate must be {} or less",
            disks - 1
        );
    }
    let losses = worst_losses(
        placement,
        &vec![true; disks],
        Scope {
            disks: lost,
            ..Scope::QUICK
        },
    );
    Ok(placement.packets() - losses[lost].at_most)
}
