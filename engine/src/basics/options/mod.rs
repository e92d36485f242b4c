//! The settings of a cache and of a volume, under the names that RPCs and config files use.

mod auto;
mod controls;
mod miss_cost;
#[cfg(feature = "schema")]
mod schema;
mod shares;

use std::ops::RangeInclusive;

use serde::{Deserialize, Deserializer, Serialize};
use strum::{Display, EnumString, FromRepr, VariantArray, VariantNames};

pub use self::controls::{CleanAfter, VolumeControls, VolumeSettings};
pub use self::miss_cost::MissCost;
#[cfg(feature = "schema")]
#[doc(hidden)]
pub use self::schema::size_schema;
pub(crate) use self::shares::Pins;
pub use self::shares::{Amount, CacheSize, PinnedRange};

/// Declares a setting with a fixed list of kebab-case values, the default first.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$attribute:meta])* $variant:ident,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[derive(Display, EnumString, FromRepr, VariantArray, VariantNames)]
        #[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
        #[serde(rename_all = "kebab-case")]
        #[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
        #[repr(u8)]
        pub enum $name { #[default] $($(#[$attribute])* $variant,)+ }
    };
}

choice! {
    /// How a volume's reads and writes use the cache.
    Mode {
        /// Writes go to the disk, then into the cache.
        WriteThrough,
        /// Writes are acknowledged from the flash, and reach the disk later.
        WriteBack,
        /// Writes go to the disk, and refresh only blocks that are cached.
        WriteAround,
        /// Like write-back, but read misses are not cached.
        WriteOnly,
        /// Writes go to the disk and drop their blocks from the cache.
        WriteInvalidate,
        /// Nothing new is cached, and only dirty blocks are read from the flash.
        PassThrough,
    }
}

choice! {
    /// How blocks are sorted into zones by temperature.
    PlacementKind {
        /// A count-min sketch of each block's accesses.
        Sketch,
        /// One class for everything.
        None,
        /// A list of recently used chunks.
        Lru,
        /// Adaptive replacement over chunks.
        Arc,
        /// A segmented list of recently used chunks.
        Slru,
        /// Decaying counters for chunks.
        Dam,
        /// Multiple Bloom filters over chunks.
        Mbf,
        /// Frequency and recency of every chunk.
        Autostream,
    }
}

choice! {
    /// How the zone to evict is picked.
    EvictionKind {
        /// The zone with the fewest expected hits, estimated from the recent history of its blocks.
        Lfu,
        /// The longest without a hit.
        Lru,
        /// The oldest.
        Fifo,
        /// Any.
        Random,
    }
}

choice! {
    /// Which misses are cached.
    AdmissionKind {
        /// Every one.
        All,
        /// Once the cache is full: blocks that were seen before, and a share of the new ones as long as new
        /// blocks tend to be read again soon.
        Frequent,
    }
}

choice! {
    /// What is read from the disk before a host asks for it.
    PrefetchKind {
        /// Nothing.
        Off,
        /// What lies ahead of a sequential stream.
        Sequential,
        /// What followed the same read before.
        Patterns,
        /// The regions that are read most often.
        TopN,
    }
}

choice! {
    /// Whether a miss also reads the blocks around it, into the cache's read buffer.
    #[non_exhaustive]
    ReadAround {
        /// If the disk seeks, and as far as it pays.
        Auto,
        /// Never.
        Off,
    }
}

choice! {
    /// How a volume with a `mirror` takes writes while it has only one flash.
    #[non_exhaustive]
    UnmirroredMode {
        /// They go to the disk.
        WriteThrough,
        /// As its `mode` says, although one flash then has the only copy.
        WriteBack,
    }
}

choice! {
    /// How a full write buffer picks the block that leaves.
    BufferPolicyKind {
        /// A clock in address order that writes a victim's neighbours with it.
        BsClock,
        /// A clock in address order.
        SpatialClock,
        /// Two lists, and a weight for the chance of another write.
        #[serde(rename = "2wpr")]
        #[strum(serialize = "2wpr")]
        TwoWpr,
        /// The least recently used, clean ones first.
        Cflru,
        /// The least recently used.
        Lru,
    }
}

/// The settings of a cache. None is stored on the flash, so each may differ from one load to the next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(default))]
pub struct CacheOptions {
    /// How blocks are sorted into zones.
    pub placement: PlacementKind,
    /// The size of a chunk: the range of a disk that the chunk-based placements track as one unit.
    pub chunk_kib: u32,
    /// The memory for the access history of a chunk-based placement.
    pub sampler_kib: u32,
    /// How the zone to evict is picked.
    pub eviction: EvictionKind,
    /// Which misses are cached.
    pub admission: AdmissionKind,
    /// Whether blocks read from the flash are checked. Null devices need `false`.
    pub verify_checksums: bool,
    /// For simulations with tiny disks: how often each write buffer is halved, up to 8. Not a user's option.
    #[serde(skip)]
    pub write_buffer_halvings: u8,
}

impl Default for CacheOptions {
    fn default() -> Self {
        Self {
            placement: PlacementKind::default(),
            chunk_kib: 2048,
            sampler_kib: 16,
            eviction: EvictionKind::default(),
            admission: AdmissionKind::default(),
            verify_checksums: true,
            write_buffer_halvings: 0,
        }
    }
}

