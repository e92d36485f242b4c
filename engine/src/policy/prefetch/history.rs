//! A ring of the latest reads, each linked to the previous read whose item has the same hash.
//!
//! So the earlier visits of an item are found in constant time, and only the reads after those are mined. A
//! link may be outdated or lead to another item, so the item at its end is checked.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::mining::{MAX_ITEMS, Sequence};

/// The earlier visits of an item that are mined.
const VISITS: usize = 4;
const MOST_LINKS: usize = 4 * VISITS;
const LENGTH_BITS: u32 = 7;

pub(super) struct History {
    /// An item is a read's first block, divided by this.
    item_blocks: u64,
    /// A ring with a word for each read: its first block in the high bits, and its length in the low bits.
    reads: Vec<u64>,
    /// The hash chains, as the low 32 bits of read numbers. `earlier` has each read's predecessor in its
    /// chain, and `latest` the newest read for each hash.
    earlier: Vec<u32>,
    latest: Vec<u32>,
    count: u64,
}

/// The numbers of the reads that start earlier visits, latest first.
pub(super) type Visits = ArrayVec<u64, VISITS>;

impl History {
    /// The memory for each read.
    pub const READ_BYTES: u64 = 16;

    /// Room for `reads`, a power of two. Pages are not touched before they are needed.
    pub fn new(reads: usize, item_blocks: u64) -> Self {
        Self { item_blocks, reads: vec![0; reads], earlier: vec![0; reads], latest: vec![0; reads], count: 0 }
    }

    pub fn memory_bytes(&self) -> u64 {
        self.reads.len() as u64 * Self::READ_BYTES
    }

    fn slot(&self, number: u64) -> usize {
        number as usize & (self.reads.len() - 1)
    }

    pub fn blocks(&self, number: u64) -> Range<u64> {
        let word = self.reads[self.slot(number)];
        let first = word >> LENGTH_BITS;
        first..first + (word & ((1 << LENGTH_BITS) - 1))
    }

    pub fn item(&self, number: u64) -> u64 {
        self.blocks(number).start / self.item_blocks
    }

    /// The items, latest first.
    pub fn recent(&self) -> impl Iterator<Item = u64> {
        (0..self.count).rev().take(self.reads.len()).map(|number| self.item(number))
    }

    pub fn push(&mut self, blocks: Range<u64>) {
        let hash = (blocks.start / self.item_blocks).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let (slot, bucket) = (self.slot(self.count), self.slot(hash));
        self.reads[slot] = blocks.start << LENGTH_BITS | (blocks.end - blocks.start);
        self.earlier[slot] = std::mem::replace(&mut self.latest[bucket], self.count as u32);
        self.count += 1;
    }

    /// The earlier visits of the latest item.
    pub fn visits(&self) -> Visits {
        let Some(latest) = self.count.checked_sub(1) else { return Visits::new() };
        let link = |&number: &u64| {
            let distance = (number as u32).wrapping_sub(self.earlier[self.slot(number)]);
            let earlier = number.checked_sub(distance.into())?;
            (distance > 0 && latest - earlier < self.reads.len() as u64).then_some(earlier)
        };
        let chain = std::iter::successors(Some(latest), link).skip(1).take(MOST_LINKS);
        chain.filter(|&number| self.item(number) == self.item(latest)).take(VISITS).collect()
    }

    /// The numbers of a visit's reads.
    pub fn window(&self, visit: u64) -> Range<u64> {
        visit..self.count.min(visit + MAX_ITEMS as u64)
    }

    pub fn sequence(&self, visit: u64) -> Sequence {
        self.window(visit).map(|number| self.item(number)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn visits_are_found_until_the_ring_forgets_them() {
        for count in [0, u64::from(u32::MAX) - 5] {
            let mut history = History { count, ..History::new(16, 1) };
            let mut visits_after = |blocks: &[u64]| {
                blocks.iter().for_each(|&block| history.push(block..block + 64));
                Vec::from_iter(history.visits().iter().map(|visit| visit - count))
            };
            assert_eq!(visits_after(&[7, 1, 2, 7, 3, 4, 5, 7]), [3, 0]);
            assert_eq!(visits_after(&[11, 12, 13, 14, 15, 16, 17, 18, 19, 7]), [7, 3]);
        }
    }
}
