//! The short way for a request of exactly one block: a plain hit, miss or write-back.
//!
//! It follows the rules of the general path, and leaves to that whatever is unusual.

use std::sync::atomic::Ordering::Acquire;

use super::Port;
use super::blocks::{Blocks, checksum_of, copy_block};
use super::modes::Refill;
use super::piece::Piece;
use crate::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key, Place};
use crate::claims::BlockSet;
use crate::cpu::prefetch;
use crate::error::IoError;
use crate::index::Location;
use crate::planted::Bug;
use crate::platform::{Device, Extent, Platform};

/// The way that a read takes first.
pub(super) enum Route {
    Hit(Hit),
    Miss(Key),
    General,
}

/// A copy on the flash.
pub(super) struct Hit {
    key: Key,
    place: Place,
    /// Whether the placement hears of it.
    is_shown: bool,
}

impl<P: Platform> Port<P> {
    /// Whether a request concerns nothing but the index, a working flash and the disk.
    #[inline]
    fn is_plain(&self) -> bool {
        !self.volume().buffer.in_use.get() && !self.cache().is_failed()
    }

    /// The one block of a plain request.
    #[inline]
    pub(super) fn plain_block(&self, extent: Extent) -> Option<Key> {
        let is_block = extent.bytes == BLOCK_BYTES_U64 && extent.offset.is_multiple_of(BLOCK_BYTES_U64);
        (is_block && self.is_plain()).then(|| Key::new(self.volume().id, extent.offset / BLOCK_BYTES_U64))
    }

    #[inline(always)]
    pub(super) fn route_single(&self, key: Key, fills: bool) -> Route {
        let cache = self.cache();
        match cache.index.get(key).map(|entry| entry.location) {
            Some(Location::Flash { place, .. }) => {
                prefetch(cache.checksum(place.block));
                Route::Hit(Hit { key, place, is_shown: self.shows_hits() })
            }
            None if fills && !Bug::UnclaimedFill.is_planted() => Route::Miss(key),
            _ => Route::General,
        }
    }

    /// Returns false if the general path must serve the read.
    #[inline]
    pub(super) async fn read_hit(&self, hit: &Hit, host: &P::Host) -> bool {
        if hit.is_shown {
            self.cache().placement.prefetch(hit.key);
        }
        let offset = self.cache().geometry.offset(hit.place.block);
        let result = self.core.flash().device.read_host(offset, host, 0..BLOCK_BYTES).await;
        let (cache, block) = (self.cache(), hit.place.block);
        self.core.flash().count_read(&result, BLOCK_BYTES);
        let expected = cache.checksum(block).load(Acquire);
        let sound = result.is_ok()
            && (!cache.options.verify_checksums || checksum_of(host, 0..BLOCK_BYTES) == expected);
        if !sound || cache.index.generation(block.zone) != hit.place.generation {
            return false;
        }
        self.count_flash_hits(block, 1);
        self.disk.counters.read_hit_blocks.add(1);
        if hit.is_shown {
            self.show_hit(hit.key, !cache.young_zones.contains(block.zone));
        }
        true
    }

    /// Returns `None` if the general path must serve the read.
    #[inline]
    pub(super) async fn read_miss(&self, key: Key, host: &P::Host) -> Option<Result<(), IoError>> {
        let cache = self.cache();
        cache.placement.prefetch(key);
        let claim = self.volume().tables.claims.try_claim(BlockSet::one(key.block()));
        let _claim = claim.filter(|_| self.is_plain() && cache.index.get(key).is_none())?;
        let (miss, busy) = (self.start_miss(key, 1), self.disk.busy(1));
        let result = self.disk.device.read_host(key.disk_offset(), host, 0..BLOCK_BYTES).await;
        drop(busy);
        let result = self.disk.was_read(result, BLOCK_BYTES);
        if result.is_ok() {
            self.fill_block(key, cache.placement.miss(key), self.end_miss(miss, 1), |block| {
                copy_block(host, 0..BLOCK_BYTES, block)
            });
        }
        Some(result.map_err(IoError::Disk))
    }

    /// Returns `None` if the general path must serve the write.
    #[inline]
    pub(super) async fn write_back_single(&self, key: Key, host: &P::Host) -> Option<Result<(), IoError>> {
        if self.cache().status.pressure() != 0 {
            return None;
        }
        let _claim = self.volume().tables.claims.try_claim(BlockSet::one(key.block()))?;
        // A buffer that came into use before the claim may have the block.
        if self.volume().buffer.in_use.get() {
            return None;
        }
        if self
            .append_dirty([key].into_iter(), |_, block| copy_block(host, 0..BLOCK_BYTES, block), false)
            .await
        {
            return Some(Ok(()));
        }
        let piece =
            Piece::cut(self.volume(), Extent { offset: key.disk_offset(), bytes: BLOCK_BYTES_U64 }).next()?;
        Some(self.write_claimed(&mut Blocks::new(self, piece, Some(host)), Refill::Nothing, true).await)
    }
}
