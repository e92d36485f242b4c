//! The options that limit what a volume does to its disk, and what its hosts may do to it.

use std::fmt;

use serde::de::{self, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{OptionError, VolumeOptions};

const AUTO: &str = "auto";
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
        match *self {
            Self::Auto => out.serialize_str(AUTO),
            Self::Seconds(seconds) => out.serialize_u32(seconds),
        }
    }
}

impl<'de> Deserialize<'de> for CleanAfter {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(AutoOrSeconds)
    }
}

struct AutoOrSeconds;

impl Visitor<'_> for AutoOrSeconds {
    type Value = CleanAfter;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("`auto`, or a whole number of seconds below 2^32")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<CleanAfter, E> {
        if text.trim().eq_ignore_ascii_case(AUTO) {
            return Ok(CleanAfter::Auto);
        }
        text.trim()
            .parse()
            .map(CleanAfter::Seconds)
            .map_err(|_| E::invalid_value(Unexpected::Str(text), &self))
    }

    fn visit_u64<E: de::Error>(self, seconds: u64) -> Result<CleanAfter, E> {
        let refusal = |_| E::invalid_value(Unexpected::Unsigned(seconds), &self);
        seconds.try_into().map(CleanAfter::Seconds).map_err(refusal)
    }
}
