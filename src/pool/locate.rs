//! Where bytes are, for `frfs locate`.

use super::segments::Shard;
use super::{Address, Pool};
use crate::format::Packet;
use crate::format::block::PAYLOAD_BYTES;
use crate::report::{Codeword, PacketPlace, path_text};

impl Pool {
    /// The stripe that holds the byte at `address`, and as many of the next `len` as it has.
    pub fn locate(&self, address: Address, len: u64) -> Option<Codeword> {
        let segment = self.segments.get(address.segment)?;
        let (layout, at) = (&segment.layout, u64::from(address.offset));
        let stripes = segment.stripes();
        let stripe = stripes.at_row(at / layout.row_bytes());
        let rows = (stripe < stripes.end()).then(|| stripes.rows_of(stripe));
        drop(stripes);
        let length = rows.map_or(len, |rows| len.min(segment.offset_of(rows.end()) - at));
        let shards = rows.map(|rows| {
            let shard_bytes = u64::from(rows.depth) * PAYLOAD_BYTES as u64;
            let shard_at = |at: u64| ((at - segment.offset_of(rows.first)) / shard_bytes) as usize;
            shard_at(at)..=shard_at(at + length - 1)
        });
        let manifest = self.members.manifest();
        let path_of = |slot| match self.members.get(segment.seat(slot)) {
            Some(member) => Some(path_text(member.disk.path())),
            None => Some(path_text(manifest.disk(segment.seat(slot))?.place.path())),
        };
        let place = |packet| {
            let Shard(shard) = segment.shard_of(Packet(packet));
            PacketPlace {
                packet,
                parity: shard >= layout.data_packets(),
                holds_file: (shards.as_ref()).is_some_and(|shards| shards.contains(&shard)),
                disks: segment.holders(Shard(shard)).filter_map(path_of).collect(),
            }
        };
        Some(Codeword {
            offset: 0,
            length,
            segment: segment.id.to_string(),
            stripe: stripe.0,
            in_journal: rows.is_none(),
            packets: (0..layout.packets()).map(place).collect(),
        })
    }
}
