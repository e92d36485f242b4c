//! The arithmetic between a request's bytes and its blocks.

use std::ops::Range;

use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key, VolumeId};
use crate::basics::bits::BlockMask;
use crate::device::platform::Extent;
use crate::tables::claims::BlockSet;
use crate::tables::volume::Volume;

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
    /// The blocks that can be cached: all, except a partial block at the end of the disk.
    pub cacheable: BlockMask,
}

impl Piece {
    /// The first piece of a range that is not empty.
    #[inline]
    pub fn first_of(volume: &Volume, extent: Extent) -> Self {
        Self::at(volume.id, volume.size_bytes() / BLOCK_BYTES_U64, extent, 0)
    }

    #[inline]
    pub fn cut(volume: &Volume, extent: Extent) -> impl Iterator<Item = Self> + use<> {
        let (id, whole_blocks) = (volume.id, volume.size_bytes() / BLOCK_BYTES_U64);
        let mut done = 0;
        std::iter::from_fn(move || {
            let piece = (done < extent.bytes).then(|| Self::at(id, whole_blocks, extent, done))?;
            done += piece.bytes as u64;
            Some(piece)
        })
    }

    /// The piece that starts `done` bytes into a request, on a disk of `whole_blocks`.
    #[inline]
    fn at(id: VolumeId, whole_blocks: u64, extent: Extent, done: u64) -> Self {
        let offset = extent.offset + done;
        let (block, skipped_bytes) = (offset / BLOCK_BYTES_U64, offset as usize % BLOCK_BYTES);
        let bytes = (extent.bytes - done).min((MAX_BLOCKS * BLOCK_BYTES - skipped_bytes) as u64) as usize;
        let blocks = (skipped_bytes + bytes).div_ceil(BLOCK_BYTES);
        let cacheable = BlockMask::range(0..(whole_blocks - block).min(blocks as u64) as usize);
        Self {
            first: Key::new(id, block),
            blocks,
            skipped_bytes,
            bytes,
            host_start: done as usize,
            cacheable,
        }
    }

    #[inline]
    pub fn all(&self) -> BlockMask {
        BlockMask::range(0..self.blocks)
    }

    /// The blocks, at most the first and the last, that the request covers only in part.
    #[inline]
    pub fn partial(&self) -> BlockMask {
        let ends_within = !(self.skipped_bytes + self.bytes).is_multiple_of(BLOCK_BYTES);
        BlockMask::FIRST.only_if(self.skipped_bytes != 0)
            | BlockMask::one(self.blocks - 1).only_if(ends_within)
    }

    /// Whether the request ends before the end of block `at`, and so leaves the rest of it to the next.
    pub fn ends_within(&self, at: usize) -> bool {
        at + 1 == self.blocks && self.in_block(at).end < BLOCK_BYTES
    }

    /// The disk's blocks from the first of `mask` to its last.
    pub fn span_of(&self, mask: BlockMask) -> Option<Range<u64>> {
        mask.span().map(|span| self.first.block() + span.start as u64..self.first.block() + span.end as u64)
    }

    #[inline]
    pub fn set(&self, mask: BlockMask) -> BlockSet {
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
