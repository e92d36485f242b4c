//! The options that limit what a volume does to its disk, and what its hosts may do to it.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::auto::{self, AutoOr};
use super::{OptionError, ReadAround, VolumeOptions};

/// SPDK's QoS rounds a limit up to a multiple of this.
const IOPS_STEP: u32 = 1000;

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
pub struct VolumeControls {
    /// How long dirty data waits.
    pub clean_after_s: CleanAfter,
    /// The most requests in a second; 0 for no limit. The platform enforces it, not the engine.
    pub iops_limit: u32,
    /// The most MiB that hosts read and write in a second; 0 for no limit. The platform enforces it too.
    pub bandwidth_limit_mib: u32,
    /// Whether a miss also reads the blocks around it.
    pub read_around: ReadAround,
}

/// Every setting of a volume, as one flat set of keys.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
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
        let limit = self.controls.iops_limit;
        if !limit.is_multiple_of(IOPS_STEP) {
            let valid = format!("a multiple of {IOPS_STEP}, or 0 for no limit");
            return Err(OptionError { key: "iops_limit", value: limit.to_string(), valid });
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
