//! Tells a log from a stream that is merely long.
//!
//! A disk takes a stream of large writes at its full speed. But it loses a turn of the platter to every flush,
//! and gains little from merging small writes whose writer waits for each. Such writes belong on the flash.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const LARGE_BYTES: u64 = 32 << 10;

/// Counts the bytes of a volume's large writes between flushes.
#[derive(Default)]
pub(crate) struct LogDetector {
    since_last_flush: AtomicU64,
    before_last_flush: AtomicU64,
    flushes: AtomicU64,
}

impl LogDetector {
    /// Notes a write, and returns whether it is part of a log if it is sequential. Large writes are if flushes keep
    /// coming with no more than `cutoff_bytes` between them.
    #[inline]
    pub fn is_log(&self, bytes: u64, cutoff_bytes: u64) -> bool {
        bytes < LARGE_BYTES || {
            let since = self.since_last_flush.fetch_add(bytes, Relaxed) + bytes;
            // One flush in the middle of a stream, as a file system's periodic commit, does not make it a log.
            self.flushes.load(Relaxed) > 0 && since.max(self.before_last_flush.load(Relaxed)) <= cutoff_bytes
        }
    }

    /// Notes a FLUSH, or a write with FUA.
    pub fn note_flush(&self) {
        if self.since_last_flush.load(Relaxed) > 0 {
            self.before_last_flush.store(self.since_last_flush.swap(0, Relaxed), Relaxed);
            self.flushes.fetch_add(1, Relaxed);
        }
    }
}
