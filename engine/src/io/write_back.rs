//! The write-back path: a write is done when its record is on the flash.
//!
//! Whatever the flash cannot take goes to the disk instead, so a write fails only if both fail.

use super::Port;
use super::blocks::Blocks;
use super::modes::Refill;
use crate::bits::ones;
use crate::error::IoError;
use crate::index::Location;
use crate::platform::Platform;

impl<P: Platform> Port<P> {
    #[inline]
    pub(super) async fn write_back(&self, blocks: &mut Blocks<'_, P>, bypass: bool) -> Result<(), IoError> {
        let (cache, piece) = (self.cache(), blocks.piece);
        // A stream that meets dirty blocks stays on the flash: going round them costs a disk flush.
        let bypass = bypass && !self.has_dirty(blocks);
        if bypass || piece.cacheable != piece.all() || cache.is_failed() || !self.admit(piece.blocks).await {
            return self.write_through(blocks, Refill::Nothing, bypass).await;
        }
        let _claim = self.claim(piece.set(piece.all())).await;
        if piece.partial() != 0 {
            let missing = piece.partial() & !self.read_claimed(blocks, piece.partial(), true).await?.read;
            self.read_disk(blocks, missing, missing).await?;
        }
        self.volume().wrote_back.set(true);
        let receipt = self.core.parking.until(|| self.core.try_receipt()).await;
        for at in ones(piece.all()) {
            let key = piece.first.plus(at);
            if at > 0 {
                cache.index.prefetch(key);
            }
            let stage =
                || self.core.stage_write(key, &receipt, |block| blocks.copy_to(at, block)).then_some(());
            self.core.parking.until(stage).await;
        }
        // Once the flash has failed, the keeper may have judged this volume clean and set it free.
        if self.core.redeem(receipt).await && !cache.is_failed() {
            return Ok(());
        }
        self.write_claimed(blocks, Refill::Nothing, true).await
    }

    fn has_dirty(&self, blocks: &Blocks<'_, P>) -> bool {
        let mut entries =
            ones(blocks.piece.all()).filter_map(|at| self.cache().index.get(blocks.piece.first.plus(at)));
        entries.any(|entry| matches!(entry.location, Location::Flash { dirty: true, .. }))
    }
}
