//! Which regions of a disk may have dirty blocks, so that the cleaner finds those without a scan of the index.
//!
//! A writer marks a block's region while it holds the block's claim. The cleaner removes a mark, then looks at
//! each block of the region under its claim, and restores the mark unless it saw them all and none was dirty. So
//! no dirty block is left in a region without a mark.

use std::ops::Range;

use crate::basics::address::BLOCK_BYTES_U64;
use crate::basics::status::Flag;
use crate::basics::sync::{SeqCst, Words};

/// A region has 64 blocks, or more if that keeps the map within one bit for this many blocks of the cache.
const CACHE_BLOCKS_PER_REGION: u64 = 4;
const LEAST_REGION_BLOCKS: u64 = 64;
/// A disk that would need longer regions gets no map. Its cache is small, and quick to scan.
const MOST_REGION_BLOCKS: u64 = 4096;

pub(crate) struct DirtyRegions {
    marks: Words,
    region_bits: u32,
    /// A block past [`Self::end_block`] has been dirty: the disk has no map, or has grown.
    pub overflowed: Flag,
}

impl DirtyRegions {
    pub fn new(disk_bytes: u64, cache_blocks: u64) -> Self {
        let disk_blocks = disk_bytes.div_ceil(BLOCK_BYTES_U64);
        let wanted = (disk_blocks * CACHE_BLOCKS_PER_REGION).div_ceil(cache_blocks);
        let region_blocks = wanted.next_power_of_two().max(LEAST_REGION_BLOCKS);
        let words =
            if region_blocks > MOST_REGION_BLOCKS { 0 } else { disk_blocks.div_ceil(64 * region_blocks) };
        Self {
            marks: Words::new(words as usize),
            region_bits: region_blocks.ilog2(),
            overflowed: Flag::default(),
        }
    }

    /// The memory of the largest map that a cache of this size can have.
    pub fn most_memory_bytes(cache_blocks: u64) -> u64 {
        (cache_blocks.div_ceil(64 * CACHE_BLOCKS_PER_REGION) + 1) * 8
    }

    pub fn memory_bytes(&self) -> u64 {
        self.marks.len() as u64 * 8
    }

    /// Where the map ends.
    pub fn end_block(&self) -> u64 {
        (self.marks.len() as u64 * 64) << self.region_bits
    }

    #[inline]
    fn locate(&self, block: u64) -> (usize, u64) {
        let region = block >> self.region_bits;
        ((region / 64) as usize, 1 << (region % 64))
    }

    /// Marks the region of a block. It writes only if the mark is missing, so that cores do not contend.
    #[inline]
    pub fn mark(&self, block: u64) {
        let (word, bit) = self.locate(block);
        match self.marks.get(word) {
            Some(word) if word.load(SeqCst) & bit == 0 => _ = word.fetch_or(bit, SeqCst),
            None if !self.overflowed.get() => self.overflowed.set(true),
            _ => {}
        }
    }

    /// Removes the mark of a region within the map.
    pub fn unmark(&self, block: u64) {
        let (word, bit) = self.locate(block);
        self.marks[word].fetch_and(!bit, SeqCst);
    }

    /// The blocks of the first marked region, among that of `block` and the next few. Without one, it returns an
    /// empty range at the block from which to search on. `block` must lie within the map.
    pub fn next_marked(&self, block: u64) -> Range<u64> {
        let (word, bit) = self.locate(block);
        let marks = self.marks[word].load(SeqCst) & !(bit - 1);
        let region = word as u64 * 64 + u64::from(marks.trailing_zeros());
        region << self.region_bits..(region + u64::from(marks != 0)) << self.region_bits
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn marks_are_found_in_order_and_blocks_past_the_end_are_noted() {
        let regions = DirtyRegions::new(32 << 20, 1 << 20);
        [70, 127, 8191].into_iter().for_each(|block| regions.mark(block));
        assert_eq!(
            [0, 100, 128, 4096].map(|block| regions.next_marked(block)),
            [64..128, 64..128, 4096..4096, 8128..8192]
        );
        regions.unmark(64);
        assert_eq!((regions.next_marked(0), regions.overflowed.get()), (4096..4096, false));
        regions.mark(regions.end_block());
        assert!(regions.overflowed.get());
    }

    #[test]
    fn the_map_stays_small_beside_the_cache() {
        let bytes = |cache_gib: u64| DirtyRegions::new(16 << 40, cache_gib << 18).memory_bytes();
        assert_eq!([4096, 1024, 64, 1].map(bytes), [8 << 20, 8 << 20, 512 << 10, 0]);
        for cache_gib in (1..4096).step_by(37) {
            assert!(bytes(cache_gib) <= DirtyRegions::most_memory_bytes(cache_gib << 18), "{cache_gib} GiB");
        }
    }
}
