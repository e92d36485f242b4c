//! The writes that hosts have sent straight to a disk, and which of them a flush has covered.
//!
//! Writes are numbered as they end. A flush covers every write that had ended before it began.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::basics::memory::Table;
use crate::basics::planted::Bug;
use crate::device::format::record::CopyKind;

/// The disk is tracked in chunks of this many blocks, which share the slots of a table by their hash.
const CHUNK_BLOCKS: u64 = 64;
const SLOT_BITS: u32 = 14;

pub(crate) struct DiskWrites {
    pub ended: AtomicU64,
    pub flushed: AtomicU64,
    /// Writes and flushes that failed, and so left the disk's content in doubt.
    pub failures: AtomicU64,
    /// The flushes among them.
    pub failed_flushes: AtomicU64,
    /// The latest write that a failed flush may have lost, and the latest that a host's FLUSH has failed for.
    pub doubtful: AtomicU64,
    reported: AtomicU64,
    /// Whether a flush on behalf of hosts is in flight, which others wait for instead of adding their own.
    pub is_flushing: AtomicBool,
    /// The writes that all threads have on the disk.
    pub in_flight: AtomicU64,
    /// The number of the latest write to any chunk of each slot.
    latest: Table<AtomicU64>,
    /// The number of the latest change that may have touched any chunk.
    latest_anywhere: AtomicU64,
}

impl DiskWrites {
    pub fn new() -> Self {
        // A killed target may have left writes in the disk's volatile cache. They count as the first.
        Self {
            ended: AtomicU64::new(1),
            flushed: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            failed_flushes: AtomicU64::new(0),
            doubtful: AtomicU64::new(0),
            reported: AtomicU64::new(0),
            is_flushing: AtomicBool::new(false),
            in_flight: AtomicU64::new(0),
            latest: Table::new(1 << SLOT_BITS),
            latest_anywhere: AtomicU64::new(1),
        }
    }

    #[inline]
    pub fn are_flushed(&self) -> bool {
        self.ended.load(SeqCst) <= self.flushed.load(SeqCst)
    }

    /// Whether a flush has failed that no host has heard of. The kernel reports such an error only once, and
    /// the cleaner or the flusher may have been the one to get it.
    #[inline]
    pub fn take_unreported_failure(&self) -> bool {
        let doubtful = self.doubtful.load(SeqCst);
        doubtful > self.reported.load(SeqCst) && doubtful > self.reported.fetch_max(doubtful, SeqCst)
    }

    fn slot(&self, block: u64) -> &AtomicU64 {
        &self.latest
            [((block / CHUNK_BLOCKS).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS)) as usize]
    }

    /// Notes which blocks a change that has ended covered. The caller still holds their claim.
    pub fn note_changed(&self, first: u64, blocks: u64) {
        let number = self.ended.load(SeqCst);
        if blocks > CHUNK_BLOCKS {
            self.latest_anywhere.fetch_max(number, SeqCst);
        } else {
            self.slot(first).fetch_max(number, SeqCst);
            self.slot(first + blocks - 1).fetch_max(number, SeqCst);
        }
    }

    /// The kind of a clean copy of a claimed block. It is of flushed data only if that is certain.
    #[inline]
    pub fn kind_of_fill(&self, block: u64) -> CopyKind {
        let is_flushed = self.are_flushed()
            || self.slot(block).load(SeqCst).max(self.latest_anywhere.load(SeqCst))
                <= self.flushed.load(SeqCst);
        if is_flushed || Bug::MarkEveryFillFlushed.is_planted() {
            CopyKind::OfFlushedData
        } else {
            CopyKind::Plain
        }
    }
}
