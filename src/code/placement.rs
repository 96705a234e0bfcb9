//! Which disk stores which packet.

use std::collections::{BTreeSet, HashMap};

use super::{CodeError, refuse};

/// Limits that keep every computation on a placement quick. Mountable codes are smaller still.
pub(super) const MAX_DISKS: usize = 1024;
pub(super) const MAX_PACKETS: usize = 4096;
pub(super) const MAX_STORED_PACKETS: usize = 65_536;

/// A fractional repetition code: all disks hold equally many packets, all packets have equally
/// many copies (two or more), and no two disks are alike.
///
/// In the paper's symbols, n is [`disks`](Self::disks), θ is [`packets`](Self::packets), α is
/// [`packets_per_disk`](Self::packets_per_disk) and ρ is [`copies`](Self::copies).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Placement {
    incidence: Vec<Vec<usize>>,
    holders: Vec<Vec<usize>>,
}

impl Placement {
    /// Validates a list of the packets on each disk. Packets are numbered from 0.
    pub fn new(mut incidence: Vec<Vec<usize>>) -> Result<Self, CodeError> {
        check_size(&incidence)?;
        incidence.iter_mut().for_each(|list| list.sort_unstable());
        check_disks(&incidence)?;
        let packets = incidence.iter().flatten().max().map_or(0, |last| last + 1);
        let mut holders = vec![Vec::new(); packets];
        for (slot, list) in incidence.iter().enumerate() {
            list.iter().for_each(|&packet| holders[packet].push(slot));
        }
        check_packets(&holders)?;
        Ok(Self { incidence, holders })
    }

    /// The number of disks.
    pub fn disks(&self) -> usize {
        self.incidence.len()
    }

    /// The number of distinct packets in a stripe, data and parity.
    pub fn packets(&self) -> usize {
        self.holders.len()
    }

    /// How many packets of a stripe each disk stores.
    pub fn packets_per_disk(&self) -> usize {
        self.incidence[0].len()
    }

    /// How many disks store each packet.
    pub fn copies(&self) -> usize {
        self.holders[0].len()
    }

    /// The packets on a disk, ascending. Empty if there is no such slot.
    pub fn packets_on(&self, slot: usize) -> &[usize] {
        self.incidence.get(slot).map_or(&[], Vec::as_slice)
    }

    /// The distinct packets on some slots.
    pub(super) fn packets_of(&self, slots: &[usize]) -> BTreeSet<usize> {
        slots
            .iter()
            .flat_map(|&slot| self.packets_on(slot))
            .copied()
            .collect()
    }

    /// The slots that store a packet, ascending. Empty if there is no such packet.
    pub fn holders(&self, packet: usize) -> &[usize] {
        self.holders.get(packet).map_or(&[], Vec::as_slice)
    }

    /// The packets of every disk.
    pub fn incidence(&self) -> &[Vec<usize>] {
        &self.incidence
    }

    /// How many distinct packets the flagged disks hold.
    pub(super) fn covered(&self, present: &[bool]) -> usize {
        let held = |holders: &&Vec<usize>| holders.iter().any(|&slot| flagged(present, slot));
        self.holders.iter().filter(held).count()
    }

    /// The most packets that two disks share.
    pub(super) fn largest_overlap(&self) -> usize {
        let overlap = |slot: usize| {
            let mut shared = vec![0; self.disks()];
            let holders = self.packets_on(slot).iter().flat_map(|&p| self.holders(p));
            holders.for_each(|&other| shared[other] += 1);
            shared.into_iter().take(slot).max()
        };
        (0..self.disks()).filter_map(overlap).max().unwrap_or(0)
    }

    /// The fewest disks in a ring where each shares a different packet with the next.
    pub(super) fn girth(&self) -> usize {
        (0..self.disks())
            .filter_map(|root| self.nearest_ring(root))
            .min()
            .unwrap_or(0)
    }

