//! Which blocks of each zone were hit, for an even sample of them.
//!
//! A count of hits cannot tell a zone whose blocks are all in use from one with a single busy block, yet
//! evicting the second costs only one miss. A hit on a block outside the sample, or on one that is marked
//! already, writes nothing.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::basics::cpu::prefetch;
use crate::basics::memory::Table;

const MOST_SAMPLES: u32 = 128;
/// A zone gets one sample for this many blocks, or more if all zones together would have fewer than
/// [`LEAST_TOTAL_SAMPLES`]. [`MOST_SAMPLES`] caps the target for one zone.
const BLOCKS_PER_SAMPLE: u32 = 16;
const LEAST_TOTAL_SAMPLES: u32 = 1 << 14;

/// A flag for each sampled block of each zone. Any thread sets them, and the eviction policy reads and clears
/// them.
pub struct Marks {
    flags: Table<AtomicU8>,
    zone_blocks: u32,
    step_blocks: u32,
    zone_samples: usize,
}

/// The distance between samples. It is odd, so that they do not keep falling on the headers of records.
fn step_blocks(zones: usize, zone_blocks: u32) -> u32 {
    let samples = (zone_blocks / BLOCKS_PER_SAMPLE).max(LEAST_TOTAL_SAMPLES / zones.max(1) as u32);
    (zone_blocks / samples.clamp(1, MOST_SAMPLES)) | 1
}

impl Marks {
    /// The samples of all zones.
    pub(super) fn count(zones: usize, zone_blocks: u32) -> usize {
        zones * zone_blocks.div_ceil(step_blocks(zones, zone_blocks)) as usize
    }

    /// For `zones` zones, each with room for `zone_blocks`.
    pub fn new(zones: usize, zone_blocks: u32) -> Self {
        let step_blocks = step_blocks(zones, zone_blocks);
        let zone_samples = zone_blocks.div_ceil(step_blocks) as usize;
        Self { flags: Table::new(zones * zone_samples), zone_blocks, step_blocks, zone_samples }
    }

    /// Starts loading the flags from `offset` of `zone` on.
    #[inline]
    pub(crate) fn prefetch(&self, zone: usize, offset: u32) {
        self.of_zone(zone).get((offset / self.step_blocks) as usize).into_iter().for_each(prefetch);
    }

    /// Notes that `blocks` were read from `offset` of `zone`.
    #[inline]
    pub fn mark(&self, zone: usize, offset: u32, blocks: u32) {
        let mut sample = offset.div_ceil(self.step_blocks);
        while sample * self.step_blocks < offset + blocks {
            if let Some(flag) = self.of_zone(zone).get(sample as usize)
                && flag.load(Relaxed) == 0
            {
                flag.store(1, Relaxed);
            }
            sample += 1;
        }
    }

    /// For each sample in the zone's first `blocks`, whether it was hit since it was last taken.
    pub(super) fn take(&self, zone: usize, blocks: u32) -> impl Iterator<Item = bool> {
        self.of_zone(zone).iter().take(self.offsets(blocks).len()).map(|flag| {
            let hit = flag.load(Relaxed) != 0;
            if hit {
                flag.store(0, Relaxed);
            }
            hit
        })
    }

    /// The offsets of the samples in a zone's first `blocks`.
    pub(super) fn offsets(&self, blocks: u32) -> impl ExactSizeIterator<Item = u32> {
        (0..blocks.min(self.zone_blocks)).step_by(self.step_blocks as usize)
    }

    pub(super) fn zones(&self) -> usize {
        self.flags.len() / self.zone_samples
    }

    pub(super) fn zone_blocks(&self) -> u32 {
        self.zone_blocks
    }

    pub(super) fn zone_samples(&self) -> usize {
        self.zone_samples
    }

    #[inline]
    fn of_zone(&self, zone: usize) -> &[AtomicU8] {
        self.flags.get(zone * self.zone_samples..(zone + 1) * self.zone_samples).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_marks_the_samples_within_it_once() {
        let marks = Marks::new(2, 128 * 5);
        marks.mark(1, 6, 10);
        assert_eq!(marks.take(1, 21).collect::<Vec<_>>(), [false, false, true, true, false]);
        assert!(!marks.take(1, 640).chain(marks.take(0, 640)).any(|hit| hit));
    }

    #[test]
    fn samples_are_few_for_every_geometry() {
        for (zones, zone_blocks) in [(16, 15), (64, 511), (1 << 20, 15), (8192, 255), (904, 275_000)] {
            let samples = Marks::count(zones, zone_blocks);
            assert!(samples <= zones * 256 && samples <= (1 << 16).max(zones * zone_blocks as usize / 15));
        }
    }
}
