//! Merging sorted sequences.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub type Sequence<'a, T> = Box<dyn Iterator<Item = T> + 'a>;

/// The items of sequences that are each in the order of `key`, in that order.
pub fn merged<'a, T, K: Ord>(
    sequences: Vec<Sequence<'a, T>>,
    key: impl Fn(&T) -> K,
) -> impl Iterator<Item = T> {
    let mut sequences: Vec<_> = sequences.into_iter().map(Iterator::peekable).collect();
    let mut heads: BinaryHeap<_> = (sequences.iter_mut().enumerate())
        .filter_map(|(index, sequence)| Some(Reverse((key(sequence.peek()?), index))))
        .collect();
    std::iter::from_fn(move || {
        let Reverse((_, index)) = heads.pop()?;
        let sequence = &mut sequences[index];
        let item = sequence.next();
        heads.extend(sequence.peek().map(|next| Reverse((key(next), index))));
        item
    })
}
