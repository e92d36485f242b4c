//! The arithmetic between a request's bytes and its blocks.

use std::ops::Range;

use crate::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key};
use crate::bits::mask;
use crate::claims::BlockSet;
use crate::platform::Extent;
use crate::volume::Volume;

const MAX_BLOCKS: usize = 64;

/// The blocks that a request touches.
#[inline]
pub(super) fn blocks_of(extent: Extent) -> u64 {
    (extent.offset + extent.bytes).div_ceil(BLOCK_BYTES_U64) - extent.offset / BLOCK_BYTES_U64
}

/// Up to 64 blocks of a request. Within it, a block is named by its position and a set by a mask.
#[derive(Clone, Copy, Debug)]
pub(super) struct Piece {
    pub first: Key,
    pub blocks: usize,
    /// The bytes of the first block that lie before the request.
    skipped_bytes: usize,
    pub bytes: usize,
    /// Where it starts in the host's memory.
    host_start: usize,
    /// All blocks, except for a last one that the disk ends within.
    pub cacheable: u64,
}

impl Piece {
    #[inline]
    pub fn cut(volume: &Volume, extent: Extent) -> impl Iterator<Item = Self> + use<> {
        let (id, whole_blocks) = (volume.id, volume.size_bytes() / BLOCK_BYTES_U64);
        let mut done = 0;
        std::iter::from_fn(move || {
            let offset = (done < extent.bytes).then_some(extent.offset + done)?;
            let (block, skipped_bytes) = (offset / BLOCK_BYTES_U64, offset as usize % BLOCK_BYTES);
            let bytes = (extent.bytes - done).min((MAX_BLOCKS * BLOCK_BYTES - skipped_bytes) as u64) as usize;
            let blocks = (skipped_bytes + bytes).div_ceil(BLOCK_BYTES);
            let cacheable = mask(0..(whole_blocks - block).min(blocks as u64) as usize);
            let piece = Self {
                first: Key::new(id, block),
                blocks,
                skipped_bytes,
                bytes,
                host_start: done as usize,
                cacheable,
            };
            done += bytes as u64;
            Some(piece)
        })
    }

    #[inline]
    pub fn all(&self) -> u64 {
        mask(0..self.blocks)
    }

    /// The blocks, at most the first and the last, that the request covers only in part.
    #[inline]
    pub fn partial(&self) -> u64 {
        let ends_within = !(self.skipped_bytes + self.bytes).is_multiple_of(BLOCK_BYTES);
        u64::from(self.skipped_bytes != 0) | u64::from(ends_within) << (self.blocks - 1)
    }

    #[inline]
    pub fn set(&self, mask: u64) -> BlockSet {
        BlockSet { first: self.first.block(), mask }
    }

    /// The request's bytes within `blocks`, from the start of the first block of the piece.
    #[inline]
    fn covered(&self, blocks: Range<usize>) -> Range<usize> {
        (blocks.start * BLOCK_BYTES).max(self.skipped_bytes)
            ..(blocks.end * BLOCK_BYTES).min(self.skipped_bytes + self.bytes)
    }

    /// The request's bytes within `blocks`, in the host's memory.
    #[inline]
    pub fn in_host(&self, blocks: Range<usize>) -> Range<usize> {
        let covered = self.covered(blocks);
        self.host_start + covered.start - self.skipped_bytes
            ..self.host_start + covered.end - self.skipped_bytes
    }

    /// The request's bytes within one block, from that block's start.
    #[inline]
    pub fn in_block(&self, at: usize) -> Range<usize> {
        let covered = self.covered(at..at + 1);
        covered.start - at * BLOCK_BYTES..covered.end - at * BLOCK_BYTES
    }

    /// The request's bytes, on the disk.
    #[inline]
    pub fn extent(&self) -> Extent {
        Extent { offset: self.disk_offset(0), bytes: self.bytes as u64 }
    }

    /// Where the request's bytes start on the disk, from block `at` on.
    #[inline]
    pub fn disk_offset(&self, at: usize) -> u64 {
        self.first.disk_offset() + self.covered(at..at + 1).start as u64
    }
}
