//! Where bytes are, for `frfs locate`.

use super::block::PAYLOAD_BYTES;
use super::{Address, Pool};
use crate::report::{Codeword, PacketPlace, path_text};

impl Pool {
    /// The stripe that holds the byte at `address`, and as many of the next `len` as it has.
    pub fn locate(&self, address: Address, len: u64) -> Option<Codeword> {
        let segment = self.segment(address.segment)?;
        let (layout, at) = (&segment.layout, u64::from(address.offset));
        let content = segment.content();
        let stripe = content.stripe_at(at / layout.row_bytes());
        let rows = (stripe < content.ends.len()).then(|| content.stripe(stripe));
        drop(content);
        let length = rows.map_or(len, |rows| len.min(segment.offset_of(rows.end()) - at));
        let shards = rows.map(|rows| {
            let shard_bytes = u64::from(rows.depth) * PAYLOAD_BYTES as u64;
            let shard_at = |at: u64| ((at - segment.offset_of(rows.first)) / shard_bytes) as usize;
            shard_at(at)..=shard_at(at + length - 1)
        });
        let manifest = self.manifest.lock().current.clone();
        let path_of = |&slot: &usize| match self.member(layout.disks[slot]) {
            Some(member) => Some(path_text(member.disk.path())),
            None => Some(path_text(manifest.disk(layout.disks[slot])?.place.path())),
        };
        let place = |packet| {
            let shard = segment.shard_of(packet);
            PacketPlace {
                packet,
                parity: shard >= layout.data_packets(),
                holds_file: shards
                    .as_ref()
                    .is_some_and(|shards| shards.contains(&shard)),
                disks: layout
                    .placement()
                    .holders(packet)
                    .iter()
                    .filter_map(path_of)
                    .collect(),
            }
        };
        Some(Codeword {
            offset: 0,
            length,
            segment: segment.id.to_string(),
            stripe,
            in_journal: rows.is_none(),
            packets: (0..layout.packets()).map(place).collect(),
        })
    }
}
