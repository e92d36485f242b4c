//! `placement: sketch`: a count-min sketch of each block's accesses, in 4-bit counters.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Hand, Placement, Verdict, mix, reduce};
use crate::address::Key;
use crate::memory::Table;

type Line = [AtomicU64; 8];
const BLOCKS_PER_LINE: u64 = 32;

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
        Self { lines: Table::new(lines), hand: Hand::new(lines, 3 * capacity_blocks) }
    }

    #[inline]
    fn count(&self, key: Key) -> u64 {
        let hash = mix(key.bits());
        let line = &self.lines[reduce(hash, self.lines.len())];
        let places = [0, 1, 2, 3].map(|row| {
            let bits = hash >> (5 * row);
            (&line[2 * row + (bits & 1) as usize], (bits >> 1 & 15) * 4)
        });
        let words = places.map(|(word, _)| word.load(Relaxed));
        let least = (0..4).fold(15, |least, row| least.min(words[row] >> places[row].1 & 15));
        if least < 15 {
            for ((word, shift), value) in places.into_iter().zip(words) {
                word.store(value + (u64::from(value >> shift & 15 == least) << shift), Relaxed);
            }
        }
        least
    }
}

impl Placement for Sketch {
    fn prefetch(&self, key: Key) {
        crate::cpu::prefetch(&self.lines[reduce(mix(key.bits()), self.lines.len())]);
    }

    fn hit(&self, key: Key) {
        self.count(key);
    }

    fn miss(&self, key: Key) -> Verdict {
        let count = self.count(key);
        Verdict { temperature: u8::from(count >= 2) + u8::from(count >= 4), frequent: count >= 1 }
    }

    fn temperatures(&self) -> usize {
        3
    }

    fn age(&self, missed_blocks: u64) {
        for word in self.hand.advance(missed_blocks).flat_map(|(_, line)| &self.lines[line]) {
            word.store(word.load(Relaxed) >> 1 & 0x7777_7777_7777_7777, Relaxed);
        }
    }

    fn memory_bytes(&self) -> usize {
        self.lines.memory_bytes()
    }
}
