//! The write-back path: a write is done when its record is on the flash.
//!
//! Whatever the flash cannot take goes to the disk instead, so a write fails only if both fail.

use super::Port;
use super::blocks::Blocks;
use super::modes::Refill;
use crate::address::Key;
use crate::bits::ones;
use crate::error::IoError;
use crate::index::Location;
use crate::platform::Platform;
use crate::wait::{NEVER, Until};

impl<P: Platform> Port<P> {
    #[inline]
    pub(super) async fn write_back(&self, blocks: &mut Blocks<'_, P>, bypass: bool) -> Result<(), IoError> {
        let (cache, piece) = (self.cache(), blocks.piece);
        // A stream that meets dirty blocks stays on the flash: going round them costs a disk flush.
        let bypass = bypass && !self.has_dirty(blocks);
        let cacheable = !bypass && piece.cacheable == piece.all() && !cache.is_failed();
        if cacheable && self.volume().buffer.in_use.get() && self.write_buffered(blocks).await? {
            return Ok(());
        }
        if !cacheable || !self.admit(piece.blocks).await {
            return self.write_through(blocks, Refill::Nothing, bypass).await;
        }
        let claim = self.claim(piece.set(piece.all())).await;
        self.patch_buffer(&claim, blocks, piece.all());
        if piece.partial() != 0 {
            self.read_edges(blocks, piece.partial()).await?;
        }
        let keys = (0..piece.blocks).map(|at| piece.first.plus(at));
        if self.append_dirty(keys, |at, block| blocks.copy_with_checksum(at, block), false).await {
            return Ok(());
        }
        self.write_claimed(blocks, Refill::Nothing, true).await
    }

    /// Reads claimed edges whole, from the cache or else the disk, so that a write can complete them.
    pub(super) async fn read_edges(&self, blocks: &mut Blocks<'_, P>, edges: u64) -> Result<(), IoError> {
        let missing = edges & !self.read_claimed(blocks, edges, true).await?.read;
        self.read_disk(blocks, missing, missing).await
    }

    /// Puts new versions of claimed blocks on the flash. With `alone`, it waits for no other writer to
    /// share its record. Returns false if some must go to the disk instead.
    #[inline]
    pub(super) async fn append_dirty(
        &self,
        keys: impl Iterator<Item = Key>,
        copy: impl Fn(usize, &mut [u8]) -> u32,
        alone: bool,
    ) -> bool {
        if !self.volume().wrote_back.get() && !self.announce_dirty_data().await {
            return false;
        }
        let receipt = self.core.parking.until(|| self.core.try_receipt()).await;
        for (at, key) in keys.enumerate() {
            if at > 0 {
                self.cache().index.prefetch(key);
            }
            self.core
                .parking
                .until(|| self.core.stage_write(key, &receipt, |block| copy(at, block)).then_some(()))
                .await;
        }
        if alone {
            self.core.send_writes();
        }
        // Once the flash has failed, the keeper may have judged this volume clean and set it free.
        self.core.redeem(receipt).await && !self.cache().is_failed()
    }

    /// Waits until the state folder says that the disk may be dirty here. Returns false if it cannot.
    #[cold]
    async fn announce_dirty_data(&self) -> bool {
        let (status, notices) = (&self.cache().status, &self.volume().dirty_notices);
        let ticket = notices.ticket();
        notices.request(ticket);
        status.attention.set(true);
        loop {
            let pulse = status.pulse();
            if self.volume().wrote_back.get() || notices.outcome(ticket).is_some() {
                return self.volume().wrote_back.get();
            }
            self.core.parking.park(Until::Announced(pulse), NEVER).await;
        }
    }

    fn has_dirty(&self, blocks: &Blocks<'_, P>) -> bool {
        let mut entries =
            ones(blocks.piece.all()).filter_map(|at| self.cache().index.get(blocks.piece.first.plus(at)));
        entries.any(|entry| matches!(entry.location, Location::Flash { dirty: true, .. }))
    }
}
