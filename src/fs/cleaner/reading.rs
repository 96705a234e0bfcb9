//! Reading many runs with few requests.

use std::ops::Range;

use crate::fs::state::CHUNK_BYTES;
use crate::pool::Pool;
use crate::tree::Run;

/// Reading over a gap of this size is cheaper than a seek.
const MAX_GAP_BYTES: u32 = 256 << 10;
const MAX_SPAN_BYTES: u32 = 4 << 20;

/// Runs that are read in one request, with the dead bytes between them.
struct Span {
    whole: Run,
    /// A range of the runs in address order.
    members: Range<usize>,
}

/// The bytes of each run, or `None` for a run that cannot be read.
pub fn read(pool: &Pool, runs: &[Run]) -> Vec<Option<Vec<u8>>> {
    let mut order: Vec<_> = (0..runs.len()).collect();
    order.sort_unstable_by_key(|&index| runs[index].address);
    let spans = spans(order.iter().map(|&index| runs[index]));
    let (mut found, mut again) = (vec![None; runs.len()], Vec::new());
    let mut rest = &spans[..];
    while !rest.is_empty() {
        let mut bytes = 0;
        let fits = |span: &&Span| {
            bytes += u64::from(span.whole.len);
            bytes <= 2 * CHUNK_BYTES
        };
        let group;
        (group, rest) = rest.split_at(rest.iter().take_while(fits).count().max(1));
        let read = read_each(pool, group.iter().map(|span| span.whole));
        for (span, bytes) in group.iter().zip(read) {
            match (&order[span.members.clone()], bytes) {
                (&[only], bytes) => found[only] = bytes,
                // The damage may lie in one of the runs, or in a gap.
                (members, None) => again.extend(members),
                (members, Some(bytes)) => {
                    for &index in members {
                        let Run { address, len } = runs[index];
                        let skip = (address.offset - span.whole.address.offset) as usize;
                        found[index] = Some(bytes[skip..][..len as usize].to_vec());
                    }
                }
            }
        }
    }
    let singly = read_each(pool, again.iter().map(|&index: &usize| runs[index]));
    for (&index, bytes) in again.iter().zip(singly) {
        found[index] = bytes;
    }
    found
}

fn spans(sorted: impl Iterator<Item = Run>) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    for (at, run) in sorted.enumerate() {
        let reach = |whole: Run| run.address.offset - whole.address.offset + run.len;
        match spans.last_mut() {
            Some(Span { whole, members })
                if whole.address.segment == run.address.segment
                    && reach(*whole) <= MAX_SPAN_BYTES.min(whole.len + MAX_GAP_BYTES + run.len) =>
            {
                whole.len = whole.len.max(reach(*whole));
                members.end = at + 1;
            }
            _ => spans.push(Span {
                whole: run,
                members: at..at + 1,
            }),
        }
    }
    spans
}

fn read_each(pool: &Pool, runs: impl Iterator<Item = Run>) -> Vec<Option<Vec<u8>>> {
    // A segment that has been freed meanwhile has no source.
    let buffer = |run: Run| Some((pool.source(run.address)?, vec![0; run.len as usize]));
    let mut buffers: Vec<_> = runs.map(buffer).collect();
    let requests = buffers.iter_mut().flatten();
    let requests = requests.map(|(source, bytes)| (source.clone(), &mut bytes[..]));
    let mut filled = pool.read_each(requests.collect()).into_iter();
    let if_filled = |buffer: Option<_>| {
        let (_, bytes) = buffer?;
        filled.next()?.then_some(bytes)
    };
    buffers.into_iter().map(if_filled).collect()
}
