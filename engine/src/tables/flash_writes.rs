//! Whether a failed flush of the flash may have lost a volume's dirty writes.
//!
//! A device may drop its cache when a flush fails, and the kernel reports the error only once. So a retry that
//! succeeds proves nothing about the writes before it, and the volume's host must hear of the failure.
//!
//! The cache counts its failed flushes. A volume keeps the count that its earliest uncovered write began with. A
//! write is *covered* once a host's FLUSH has made it durable, or has reported that it may be lost.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;

use crate::basics::status::Outcome;

/// How many flushes of the flash had failed at some moment.
#[derive(Clone, Copy)]
pub(crate) struct Moment(u64);

impl Moment {
    /// Before the cache was loaded.
    pub const EARLIEST: Self = Self(0);
}

/// Later than any moment, so no failure follows it.
const ALL_COVERED: u64 = u64::MAX;

/// The writes that one FLUSH answers for.
#[must_use]
pub(crate) struct Covering {
    earliest_write: u64,
    flush_began: u64,
}

pub(crate) struct FlashWrites {
    failed_flushes: Arc<CachePadded<AtomicU64>>,
    earliest_uncovered: CachePadded<AtomicU64>,
}

impl FlashWrites {
    pub fn new(failed_flushes: Arc<CachePadded<AtomicU64>>) -> Self {
        Self { failed_flushes, earliest_uncovered: AtomicU64::new(ALL_COVERED).into() }
    }

    #[inline]
    pub fn now(&self) -> Moment {
        Moment(self.failed_flushes.load(SeqCst))
    }

    /// Notes a write that has reached the flash, before it is acknowledged. Only the first write after a FLUSH
    /// stores anything, so cores do not contend.
    #[inline]
    pub fn note_written(&self, Moment(began): Moment) {
        if began < self.earliest_uncovered.load(SeqCst) {
            self.earliest_uncovered.fetch_min(began, SeqCst);
        }
    }

    /// Hands the writes so far to a FLUSH, which must take the ticket of its commit afterwards.
    pub fn begin_covering(&self, Moment(flush_began): Moment) -> Covering {
        let uncovered = &self.earliest_uncovered;
        let has_writes = uncovered.load(SeqCst) != ALL_COVERED;
        let earliest_write = if has_writes { uncovered.swap(ALL_COVERED, SeqCst) } else { ALL_COVERED };
        Covering { earliest_write, flush_began }
    }

    /// Returns whether the FLUSH must report a failed flush. One that has failed for another reason covers
    /// nothing.
    pub fn end_covering(&self, covering: Covering, outcome: Outcome) -> bool {
        let is_in_doubt = self.now().0 > covering.earliest_write.min(covering.flush_began);
        if !is_in_doubt && outcome == Outcome::Failed {
            self.note_written(Moment(covering.earliest_write));
        }
        is_in_doubt
    }

    /// Whether a flush has failed behind an uncovered write.
    pub fn are_in_doubt(&self) -> bool {
        self.now().0 > self.earliest_uncovered.load(SeqCst)
    }

    /// The same, for a caller that will report it.
    pub fn take_unreported_failure(&self) -> bool {
        let cover = |earliest| (self.now().0 > earliest).then_some(ALL_COVERED);
        self.earliest_uncovered.fetch_update(SeqCst, SeqCst, cover).is_ok()
    }

    /// Forgets the writes so far, which are durable, or whose copies are all dropped.
    pub fn forget(&self) {
        self.earliest_uncovered.store(ALL_COVERED, SeqCst);
    }
}
