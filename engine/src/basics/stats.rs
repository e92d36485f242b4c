//! What a cache reports about itself. Counts of blocks are in units of 4 KiB.

use serde::{Deserialize, Serialize};

/// The statistics of one volume, counted since it was attached.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct VolumeStats {
    /// Read requests.
    pub reads: u64,
    /// Write requests.
    pub writes: u64,
    /// Blocks that reads touched.
    pub read_blocks: u64,
    /// Those of them that the cache served.
    pub read_hit_blocks: u64,
    /// Blocks that writes touched.
    pub write_blocks: u64,
    /// Blocks that bypassed the cache because their sequential stream had passed the cutoff, or was part of a scan.
    pub bypassed_blocks: u64,
    /// Clean copies admitted to the cache.
    pub fill_blocks: u64,
    /// Clean copies given up because the flash was saturated.
    pub dropped_fill_blocks: u64,
    /// Blocks in the cache now, dirty ones included.
    pub cached_blocks: u64,
    /// Blocks that the disk does not hold yet.
    pub dirty_blocks: u64,
    /// Dirty blocks written to the disk.
    pub cleaned_blocks: u64,
    /// Writes that were slowed because dirty data neared its limit.
    pub throttled_writes: u64,
    /// Bytes read from the disk.
    pub backing_read_bytes: u64,
    /// Bytes written to the disk.
    pub backing_write_bytes: u64,
    /// Disk operations that failed.
    pub backing_errors: u64,
    /// Blocks that came from the flash with a wrong checksum.
    pub checksum_errors: u64,
    /// The cost of a randomly missed block, as set or as measured.
    pub random_miss_cost: f64,
    /// The same for a block that continues an earlier miss.
    pub sequential_miss_cost: f64,
    /// The disk's measured time for a randomly missed block; 0 until it is known.
    pub random_miss_us: f64,
    /// The same for a block that continues an earlier miss.
    pub sequential_miss_us: f64,
    /// Blocks that prefetch read into the cache.
    pub prefetched_blocks: u64,
    /// Those of them that a read then found.
    pub prefetch_used_blocks: u64,
    /// Those of them that left the cache unread.
    pub prefetch_wasted_blocks: u64,
    /// Blocks in the write buffer that a crash would lose now.
    pub write_buffer_dirty_blocks: u64,
    /// Blocks that reads found in the write buffer. They count as hits too.
    pub write_buffer_read_hit_blocks: u64,
    /// Blocks that writes found in the write buffer.
    pub write_buffer_write_hit_blocks: u64,
    /// Blocks that left the write buffer to make room.
    pub write_buffer_evicted_blocks: u64,
    /// Blocks that the write buffer wrote out.
    pub write_buffer_written_blocks: u64,
    /// The writes that this took: one for each run of consecutive blocks.
    pub write_buffer_writes: u64,
    /// Whether a requested clean is under way.
    pub cleaning: bool,
    /// Dirty blocks that the last clean could not write.
    pub clean_failed_blocks: u64,
    /// The disk offsets, in bytes, of the first few of them.
    pub clean_failed_offsets: Vec<u64>,
}

/// What verifies, warming and compaction have done for a volume since it was attached.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BackgroundStats {
    /// Whether a verify is under way.
    pub verifying: bool,
    /// Clean copies that a verify compared with the disk.
    pub verified_blocks: u64,
    /// Those of them that differed, and were dropped.
    pub verify_dropped_blocks: u64,
    /// Clean copies that a verify kept without a comparison, because the disk could not be read.
    pub verify_unreadable_blocks: u64,
    /// Dirty blocks that compaction copied to another zone.
    pub compacted_blocks: u64,
    /// Clean blocks that it copied out of a zone that was about to be evicted.
    pub compacted_clean_blocks: u64,
    /// Fills that the cache's write budget turned away.
    pub over_budget_blocks: u64,
    /// Whether a range is being read into the cache.
    pub warming: bool,
    /// Blocks that warming read into the cache.
    pub warmed_blocks: u64,
    /// Blocks that it could not read from the disk, or not store.
    pub warm_failed_blocks: u64,
    /// Blocks of the latest range that it has not come to.
    pub warm_left_blocks: u64,
}

/// How often a volume's hosts have needed its disk since it was attached, and what reading around misses has saved.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DiskStats {
    /// Read requests that read the disk.
    pub reads_from_disk: u64,
    /// Write requests that waited for the disk.
    pub writes_to_disk: u64,
    /// Whether the disk's misses take as long as those of a disk that seeks.
    pub disk_seeks: bool,
    /// Blocks that were read into the read buffer on a guess.
    pub read_around_blocks: u64,
    /// Those of them that a host then read.
    pub read_around_used_blocks: u64,
}

