//! The options that give a volume its share of the cache: `cache_min`, `cache_max` and `pinned`.

use std::fmt;
use std::ops::Range;

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use zcache_text::size;

use crate::basics::address::{BLOCK_BYTES_U64, MAX_DISK_BYTES};
use crate::basics::bits::BlockMask;

/// A part of a cache. An amount of zero sets no bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Amount {
    /// A size.
    Bytes(u64),
    /// A share of the cache's capacity, in hundredths of a percent.
    Share(u16),
}

const WHOLE: u16 = 10_000;

impl Default for Amount {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl Amount {
    /// `None` if it sets no bound.
    pub(crate) fn blocks(self, capacity_blocks: u64) -> Option<u64> {
        let blocks = match self {
            Self::Bytes(bytes) => bytes.div_ceil(BLOCK_BYTES_U64),
            Self::Share(share) => (capacity_blocks * u64::from(share)).div_ceil(WHOLE.into()),
        };
        (blocks > 0).then_some(blocks)
    }

    /// Whether it sets a bound that is below `other` in every cache.
    pub(super) fn is_below(self, other: Self) -> bool {
        match (self, other) {
            (Self::Bytes(own), Self::Bytes(other)) => (1..other).contains(&own),
            (Self::Share(own), Self::Share(other)) => (1..other).contains(&own),
            _ => false,
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().strip_suffix('%').map(|number| number.trim().parse::<f64>()) {
            Some(Ok(percent)) if percent == 0.0 || (0.01..=100.0).contains(&percent) => {
                Ok(Self::Share((percent * 100.0).round() as u16))
            }
            Some(_) => Err(format!("`{text}` is no share from 0.01% to 100%")),
            None if text.trim().eq_ignore_ascii_case("none") => Ok(Self::default()),
            None => {
                size::parse(text).map(Self::Bytes).map_err(|error| format!("{error}, or a share like 25%"))
            }
        }
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bytes(bytes) => out.write_str(&size::format(bytes)),
            Self::Share(share) => write!(out, "{}%", f64::from(share) / 100.0),
        }
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Bytes(bytes) => out.serialize_u64(bytes),
            Self::Share(_) => out.collect_str(self),
        }
    }
}

/// Reads a number as the same digits would be read in text.
struct FromText<T>(&'static str, fn(&str) -> Result<T, String>);

impl<T> Visitor<'_> for FromText<T> {
    type Value = T;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.1(text).map_err(E::custom)
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(FromText("a size such as 8GiB, or a share such as 25%", Self::parse))
    }
}

fn bytes<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    let parse = |text: &str| size::parse(text).map_err(|error| error.to_string());
    input.deserialize_any(FromText("a size, such as 8GiB", parse))
}

/// A range of a volume that is read into the cache, and stays there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schema", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields, expecting = "a range, such as `{offset: 0, length: 1GiB}`")]
#[non_exhaustive]
pub struct PinnedRange {
    /// Its first byte.
    #[serde(deserialize_with = "bytes")]
    #[cfg_attr(feature = "schema", schemars(schema_with = "super::schema::size"))]
    pub offset: u64,
    /// Its size.
    #[serde(deserialize_with = "bytes")]
    #[cfg_attr(feature = "schema", schemars(schema_with = "super::schema::size"))]
    pub length: u64,
}

impl PinnedRange {
    /// `length` bytes from `offset` on.
    pub const fn new(offset: u64, length: u64) -> Self {
        Self { offset, length }
    }

    /// The byte behind its last.
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.length)
    }
}

/// The blocks that pinned ranges touch, as runs that ascend and lie apart.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Pins(Vec<Range<u64>>);

impl Pins {
    pub fn of(ranges: &[PinnedRange]) -> Self {
        let blocks = |it: &PinnedRange| {
            it.offset / BLOCK_BYTES_U64..it.end().min(MAX_DISK_BYTES).div_ceil(BLOCK_BYTES_U64)
        };
        let mut runs: Vec<_> = ranges.iter().map(blocks).filter(|run| !run.is_empty()).collect();
        runs.sort_unstable_by_key(|run| run.start);
        runs.dedup_by(|next, run| {
            let touches = next.start <= run.end;
            run.end = if touches { run.end.max(next.end) } else { run.end };
            touches
        });
        Self(runs)
    }

    pub fn runs(&self) -> &[Range<u64>] {
        &self.0
    }

    pub fn blocks(&self) -> u64 {
        self.0.iter().map(|run| run.end - run.start).sum()
    }

    pub fn contains(&self, block: u64) -> bool {
        !self.among(block..block + 1).is_empty()
    }

    /// The pinned ones of up to 64 `blocks`.
    pub fn among(&self, blocks: Range<u64>) -> BlockMask {
        let later = &self.0[self.0.partition_point(|run| run.end <= blocks.start)..];
        let position = |block: u64| (block.clamp(blocks.start, blocks.end) - blocks.start) as usize;
        let touched = later.iter().take_while(|run| run.start < blocks.end);
        touched.fold(BlockMask::NONE, |mask, run| {
            mask | BlockMask::range(position(run.start)..position(run.end))
        })
    }
}

/// What a cache can hold, and how much of that it can keep from eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheSize {
    pub(crate) zones: u64,
    pub(crate) capacity_blocks: u64,
}

impl CacheSize {
    /// The zones that the journal and the open zones need, with a few that eviction can choose from.
    const WORKING_ZONES: u64 = 12;

    /// No cache can keep more of its capacity than this, in hundredths of a percent.
    pub const MOST_KEPT_SHARE: u16 = 7500;

    /// The most that minimums and pins may take together.
    pub(crate) fn keepable_blocks(self) -> u64 {
        let beside_work = self.capacity_blocks * self.zones.saturating_sub(Self::WORKING_ZONES) / self.zones;
        beside_work.min((self.capacity_blocks * u64::from(Self::MOST_KEPT_SHARE)).div_ceil(WHOLE.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amount_is_a_size_or_a_share() {
        let blocks = |text| Amount::parse(text).map(|amount| amount.blocks(1000));
        let texts = ["25%", " 12.5 % ", "1MiB", "4097", "0", "0%", "None"];
        assert_eq!(texts.map(blocks), [Some(250), Some(125), Some(256), Some(2), None, None, None].map(Ok));
        for text in ["101%", "-1%", "nan%", "0.001%", "%", "half", "0.25"] {
            assert!(blocks(text).unwrap_err().contains(text), "{text}");
        }
    }

    #[test]
    fn ranges_are_widened_to_blocks_and_merged() {
        let ranges = [(40_960, 1), (4095, 2), (8192, 4096), (0, 4096), (u64::MAX, 9)];
        let pins = Pins::of(&ranges.map(|(offset, length)| PinnedRange::new(offset, length)));
        assert_eq!((pins.runs(), pins.blocks()), (&[0..3, 10..11][..], 4));
        assert_eq!(pins.among(2..66).positions().collect::<Vec<_>>(), [0, 8]);
    }
}
