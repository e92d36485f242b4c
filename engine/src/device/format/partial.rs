//! The layout of a partial copy: a flash block that holds only some sectors of a disk block.
//!
//! At least one sector is absent, and its room holds the list of the others. The list is always in the last
//! sector. If the last sector has data, that is stored in the place of the first absent one.

use std::ops::{BitOr, Range};

use crate::basics::address::BLOCK_BYTES;
use crate::basics::bits::BlockMask;

const SECTOR_BYTES: usize = 512;
const LAST: usize = BLOCK_BYTES / SECTOR_BYTES - 1;

fn bytes_of(sector: usize) -> Range<usize> {
    sector * SECTOR_BYTES..(sector + 1) * SECTOR_BYTES
}

/// Some of the eight sectors of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sectors(u8);

impl Sectors {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u8::MAX);

    /// Those in a range of a block's bytes, which starts and ends at sectors' boundaries.
    pub fn of(bytes: Range<usize>) -> Self {
        Self(BlockMask::range(bytes.start / SECTOR_BYTES..bytes.end / SECTOR_BYTES).bits() as u8)
    }

    pub fn includes(self, other: Self) -> bool {
        self | other == self
    }

    /// The byte ranges of its runs of neighbouring sectors.
    pub fn runs(self) -> impl Iterator<Item = Range<usize>> {
        let sectors: BlockMask = (0..=LAST).filter(|sector| self.0 >> sector & 1 != 0).collect();
        sectors.runs().map(|run| run.start * SECTOR_BYTES..run.end * SECTOR_BYTES)
    }

    /// The sector in whose place the last one is stored, if the last one has data.
    fn stand_in(self) -> Option<usize> {
        Some(self.0.trailing_ones() as usize).filter(|&absent| self.0 >> LAST == 1 && absent < LAST)
    }
}

impl BitOr for Sectors {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Turns a block in which only `sectors` have data into a partial copy.
pub(crate) fn pack(block: &mut [u8], sectors: Sectors) {
    assert_ne!(sectors, Sectors::ALL, "a whole block has no room for a list");
    Sectors(!sectors.0).runs().for_each(|absent| block[absent].fill(0));
    if let Some(stand_in) = sectors.stand_in() {
        block.copy_within(bytes_of(LAST), bytes_of(stand_in).start);
    }
    let list = &mut block[bytes_of(LAST)];
    list.fill(0);
    list[0] = sectors.0;
}

/// Puts each sector of a partial copy back in its place, and returns which have data.
pub(crate) fn unpack(block: &mut [u8]) -> Sectors {
    let sectors = Sectors(block[bytes_of(LAST).start]);
    if let Some(stand_in) = sectors.stand_in() {
        block.copy_within(bytes_of(stand_in), bytes_of(LAST).start);
    }
    sectors
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_set_of_sectors_comes_back_in_place() {
        let whole: Vec<u8> = (0..BLOCK_BYTES).map(|at| (at / SECTOR_BYTES * 31 + at % 7 + 1) as u8).collect();
        for sectors in (1..u8::MAX).map(Sectors) {
            let mut block = whole.clone();
            pack(&mut block, sectors);
            assert_eq!(unpack(&mut block), sectors);
            assert!(sectors.runs().all(|run| block[run.clone()] == whole[run]), "{sectors:?}");
            assert_eq!(sectors.runs().map(Sectors::of).fold(Sectors::NONE, BitOr::bitor), sectors);
        }
    }
}