    /// Walks outwards from `root`, disks and packets by turns, until two paths meet.
    fn nearest_ring(&self, root: usize) -> Option<usize> {
        let sides = [&self.incidence, &self.holders];
        let mut level = vec![(root, None)];
        for steps in 1..=self.disks() {
            let mut seen = vec![false; sides[steps % 2].len()];
            let mut next = Vec::new();
            for (node, parent) in level {
                for &other in sides[1 - steps % 2][node]
                    .iter()
                    .filter(|&&n| Some(n) != parent)
                {
                    if std::mem::replace(&mut seen[other], true) {
                        return Some(steps);
                    }
                    next.push((other, Some(node)));
                }
            }
            level = next;
        }
        None
    }

    /// The flagged disks, split into sets that share no packet. Each is in breadth-first order.
    pub(super) fn components(&self, present: &[bool]) -> Vec<Vec<usize>> {
        let mut unseen: Vec<bool> = (0..self.disks()).map(|s| flagged(present, s)).collect();
        let mut components = Vec::new();
        while let Some(root) = unseen.iter().position(|&unseen| unseen) {
            unseen[root] = false;
            let mut component = vec![root];
            let mut next = 0;
            while let Some(&slot) = component.get(next) {
                next += 1;
                let neighbours = self.packets_on(slot).iter().flat_map(|&p| self.holders(p));
                component.extend(neighbours.filter(|&&other| std::mem::take(&mut unseen[other])));
            }
            components.push(component);
        }
        components
    }
}

/// Reads a per-slot flag. Slots beyond the end count as unflagged.
pub(super) fn flagged(flags: &[bool], slot: usize) -> bool {
    flags.get(slot) == Some(&true)
}

const EXAMPLE: &str = "the smallest valid placement is [[0, 1], [1, 2], [0, 2]]";

fn check_size(incidence: &[Vec<usize>]) -> Result<(), CodeError> {
    let disks = incidence.len();
    if !(3..=MAX_DISKS).contains(&disks) {
        refuse!("a placement needs 3 to {MAX_DISKS} disks, not {disks}; {EXAMPLE}");
    }
    let stored: usize = incidence.iter().map(Vec::len).sum();
    if !(1..=MAX_STORED_PACKETS).contains(&stored) {
        refuse!("a placement needs 1 to {MAX_STORED_PACKETS} entries, not {stored}; {EXAMPLE}");
    }
    if let Some(packet) = incidence.iter().flatten().find(|&&p| p >= MAX_PACKETS) {
        refuse!("packet {packet} is too high: number them from 0, staying below {MAX_PACKETS}");
    }
    Ok(())
}

fn check_disks(incidence: &[Vec<usize>]) -> Result<(), CodeError> {
    let mut seen = HashMap::new();
    for (slot, list) in incidence.iter().enumerate() {
        if list.len() != incidence[0].len() {
            refuse!(
                "every disk must hold equally many packets, but disk 0 holds {} and disk {slot} \
                 holds {}; even them out, or use `cycle:{}`",
                incidence[0].len(),
                list.len(),
                incidence.len()
            );
        }
        if let Some(pair) = list.windows(2).find(|pair| pair[0] == pair[1]) {
            refuse!(
                "disk {slot} lists packet {} twice; move one copy to another disk",
                pair[0]
            );
        }
        if let Some(twin) = seen.insert(list, slot) {
            refuse!("disks {twin} and {slot} hold the same packets, but must differ; {EXAMPLE}");
        }
    }
    Ok(())
}

fn check_packets(holders: &[Vec<usize>]) -> Result<(), CodeError> {
    for (packet, slots) in holders.iter().enumerate() {
        match slots.len() {
            0 => refuse!("packet {packet} is on no disk; number the packets from 0 without gaps"),
            1 => refuse!(
                "packet {packet} is only on disk {}; it needs 2 copies or more",
                slots[0]
            ),
            copies if copies != holders[0].len() => refuse!(
                "every packet must have equally many copies, but packet 0 has {} and packet \
                 {packet} has {copies}; {EXAMPLE}",
                holders[0].len()
            ),
            _ => {}
        }
    }
    Ok(())
}
