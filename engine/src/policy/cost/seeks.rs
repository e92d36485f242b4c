//! Tells from the latencies of misses whether a disk seeks.
//!
//! A hard disk answers some reads at once, from what it has read ahead, and an SSD pauses now and then. So a disk counts
//! as seeking if about a fifth of its random misses are slow. A quick sequential miss proves little.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::{Access, Sample};
use crate::basics::status::Flag;

/// A slow miss takes this long, and at least the second for each request that was on the disk.
const SLOW_NS: u64 = 400_000;
const SLOW_SHARE_NS: u64 = 100_000;
/// What each block adds to those: the transfer of a quick disk.
const BLOCK_NS: u64 = 4_000;
/// Longer reads take long on any disk.
const MOST_BLOCKS: u64 = 64;
const MOST_SCORE: u32 = 256;

#[derive(Default)]
pub(crate) struct Seeks {
    pub is_likely: Flag,
    is_assumed: Flag,
    score: AtomicU32,
}

impl Seeks {
    pub fn add(&self, access: Access, sample: Sample) {
        let beyond_transfer = |ns: u64| ns.saturating_sub(sample.blocks * BLOCK_NS);
        let is_slow = beyond_transfer(sample.latency_ns) >= SLOW_NS
            && beyond_transfer(sample.latency_ns / sample.depth.max(1)) >= SLOW_SHARE_NS;
        let step = match access {
            _ if sample.blocks > MOST_BLOCKS => 0,
            _ if is_slow => 16,
            Access::Random => -4,
            Access::Sequential => -1,
        };
        let score = self.score.load(Relaxed).saturating_add_signed(step).min(MOST_SCORE);
        self.score.store(score, Relaxed);
        if score == 0 || score == MOST_SCORE {
            self.is_likely.set(score > 0 || self.is_assumed.get());
        }
    }

    /// For a disk that is known to seek.
    pub fn assume(&self) {
        self.is_assumed.set(true);
        self.is_likely.set(true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict after 1,000 random misses of one block, each with its latency in microseconds and its depth.
    fn seeks_after(seeks: &Seeks, miss: impl Fn(u64) -> (u64, u64)) -> bool {
        for (latency_us, depth) in (0..1000).map(miss) {
            seeks.add(Access::Random, Sample { latency_ns: latency_us * 1000, blocks: 1, depth });
        }
        seeks.is_likely.get()
    }

    #[test]
    fn only_a_disk_whose_reads_are_often_slow_seeks() {
        let seeks = Seeks::default();
        assert!(!seeks_after(&seeks, |at| (if at % 10 == 0 { 20_000 } else { 100 }, 1)), "pauses");
        assert!(!seeks_after(&seeks, |_| (2000, 256)), "a long queue");
        assert!(seeks_after(&seeks, |at| (if at % 2 == 0 { 8000 } else { 100 }, 1)));
        assert!(seeks_after(&seeks, |_| (170_000, 32)));
        assert!(!seeks_after(&seeks, |_| (100, 1)));
    }
}
