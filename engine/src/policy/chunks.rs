//! What the chunk samplers share: the step from blocks to chunks.
//!
//! A run of consecutive blocks in a chunk is one access, and all of it gets one temperature. Otherwise
//! the first block of a long request would make the rest of it look hot.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Placement, Verdict, mix, reduce};
use crate::basics::address::Key;
use crate::basics::memory::Table;

/// The runs that can be followed at once.
const RUNS: usize = 64;
pub(super) const RUNS_BYTES: usize = RUNS * size_of::<AtomicU64>();

/// A small history of accesses to chunks. It must meet the same requirements as a [`Placement`].
pub(super) trait Sampler: Send + Sync + 'static {
    const TEMPERATURES: usize;

    /// Notes an access, and returns the chunk's temperature.
    fn touch(&self, chunk: u64) -> u8;

    /// See [`Placement::age`].
    fn age(&self, _missed_blocks: u64) {}

    fn memory_bytes(&self) -> usize;
}

pub(super) struct Chunked<S> {
    sampler: S,
    chunk_shift: u32,
    /// For each run: the key that would continue it, and in the low byte the run's temperature.
    runs: Table<AtomicU64>,
}

impl<S: Sampler> Chunked<S> {
    pub fn boxed(sampler: S, chunk_blocks: u64) -> Box<dyn Placement> {
        Box::new(Self { sampler, chunk_shift: chunk_blocks.ilog2(), runs: Table::new(RUNS) })
    }

    fn touch(&self, key: Key) -> u8 {
        let chunk = key.bits() >> self.chunk_shift;
        let run = &self.runs[reduce(mix(chunk), RUNS)];
        let last = run.load(Relaxed);
        let continues = last >> u8::BITS == key.bits() && chunk << self.chunk_shift != key.bits();
        let temperature = if continues { last as u8 } else { self.sampler.touch(chunk) };
        run.store((key.bits() + 1) << u8::BITS | u64::from(temperature), Relaxed);
        temperature
    }
}

impl<S: Sampler> Placement for Chunked<S> {
    fn hit(&self, key: Key) {
        self.touch(key);
    }

    fn miss(&self, key: Key) -> Verdict {
        let temperature = self.touch(key);
        Verdict { temperature, frequent: temperature > 0 }
    }

    fn temperatures(&self) -> usize {
        S::TEMPERATURES
    }

    fn age(&self, missed_blocks: u64) {
        self.sampler.age(missed_blocks);
    }

    fn memory_bytes(&self) -> usize {
        self.sampler.memory_bytes() + RUNS_BYTES
    }
}
