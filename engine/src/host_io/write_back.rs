//! The write-back path: a write is done when its record is on the flash.
//!
//! Whatever the flash cannot take goes to the disk instead, so a write fails only if both fail.

use super::VolumeChannel;
use super::blocks::Blocks;
use super::cutoff::Stream;
use super::modes::Refill;
use super::payload::Payload;
use crate::basics::bits::BlockMask;
use crate::device::error::IoError;
use crate::device::platform::Platform;
use crate::staging::Grouping;
use crate::tables::cache::Copies;
use crate::tables::claims::Claim;

impl<P: Platform> VolumeChannel<P> {
    #[inline]
    pub(super) async fn write_back(&self, blocks: &mut Blocks<'_, P>, stream: Stream) -> Result<(), IoError> {
        let (cache, piece) = (self.cache(), blocks.piece);
        // A write past the cutoff still goes to the flash if it overlaps dirty blocks, since replacing those
        // on the disk would cost a flush.
        let stream =
            if stream == Stream::Bypasses && self.has_dirty(blocks) { Stream::Cached } else { stream };
        let cacheable = stream == Stream::Cached && piece.cacheable == piece.all() && !cache.is_failed();
        if cacheable && self.volume().buffer.in_use.get() && self.write_buffered(blocks).await? {
            return Ok(());
        }
        if !cacheable || !self.io.admit(piece.blocks).await {
            return self.write_through(blocks, Refill::Nothing, stream).await;
        }
        let claim = self.io.claim(piece.set(piece.all())).await;
        self.patch_buffer(&claim, blocks, piece.all());
        let mut grouping = Grouping::Shared;
        if !piece.partial().is_empty() {
            self.read_cached_edges(&claim, blocks).await?;
            grouping = Grouping::Merged;
        }
        self.store_dirty(&claim, blocks, grouping).await
    }

    /// Writes whole claimed blocks to the flash as dirty, or to the disk if the flash cannot take them.
    #[inline(always)]
    pub(super) async fn store_dirty(
        &self,
        claim: &Claim<'_>,
        payload: &mut impl Payload<P>,
        grouping: Grouping,
    ) -> Result<(), IoError> {
        let first = payload.first();
        let keys = (0..payload.blocks()).map(move |at| first.plus(at));
        let copy = |at, block: &mut [u8]| payload.copy_for_flash(at, block);
        if self.io.append_dirty(claim, keys, copy, grouping).await {
            return Ok(());
        }
        payload.write_disk(self, claim).await
    }

    /// Reads edges whole, from the cache or else the disk, so that a write can complete them.
    pub(super) async fn read_edges(
        &self,
        claim: &Claim<'_>,
        blocks: &mut Blocks<'_, P>,
        edges: BlockMask,
    ) -> Result<(), IoError> {
        let missing = edges - self.read_claimed(claim, blocks, edges, Copies::All).await?.read;
        self.read_disk(blocks, missing, missing).await?;
        self.overlay_partial(claim, blocks, self.partial_among(claim, blocks, missing)).await
    }

    /// Reads what the cache has of a write's edges. The disk is not read: an edge that the write does not
    /// complete becomes a partial copy.
    async fn read_cached_edges(&self, claim: &Claim<'_>, blocks: &mut Blocks<'_, P>) -> Result<(), IoError> {
        let edges = blocks.piece.partial();
        // A flash that returns no data could not say which sectors a partial copy has.
        if !self.cache().options.verify_checksums {
            return self.read_edges(claim, blocks, edges).await;
        }
        let missing = edges - self.read_claimed(claim, blocks, edges, Copies::All).await?.read;
        for at in missing.positions() {
            let sectors = self.read_partial(claim, blocks, at).await?;
            blocks.know_only(at, sectors);
        }
        Ok(())
    }

    fn has_dirty(&self, blocks: &Blocks<'_, P>) -> bool {
        let mut entries =
            (0..blocks.piece.blocks).filter_map(|at| self.cache().index.get(blocks.piece.first.plus(at)));
        entries.any(|entry| Copies::Dirty.include(entry.location))
    }
}
