//! The stripes of one segment, and its tail: the data that is not yet a stripe.
//!
//! A stripe stays in memory until it is durable, so it can be read at once, and written again
//! if its disks fail first.

use std::sync::{Arc, OnceLock};

use crate::disk::Buf;
use crate::format::block::{self, BLOCK_BYTES, PAYLOAD_BYTES, Rows};

/// A tail's buffer starts with at least this many blocks, and is then enlarged by this factor.
const FIRST_TAIL_BLOCKS: usize = 16;
const TAIL_GROWTH: usize = 4;

/// The place of a stripe in its segment, from 0. As a bound, the stripes before that one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StripeNo(pub usize);

impl StripeNo {
    pub fn next(self) -> StripeNo {
        StripeNo(self.0 + 1)
    }

    /// The stripes from this one up to `end`.
    pub fn up_to(self, end: StripeNo) -> impl Iterator<Item = StripeNo> {
        (self.0..end.0).map(StripeNo)
    }
}

/// A stripe in memory.
pub struct Stripe {
    pub rows: Rows,
    data: Buf,
    /// Computed when it is first needed, while disks are writing earlier stripes.
    parity: OnceLock<Buf>,
}

impl Stripe {
    pub(super) fn new(rows: Rows, data: Buf) -> Stripe {
        let parity = OnceLock::new();
        Stripe { rows, data, parity }
    }

    pub(super) fn data(&self) -> &[u8] {
        &self.data
    }

    pub fn has_parity(&self) -> bool {
        self.parity.get().is_some()
    }

    pub(super) fn parity(&self, encode: impl FnOnce() -> Buf) -> &[u8] {
        self.parity.get_or_init(encode)
    }

    /// Fills `out` from the stripe's data.
    pub fn read(&self, offset: usize, out: &mut [u8]) {
        block::get(&self.data, offset, out);
    }
}

#[derive(Default)]
pub struct Stripes {
    /// The row after each stripe.
    ends: Vec<u32>,
    /// The stripes at the end that are not yet durable.
    unwritten: Vec<Arc<Stripe>>,
    /// The last stripe of a journal that a crash left open. It counts as durable, but is in memory
    /// until each disk has been given all of it.
    recovered: Option<Arc<Stripe>>,
    /// Bytes after the last stripe, already laid out in blocks, and how many they are.
    tail: Option<Box<(Buf, usize)>>,
    sealed: bool,
}

impl Stripes {
    fn rows_before(&self, stripe: StripeNo) -> u32 {
        self.ends[..stripe.0].last().copied().unwrap_or(0)
    }

    pub fn end(&self) -> StripeNo {
        StripeNo(self.ends.len())
    }

    /// The first stripe that is not durable.
    pub fn durable(&self) -> StripeNo {
        StripeNo(self.ends.len() - self.unwritten.len())
    }

    pub fn rows(&self) -> u32 {
        self.rows_before(self.end())
    }

    pub fn durable_rows(&self) -> u32 {
        self.rows_before(self.durable())
    }

    pub fn rows_of(&self, stripe: StripeNo) -> Rows {
        let first = self.rows_before(stripe);
        let depth = self.ends[stripe.0] - first;
        Rows { first, depth }
    }

    /// The stripe that holds `row`, or [`Stripes::end`] if none does.
    pub fn at_row(&self, row: u64) -> StripeNo {
        StripeNo(self.ends.partition_point(|&end| u64::from(end) <= row))
    }

    /// The depths of the stripes, as runs of (depth, count).
    pub fn runs(&self) -> Vec<(u32, u32)> {
        let all = StripeNo(0).up_to(self.end());
        let depths: Vec<_> = all.map(|stripe| self.rows_of(stripe).depth).collect();
        let runs = depths.chunk_by(u32::eq);
        runs.map(|run| (run[0], run.len() as u32)).collect()
    }

    pub fn unwritten(&self) -> &[Arc<Stripe>] {
        &self.unwritten
    }

    /// The stripe, if it is still in memory.
    pub fn held(&self, stripe: StripeNo) -> Option<&Arc<Stripe>> {
        match stripe.0.checked_sub(self.durable().0) {
            Some(index) => self.unwritten.get(index),
            None => self
                .recovered
                .as_ref()
                .filter(|_| stripe.next() == self.end()),
        }
    }

    pub fn tail_bytes(&self) -> usize {
        self.tail.as_ref().map_or(0, |tail| tail.1)
    }

    /// Fills `out` from the tail, which must reach that far.
    pub fn read_tail(&self, offset: usize, out: &mut [u8]) {
        assert!(offset + out.len() <= self.tail_bytes());
        block::get(self.tail.as_ref().map_or(&[], |tail| &tail.0), offset, out);
    }

    /// Adds `data` to the tail, which is expected to grow to `likely` blocks and cannot pass `most`.
    pub fn extend_tail(&mut self, data: &[u8], likely: usize, most: usize) {
        if data.is_empty() {
            return;
        }
        let (blocks, used) = &mut **(self.tail).get_or_insert_with(|| (Buf::scratch(0), 0).into());
        let (needed, have) = ((*used + data.len()).div_ceil(PAYLOAD_BYTES), blocks.len());
        if needed * BLOCK_BYTES > have {
            let roomy = (have / BLOCK_BYTES * TAIL_GROWTH).max(likely.max(FIRST_TAIL_BLOCKS));
            *blocks = blocks.resized(have, roomy.min(most).max(needed) * BLOCK_BYTES);
        }
        block::put(blocks, *used, data);
        *used += data.len();
    }

    pub(super) fn take_tail(&mut self) -> Option<(Buf, usize)> {
        self.tail.take().map(|tail| *tail)
    }

    pub(super) fn push(&mut self, stripe: Stripe) {
        assert!(!self.sealed, "a sealed segment does not grow");
        self.ends.push(stripe.rows.end());
        self.unwritten.push(Arc::new(stripe));
    }

    pub(super) fn advance(&mut self, stripes: usize) {
        self.unwritten.drain(..stripes);
    }

    /// Adds a durable stripe that recovery has found, before the segment is in the table.
    pub fn recover(&mut self, depth: u32) {
        assert!(self.unwritten.is_empty() && depth > 0);
        self.ends.push(self.rows() + depth);
    }

    pub(super) fn forget_last(&mut self) {
        self.ends.pop();
    }

    pub(super) fn hold_last(&mut self) {
        self.recovered = self.unwritten.pop();
    }

    /// Forgets the stripes that are not durable. Their rows are never used again.
    pub fn abandon(&mut self) {
        self.ends.truncate(self.durable().0);
        self.unwritten.clear();
        self.recovered = None;
        self.sealed = true;
    }

    /// Notes that no stripe will be added.
    pub fn seal(&mut self) {
        self.sealed = true;
        self.ends.shrink_to_fit();
    }

    /// Whether its shares will never change again. Only then can they move.
    pub fn is_finished(&self) -> bool {
        self.sealed && self.unwritten.is_empty()
    }
}
