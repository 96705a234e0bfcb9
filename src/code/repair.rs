//! Where each packet of a lost disk comes from.

use super::budget::Budget;
use super::placement::flagged;
use super::{Code, cover};

/// A few milliseconds at worst.
const PLAN_STEPS: usize = 200_000;

/// One packet to write to one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transfer {
    /// The slot being rebuilt.
    pub to: usize,
    /// The packet that it lacks.
    pub packet: usize,
    /// The helper to copy from, or `None` if no copy is readable and the packet must be decoded.
    pub from: Option<usize>,
}

/// Plans one transfer for each packet of each `wanted` slot, from the other `readable` slots.
///
/// A packet comes from the disk's own local group if it can, else from any copy. Within that
/// rule the plan uses the fewest helpers that a bounded search finds, and loads them evenly.
/// Decoding comes last in the list, and succeeds only if [`Code::decodable`] holds.
pub fn plan_repair(code: &Code, readable: &[bool], wanted: &[bool]) -> Vec<Transfer> {
    let placement = code.placement();
    let (mut copies, mut needs, mut decodes) = (Vec::new(), Vec::new(), Vec::new());
    for to in (0..placement.disks()).filter(|&slot| flagged(wanted, slot)) {
        for &packet in placement.packets_on(to) {
            let transfer = Transfer {
                to,
                packet,
                from: None,
            };
            let mut sources = placement.holders(packet).to_vec();
            sources.retain(|&slot| slot != to && flagged(readable, slot));
            if sources.iter().any(|&slot| code.same_group(slot, to)) {
                sources.retain(|&slot| code.same_group(slot, to));
            }
            if sources.is_empty() {
                decodes.push(transfer);
            } else {
                copies.push(transfer);
                needs.push(sources);
            }
        }
    }
    let sources = cover::assign(&needs, &mut Budget::new(PLAN_STEPS));
    for (transfer, source) in copies.iter_mut().zip(sources) {
        transfer.from = Some(source);
    }
    copies.extend(decodes);
    copies
}
