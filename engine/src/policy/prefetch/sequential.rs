//! `prefetch: sequential`: reads ahead of a stream, by half of what the stream has read, within bounds.

use std::ops::Range;

use super::{Basis, Guess, Predictor, REGION_BLOCKS, Read};
use crate::basics::address::BLOCK_BYTES_U64;
use crate::policy::streams::Streams;

const LEAST_BLOCKS: u64 = 4;
const MOST_BLOCKS: u64 = 2 * REGION_BLOCKS;

pub(super) struct ReadAhead {
    streams: Streams,
    most_blocks: u64,
    ahead: Range<u64>,
}

impl ReadAhead {
    pub fn new(share_blocks: u64) -> Self {
        // Read ahead by no more than about a quarter of prefetch's share of the cache, so that the blocks are
        // not evicted before the stream reaches them.
        let most_blocks = (share_blocks / 4).clamp(LEAST_BLOCKS, MOST_BLOCKS);
        Self { streams: Streams::new(), most_blocks, ahead: 0..0 }
    }
}

impl Predictor for ReadAhead {
    fn note(&mut self, read: &Read) {
        let (stream_bytes, next) = (self.streams.extend(read.extent), read.blocks().end);
        let blocks = (stream_bytes / BLOCK_BYTES_U64 / 2).clamp(LEAST_BLOCKS, self.most_blocks);
        // The end moves in steps, so that small reads of the host become large ones of the disk.
        let end = (next + blocks).next_multiple_of(1 << (blocks / 2).ilog2());
        self.ahead = if stream_bytes > read.extent.bytes { next..end } else { 0..0 };
    }

    fn guesses(&mut self) -> Vec<Guess> {
        let Range { start, end } = self.ahead;
        let part = |region| start.max(region * REGION_BLOCKS)..end.min((region + 1) * REGION_BLOCKS);
        let parts = (start / REGION_BLOCKS..end.div_ceil(REGION_BLOCKS)).map(part);
        parts.map(|blocks| Guess { blocks, basis: Basis::Blocks }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::prefetch::guesses_after;

    #[test]
    fn the_window_grows_with_the_stream() {
        let mut predictor = ReadAhead::new(1 << 20);
        assert!(guesses_after(&mut predictor, [500, 60]).is_empty());
        assert_eq!(guesses_after(&mut predictor, [61]), [62..64, 64..66]);
        assert_eq!(guesses_after(&mut predictor, 62..300), [300..320, 320..384, 384..448]);
    }
}
