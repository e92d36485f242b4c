//! The short way for a read of exactly one block: a plain hit, or a plain miss.
//!
//! It follows the rules of the general path, and leaves to that whatever is unusual.

use std::sync::atomic::Ordering::Acquire;

use super::Port;
use super::blocks::{checksum_of, copy_from};
use crate::address::{BLOCK_BYTES, Key};
use crate::claims::BlockSet;
use crate::cpu::prefetch;
use crate::error::IoError;
use crate::index::Location;
use crate::planted::Bug;
use crate::platform::{Device, Platform};

impl<P: Platform> Port<P> {
    /// Returns `None` if the general path must serve the read.
    #[inline]
    pub(super) async fn read_single(
        &self,
        key: Key,
        host: &P::Host,
        fills: bool,
    ) -> Option<Result<(), IoError>> {
        let cache = self.cache();
        cache.placement.prefetch(key);
        match cache.index.get(key).map(|entry| entry.location) {
            Some(Location::Flash { place, .. }) => {
                let (flash, checksum) = (self.core.flash(), cache.checksum(place.block));
                prefetch(checksum);
                let result =
                    flash.device.read_host(cache.geometry.offset(place.block), host, 0..BLOCK_BYTES).await;
                self.core.flash().count_read(&result, BLOCK_BYTES);
                result.ok()?;
                let sound = !cache.options.verify_checksums
                    || checksum_of(host, 0..BLOCK_BYTES) == checksum.load(Acquire);
                if !sound || cache.index.generation(place.block.zone) != place.generation {
                    return None;
                }
                self.count_flash_hits(place.block, 1);
                self.disk.counters.read_hit_blocks.add(1);
                self.show_hit(key, !cache.young_zones.contains(place.block.zone));
                Some(Ok(()))
            }
            None if fills && !Bug::UnclaimedFill.is_planted() => {
                let claim = self.volume().tables.claims.try_claim(BlockSet::one(key.block()));
                let _claim = claim.filter(|_| cache.index.get(key).is_none())?;
                let (miss, busy) = (self.start_miss(key, 1), self.disk.busy(1));
                let result = self.disk.device.read_host(key.disk_offset(), host, 0..BLOCK_BYTES).await;
                drop(busy);
                let result = self.disk.was_read(result, BLOCK_BYTES);
                if result.is_ok() {
                    self.fill_block(key, cache.placement.miss(key), self.end_miss(miss, 1), |block| {
                        copy_from(host, 0..BLOCK_BYTES, block)
                    });
                }
                Some(result.map_err(IoError::Disk))
            }
            _ => None,
        }
    }
}
