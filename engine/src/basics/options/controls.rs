//! The options that limit what a volume does to its disk and its cache, and what its hosts may do to it.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use zcache_text::size;

use super::auto::{self, AutoOr};
use super::{Amount, CacheSize, OptionError, PinnedRange, Pins, ReadAround, UnmirroredMode, VolumeOptions};
use crate::basics::address::BLOCK_BYTES_U64;

const MOST_PINNED_RANGES: usize = 1024;

/// How long dirty data waits before it is cleaned, while the cache has room for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CleanAfter {
    /// Until the hosts pause their writes, and no more than half a minute.
    #[default]
    Auto,
    /// This many seconds from when the volume became dirty.
    Seconds(u32),
}

/// The settings of a volume that [`crate::Volume::set_controls`] takes. All can change while I/O runs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema), schemars(default))]
pub struct VolumeControls {
    /// How long dirty data waits.
    pub clean_after_s: CleanAfter,
    /// The most reads and writes in a second; 0 for no limit. The platform enforces it, not the engine.
    pub iops_limit: u32,
    /// The most MiB that hosts read and write in a second; 0 for no limit. The platform enforces it too.
    pub bandwidth_limit_mib: u32,
    /// Whether a miss also reads the blocks around it.
    pub read_around: ReadAround,
    /// The least that eviction leaves the volume: a size, or a share such as `25%`.
    #[serde(default)]
    pub cache_min: Amount,
    /// The most that the volume may hold: a size, or a share such as `25%`; 0 for no limit.
    #[serde(default)]
    pub cache_max: Amount,
    /// The ranges that are read in, and stay cached.
    #[serde(default)]
    pub pinned: Vec<PinnedRange>,
    /// The name of another cache, which holds a second copy of its dirty data. The platform provides that cache.
    #[serde(default, deserialize_with = "name_unless_empty")]
    pub mirror: Option<String>,
    /// How it takes writes while it lacks that second copy.
    #[serde(default)]
    pub unmirrored_mode: UnmirroredMode,
}

/// An empty name stands for none, where a null cannot be written.
fn name_unless_empty<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Ok(Option::<String>::deserialize(deserializer)?.filter(|name| !name.is_empty()))
}

impl VolumeControls {
    /// Whether it sets a minimum, a maximum or a pin.
    pub fn has_share(&self) -> bool {
        !self.pinned.is_empty() || self.cache_min.blocks(1).or(self.cache_max.blocks(1)).is_some()
    }

    /// What eviction must leave the volume. Pinned blocks count towards the minimum.
    fn kept_blocks(&self, cache: CacheSize) -> u64 {
        self.cache_min.blocks(cache.capacity_blocks).unwrap_or(0).max(Pins::of(&self.pinned).blocks())
    }
}

impl CacheSize {
    /// Refuses the shares of `volumes`, each with its name, unless they fit into the cache together.
    pub fn check_shares(self, volumes: &[(&str, &VolumeControls)]) -> Result<(), String> {
        let amount = |blocks: u64| size::format(blocks.saturating_mul(BLOCK_BYTES_U64));
        let (mut total, mut parts) = (0u64, Vec::new());
        for (name, controls) in volumes {
            let kept = controls.kept_blocks(self);
            if let Some(most) = controls.cache_max.blocks(self.capacity_blocks).filter(|&most| most < kept) {
                let (kept, most) = (amount(kept), amount(most));
                return Err(format!(
                    "volume '{name}' keeps {kept} by cache_min or pinned, but its cache_max is {most}"
                ));
            }
            total = total.saturating_add(kept);
            parts.extend((kept > 0).then(|| format!("{} for '{name}'", amount(kept))));
        }
        // Each share of the capacity was rounded up to a block.
        if total <= self.keepable_blocks() + parts.len() as u64 {
            return Ok(());
        }
        Err(format!(
            "cache_min and pinned ask for {} ({}), but a cache of {} can keep at most {}; lower them, or use a \
             larger flash",
            amount(total),
            parts.join(", "),
            amount(self.capacity_blocks),
            amount(self.keepable_blocks())
        ))
    }
}

/// Every setting of a volume, as one flat set of keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
pub struct VolumeSettings {
    /// Those that a volume is attached with.
    #[serde(flatten)]
    pub options: VolumeOptions,
    /// Those that start at their defaults.
    #[serde(flatten)]
    pub controls: VolumeControls,
}

impl VolumeSettings {
    /// Refuses a value outside its range.
    pub fn check(&self) -> Result<(), OptionError> {
        let (key, ranges) = ("pinned", &self.controls.pinned);
        if ranges.len() > MOST_PINNED_RANGES {
            let (value, valid) =
                (format!("{} ranges", ranges.len()), format!("at most {MOST_PINNED_RANGES}"));
            return Err(OptionError { key, value, valid });
        }
        if let Some(empty) = ranges.iter().find(|range| range.length == 0) {
            let value = format!("a range of length 0 at byte {}", empty.offset);
            return Err(OptionError { key, value, valid: "ranges of at least one byte".into() });
        }
        let VolumeControls { cache_min, cache_max, .. } = self.controls;
        // A size and a percentage can be compared only once the cache is known.
        if cache_max.is_below(cache_min) {
            let valid = format!("at least cache_min, which is {cache_min}");
            return Err(OptionError { key: "cache_max", value: cache_max.to_string(), valid });
        }
        self.options.check()
    }
}

impl Serialize for CleanAfter {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        auto::serialize(&if let Self::Seconds(seconds) = *self { Some(seconds) } else { None }, out)
    }
}

impl<'de> Deserialize<'de> for CleanAfter {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let seconds = AutoOr { most: u32::MAX, expected: "a whole number of seconds below 2^32" };
        Ok(input.deserialize_any(seconds)?.map_or(Self::Auto, Self::Seconds))
    }
}
