//! The statistics that are metrics, each with its type.

use prometheus::proto::MetricType;

pub(super) struct Statistic {
    /// Its key in the answer of `bdev_zcache_get_stats`.
    pub key: &'static str,
    pub kind: MetricType,
    pub help: &'static str,
    /// Its name, if that differs from the key, and what it is divided by to be in Prometheus's unit.
    pub renamed: Option<(&'static str, f64)>,
}

const fn counter(key: &'static str, help: &'static str) -> Statistic {
    Statistic { key, kind: MetricType::COUNTER, help, renamed: None }
}

const fn gauge(key: &'static str, help: &'static str) -> Statistic {
    Statistic { key, kind: MetricType::GAUGE, help, renamed: None }
}

impl Statistic {
    const fn named(self, name: &'static str, divisor: f64) -> Self {
        Self { renamed: Some((name, divisor)), ..self }
    }
}

pub(super) const OF_VOLUMES: &[Statistic] = &[
    counter("reads", "Read requests."),
    counter("writes", "Write requests."),
    counter("read_blocks", "Blocks that reads touched."),
    counter("read_hit_blocks", "Read blocks that the cache served."),
    counter("write_blocks", "Blocks that writes touched."),
    counter("reads_from_disk", "Read requests that needed the disk."),
    counter("writes_to_disk", "Write requests that needed the disk."),
    gauge("disk_seeks", "Whether misses take as long as those of a disk that seeks."),
    counter("read_around_blocks", "Blocks that were read around misses on a guess."),
    counter("read_around_used_blocks", "Guessed blocks that a host then read."),
    counter("bypassed_blocks", "Blocks that a stream or a scan took past the cache."),
    counter("fill_blocks", "Clean copies that were cached."),
    counter("dropped_fill_blocks", "Clean copies that found no room."),
    counter("over_budget_blocks", "Clean copies that the write budget turned away."),
    gauge("cached_blocks", "Blocks in the cache."),
    gauge("dirty_blocks", "Cached blocks that the disk does not hold yet."),
    counter("cleaned_blocks", "Dirty blocks written to the disk."),
    counter("compacted_blocks", "Dirty blocks copied to another zone."),
    counter("compacted_clean_blocks", "Clean blocks copied to another zone."),
    counter("throttled_writes", "Writes that had to wait for room."),
    gauge("mirrored", "Whether two flashes have all of the volume's dirty data."),
    gauge("mirrored_blocks", "The volume's blocks on its mirror."),
    counter("repaired_blocks", "Dirty blocks that were restored from their other copy."),
    counter("verified_dirty_blocks", "Dirty blocks of which a verify has read both copies."),
    counter("verify_unrepaired_blocks", "Damaged dirty blocks that a verify could not restore."),
    gauge("cache_min_blocks", "The least that eviction leaves the volume."),
    gauge("cache_max_blocks", "The most that the volume may hold; 0 for no limit."),
    gauge("pinned_blocks", "Blocks of the pinned ranges."),
    gauge("pinned_cached_blocks", "Pinned blocks that are cached."),
    counter("trimmed_blocks", "Clean blocks dropped to keep within cache_max."),
    gauge("write_buffer_dirty_blocks", "Blocks in the write buffer that a crash would lose."),
    counter("write_buffer_read_hit_blocks", "Blocks that reads found in the write buffer."),
    counter("write_buffer_write_hit_blocks", "Blocks that writes found in the write buffer."),
    counter("write_buffer_written_blocks", "Blocks that the write buffer wrote out."),
    counter("write_buffer_writes", "Runs of blocks that the write buffer wrote out."),
    counter("write_buffer_evicted_blocks", "Blocks that left the write buffer to make room."),
    counter("backing_read_bytes", "Bytes read from the disk."),
    counter("backing_write_bytes", "Bytes written to the disk."),
    counter("backing_errors", "Disk operations that failed."),
    counter("checksum_errors", "Blocks that came from the flash damaged."),
    gauge("random_miss_cost", "The cost of a randomly missed block."),
    gauge("sequential_miss_cost", "The cost of a block that continues an earlier miss."),
    counter("prefetched_blocks", "Blocks that prefetch cached."),
    counter("prefetch_used_blocks", "Prefetched blocks that a read found."),
    counter("prefetch_wasted_blocks", "Prefetched blocks that left the cache unread."),
    gauge("cleaning", "Whether a requested clean is under way."),
    gauge("clean_failed_blocks", "Blocks that the last clean could not write."),
    gauge("verifying", "Whether a verify is under way."),
    counter("verified_blocks", "Clean copies compared with the disk."),
    counter("verify_dropped_blocks", "Clean copies that differed from the disk."),
    counter("verify_unreadable_blocks", "Clean copies whose disk blocks could not be read."),
    gauge("warming", "Whether a range is being read into the cache."),
    gauge("warm_left_blocks", "Blocks that warming has not come to."),
    counter("warmed_blocks", "Blocks that warming cached."),
    counter("warm_failed_blocks", "Blocks that warming could not read or store."),
    gauge("throttle_blocks_per_s", "The pace of slowed writes.").named("throttle_blocks_per_second", 1.0),
    gauge("random_miss_us", "The disk's time for a random miss.").named("random_miss_seconds", 1e6),
    gauge("sequential_miss_us", "The disk's time for a sequential miss.")
        .named("sequential_miss_seconds", 1e6),
];

pub(super) const OF_CACHES: &[Statistic] = &[
    gauge("capacity_blocks", "The most that the cache can hold."),
    counter("flash_write_bytes", "Bytes written to the flash."),
    counter("flash_payload_bytes", "Bytes of cached blocks written to the flash."),
    counter("flash_read_bytes", "Bytes read from the flash."),
    counter("flash_errors", "Flash operations that failed."),
    gauge("flash_can_flush", "Whether flushed dirty data survives power loss."),
    gauge("flash_failed", "Whether the flash is gone or takes no writes."),
    gauge("last_day_write_bytes", "Bytes written to the flash in the last 24 hours."),
    counter("evicted_zones", "Zones evicted."),
    gauge("retired_zones", "Zones out of use after a fault."),
    gauge("metadata_memory_bytes", "The memory of the cache's tables."),
    gauge("write_budget", "The flash writes for each day; 0 for no budget.").named("write_budget_bytes", 1.0),
];

#[cfg(test)]
mod tests {
    use zcache_engine::{BackgroundStats, CacheStats, DiskStats, ShareStats, VolumeStats, WearStats};

    use super::*;
    use crate::config::options::defaults;

    #[test]
    fn every_number_and_flag_of_the_statistics_is_listed_once() {
        let of_volumes = [
            defaults::<VolumeStats>(),
            defaults::<BackgroundStats>(),
            defaults::<DiskStats>(),
            defaults::<ShareStats>(),
        ];
        let of_caches = [defaults::<CacheStats>(), defaults::<WearStats>()];
        for (statistics, listed) in [(&of_volumes[..], OF_VOLUMES), (&of_caches[..], OF_CACHES)] {
            for (key, _) in
                statistics.iter().flatten().filter(|(_, value)| value.is_number() || value.is_boolean())
            {
                assert_eq!(listed.iter().filter(|it| it.key == key).count(), 1, "{key}");
            }
        }
    }
}
