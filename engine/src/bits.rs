//! Sets of up to 64 blocks, as bit masks.

use std::ops::Range;

/// The mask of the positions in `range`, which ends at 64 or before.
#[inline]
pub(crate) fn mask(range: Range<usize>) -> u64 {
    if range.is_empty() { 0 } else { u64::MAX >> (64 - range.len()) << range.start }
}

/// The positions in `mask`, lowest first.
#[inline]
pub(crate) fn ones(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
        mask &= mask - 1;
        Some(position)
    })
}

/// The runs of neighbouring positions in `set`, lowest first.
#[inline]
pub(crate) fn runs(mut set: u64) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = (set != 0).then(|| set.trailing_zeros() as usize)?;
        let run = start..start + (set >> start).trailing_ones() as usize;
        set &= !mask(run.clone());
        Some(run)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_and_runs_reach_both_ends() {
        assert_eq!(mask(0..64), u64::MAX);
        assert_eq!(mask(64..64), 0);
        let set = mask(0..2) | mask(5..6) | mask(61..64);
        assert_eq!(runs(set).collect::<Vec<_>>(), [0..2, 5..6, 61..64]);
        assert_eq!(ones(set).collect::<Vec<_>>(), [0, 1, 5, 61, 62, 63]);
    }
}