/// Why a volume's writes are slowed.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::FromRepr,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
#[repr(u8)]
#[non_exhaustive]
pub enum ThrottleReason {
    /// They are not.
    #[default]
    None,
    /// Its disk takes dirty data more slowly than its hosts write.
    DiskBehind,
    /// The same, and the rest of the cache is for other volumes or for data that is read often.
    ShareUsed,
    /// It holds as much as `cache_max` allows.
    CacheMax,
    /// They wait for compaction to free a zone.
    Compaction,
    /// The dirty data of other volumes fills the cache.
    CacheFull,
}

/// What a volume may take of its cache, and how fast it may write.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ShareStats {
    /// Why its writes are slowed now.
    pub throttle_reason: ThrottleReason,
    /// The blocks that it may write in a second while they are slowed; otherwise, or if they are stopped, 0.
    pub throttle_blocks_per_s: u64,
    /// `cache_min`, in blocks.
    pub cache_min_blocks: u64,
    /// `cache_max`, in blocks; 0 for no limit.
    pub cache_max_blocks: u64,
    /// The blocks of its pinned ranges.
    pub pinned_blocks: u64,
    /// Those of them that were cached when they were last counted.
    pub pinned_cached_blocks: u64,
    /// Clean blocks that were dropped to keep it within `cache_max`.
    pub trimmed_blocks: u64,
}

/// How a volume's second copy of its dirty data is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MirrorStats {
    /// Whether both of its flashes have all of its dirty data.
    pub mirrored: bool,
    /// Its blocks on the mirror.
    pub mirrored_blocks: u64,
    /// Dirty blocks that were unreadable or damaged on one flash, and were restored from the other.
    pub repaired_blocks: u64,
    /// Dirty blocks of which a verify has read both copies.
    pub verified_dirty_blocks: u64,
    /// Those of them that it could not restore.
    pub verify_unrepaired_blocks: u64,
}

/// The hit ratio that a cache would have at some size.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SizingPoint {
    /// The size of the flash.
    pub cache_bytes: u64,
    /// That size, as a multiple of the present one.
    pub scale: f64,
    /// The share of read blocks that would hit, from 0 to 1.
    pub hit_ratio: f64,
    /// Whether the cache has seen enough traffic for the estimate to hold.
    pub settled: bool,
}

/// How much of a cache's write budget is spent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WearStats {
    /// Bytes written to the flash in the last 24 hours, or since the cache was loaded if that is less.
    pub last_day_write_bytes: u64,
}

/// The statistics of a cache, counted since it was loaded.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CacheStats {
    /// The most blocks that the cache can hold.
    pub capacity_blocks: u64,
    /// All bytes written to the flash.
    pub flash_write_bytes: u64,
    /// Those of them that were cached blocks.
    pub flash_payload_bytes: u64,
    /// All bytes read from the flash.
    pub flash_read_bytes: u64,
    /// Flash operations that failed.
    pub flash_errors: u64,
    /// Whether a flush reaches the flash's medium, so that flushed dirty data survives power loss.
    pub flash_can_flush: bool,
    /// Whether the flash is gone, or takes no writes.
    pub flash_failed: bool,
    /// Zones evicted.
    pub evicted_zones: u64,
    /// Zones out of use after a fault.
    pub retired_zones: u64,
    /// The memory of the index, checksums, sampler and zone tables.
    pub metadata_memory_bytes: u64,
}

/// What a zone is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum ZoneState {
    /// It holds nothing.
    Free,
    /// Records are being appended.
    Open,
    /// It is written, and has its summary.
    Full,
    /// It holds the journal.
    Journal,
    /// It is out of use after a fault.
    Retired,
}

/// One zone of a cache.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ZoneStats {
    /// Its number.
    pub zone: u32,
    /// What it is used for.
    pub state: ZoneState,
    /// What it was opened for: `dirty`, `prefetched`, `kept`, `cold`, `warm` or `hot`. `None` without data.
    pub class: Option<String>,
    /// How often it was reused.
    pub generation: u32,
    /// Blocks that it can take, headers and summary included.
    pub capacity_blocks: u32,
    /// Blocks appended to it.
    pub written_blocks: u32,
    /// Cached blocks in it.
    pub cached_blocks: u32,
    /// Those of them that are dirty.
    pub dirty_blocks: u32,
    /// Blocks read from it in this generation.
    pub hits: u64,
    /// Its worth to the eviction policy; the lowest is evicted first.
    pub score: f64,
}
