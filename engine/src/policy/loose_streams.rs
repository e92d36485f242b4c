//! Detects sequential streams that are spread over threads, or that arrive a little out of order.
//!
//! A loose stream is a range that grows at its end, and whose requests add up to about its length. Much less
//! means a stride, and more means that blocks are used again. Threads update a stream without excluding each
//! other: a lost update can only make a request be cached that would not have been, or the reverse.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};

use crate::device::platform::Extent;

const SLOTS: usize = 16;
/// How often the search for a free slot passes over a stream that has stopped, before it takes the slot.
const LIVES: u8 = 4;
/// A request may be as far from its stream's end as this many requests of its own size...
const WINDOW_REQUESTS: u64 = 128;
/// ...but no further than this.
const MOST_WINDOW_BYTES: u64 = 6 << 20;
/// Smaller requests are looked at only if their thread has recently had one nearby. That keeps random I/O away
/// from the shared table.
const LARGE_BYTES: u64 = 32 << 10;
const REGION_BYTES: u64 = 1 << 20;

#[derive(Default)]
struct Stream {
    start: AtomicU64,
    bytes: AtomicU64,
    lives: AtomicU8,
}

/// The streams of one volume.
#[derive(Default)]
pub(crate) struct LooseStreams {
    /// Apart from the rest, so that a search reads two cache lines. 0 for a free slot.
    ends: [AtomicU64; SLOTS],
    streams: [Stream; SLOTS],
    hand: AtomicUsize,
}

impl LooseStreams {
    /// Notes a request, and returns the length that its stream is certain to have. That is 0 if it has none.
    pub fn extend(&self, request: Extent) -> u64 {
        let window_bytes = (request.bytes * WINDOW_REQUESTS).min(MOST_WINDOW_BYTES);
        let Some(slot) = self.find(request.offset, window_bytes) else {
            let slot = self.hand.fetch_add(1, Relaxed) % SLOTS;
            if self.streams[slot].lives.fetch_update(Relaxed, Relaxed, |lives| lives.checked_sub(1)).is_err()
            {
                self.begin(slot, request);
            }
            return 0;
        };
        let (stream, request_end) = (&self.streams[slot], request.offset + request.bytes);
        let end = self.ends[slot].fetch_max(request_end, Relaxed).max(request_end);
        let span = end - stream.start.fetch_min(request.offset, Relaxed).min(request.offset);
        let bytes = stream.bytes.fetch_add(request.bytes, Relaxed) + request.bytes;
        // Hits are not noted, so a stream through partly cached data has holes that are never filled.
        if end - request_end > window_bytes
            || bytes > span + span / 16
            || span.saturating_sub(bytes) > window_bytes.max(span / 4)
        {
            self.begin(slot, request);
            return 0;
        }
        stream.lives.store(LIVES, Relaxed);
        // Random requests within one window add up too, so the stream must have moved on by more than that,
        // and be nearly without holes.
        if span.saturating_sub(bytes) <= span / 4 { bytes.saturating_sub(window_bytes / 2) } else { 0 }
    }

    /// Ends the stream that has got to about `offset`.
    pub fn forget(&self, offset: u64) {
        if let Some(slot) = self.find(offset, MOST_WINDOW_BYTES) {
            self.ends[slot].store(0, Relaxed);
        }
    }

    fn find(&self, offset: u64, window_bytes: u64) -> Option<usize> {
        let distance = |slot: &usize| match self.ends[*slot].load(Relaxed) {
            0 => u64::MAX,
            end if offset < end => (end - offset) / 2,
            end => offset - end,
        };
        (0..SLOTS).min_by_key(distance).filter(|slot| distance(slot) <= window_bytes)
    }

    fn begin(&self, slot: usize, request: Extent) {
        self.streams[slot].start.store(request.offset, Relaxed);
        self.streams[slot].bytes.store(request.bytes, Relaxed);
        self.ends[slot].store(request.offset + request.bytes, Relaxed);
    }
}

/// The regions of a disk in which one thread has recently had a request.
pub(crate) struct RecentRegions([Cell<u32>; 64]);

impl RecentRegions {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| Cell::new(u32::MAX)))
    }

    /// Notes a request, and returns whether it is worth showing to [`LooseStreams`].
    #[inline]
    pub fn may_be_in_a_stream(&self, request: Extent) -> bool {
        let region = (request.offset / REGION_BYTES) as u32;
        let slot = |region: u32| &self.0[region as usize % self.0.len()];
        let before = region.wrapping_sub(1);
        slot(region).replace(region) == region || slot(before).get() == before || request.bytes >= LARGE_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// The share of the requests that pass a cutoff of 4 MiB, when they are dealt to `threads` threads.
    fn bypassed(numbers: &[u64], bytes: u64, threads: usize) -> f64 {
        let (streams, recent) = (LooseStreams::default(), [(); 16].map(|()| RecentRegions::new()));
        let passes = |&(at, &number): &(usize, &u64)| {
            let request = Extent { offset: (1000 + number) * bytes, bytes };
            recent[at % threads].may_be_in_a_stream(request) && streams.extend(request) > 4 * MIB
        };
        numbers.iter().enumerate().filter(passes).count() as f64 / numbers.len() as f64
    }

    #[test]
    fn most_of_a_shuffled_stream_bypasses_on_any_number_of_threads() {
        let mut random = fastrand::Rng::with_seed(1);
        for (bytes, depth) in [(4096, 64), (32 << 10, 32), (128 << 10, 32), (256 << 10, 16)] {
            for threads in [1, 2, 16] {
                let mut numbers: Vec<u64> = (0..64 * MIB / bytes).collect();
                numbers.chunks_mut(depth).for_each(|group| random.shuffle(group));
                let share = bypassed(&numbers, bytes, threads);
                assert!(share >= 0.85, "{share} of {bytes} bytes on {threads} threads");
            }
        }
    }

    #[test]
    fn strides_and_random_requests_in_a_small_range_are_no_streams() {
        let mut random = fastrand::Rng::with_seed(1);
        for bytes in [4096, 128 << 10] {
            assert_eq!(bypassed(&(0..20_000).map(|number| 4 * number).collect::<Vec<_>>(), bytes, 1), 0.0);
            for range_bytes in [MIB, 4 * MIB, 8 * MIB, 64 * MIB] {
                let numbers: Vec<u64> = (0..20_000).map(|_| random.u64(..range_bytes / bytes)).collect();
                let share = bypassed(&numbers, bytes, 1);
                assert!(
                    share <= if range_bytes == 8 * MIB { 0.1 } else { 0.02 },
                    "{share} of {bytes} in {range_bytes}"
                );
            }
        }
    }
}
