//! `placement: dam`: a chunk raises two hashed counters, and the lower one gives its temperature. All
//! counters are halved periodically.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::chunks::Sampler;
use super::{Hand, mix, reduce};
use crate::basics::memory::Table;

const WARM_COUNT: u8 = 2;
const HOT_COUNT: u8 = 6;
const MOST_COUNT: u8 = 15;
/// All counters are halved once in `counters / COUNTERS_PER_MISS` misses: often enough that most stay at
/// zero.
const COUNTERS_PER_MISS: usize = 4;

pub(super) struct Dam {
    counters: Table<AtomicU8>,
    hand: Hand,
}

impl Dam {
    pub fn new(bytes: usize) -> Self {
        Self { counters: Table::new(bytes), hand: Hand::new(bytes, (bytes / COUNTERS_PER_MISS) as u64) }
    }
}

impl Sampler for Dam {
    const TEMPERATURES: usize = 3;

    fn touch(&self, chunk: u64) -> u8 {
        let hash = mix(chunk);
        let [first, second] = [hash, hash << 32].map(|hash| {
            let counter = &self.counters[reduce(hash, self.counters.len())];
            let count = counter.load(Relaxed);
            if count < MOST_COUNT {
                counter.store(count + 1, Relaxed);
            }
            count
        });
        let count = first.min(second);
        u8::from(count >= WARM_COUNT) + u8::from(count >= HOT_COUNT)
    }

    fn age(&self, missed_blocks: u64) {
        for (_, index) in self.hand.advance(missed_blocks) {
            let counter = &self.counters[index];
            counter.store(counter.load(Relaxed) / 2, Relaxed);
        }
    }

    fn memory_bytes(&self) -> usize {
        self.counters.memory_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_rise_and_halve() {
        let dam = Dam::new(1024);
        assert_eq!([5; 8].map(|chunk| dam.touch(chunk)), [0, 0, 1, 1, 1, 1, 2, 2]);
        dam.age(256);
        assert_eq!([5; 3].map(|chunk| dam.touch(chunk)), [1, 1, 2]);
    }
}
