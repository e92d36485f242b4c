//! A volume's part of the health log that NVMe hosts read.

use async_spdk::Health;
use zcache_engine::BLOCK_BYTES;

use crate::machine::control;

/// Of the volume with this name, since it was attached. Any other bdev counts as healthy and unused.
pub fn health_of(bdev: &str) -> Health {
    let mut health = Health::default();
    if let Ok(volume) = control().find(bdev) {
        let (stats, cache) = (volume.engine().stats(), volume.cache().stats());
        (health.reads, health.read_bytes) = (stats.reads, stats.read_blocks * BLOCK_BYTES as u64);
        (health.writes, health.written_bytes) = (stats.writes, stats.write_blocks * BLOCK_BYTES as u64);
        health.errors = stats.backing_errors + stats.checksum_errors;
        health.retired_percent = (100 * cache.retired_zones).div_ceil(volume.cache().zones().into()) as u8;
        health.is_unreliable = cache.flash_failed;
    }
    health
}
