//! The two ends of prefetch: a host's reads are reported, and the keeper fetches its guesses.
//!
//! A fetch is a miss that nobody waits for. It holds its blocks' claims from the lookup until they are
//! staged, so it never covers newer data, and a read that comes meanwhile waits and then hits.

use std::ops::Range;

use super::modes::Paths;
use super::{Piece, Port};
use crate::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key, block_bytes};
use crate::bits::ones;
use crate::claims::BlockSet;
use crate::cpu::copy_with_crc32c;
use crate::memory::Buffer;
use crate::open_zones::Class;
use crate::planted::Bug;
use crate::platform::{Device, Extent, Platform, Transfer};
use crate::prefetch::Read;

impl<P: Platform> Port<P> {
    #[cold]
    pub(super) fn report_read(&self, extent: Extent) {
        for piece in Piece::cut(self.volume(), extent) {
            let extent = Extent { offset: piece.disk_offset(0), bytes: piece.bytes as u64 };
            let first = piece.first.block();
            self.volume()
                .feed
                .push(Read { extent, cached: !self.absent(first..first + piece.blocks as u64) });
        }
        self.cache().status.attention.set(true);
    }

    /// Those of up to 64 `blocks` that could be cached, and are not.
    pub(crate) fn absent(&self, blocks: Range<u64>) -> u64 {
        let (volume, first) = (self.volume(), blocks.start);
        let within = first..blocks.end.min(volume.size_bytes() / BLOCK_BYTES_U64);
        let absent = within.filter(|&block| self.cache().index.get(Key::new(volume.id, block)).is_none());
        absent.fold(0, |set, block| set | 1 << (block - first))
    }

    /// Whether a miss would be cached now.
    pub(crate) fn fills_misses(&self) -> bool {
        Paths::of(self.volume().mode()).fills_misses && !self.cache().is_failed()
    }

    /// Caches the absent ones of up to 64 `blocks` with one read, unless a request is at work on them.
    /// Returns the buffer, and the blocks that it staged.
    pub(crate) async fn fetch(&self, blocks: Range<u64>, buffer: Buffer) -> (Buffer, u64) {
        let set = BlockSet { first: blocks.start, mask: self.absent(blocks.clone()) };
        let claim = self.volume().tables.claims.try_claim(set);
        let wanted = if claim.is_some() { set.mask & self.absent(blocks) } else { 0 };
        if wanted == 0 {
            return (buffer, 0);
        }
        let _claim = claim.filter(|_| !Bug::UnclaimedFill.is_planted());
        // The blocks in the gaps are read too, and ignored: the disk may have old data for them.
        let (first, skipped) = (Key::new(self.volume().id, set.first), wanted.trailing_zeros() as usize);
        let bytes = (wanted.ilog2() as usize + 1 - skipped) * BLOCK_BYTES;
        let offset = first.plus(skipped).disk_offset();
        let (buffer, result) = self.disk.device.transfer(Transfer::Read, offset, buffer, 0..bytes).await;
        if self.disk.was_read(result, bytes).is_err() {
            return (buffer, 0);
        }
        let stage = |&at: &usize| {
            let copy = |block: &mut [u8]| copy_with_crc32c(buffer.get(block_bytes(at - skipped, 1)), block);
            self.core.stage_fill(first.plus(at), Class::Prefetched, copy)
        };
        let staged = ones(wanted).filter(stage).fold(0, |set, at| set | 1 << at);
        (buffer, staged)
    }
}
