//! Bit masks: of the words of a table, and of up to 64 neighbouring blocks.

use std::ops::{BitAnd, BitOr, BitOrAssign, Range, Sub, SubAssign};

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

/// A subset of 64 consecutive blocks, one bit for each position. `a - b` is the set difference.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BlockMask(u64);

impl BlockMask {
    pub const NONE: Self = Self(0);
    pub const FIRST: Self = Self(1);

    #[inline]
    pub fn one(at: usize) -> Self {
        Self(1 << at)
    }

    #[inline]
    pub fn range(range: Range<usize>) -> Self {
        Self(mask(range))
    }

    /// These blocks if `condition` holds, and otherwise none.
    #[inline]
    pub fn only_if(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn contains(self, at: usize) -> bool {
        self.0 >> at & 1 != 0
    }

    #[inline]
    pub fn count(self) -> u64 {
        self.0.count_ones().into()
    }

    /// Lowest first.
    #[inline]
    pub fn positions(self) -> impl Iterator<Item = usize> {
        ones(self.0)
    }

    /// The range from the lowest position to the highest, gaps included. `None` if the mask is empty.
    #[inline]
    pub fn span(self) -> Option<Range<usize>> {
        Some(self.0.trailing_zeros() as usize..self.0.checked_ilog2()? as usize + 1)
    }

    /// The number of consecutive set positions that start at `at`.
    #[inline]
    pub fn run_length_at(self, at: usize) -> usize {
        (self.0 >> at).trailing_ones() as usize
    }

    /// The runs of consecutive set positions, lowest first.
    #[inline]
    pub fn runs(mut self) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let start = self.positions().next()?;
            let run = start..start + self.run_length_at(start);
            self -= Self::range(run.clone());
            Some(run)
        })
    }
}

impl FromIterator<usize> for BlockMask {
    #[inline]
    fn from_iter<I: IntoIterator<Item = usize>>(positions: I) -> Self {
        positions.into_iter().fold(Self::NONE, |mask, at| mask | Self::one(at))
    }
}

impl BitAnd for BlockMask {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for BlockMask {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for BlockMask {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOrAssign for BlockMask {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl SubAssign for BlockMask {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn masks_and_runs_reach_both_ends() {
        assert_eq!(mask(0..64), u64::MAX);
        assert_eq!(mask(64..64), 0);
        let set = BlockMask::range(0..2) | BlockMask::one(5) | BlockMask::range(61..64);
        assert_eq!(set.runs().collect::<Vec<_>>(), [0..2, 5..6, 61..64]);
        assert_eq!(set.positions().collect::<Vec<_>>(), [0, 1, 5, 61, 62, 63]);
        assert_eq!(((set - BlockMask::FIRST).span(), BlockMask::NONE.span()), (Some(1..64), None));
    }
}
