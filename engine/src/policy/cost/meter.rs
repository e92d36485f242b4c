//! Estimates a disk's service time from the latencies of misses, which also hold queueing and pauses.
//!
//! A read at queue depth `n` takes between one and `n` service times, depending on how many requests the disk
//! serves in parallel. The estimate moves only when it falls outside the bounds that this gives. So a longer
//! queue cannot raise it, and a disk does not look more costly just because it gets less cache and so more
//! misses. Using the lower quartile filters out pauses of the thread.

use arrayvec::ArrayVec;

const WINDOW_SAMPLES: usize = 16;
/// About the latency of a hit. It is subtracted, because a hit saves only the rest of a miss's latency.
const HIT_NS: u64 = 50_000;
/// Disks that are quicker than this count as equal.
const LEAST_BLOCK_NS: u64 = 20_000;

/// One timed miss.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub latency_ns: u64,
    pub blocks: u64,
    /// The most requests that were seen on the disk meanwhile, this one included.
    pub depth: u64,
}

impl Sample {
    fn block_ns(self, sharers: u64) -> u64 {
        ((self.latency_ns / sharers.max(1)).saturating_sub(HIT_NS) / self.blocks.max(1)).max(LEAST_BLOCK_NS)
    }
}

/// One volume channel's latest samples of one group.
#[derive(Default)]
pub(crate) struct Meter(ArrayVec<Sample, WINDOW_SAMPLES>);

impl Meter {
    /// Adds a sample. After each full window it returns the new estimate. `estimate_ns` is the current one,
    /// or 0 if there is none yet.
    pub fn add(&mut self, sample: Sample, estimate_ns: u64) -> Option<u64> {
        self.0.push(sample);
        let window = self.0.is_full().then(|| self.0.take().into_inner().ok())??;
        let mut least = window.map(|sample| sample.block_ns(sample.depth));
        let mut most = window.map(|sample| sample.block_ns(1));
        least.sort_unstable();
        most.sort_unstable();
        let bounded = |ns: u64| ns.clamp(least[WINDOW_SAMPLES / 4], most[WINDOW_SAMPLES / 4]);
        Some(if estimate_ns == 0 { bounded(most[0]) } else { estimate_ns.midpoint(bounded(estimate_ns)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: u64 = 1_000_000;

    /// The estimate, in whole milliseconds, after 256 samples of a latency and a depth.
    fn after(estimate_ms: u64, sample: impl Fn(u64) -> (u64, u64)) -> u64 {
        let mut meter = Meter::default();
        let estimate_ns = (0..256).map(sample).fold(estimate_ms * MILLISECOND, |ns, (latency_ms, depth)| {
            meter.add(Sample { latency_ns: latency_ms * MILLISECOND, blocks: 1, depth }, ns).unwrap_or(ns)
        });
        (estimate_ns + MILLISECOND / 2) / MILLISECOND
    }

    #[test]
    fn queueing_does_not_raise_the_estimate() {
        let one_at_a_time = |step: u64| (8 * (step + 1).min(32), (step + 1).min(32));
        assert_eq!(after(0, one_at_a_time), 8);
        assert_eq!(after(8, |_| (8 * 200, 200)), 8);
    }

    #[test]
    fn a_disk_that_works_in_parallel_costs_its_latency() {
        assert_eq!(after(0, |_| (3, 32)), 3);
    }

    #[test]
    fn pauses_are_ignored_and_changes_are_followed() {
        assert_eq!(after(0, |step| (if step % 3 == 0 { 2 } else { 50 }, 1)), 2);
        assert_eq!(after(2, |_| (9, 1)), 9);
        assert_eq!(after(9, |_| (2, 16)), 2);
    }
}
