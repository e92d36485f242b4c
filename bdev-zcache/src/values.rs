//! The values of options that are given as text: `offset` and `write_budget`.

use std::str::FromStr;

use serde_json::Value;
use zcache_text::size;

const BCACHE: &str = "bcache";

/// Where a volume starts on its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Offset {
    /// After so many bytes.
    Bytes(u64),
    /// Where the header of a bcache backing device says.
    Bcache,
}

impl FromStr for Offset {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().eq_ignore_ascii_case(BCACHE) {
            return Ok(Self::Bcache);
        }
        match size::parse(text) {
            Ok(bytes) if bytes.is_multiple_of(512) => Ok(Self::Bytes(bytes)),
            Ok(bytes) => {
                Err(format!("an offset is in bytes, not in sectors, and {bytes} is no multiple of 512"))
            }
            Err(error) => Err(format!("{error}, or `{BCACHE}`")),
        }
    }
}

impl From<Offset> for Value {
    fn from(offset: Offset) -> Self {
        match offset {
            Offset::Bytes(bytes) => bytes.into(),
            Offset::Bcache => BCACHE.into(),
        }
    }
}

/// Reads a `write_budget` that is given as a size, or as `none`.
pub fn parse_budget(text: &str) -> Result<u64, String> {
    if text.trim().eq_ignore_ascii_case("none") {
        return Ok(0);
    }
    size::parse(text).map_err(|error| format!("{error}, or `none`"))
}
