//! Decides which sequential reads are worth the flash.
//!
//! A disk gives a block within a stream for a hundredth of the time of one that needs a seek. So such a block is cached
//! only with some evidence that it will be read again. Threads update these tables without excluding each other.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

use super::{mix, reduce};
use crate::basics::address::{BLOCK_BYTES_U64, Key, VolumeId};
use crate::basics::memory::Table;
use crate::device::platform::Extent;

const REGION_BLOCKS: u64 = 64;
const HAS_RETURNED: u16 = 1;
/// Above the share of new blocks that the placement takes for familiar.
const LEAST_FAMILIAR_SHARE: f32 = 0.1;

/// The regions that streams past the cutoff have read. There is an entry for each region that the cache could hold, so
/// a stream finds its own again if it fits into the cache, and not if it is twice as long.
pub(crate) struct LongStreams(Table<AtomicU16>);

impl LongStreams {
    pub fn memory_bytes(capacity_blocks: u64) -> u64 {
        capacity_blocks.div_ceil(REGION_BLOCKS) * size_of::<AtomicU16>() as u64
    }

    pub fn new(capacity_blocks: u64) -> Self {
        Self(Table::new(capacity_blocks.div_ceil(REGION_BLOCKS) as usize))
    }

    /// Takes in a miss of up to 64 blocks, and returns whether an earlier stream has come this way.
    pub fn has_returned(&self, volume: VolumeId, read: Extent) -> bool {
        let first_block = (read.offset + read.bytes - 1) / BLOCK_BYTES_U64 / REGION_BLOCKS * REGION_BLOCKS;
        let region = Key::new(volume, first_block);
        // Neighbours take neighbouring entries, so that the regions of one file do not displace each other.
        let at = reduce(mix(volume.0.into()), self.0.len()) + (first_block / REGION_BLOCKS) as usize;
        let (entry, tag) = (&self.0[at % self.0.len()], (mix(region.bits()) as u16 & !HAS_RETURNED).max(2));
        // Each pass reads the region's first byte once.
        if read.offset <= region.disk_offset() {
            let is_known = entry.load(Relaxed) & !HAS_RETURNED == tag;
            entry.store(if is_known { tag | HAS_RETURNED } else { tag }, Relaxed);
        }
        entry.load(Relaxed) == tag | HAS_RETURNED
    }
}

/// Whether a full cache takes the cheap blocks of a volume when they are first read.
///
/// It does while enough of the cheap misses are of blocks that were seen before, since refusing would then cost hits.
/// A backup, which reads nothing twice, soon brings that share to zero.
#[derive(Default)]
pub(crate) struct ShortStreams {
    /// The bits of an `f32`.
    familiar_share: AtomicU32,
}

impl ShortStreams {
    pub fn admits_new(&self) -> bool {
        f32::from_bits(self.familiar_share.load(Relaxed)) > LEAST_FAMILIAR_SHARE
    }

    pub fn note(&self, blocks: u64, familiar_blocks: u64, capacity_blocks: u64) {
        let share = f32::from_bits(self.familiar_share.load(Relaxed));
        let window_blocks = (capacity_blocks / 16).clamp(256, 1 << 20);
        let share = share + (familiar_blocks as f32 - share * blocks as f32) / window_blocks as f32;
        self.familiar_share.store(share.to_bits(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_returns_only_in_a_later_pass_and_if_it_fits() {
        for (length_mib, shares) in [(100, 99..101), (256, 0..1)] {
            let streams = LongStreams::new(128 << 8);
            let reads = (0..length_mib << 4).map(|at| Extent { offset: at * 65_536 + 512, bytes: 65_536 });
            let pass =
                || reads.clone().filter(|&read| streams.has_returned(VolumeId(0), read)).count() as u64;
            assert_eq!(pass(), 0);
            assert!(shares.contains(&(100 * pass() / (length_mib << 4))));
        }
    }
}
