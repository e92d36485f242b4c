//! Writes that go to the disk, and the clean copies that some modes keep of them.

use super::VolumeChannel;
use super::blocks::Blocks;
use super::cutoff::Stream;
use super::fill::Source;
use super::modes::Refill;
use super::piece::Piece;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64};
use crate::basics::bits::BlockMask;
use crate::basics::options::Mode;
use crate::device::error::IoError;
use crate::device::platform::{DeviceError, Extent, Platform};
use crate::policy::cost::Access;
use crate::staging::{Leftovers, WritableDisk};
use crate::tables::cache::Copies;
use crate::tables::claims::Claim;

impl<P: Platform> VolumeChannel<P> {
    pub(super) async fn write_through(
        &self,
        blocks: &mut Blocks<'_, P>,
        refill: Refill,
        stream: Stream,
    ) -> Result<(), IoError> {
        if stream == Stream::Bypasses {
            self.counters().bypassed_blocks.add(blocks.piece.blocks as u64);
        }
        let claim = self.io.claim(blocks.piece.set(blocks.piece.all())).await;
        self.patch_buffer(&claim, blocks, blocks.piece.all());
        let refill = if stream == Stream::Bypasses { Refill::Nothing } else { refill };
        self.write_claimed(&claim, blocks, refill, Leftovers::Nothing).await
    }

    /// Writes a piece to the disk.
    pub(super) async fn write_claimed(
        &self,
        claim: &Claim<'_>,
        blocks: &mut Blocks<'_, P>,
        refill: Refill,
        leftovers: Leftovers,
    ) -> Result<(), IoError> {
        let piece = blocks.piece;
        blocks.disk_blocks += piece.blocks as u64;
        let replaced = self.partial_among(claim, blocks, piece.all() - piece.partial());
        _ = self.retire_partial_copies(claim, blocks, replaced, leftovers).await;
        // A dirty edge must be read, because the bytes outside the request exist only on the flash. A clean
        // one is needed only to cache its block whole afterwards.
        let pinned = self.pinned_in(piece);
        let copies = if refill == Refill::Nothing && pinned.is_empty() { Copies::Dirty } else { Copies::All };
        // This is not limited to `piece.cacheable`. If the disk has grown since the piece was cut, its former
        // partial last block may have a dirty copy by now.
        let edges = self.read_whole_edges(claim, blocks, copies, leftovers).await?;
        self.prepare_piece(blocks, edges.dirty).await?;
        let write = async |disk: &WritableDisk<'_, P::Device>| {
            self.save_edges(disk, blocks, edges.dirty).await?;
            let mut moving = blocks.start_host_write(disk);
            disk.was_written(blocks.finish(&mut moving).await, piece.bytes)?;
            self.volume().superblocks.note_written(piece.extent());
            Ok(())
        };
        let cached = self.io.change_disk(claim, piece.first, piece.blocks, leftovers, write).await?;
        let known = (piece.all() - piece.partial()) | edges.read;
        let offered = match refill {
            Refill::All => known,
            Refill::Cached => known & cached,
            Refill::Nothing => BlockMask::NONE,
        };
        if !self.cache().is_failed() {
            self.fill(claim, blocks, offered - pinned, Source::Write { were_cached: cached }, Access::Random);
            if !pinned.is_empty() {
                self.fill_pinned(claim, blocks, known & pinned).await;
            }
        }
        Ok(())
    }

    /// The blocks of a piece that must stay cached.
    fn pinned_in(&self, piece: Piece) -> BlockMask {
        let (volume, first) = (self.volume(), piece.first.block());
        let pinned = volume.share.pinned_among(first..first + piece.blocks as u64) & piece.cacheable;
        pinned.only_if(volume.mode() != Mode::PassThrough)
    }

    /// Records the superblock fingerprints for a piece, and for the `dirty_edges` that are written before it.
    pub(super) async fn prepare_piece(
        &self,
        blocks: &Blocks<'_, P>,
        dirty_edges: BlockMask,
    ) -> Result<(), IoError> {
        for at in dirty_edges.positions() {
            let edge = Extent { offset: blocks.piece.first.plus(at).disk_offset(), bytes: BLOCK_BYTES_U64 };
            self.io.prepare_change(edge, |offset, sector| blocks.copy_from_edge(at, offset, sector)).await?;
        }
        self.io
            .prepare_change(blocks.piece.extent(), |offset, sector| blocks.copy_from_host(offset, sector))
            .await
    }

    /// Writes dirty edges, which have been read, to the disk, so that their bytes outside the request survive
    /// when the dirty copy is dropped.
    pub(super) async fn save_edges(
        &self,
        disk: &WritableDisk<'_, P::Device>,
        blocks: &mut Blocks<'_, P>,
        dirty: BlockMask,
    ) -> Result<(), DeviceError> {
        for at in dirty.positions() {
            let offset = blocks.piece.first.plus(at).disk_offset();
            let mut moving = blocks.start_edge_write(disk, at);
            disk.was_written(blocks.finish(&mut moving).await, BLOCK_BYTES)?;
            // Only the sectors outside the request count as written: those within it are about to be
            // overwritten.
            let request = blocks.piece.extent();
            for kept in [offset..request.offset, request.offset + request.bytes..offset + BLOCK_BYTES_U64] {
                let bytes = kept.end.saturating_sub(kept.start);
                self.volume().superblocks.note_written(Extent { offset: kept.start, bytes });
            }
        }
        Ok(())
    }
}
