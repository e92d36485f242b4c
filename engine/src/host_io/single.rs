//! The fast path for a request of exactly one aligned block: a plain hit, miss or write-back.
//!
//! It skips cutting the request into pieces, and then calls the same code as the general path. Anything
//! unusual falls back to that path.

use super::VolumeChannel;
use super::blocks::checksum_of;
use super::cutoff::Stream;
use super::payload::OneBlock;
use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key, Place};
use crate::basics::bits::BlockMask;
use crate::basics::cpu::prefetch;
use crate::basics::planted::Bug;
use crate::device::error::IoError;
use crate::device::platform::{Device, Extent, Platform};
use crate::staging::Grouping;
use crate::tables::claims::BlockSet;
use crate::tables::index::Location;

/// The path that a read tries first.
pub(super) enum Route {
    Hit(Hit),
    Miss(Key),
    General,
}

/// A copy on the flash.
pub(super) struct Hit {
    key: Key,
    place: Place,
    /// Whether the placement policy is told of it.
    is_shown: bool,
}

impl<P: Platform> VolumeChannel<P> {
    /// Whether requests may take the fast path: the volume has no write buffer, and the flash works.
    #[inline]
    fn is_plain(&self) -> bool {
        !self.volume().buffer.in_use.get() && !self.cache().is_failed()
    }

    /// The request's block, if it is exactly one aligned block and may take the fast path.
    #[inline]
    pub(super) fn plain_block(&self, extent: Extent) -> Option<Key> {
        let is_block = extent.bytes == BLOCK_BYTES_U64 && extent.offset.is_multiple_of(BLOCK_BYTES_U64);
        (is_block && self.is_plain()).then(|| Key::new(self.volume().id, extent.offset / BLOCK_BYTES_U64))
    }

    #[inline(always)]
    pub(super) fn route_single(&self, key: Key, fills: bool) -> Route {
        let cache = self.cache();
        match cache.index.get(key).map(|entry| entry.location) {
            Some(location @ Location::Flash { place, .. }) if !cache.is_partial(location) => {
                prefetch(cache.checksum(place.block));
                Route::Hit(Hit { key, place, is_shown: self.shows_hits() })
            }
            None if fills && !self.volume().reads_around() && !Bug::UnclaimedFill.is_planted() => {
                Route::Miss(key)
            }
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
        let result = self.io.channel.flash().device.read_host(offset, host, 0..BLOCK_BYTES).await;
        let checked = self.check_read(hit.place, 0..1, result, |_| Some(checksum_of(host, 0..BLOCK_BYTES)));
        if checked.is_none_or(|found| found.read.is_empty()) {
            return false;
        }
        self.count_flash_hits(hit.place.block, 1);
        let is_settled = |_| self.is_settled(hit.place.block.zone);
        self.count_hits(hit.key, BlockMask::FIRST, hit.is_shown, is_settled);
        true
    }

    /// Returns `None` if the general path must serve the read.
    #[inline]
    pub(super) async fn read_miss(&self, key: Key, host: &P::Host) -> Option<Result<(), IoError>> {
        let claim = self.volume().tables.claims.try_claim(BlockSet::one(key.block()));
        let claim = claim.filter(|_| self.is_plain() && self.cache().index.get(key).is_none())?;
        Some(
            self.read_and_fill(
                &claim,
                &mut OneBlock { key, host },
                BlockMask::FIRST,
                BlockMask::FIRST,
                Stream::Cached,
            )
            .await,
        )
    }

    /// Returns `None` if the general path must serve the write.
    #[inline]
    pub(super) async fn write_back_single(&self, key: Key, host: &P::Host) -> Option<Result<(), IoError>> {
        if !self.io.admits_at_once(1) {
            return None;
        }
        let claim = self.volume().tables.claims.try_claim(BlockSet::one(key.block()))?;
        // A write buffer may have been added before the claim was taken, and may hold this block.
        if self.volume().buffer.in_use.get() {
            return None;
        }
        Some(self.store_dirty(&claim, &mut OneBlock { key, host }, Grouping::Shared).await)
    }
}
