//! Access to a request's data, for the code that serves a miss or a write-back.
//!
//! That code is written once, in `read` and `write_back`. It is compiled for [`Blocks`], which serves any
//! piece, and again for [`OneBlock`], where the compiler drops the handling of edges and of further blocks.

use super::VolumeChannel;
use super::blocks::{Blocks, copy_block};
use super::modes::Refill;
use super::piece::Piece;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key};
use crate::basics::bits::BlockMask;
use crate::device::error::IoError;
use crate::device::format::record::CopyInfo;
use crate::device::platform::{Device, Extent, Platform};
use crate::staging::Leftovers;
use crate::tables::claims::Claim;

pub(super) trait Payload<P: Platform> {
    fn first(&self) -> Key;

    fn blocks(&self) -> usize;

    /// How many blocks [`Self::read_disk`] has read from the disk.
    fn disk_blocks(&self) -> u64;

    /// Copies block `at` as the flash is to store it.
    fn copy_for_flash(&self, at: usize, block: &mut [u8]) -> CopyInfo;

    /// Gives the host its bytes of the `missing` blocks from the disk, and reads those `to_fill` whole.
    fn read_disk(
        &mut self,
        channel: &VolumeChannel<P>,
        missing: BlockMask,
        to_fill: BlockMask,
    ) -> impl Future<Output = Result<(), IoError>>;

    /// Writes all of it to the disk, after the flash has failed to take it.
    fn write_disk(
        &mut self,
        channel: &VolumeChannel<P>,
        claim: &Claim<'_>,
    ) -> impl Future<Output = Result<(), IoError>>;
}

impl<P: Platform> Payload<P> for Blocks<'_, P> {
    #[inline]
    fn first(&self) -> Key {
        self.piece.first
    }

    #[inline]
    fn blocks(&self) -> usize {
        self.piece.blocks
    }

    #[inline]
    fn disk_blocks(&self) -> u64 {
        self.disk_blocks
    }

    #[inline]
    fn copy_for_flash(&self, at: usize, block: &mut [u8]) -> CopyInfo {
        Blocks::copy_for_flash(self, at, block)
    }

    #[inline]
    async fn read_disk(
        &mut self,
        channel: &VolumeChannel<P>,
        missing: BlockMask,
        to_fill: BlockMask,
    ) -> Result<(), IoError> {
        let edges = to_fill & self.piece.partial();
        channel.read_disk(self, missing, edges).await?;
        self.deliver_edges(edges);
        Ok(())
    }

    fn write_disk(
        &mut self,
        channel: &VolumeChannel<P>,
        claim: &Claim<'_>,
    ) -> impl Future<Output = Result<(), IoError>> {
        channel.write_claimed(claim, self, Refill::Nothing, Leftovers::OfFailedWriteBack)
    }
}

/// A request of exactly one aligned block.
pub(super) struct OneBlock<'a, P: Platform> {
    pub key: Key,
    pub host: &'a P::Host,
}

impl<P: Platform> Payload<P> for OneBlock<'_, P> {
    #[inline(always)]
    fn first(&self) -> Key {
        self.key
    }

    #[inline(always)]
    fn blocks(&self) -> usize {
        1
    }

    #[inline(always)]
    fn disk_blocks(&self) -> u64 {
        1
    }

    #[inline(always)]
    fn copy_for_flash(&self, _: usize, block: &mut [u8]) -> CopyInfo {
        CopyInfo::plain(copy_block(self.host, 0..BLOCK_BYTES, block))
    }

    #[inline(always)]
    async fn read_disk(
        &mut self,
        channel: &VolumeChannel<P>,
        _: BlockMask,
        _: BlockMask,
    ) -> Result<(), IoError> {
        let disk = &channel.io.disk;
        disk.counters.reads_from_disk.add(1);
        let _busy = channel.io.queue_read().await;
        let result = disk.device.read_host(self.key.disk_offset(), self.host, 0..BLOCK_BYTES).await;
        Ok(disk.was_read(result, BLOCK_BYTES)?)
    }

    async fn write_disk(&mut self, channel: &VolumeChannel<P>, claim: &Claim<'_>) -> Result<(), IoError> {
        channel.counters().writes_to_disk.add(1);
        let piece = Piece::first_of(
            channel.volume(),
            Extent { offset: self.key.disk_offset(), bytes: BLOCK_BYTES_U64 },
        );
        Blocks::new(&channel.io, piece, Some(self.host)).write_disk(channel, claim).await
    }
}
