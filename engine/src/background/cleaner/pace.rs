//! Estimates how long the disk takes over the cleaner's writes.
//!
//! A disk's write cache accepts writes at once, and the work shows only in the next flush, which holds up every
//! read. So the cleaner must know beforehand how much it may write. The estimate starts from a typical hard
//! disk, and is scaled by what the disk has really taken.

use std::cell::Cell;

use crate::basics::address::{BLOCK_BYTES_U64, Key, Place};

/// A block takes this long to pass under the head, whether it is written or skipped...
const BLOCK_NS: u64 = 20_000;
/// ...and a seek takes as long as skipping this many.
const SEEK_BLOCKS: u64 = (1 << 20) / BLOCK_BYTES_U64;
/// A disk is slow if it takes longer than this for each block. No hard disk is as quick, even in sequence.
const SLOW_BLOCK_NS: u64 = 12_000;
/// The fewest blocks from which that is judged, and the most, beyond which older ones count for less.
const LEAST_BLOCKS: u64 = 16;
const MOST_BLOCKS: u64 = 4096;

/// A quick disk may be slow in this many turns in a row before that counts. One stall, of the disk or of the whole
/// machine, must not make it count as slow: compaction may then take over, and the cleaner would never measure again.
const MOST_STALLS: u32 = 2;

pub(super) struct Pace {
    /// The disk's time, as a multiple of the typical disk's.
    scale: Cell<f64>,
    /// Recent blocks, and the time spent waiting for the disk to write and flush them.
    recent: Cell<(u64, u64)>,
    /// The slow turns since the last quick one.
    stalls: Cell<u32>,
}

impl Pace {
    pub fn new() -> Self {
        Self { scale: Cell::new(1.0), recent: Cell::new((0, 0)), stalls: Cell::new(0) }
    }

    /// How many of the first `blocks` the disk writes within `time_ns`, and the time that they take. At least
    /// two, so that the disk can order them.
    pub fn fit(&self, blocks: &[(Key, Place)], time_ns: u64) -> (usize, u64) {
        let (mut count, mut total_ns, mut before) =
            (0, 0.0, blocks.first().map_or(0, |(key, _)| key.block()));
        for (key, _) in blocks {
            let passed = (key.block() - std::mem::replace(&mut before, key.block())).clamp(1, SEEK_BLOCKS);
            let cost_ns = (passed * BLOCK_NS) as f64 * self.scale.get();
            if count >= 2 && total_ns + cost_ns > time_ns as f64 {
                break;
            }
            (count, total_ns) = (count + 1, total_ns + cost_ns);
        }
        (count, total_ns as u64)
    }

    /// Learns from writes that took `took_ns`, their flush included, and were expected to take `expected_ns`.
    pub fn learn(&self, blocks: u64, expected_ns: u64, took_ns: u64) {
        // A few writes say little, since the first seek and the flush outweigh them.
        if expected_ns.max(took_ns) >= SEEK_BLOCKS * BLOCK_NS && blocks > 2 || took_ns < expected_ns {
            let error = (took_ns as f64 / expected_ns.max(1) as f64).clamp(0.25, 2.0);
            self.scale.update(|scale| (scale * error.sqrt()).clamp(0.01, 8.0));
        }
        self.stalls
            .update(|stalls| if took_ns > blocks * SLOW_BLOCK_NS { stalls.saturating_add(1) } else { 0 });
        if self.is_slow() == Some(false) && (1..=MOST_STALLS).contains(&self.stalls.get()) {
            return;
        }
        self.recent.update(|(before, before_ns)| {
            let divisor = if before > MOST_BLOCKS { 2 } else { 1 };
            (before / divisor + blocks, before_ns / divisor + took_ns)
        });
    }

    /// Whether the order of writes matters to the disk; `None` until it has written enough to tell.
    pub fn is_slow(&self) -> Option<bool> {
        let (blocks, took_ns) = self.recent.get();
        (blocks >= LEAST_BLOCKS).then(|| took_ns > blocks * SLOW_BLOCK_NS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quick_disk_counts_as_slow_only_after_three_slow_turns_in_a_row() {
        let pace = Pace::new();
        let is_slow = [1, 200, 200, 1, 200, 200, 200].map(|took_ms| {
            pace.learn(1000, 1_000_000, took_ms * 1_000_000);
            pace.is_slow().unwrap()
        });
        assert_eq!(is_slow, [false, false, false, false, false, false, true]);
    }
}