impl CacheOptions {
    /// Refuses a value outside its range.
    pub fn check(&self) -> Result<(), OptionError> {
        const MOST_CHUNK_KIB: u32 = 1 << 20;
        const MOST_SAMPLER_KIB: u32 = 1 << 16;
        if !self.chunk_kib.is_power_of_two() || !(4..=MOST_CHUNK_KIB).contains(&self.chunk_kib) {
            let valid = format!("a power of two from 4 to {MOST_CHUNK_KIB}");
            return Err(OptionError { key: "chunk_kib", value: self.chunk_kib.to_string(), valid });
        }
        within("sampler_kib", self.sampler_kib, 1..=MOST_SAMPLER_KIB)
    }
}

choice! {
    /// Whether dirty blocks are copied within the flash.
    Compaction {
        /// When the disks cannot keep up, the dirty blocks of the emptiest zones are copied to a new one.
        Auto,
        /// Never. Only cleaning frees a zone that has dirty blocks.
        Off,
    }
}

/// The settings of a cache that trade flash writes or memory for speed. They can change while I/O runs, and none is
/// stored on the flash.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(default))]
pub struct WearOptions {
    /// Whether dirty blocks are copied within the flash.
    pub compaction: Compaction,
    /// The bytes that the flash should be written in any 24 hours; 0 for no budget.
    pub write_budget: u64,
    /// The memory for blocks that were read on a guess; `auto` (`None`) for a sixteenth of the flash, and at most 256.
    #[serde(default, serialize_with = "auto::serialize", deserialize_with = "read_buffer_mib")]
    #[cfg_attr(feature = "schema", schemars(schema_with = "schema::auto_or_number"))]
    pub read_buffer_mib: Option<u32>,
    /// For comparisons in simulations: the share of fills that is dropped at random. Not a user's option.
    #[serde(skip)]
    pub random_drop_share: f64,
}

fn read_buffer_mib<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u32>, D::Error> {
    input.deserialize_any(auto::AutoOr { most: 4096, expected: "a whole number of MiB up to 4096" })
}

impl WearOptions {
    /// The size of the read buffer for a flash of `flash_bytes`.
    pub(crate) fn read_buffer_bytes(&self, flash_bytes: u64) -> u64 {
        self.read_buffer_mib.map_or((flash_bytes / 16).min(256 << 20), |mib| u64::from(mib) << 20)
    }
}

/// Every setting of a cache, as one flat set of keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct CacheSettings {
    /// Those that a cache is opened with.
    #[serde(flatten)]
    pub options: CacheOptions,
    /// Those that [`crate::Cache::set_wear_options`] takes.
    #[serde(flatten)]
    pub wear: WearOptions,
}

/// The settings of a volume. All of them can change while I/O runs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "schema", schemars(default))]
pub struct VolumeOptions {
    /// How reads and writes use the cache.
    pub mode: Mode,
    /// A sequential stream bypasses the cache once it is this long; 0 caches every stream.
    pub sequential_cutoff_kib: u32,
    /// What a miss costs, relative to the cache's other volumes.
    pub miss_cost: MissCost,
    /// What is read ahead.
    pub prefetch: PrefetchKind,
    /// The least weight that an edge of the successor graph needs for `patterns` to follow it.
    pub prefetch_threshold: u32,
    /// Whether `patterns` follows only regions (1), or single reads too (2).
    pub prefetch_levels: u8,
    /// The size of a volatile buffer in DRAM, in the modes that write back; 0 for none.
    pub write_buffer_mib: u32,
    /// How that buffer makes room.
    pub write_buffer_policy: BufferPolicyKind,
    /// Which equation of the 2WPR paper gives the write weight for `2wpr`: 8, 11 or 12.
    pub write_buffer_equation: u8,
    /// How long a block may stay dirty in that buffer.
    pub write_buffer_age_ms: u32,
}

impl Default for VolumeOptions {
    fn default() -> Self {
        Self {
            mode: Mode::default(),
            sequential_cutoff_kib: 4096,
            miss_cost: MissCost::default(),
            prefetch: PrefetchKind::default(),
            prefetch_threshold: 2,
            prefetch_levels: 2,
            write_buffer_mib: 0,
            write_buffer_policy: BufferPolicyKind::default(),
            write_buffer_equation: 12,
            write_buffer_age_ms: 10_000,
        }
    }
}

impl VolumeOptions {
    /// Refuses a value outside its range.
    pub fn check(&self) -> Result<(), OptionError> {
        self.miss_cost.check()?;
        within("prefetch_threshold", self.prefetch_threshold, 1..=16)?;
        within("prefetch_levels", self.prefetch_levels.into(), 1..=2)?;
        within("write_buffer_mib", self.write_buffer_mib, 0..=1 << 16)?;
        within("write_buffer_age_ms", self.write_buffer_age_ms, 100..=3_600_000)?;
        if !matches!(self.write_buffer_equation, 8 | 11 | 12) {
            let value = self.write_buffer_equation.to_string();
            return Err(OptionError { key: "write_buffer_equation", value, valid: "8, 11 or 12".into() });
        }
        Ok(())
    }
}

fn within(key: &'static str, value: u32, range: RangeInclusive<u32>) -> Result<(), OptionError> {
    let valid = format!("from {} to {}", range.start(), range.end());
    if range.contains(&value) { Ok(()) } else { Err(OptionError { key, value: value.to_string(), valid }) }
}

/// A setting with a value that it cannot take.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key} is {value}, but must be {valid}")]
pub struct OptionError {
    /// The setting's name.
    pub key: &'static str,
    /// The value given.
    pub value: String,
    /// The values that it can take.
    pub valid: String,
}
