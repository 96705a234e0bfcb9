//! The ranges of a segment's data that are beyond recovery.

use std::ops::Range;

/// A segment with more ranges has its nearest ones joined, which can only name more files as lost.
const MAX_RANGES: usize = 1024;

/// `known`, without what lies in `checked`, and with `found`. In order, and with no two touching.
pub fn revise(known: &[Range<u64>], checked: Range<u64>, found: &[Range<u64>]) -> Vec<Range<u64>> {
    let outside = |lost: &Range<u64>| {
        [
            lost.start..lost.end.min(checked.start),
            lost.start.max(checked.end)..lost.end,
        ]
    };
    let all = known.iter().flat_map(outside).chain(found.iter().cloned());
    let mut ranges: Vec<_> = all.filter(|range| !range.is_empty()).collect();
    ranges.sort_by_key(|range| range.start);
    let mut slack = 0;
    loop {
        ranges.dedup_by(|next, kept| {
            let joins = next.start <= kept.end.saturating_add(slack);
            if joins {
                kept.end = kept.end.max(next.end);
            }
            joins
        });
        if ranges.len() <= MAX_RANGES {
            return ranges;
        }
        slack = (2 * slack).max(4096);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_grow_until_a_check_withdraws_them() {
        let known = revise(&[10..20, 50..60], 0..0, &[15..30, 70..80]);
        assert_eq!(known, [10..30, 50..60, 70..80]);
        assert_eq!(
            revise(&known, 25..75, &[40..41, 41..42]),
            [10..25, 40..42, 75..80]
        );
    }

    #[test]
    fn too_many_ranges_are_joined_and_none_is_dropped() {
        let found: Vec<_> = (0..=MAX_RANGES as u64)
            .map(|n| n * n * 9..n * n * 9 + 1)
            .collect();
        let kept = revise(&[], 0..0, &found);
        assert!((2..=MAX_RANGES).contains(&kept.len()));
        assert!(
            found
                .iter()
                .all(|lost| kept.iter().any(|range| range.contains(&lost.start)))
        );
    }
}
