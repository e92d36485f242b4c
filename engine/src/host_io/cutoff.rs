//! Decides which requests are part of a stream that is too long to cache.
//!
//! A table or a log that grows is sequential too, but its newest blocks are read again at once. So the latest
//! long stream is watched. Whenever enough other reads fall within one cutoff's length behind its end, its
//! length is reset to zero, which keeps it cached.

use std::cell::Cell;

use crate::basics::address::Direction;
use crate::device::platform::Extent;
use crate::policy::loose_streams::{LooseStreams, RecentRegions};
use crate::policy::streams::Streams;

/// A stream stays cached while more than one byte is read again for every `REREAD_WEIGHT` bytes that it
/// advances.
const REREAD_WEIGHT: u64 = 8;
/// The credit at which the re-reads are too many to be chance, and the stream's length is reset.
const CONVINCING_BYTES: u64 = 256 << 10;
/// A loose stream bypasses only while loose streams have most of the recent requests. This is how far back that
/// looks, and the bytes of a stream that count as one request.
const MOST_OTHERS: u64 = 64;
const HEAVY_BYTES: u64 = 96 << 10;

/// A scan reads more than this in a row, in requests of at least this size. Smaller ones are a database's pages.
const SCAN_BYTES: u64 = 16 << 10;

/// One read earns at most a quarter of the credit needed, so a single long one cannot reset the stream.
fn credit_for(reread_bytes: u64) -> u64 {
    (REREAD_WEIGHT * reread_bytes).min(CONVINCING_BYTES / 4)
}

/// Whether a request may be cached, given the length of the stream that it continues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stream {
    Cached,
    /// A read within a stream that has not passed the cutoff. The disk gives such blocks cheaply.
    Short,
    /// The stream has passed the cutoff.
    Bypasses,
}

pub(super) struct Cutoff {
    streams: Streams,
    recent: RecentRegions,
    /// The offset at which the watched stream's latest request ended.
    watched_offset: Cell<u64>,
    /// The bytes of the watched stream that were read again, times `REREAD_WEIGHT`, minus the bytes that it
    /// has advanced.
    credit_bytes: Cell<u64>,
    /// By how many the recent requests outside loose streams outnumber those within.
    others: Cell<u64>,
}

impl Cutoff {
    pub fn new() -> Self {
        Self {
            streams: Streams::new(),
            recent: RecentRegions::new(),
            watched_offset: Cell::new(0),
            credit_bytes: Cell::new(0),
            others: Cell::new(0),
        }
    }

    /// Notes a request, and returns what its stream makes of it.
    #[inline]
    pub fn classify(
        &self,
        request: Extent,
        direction: Direction,
        cutoff_bytes: u64,
        loose: &LooseStreams,
    ) -> Stream {
        let stream_bytes = self.streams.extend(request);
        self.others.update(|others| (others + 1).min(MOST_OTHERS));
        if stream_bytes > request.bytes {
            if stream_bytes > cutoff_bytes / 2 {
                self.watched_offset.set(request.offset + request.bytes);
                self.credit_bytes.update(|credit| credit.saturating_sub(request.bytes));
            }
        } else if direction == Direction::Read
            && (1..=cutoff_bytes).contains(&self.watched_offset.get().wrapping_sub(request.offset))
        {
            self.note_reread(request.bytes, loose);
        }
        match direction {
            _ if stream_bytes > cutoff_bytes => Stream::Bypasses,
            Direction::Read if request.bytes >= SCAN_BYTES && stream_bytes > SCAN_BYTES => Stream::Short,
            _ => Stream::Cached,
        }
    }

    /// Like [`Self::classify`], for the streams that it cannot see. It is called only for requests that do not
    /// hit, since it may write to memory that all threads share.
    #[inline]
    pub fn is_loosely_passed(&self, request: Extent, cutoff_bytes: u64, loose: &LooseStreams) -> bool {
        let stream_bytes = if self.recent.may_be_in_a_stream(request) { loose.extend(request) } else { 0 };
        if stream_bytes > 0 {
            self.others.update(|others| others.saturating_sub(2 * request.bytes.div_ceil(HEAVY_BYTES)));
        }
        if stream_bytes > cutoff_bytes / 2 {
            // A request that came late has just been taken for a re-read.
            let mistaken =
                if request.offset < self.watched_offset.get() { credit_for(request.bytes) } else { 0 };
            self.watched_offset.set(request.offset + request.bytes);
            self.credit_bytes.update(|credit| credit.saturating_sub(request.bytes + mistaken));
        }
        // A range that grows slowly amid other work is more often a table or a file in use than a scan.
        stream_bytes > cutoff_bytes && self.others.get() < MOST_OTHERS / 2
    }

    fn note_reread(&self, bytes: u64, loose: &LooseStreams) {
        self.credit_bytes.update(|credit| credit + credit_for(bytes));
        if self.credit_bytes.get() >= CONVINCING_BYTES {
            loose.forget(self.watched_offset.get());
            self.streams.forget(self.watched_offset.take());
            self.credit_bytes.set(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CUTOFF_BLOCKS: u64 = 1024;

    /// How many blocks of a stream bypass the cache, if the request `other(block)` follows each of them.
    fn bypassed(mut other: impl FnMut(u64) -> (u64, Direction)) -> u64 {
        let (cutoff, loose) = (Cutoff::new(), LooseStreams::default());
        let passes = |block: u64, direction| {
            cutoff.classify(
                Extent { offset: block * 4096, bytes: 4096 },
                direction,
                CUTOFF_BLOCKS * 4096,
                &loose,
            ) == Stream::Bypasses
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
    fn a_loose_stream_whose_tail_is_read_again_stays_cached() {
        let (cutoff, loose, mut random) =
            (Cutoff::new(), LooseStreams::default(), fastrand::Rng::with_seed(1));
        let extent = |block: u64| Extent { offset: block * 4096, bytes: 4096 };
        for block in 1000..11_000 {
            assert!(!cutoff.is_loosely_passed(extent(block), CUTOFF_BLOCKS * 4096, &loose), "{block}");
            cutoff.classify(
                extent(block - random.u64(10..900)),
                Direction::Read,
                CUTOFF_BLOCKS * 4096,
                &loose,
            );
        }
    }

    #[test]
    fn rewrites_and_chance_reads_do_not_keep_a_stream_cached() {
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(bypassed(|block| (block - random.u64(10..900), Direction::Write)), 10_000 - CUTOFF_BLOCKS);
        assert_eq!(bypassed(|_| (random.u64(..1 << 16), Direction::Read)), 10_000 - CUTOFF_BLOCKS);
    }
}
