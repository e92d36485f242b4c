//! `placement: sketch`: a count-min sketch of each block's accesses, in two bytes for each cached block.
//!
//! Counters have two bits: placement only needs to tell none, few and many, and twice as many counters halve
//! the false positives. A block's counters share a cache line, and are not written once they saturate. Aging
//! subtracts one from each, so a busy block is remembered for three aging passes, where halving would forget
//! it after two.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Hand, Placement, Verdict, mix, reduce};
use crate::basics::address::Key;
use crate::basics::memory::Table;

type Line = [AtomicU64; 2 * ROWS];
const ROWS: usize = 4;
const BLOCKS_PER_LINE: u64 = 32;
const FULL: u64 = 0b11;
/// The low bit of every counter in a word.
const LOW_BITS: u64 = u64::MAX / FULL;
/// One aging pass, which subtracts one from every counter, takes this many times the cache's capacity in
/// misses.
const FILLINGS_PER_TURN: u64 = 2;
const TEMPERATURE_OF_COUNT: [u8; 4] = [0, 0, 1, 1];

pub(super) struct Sketch {
    lines: Table<Line>,
    hand: Hand,
}

impl Sketch {
    pub fn bytes_for(capacity_blocks: u64) -> usize {
        (capacity_blocks / BLOCKS_PER_LINE).max(1) as usize * size_of::<Line>()
    }

    pub fn new(capacity_blocks: u64) -> Self {
        let lines = Self::bytes_for(capacity_blocks) / size_of::<Line>();
        Self { lines: Table::new(lines), hand: Hand::new(lines, FILLINGS_PER_TURN * capacity_blocks) }
    }

    /// Counts an access, and returns the count before it. Only the lowest counters are raised.
    #[inline]
    fn count(&self, key: Key) -> u64 {
        let hash = mix(key.bits());
        let line = &self.lines[reduce(hash, self.lines.len())];
        let counters: [_; ROWS] = std::array::from_fn(|row| {
            // Six bits of the hash pick one of the row's two words, and a counter in it.
            let bits = hash >> (6 * row);
            let word = &line[2 * row + (bits & 1) as usize];
            (word, word.load(Relaxed), bits & 0b11_1110)
        });
        let least = counters.iter().fold(FULL, |least, (_, value, shift)| least.min(value >> shift & FULL));
        if least < FULL {
            for (word, value, shift) in counters {
                word.store(value + (u64::from(value >> shift & FULL == least) << shift), Relaxed);
            }
        }
        least
    }
}

impl Placement for Sketch {
    fn prefetch(&self, key: Key) {
        crate::basics::cpu::prefetch(&self.lines[reduce(mix(key.bits()), self.lines.len())]);
    }

    fn hit(&self, key: Key) {
        self.count(key);
    }

    /// Not counted: hits right after the fill say little about whether the block will be wanted later.
    fn early_hit(&self, _key: Key) {}

    fn miss(&self, key: Key) -> Verdict {
        let count = self.count(key);
        Verdict { temperature: TEMPERATURE_OF_COUNT[count as usize], frequent: count > 0 }
    }

    fn temperatures(&self) -> usize {
        2
    }

    fn age(&self, missed_blocks: u64) {
        for word in self.hand.advance(missed_blocks).flat_map(|(_, line)| &self.lines[line]) {
            let value = word.load(Relaxed);
            word.store(value - ((value | value >> 1) & LOW_BITS), Relaxed);
        }
    }

    fn memory_bytes(&self) -> usize {
        self.lines.memory_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_saturate_and_lose_one_in_each_turn() {
        for turns in 0..5 {
            let (sketch, key) = (Sketch::new(1024), Key::from_bits(77));
            assert_eq!([key; 5].map(|key| sketch.count(key)), [0, 1, 2, 3, 3]);
            (0..turns * FILLINGS_PER_TURN * 1024).for_each(|_| sketch.age(1));
            assert_eq!(sketch.count(key), FULL.saturating_sub(turns));
        }
    }

    #[test]
    fn few_blocks_of_an_endless_scan_look_familiar() {
        let sketch = Sketch::new(4096);
        let familiar = (0..100_000).filter(|&block| {
            sketch.age(1);
            sketch.miss(Key::from_bits(block)).frequent
        });
        let familiar = familiar.count();
        assert!(familiar < 20_000, "{familiar}");
    }
}
