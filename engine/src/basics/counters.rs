//! Statistics that each thread counts for itself, so that no two threads write the same cache line.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A count that one thread raises and any may read.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.store(self.get().wrapping_add(amount), Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// One thread's traffic with the flash.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct FlashCounters {
    pub read_bytes: Counter,
    pub write_bytes: Counter,
    pub payload_bytes: Counter,
    pub errors: Counter,
}

/// One thread's work for one volume. [`crate::VolumeStats`] says what each counts.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct VolumeCounters {
    pub reads: Counter,
    pub read_blocks: Counter,
    pub read_hit_blocks: Counter,
    pub writes: Counter,
    pub write_blocks: Counter,
    pub fill_blocks: Counter,
    /// Blocks that hosts wrote to the flash, and those of them that replaced a dirty copy.
    pub dirtied_blocks: Counter,
    pub rewritten_blocks: Counter,
    pub backing_read_bytes: Counter,
    pub backing_write_bytes: Counter,
    /// The requests that are on the disk now, other than prefetches.
    pub disk_depth: Counter,
    pub reads_from_disk: Counter,
    pub writes_to_disk: Counter,
    pub read_around_blocks: Counter,
    pub read_around_used_blocks: Counter,
    pub bypassed_blocks: Counter,
    pub dropped_fill_blocks: Counter,
    pub cleaned_blocks: Counter,
    pub throttled_writes: Counter,
    pub backing_errors: Counter,
    pub checksum_errors: Counter,
    pub prefetched_blocks: Counter,
    pub prefetch_used_blocks: Counter,
    pub prefetch_wasted_blocks: Counter,
    pub buffer_read_hit_blocks: Counter,
    pub buffer_write_hit_blocks: Counter,
    pub buffer_evicted_blocks: Counter,
    pub buffer_written_blocks: Counter,
    pub buffer_writes: Counter,
    pub verified_blocks: Counter,
    pub verify_dropped_blocks: Counter,
    pub verify_unreadable_blocks: Counter,
    pub compacted_blocks: Counter,
    pub compacted_clean_blocks: Counter,
    pub over_budget_blocks: Counter,
    pub trimmed_blocks: Counter,
    pub warmed_blocks: Counter,
    pub warm_failed_blocks: Counter,
    pub repaired_blocks: Counter,
    pub verified_dirty_blocks: Counter,
    pub verify_unrepaired_blocks: Counter,
}
