//! Guesses what a host reads next. Nothing here does I/O, and guesses affect only performance.
//!
//! The volume channels report their reads through a [`Feed`]. The keeper passes them to a [`Predictor`], and
//! a [`Judge`] decides which of its guesses are worth the disk's time. All memory is bounded.

mod graph;
mod history;
mod judge;
mod mining;
mod patterns;
mod sequential;
mod top_n;

use std::ops::Range;
use std::sync::OnceLock;

use crossbeam_queue::ArrayQueue;
pub(crate) use judge::{Fates, Judge};

use crate::basics::address::BLOCK_BYTES_U64;
use crate::basics::bits::BlockMask;
use crate::basics::options::{PrefetchKind, VolumeOptions};
use crate::basics::status::Flag;
use crate::device::platform::Extent;

/// The size of a region: an aligned range of a disk that takes the place of a file, since a block cache sees
/// none. It is fetched in one read of the disk, and no guess is longer.
pub(crate) const REGION_BLOCKS: u64 = 64;
const FEED_READS: usize = 1024;

/// Up to 64 blocks of a host's read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Read {
    pub extent: Extent,
    /// Those of its blocks that were cached when it arrived.
    pub cached: BlockMask,
}

impl Read {
    pub fn blocks(&self) -> Range<u64> {
        let Extent { offset, bytes } = self.extent;
        offset / BLOCK_BYTES_U64..(offset + bytes).div_ceil(BLOCK_BYTES_U64)
    }
}

/// A volume's reads, on their way to the keeper. Those that do not fit are lost.
#[derive(Default)]
pub(crate) struct Feed {
    /// Whether prefetch is on. While it is off, a read checks only this flag.
    pub on: Flag,
    reads: OnceLock<ArrayQueue<Read>>,
}

impl Feed {
    /// Starts collecting reads. Only the keeper calls this, so the `OnceLock` never blocks.
    pub fn open(&self) {
        self.reads.get_or_init(|| ArrayQueue::new(FEED_READS));
        self.on.set(true);
    }

    pub fn push(&self, read: Read) {
        let _ = self.reads.get().map(|reads| reads.push(read));
    }

    pub fn pop(&self) -> Option<Read> {
        self.reads.get()?.pop()
    }

    pub fn backlog(&self) -> usize {
        self.reads.get().map_or(0, ArrayQueue::len)
    }
}

/// What a guess is based on. Each basis has its own credit, so that bad guesses of one do not stop the
/// others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Basis {
    /// Specific blocks, predicted from the preceding reads.
    Blocks,
    /// The read with which a region is usually entered; the region is predicted from the preceding regions.
    Entry,
    /// A whole region, predicted from the preceding regions or from its popularity.
    Region,
}

/// Up to [`REGION_BLOCKS`] blocks that may be read soon.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Guess {
    pub blocks: Range<u64>,
    pub basis: Basis,
}

impl Guess {
    fn region(region: u64) -> Self {
        Self { blocks: region * REGION_BLOCKS..(region + 1) * REGION_BLOCKS, basis: Basis::Region }
    }
}

/// Learns from a volume's reads. Each call must do a bounded amount of work.
pub(crate) trait Predictor {
    /// Takes in the next read.
    fn note(&mut self, read: &Read);

    /// What may follow the last read, the most urgent first. It is not asked after every read.
    fn guesses(&mut self) -> Vec<Guess>;

    /// The memory of its tables, unless that is negligible.
    fn memory_bytes(&self) -> u64 {
        0
    }
}

/// The predictor that `options` ask for, in a cache of `capacity_blocks` with `share_blocks` for guesses.
pub(crate) fn predictor(
    options: &VolumeOptions,
    capacity_blocks: u64,
    share_blocks: u64,
) -> Option<Box<dyn Predictor>> {
    Some(match options.prefetch {
        PrefetchKind::Off => return None,
        PrefetchKind::Sequential => Box::new(sequential::ReadAhead::new(share_blocks)),
        PrefetchKind::Patterns => Box::new(patterns::Patterns::new(
            capacity_blocks,
            options.prefetch_levels,
            options.prefetch_threshold,
        )),
        PrefetchKind::TopN => Box::new(top_n::TopN::new(share_blocks)),
    })
}

/// The most memory that the prefetch which `options` ask for takes, in a cache of any size.
pub fn prefetch_memory_bytes(options: &VolumeOptions) -> u64 {
    match options.prefetch {
        PrefetchKind::Off => 0,
        PrefetchKind::Sequential | PrefetchKind::TopN => Judge::MEMORY_BYTES,
        PrefetchKind::Patterns => {
            Judge::MEMORY_BYTES + patterns::Patterns::most_memory_bytes(options.prefetch_levels)
        }
    }
}

/// The guesses after reads of single `blocks`.
#[cfg(test)]
fn guesses_after(predictor: &mut dyn Predictor, blocks: impl IntoIterator<Item = u64>) -> Vec<Range<u64>> {
    for offset in blocks.into_iter().map(|block| block * BLOCK_BYTES_U64) {
        predictor.note(&Read { extent: Extent { offset, bytes: BLOCK_BYTES_U64 }, cached: BlockMask::NONE });
    }
    predictor.guesses().into_iter().map(|guess| guess.blocks).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stated_memory_is_that_of_a_large_cache() {
        use PrefetchKind::{Off, Patterns, Sequential, TopN};
        for (prefetch, prefetch_levels) in
            [(Off, 2), (Sequential, 2), (TopN, 2), (Patterns, 1), (Patterns, 2)]
        {
            let options = VolumeOptions { prefetch, prefetch_levels, ..VolumeOptions::default() };
            let taken =
                predictor(&options, 1 << 32, 1 << 20).map(|it| it.memory_bytes() + Judge::MEMORY_BYTES);
            assert_eq!(prefetch_memory_bytes(&options), taken.unwrap_or(0), "{prefetch:?}");
        }
    }
}
