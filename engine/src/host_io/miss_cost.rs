//! Classifies each miss as random or sequential, and times a sample of the misses.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::Relaxed;

use super::VolumeChannel;
use crate::basics::address::{BLOCK_BYTES_U64, Key};
use crate::basics::bits::BlockMask;
use crate::device::platform::{Extent, Platform};
use crate::policy::cost::{Access, Meter, Sample};
use crate::policy::streams::Streams;

/// After a timed miss, `SAMPLE_NS / latency` misses go untimed. So every miss of a slow disk is timed.
const SAMPLE_NS: u64 = 1_000_000;
/// The most misses that go untimed in a row, however fast the disk is.
const MOST_SKIPPED: u64 = 255;

pub(super) struct MissClock {
    streams: Streams,
    to_skip: [Cell<u8>; 2],
    meters: [RefCell<Meter>; 2],
}

impl MissClock {
    pub fn new() -> Self {
        Self { streams: Streams::new(), to_skip: Default::default(), meters: Default::default() }
    }
}

/// A miss on its way to the disk.
pub(super) struct Miss {
    access: Access,
    /// If it is timed: its start time, and the disk's queue depth at that time.
    timed: Option<(u64, u64)>,
}

impl<P: Platform> VolumeChannel<P> {
    /// Call it just before the disk is read for `missed`, a set of the blocks from `from` on.
    #[inline]
    pub(super) fn start_miss(&self, from: Key, missed: BlockMask) -> Miss {
        let Some(span) = missed.span() else { return Miss { access: Access::Random, timed: None } };
        // Streams are tracked in whole blocks. An unaligned request hits the block that it shares with the
        // previous miss, so its missing blocks start exactly where that miss ended.
        let (first, end) = (span.start as u64, span.end as u64);
        let offset = from.disk_offset() + first * BLOCK_BYTES_U64;
        let extent = Extent { offset, bytes: (end - first) * BLOCK_BYTES_U64 };
        let continues = self.miss_clock.streams.extend(extent) > extent.bytes;
        let access = if continues { Access::Sequential } else { Access::Random };
        let to_skip = &self.miss_clock.to_skip[access as usize];
        let due = to_skip.replace(to_skip.get().wrapping_sub(1)) == 0;
        Miss { access, timed: due.then(|| (self.io.channel.now_ns(), self.volume().disk_depth())) }
    }

    /// Call it when the miss has been served, with a read of `disk_blocks` if that is not 0.
    #[inline]
    pub(super) fn end_miss(&self, miss: Miss, missed: BlockMask, disk_blocks: u64) -> Access {
        match miss.timed {
            Some(_) if disk_blocks == 0 => self.miss_clock.to_skip[miss.access as usize].set(0),
            Some(timed) => self.take_sample(miss.access, timed, missed.count(), disk_blocks),
            None => {}
        }
        miss.access
    }

    #[cold]
    fn take_sample(&self, access: Access, (started_ns, depth): (u64, u64), missed_blocks: u64, blocks: u64) {
        let latency_ns = self.io.channel.now_ns().saturating_sub(started_ns);
        let sample = Sample { latency_ns, blocks, depth: 1 + depth.max(self.volume().disk_depth()) };
        self.volume().seeks.add(access, sample);
        // A stream will use what was read ahead of it.
        let sample =
            if access == Access::Random { Sample { blocks: missed_blocks, ..sample } } else { sample };
        let block_ns = &self.volume().groups[access].block_ns;
        let mut meter = self.miss_clock.meters[access as usize].borrow_mut();
        if let Some(estimate_ns) = meter.add(sample, block_ns.load(Relaxed)) {
            block_ns.store(estimate_ns, Relaxed);
        }
        self.miss_clock.to_skip[access as usize].set((SAMPLE_NS / latency_ns.max(1)).min(MOST_SKIPPED) as u8);
    }
}
