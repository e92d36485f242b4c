//! `placement: mbf`: Bloom filters of different ages. An access is recorded in the youngest filter
//! that lacks the chunk, and the filters that hold it vote, the younger with more weight.
//!
//! The oldest filter has no vote: it is being wiped, a little at a time, to become the youngest.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::chunks::Sampler;
use super::{Hand, mix, reduce};
use crate::basics::memory::Table;

/// The weights of the voting filters, from the youngest.
const WEIGHTS: [u8; 4] = [4, 3, 2, 1];
const FILTERS: usize = WEIGHTS.len() + 1;
const WARM_VOTES: u8 = 3;
const HOT_VOTES: u8 = 8;
/// The filters rotate after this many misses for each word of one: often enough that most bits stay clear.
const MISSES_PER_WORD: usize = 4;

pub(super) struct Mbf {
    words: Table<AtomicU64>,
    filter_words: usize,
    youngest: AtomicUsize,
    hand: Hand,
}

impl Mbf {
    pub fn new(bytes: usize) -> Self {
        let filter_words = (bytes / size_of::<AtomicU64>() / FILTERS).max(1);
        Self {
            words: Table::new(filter_words * FILTERS),
            filter_words,
            youngest: AtomicUsize::new(0),
            hand: Hand::new(filter_words, (filter_words * MISSES_PER_WORD) as u64),
        }
    }
}

impl Sampler for Mbf {
    const TEMPERATURES: usize = 3;

    fn touch(&self, chunk: u64) -> u8 {
        let hash = mix(chunk);
        let index = reduce(hash, self.filter_words);
        let bits = 1 << (hash & 63) | 1 << (hash >> 6 & 63);
        let youngest = self.youngest.load(Relaxed);
        let (mut votes, mut recorded) = (0, false);
        for (age, weight) in WEIGHTS.into_iter().enumerate() {
            let word = &self.words[index * FILTERS + (youngest + FILTERS - age) % FILTERS];
            let held = word.load(Relaxed);
            if held & bits == bits {
                votes += weight;
            } else if !recorded {
                word.store(held | bits, Relaxed);
                recorded = true;
            }
        }
        u8::from(votes >= WARM_VOTES) + u8::from(votes >= HOT_VOTES)
    }

    fn age(&self, missed_blocks: u64) {
        for (turn, index) in self.hand.advance(missed_blocks) {
            let oldest = ((turn + 1) % FILTERS as u64) as usize;
            self.words[index * FILTERS + oldest].store(0, Relaxed);
            if index + 1 == self.filter_words {
                self.youngest.store(oldest, Relaxed);
            }
        }
    }

    fn memory_bytes(&self) -> usize {
        self.words.memory_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_accesses_count_for_less_and_then_for_nothing() {
        for (turns, temperature) in [(0, 2), (1, 1), (2, 1), (3, 0), (4, 0), (5, 0)] {
            let mbf = Mbf::new(1024);
            assert_eq!([5; 4].map(|chunk| mbf.touch(chunk)), [0, 1, 1, 2]);
            mbf.age(turns * (mbf.filter_words * MISSES_PER_WORD) as u64);
            assert_eq!(mbf.touch(5), temperature, "after {turns} turns");
        }
    }
}
