//! Decides which requests are part of a stream that is too long to cache.
//!
//! A table or a log that grows is sequential too, but its newest blocks are read again at once. So the
//! latest long stream is watched, and it starts anew whenever enough reads go back into its tail.

use std::cell::Cell;

use crate::basics::address::Direction;
use crate::device::platform::Extent;
use crate::policy::streams::Streams;

/// A stream stays cached while it is read again at more than one part in this many of its own pace.
const REREAD_WEIGHT: u64 = 8;
/// The credit at which the reads are no longer put down to chance.
const CONVINCING_BYTES: u64 = 256 << 10;

/// What becomes of a request, by the stream that it continues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stream {
    Cached,
    /// The stream has passed the cutoff.
    Bypasses,
}

pub(super) struct Cutoff {
    streams: Streams,
    /// Where the watched stream has got to.
    watched_offset: Cell<u64>,
    /// Its weighted reads again, less its progress.
    credit_bytes: Cell<u64>,
}

impl Cutoff {
    pub fn new() -> Self {
        Self { streams: Streams::new(), watched_offset: Cell::new(0), credit_bytes: Cell::new(0) }
    }

    /// Notes a request, and returns whether it continues a stream of more than `cutoff_bytes`.
    #[inline]
    pub fn is_passed(&self, request: Extent, direction: Direction, cutoff_bytes: u64) -> bool {
        let stream_bytes = self.streams.extend(request);
        if stream_bytes > request.bytes {
            if stream_bytes > cutoff_bytes / 2 {
                self.watched_offset.set(request.offset + request.bytes);
                self.credit_bytes.update(|credit| credit.saturating_sub(request.bytes));
            }
        } else if direction == Direction::Read
            && (1..=cutoff_bytes).contains(&self.watched_offset.get().wrapping_sub(request.offset))
        {
            self.note_reread(request.bytes);
        }
        stream_bytes > cutoff_bytes
    }

    fn note_reread(&self, bytes: u64) {
        // One long read must not convince on its own.
        self.credit_bytes.update(|credit| credit + (REREAD_WEIGHT * bytes).min(CONVINCING_BYTES / 4));
        if self.credit_bytes.get() >= CONVINCING_BYTES {
            self.streams.forget(self.watched_offset.take());
            self.credit_bytes.set(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CUTOFF_BLOCKS: u64 = 1024;

    /// The blocks of a stream that pass the cutoff, with `other(block)` between each and the next.
    fn bypassed(mut other: impl FnMut(u64) -> (u64, Direction)) -> u64 {
        let cutoff = Cutoff::new();
        let passes = |block: u64, direction| {
            cutoff.is_passed(Extent { offset: block * 4096, bytes: 4096 }, direction, CUTOFF_BLOCKS * 4096)
        };
        let step = |block: u64| {
            let (passed, (other_block, direction)) = (passes(block, Direction::Read), other(block));
            passes(other_block, direction);
            u64::from(passed)
        };
        (1000..11_000).map(step).sum()
    }

    #[test]
    fn a_stream_whose_tail_is_read_again_stays_cached() {
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(bypassed(|block| (block - random.u64(10..900), Direction::Read)), 0);
    }

    #[test]
    fn rewrites_and_chance_reads_do_not_keep_a_stream_cached() {
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(bypassed(|block| (block - random.u64(10..900), Direction::Write)), 10_000 - CUTOFF_BLOCKS);
        assert_eq!(bypassed(|_| (random.u64(..1 << 16), Direction::Read)), 10_000 - CUTOFF_BLOCKS);
    }
}
