//! Reads blocks of which the cache has a partial copy.
//!
//! Such a block consists of the copy's sectors, and of the disk's other sectors. Both are read under the block's
//! claim, so that the cleaner cannot write and drop the copy in between.

use super::VolumeChannel;
use super::blocks::Blocks;
use super::fill::Source;
use super::hit::Found;
use crate::basics::address::BLOCK_BYTES;
use crate::basics::bits::BlockMask;
use crate::basics::cpu::crc32c;
use crate::device::error::IoError;
use crate::device::format::partial::{Sectors, unpack};
use crate::device::platform::{Device, DeviceError, Platform, Transfer};
use crate::policy::cost::Access;
use crate::policy::pressure::Pace;
use crate::staging::{Grouping, Leftovers};
use crate::tables::cache::Copies;
use crate::tables::claims::Claim;

impl<P: Platform> VolumeChannel<P> {
    /// Those of some claimed blocks that have a partial copy.
    #[inline]
    pub(super) fn partial_among(
        &self,
        claim: &Claim<'_>,
        blocks: &Blocks<'_, P>,
        among: BlockMask,
    ) -> BlockMask {
        let among = among.only_if(self.cache().partial_copies.is_in_use());
        among
            .positions()
            .filter(|&at| self.io.partial_copy(claim, blocks.piece.first.plus(at)).is_some())
            .collect()
    }

    /// Lays the partial copy of block `at`, if it has one, over what has been read of the block. Returns the
    /// copy's sectors.
    pub(super) async fn read_partial(
        &self,
        claim: &Claim<'_>,
        blocks: &mut Blocks<'_, P>,
        at: usize,
    ) -> Result<Sectors, IoError> {
        let Some(place) = self.io.partial_copy(claim, blocks.piece.first.plus(at)) else {
            return Ok(Sectors::NONE);
        };
        let (device, offset) = (self.io.channel.flash().device, self.cache().geometry.offset(place.block));
        let (mut spare, result) =
            device.transfer(Transfer::Read, offset, blocks.take_spare(), 0..BLOCK_BYTES).await;
        if result == Err(DeviceError::Removed) {
            self.cache().flash_removed();
        }
        let block = spare.get_mut(0..BLOCK_BYTES);
        let found =
            self.check_read(place, 0..1, result.map(drop), |_| Some(crc32c(block))).unwrap_or_default();
        self.counters().checksum_errors.add(found.wrong_checksum.count());
        let sectors = (!found.read.is_empty()).then(|| unpack(block));
        sectors.inspect(|&sectors| blocks.put_sectors(at, block, sectors));
        blocks.return_spare(spare);
        if let Some(sectors) = sectors {
            return Ok(sectors);
        }
        let restored = self.io.restore(claim, blocks.piece.first.plus(at)).await;
        let mut copy = restored.ok_or_else(|| blocks.unreadable(found.wrong_checksum))?;
        let sectors = copy.unpack();
        blocks.put_sectors(at, copy.bytes(), sectors);
        Ok(sectors)
    }

    /// Completes blocks that have just been read whole from the disk.
    pub(super) async fn overlay_partial(
        &self,
        claim: &Claim<'_>,
        blocks: &mut Blocks<'_, P>,
        partial: BlockMask,
    ) -> Result<(), IoError> {
        for at in partial.positions() {
            self.read_partial(claim, blocks, at).await?;
        }
        Ok(())
    }

    /// Writes the `partial` copies to the disk, and drops them. It fails if one is left.
    pub(super) async fn retire_partial_copies(
        &self,
        claim: &Claim<'_>,
        blocks: &Blocks<'_, P>,
        partial: BlockMask,
        leftovers: Leftovers,
    ) -> Result<(), IoError> {
        for at in partial.positions() {
            self.io.retire_partial_copy(claim, blocks.piece.first.plus(at), leftovers).await;
        }
        if self.partial_among(claim, blocks, partial).is_empty() {
            Ok(())
        } else {
            Err(DeviceError::Failed.into())
        }
    }

    /// Reads those edges whole that have a copy of the given kinds, with the disk's help for a partial one.
    pub(super) async fn read_whole_edges(
        &self,
        claim: &Claim<'_>,
        blocks: &mut Blocks<'_, P>,
        copies: Copies,
        leftovers: Leftovers,
    ) -> Result<Found, IoError> {
        let edges = blocks.piece.partial();
        let found = self.read_claimed(claim, blocks, edges, copies).await?;
        let partial = self.partial_among(claim, blocks, edges);
        if self.read_disk(blocks, partial, partial).await.is_err() {
            // A bad sector must not keep a host from writing over it, or beside it.
            return self.retire_partial_copies(claim, blocks, partial, leftovers).await.map(|()| found);
        }
        self.overlay_partial(claim, blocks, partial).await?;
        Ok(Found { read: found.read | partial, dirty: found.dirty | partial, ..found })
    }

    /// Serves the blocks of a read that are `missing` from the cache, and those that have a `partial` copy.
    #[cold]
    pub(super) async fn read_with_partial(
        &self,
        claim: &Claim<'_>,
        blocks: &mut Blocks<'_, P>,
        missing: BlockMask,
        to_fill: BlockMask,
        partial: BlockMask,
    ) -> Result<(), IoError> {
        let (piece, mut incomplete) = (blocks.piece, partial);
        for at in (partial & piece.partial()).positions() {
            if self.read_partial(claim, blocks, at).await?.includes(Sectors::of(piece.in_block(at))) {
                incomplete -= BlockMask::one(at);
                self.counters().read_hit_blocks.add(1);
            }
        }
        let completed = blocks.treat_as_edges(incomplete);
        self.read_disk(blocks, missing | incomplete, (to_fill & piece.partial()) | completed).await?;
        self.overlay_partial(claim, blocks, incomplete).await?;
        blocks.deliver_edges(to_fill | partial);
        self.fill(claim, blocks, to_fill, Source::Miss, Access::Random);
        // Store the completed blocks, so that their next read is a hit. If that fails, the partial copies stay.
        // Only those in edge buffers qualify: a host may share its memory, and change it during a read. A mirrored
        // volume stores none, since a failure could leave a whole copy on one flash and a partial one on the other.
        let mode = self.volume().mode();
        if mode.writes_back()
            && mode.fills_misses()
            && !self.cache().is_failed()
            && self.volume().share.pace() == Pace::Free
            && self.io.twin().is_none()
        {
            for run in completed.runs() {
                let keys = run.clone().map(|at| piece.first.plus(at));
                let copy = |at: usize, block: &mut [u8]| blocks.copy_edge(run.start + at, block);
                self.io.append_dirty(claim, keys, copy, Grouping::Alone).await;
            }
        }
        Ok(())
    }
}
