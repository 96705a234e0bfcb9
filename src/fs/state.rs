//! What file operations change, all under one lock.

use super::streams::Streams;
use crate::pool::{Origin, Pool, Stream};
use crate::tree::{Extent, Ino, Tree};

#[derive(Default)]
pub struct State {
    pub tree: Tree,
    pub streams: Streams,
    /// Counts the operations that have changed the tree.
    pub changes: u64,
}

/// Appends `data` to a stream, and points a range of a file at it.
pub fn place(pool: &Pool, tree: &mut Tree, stream: Stream, ino: Ino, mut offset: u64, data: &[u8]) {
    for (address, len) in pool.append(stream, data, Origin::New) {
        tree.map(
            ino,
            Extent {
                offset,
                len,
                address,
            },
        );
        offset += u64::from(len);
    }
}
