//! `placement: autostream`: each chunk has a count of accesses, halved for every period since its last one.
//! Thresholds on the count give its temperature.
//!
//! The original keeps an entry for every chunk of the disk. This table is bounded: it covers disks of
//! [`DISK_TO_CACHE`] times the cache, up to [`MOST_ENTRIES`] chunks. Beyond that, chunks share entries.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::chunks::Sampler;
use super::mix;
use crate::basics::memory::Table;

const DISK_TO_CACHE: u64 = 64;
const LEAST_ENTRIES: u64 = 1 << 12;
const MOST_ENTRIES: u64 = 1 << 22;
const WARM_COUNT: u32 = 4;
const HOT_COUNT: u32 = 16;
/// The length of a period, in misses for each chunk that the cache could hold.
const PERIOD_MISSES: u64 = 8;
const COUNT_BITS: u32 = 8;
const COUNT_MASK: u32 = (1 << COUNT_BITS) - 1;

pub(super) fn bytes_for(capacity_chunks: u64) -> usize {
    let entries = capacity_chunks.saturating_mul(DISK_TO_CACHE).clamp(LEAST_ENTRIES, MOST_ENTRIES);
    entries as usize * size_of::<AtomicU32>()
}

pub(super) struct AutoStream {
    /// For each chunk: the period of its last access in the high bits, and its count in the low bits.
    entries: Table<AtomicU32>,
    period_blocks: u64,
    missed_blocks: AtomicU64,
}

impl AutoStream {
    pub fn new(bytes: usize, capacity_chunks: u64) -> Self {
        Self {
            entries: Table::new(bytes / size_of::<AtomicU32>()),
            period_blocks: capacity_chunks.max(1) * PERIOD_MISSES,
            missed_blocks: AtomicU64::new(0),
        }
    }
}

impl Sampler for AutoStream {
    const TEMPERATURES: usize = 3;

    fn touch(&self, chunk: u64) -> u8 {
        // Each run of `len` chunks maps onto the table in order, from a hashed start. So no two chunks within
        // a run collide.
        let len = self.entries.len() as u64;
        let entry = &self.entries[((chunk + mix(chunk / len) % len) % len) as usize];
        let now = ((self.missed_blocks.load(Relaxed) / self.period_blocks) as u32) << COUNT_BITS;
        let before = entry.load(Relaxed);
        let periods = now.wrapping_sub(before & !COUNT_MASK) >> COUNT_BITS;
        let count = ((before & COUNT_MASK).unbounded_shr(periods) + 1).min(COUNT_MASK);
        if before != now | count {
            entry.store(now | count, Relaxed);
        }
        u8::from(count >= WARM_COUNT) + u8::from(count >= HOT_COUNT)
    }

    fn age(&self, missed_blocks: u64) {
        self.missed_blocks.fetch_add(missed_blocks, Relaxed);
    }

    fn memory_bytes(&self) -> usize {
        self.entries.memory_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_halves_with_each_period() {
        for (periods, temperature) in [(0, 2), (1, 1), (2, 1), (3, 0), (100, 0)] {
            let sampler = AutoStream::new(bytes_for(10), 10);
            assert_eq!((0..16).map(|_| sampler.touch(5)).last(), Some(2));
            sampler.age(periods * 10 * PERIOD_MISSES);
            assert_eq!(sampler.touch(5), temperature, "after {periods} periods");
        }
    }
}
