//! Options as JSON maps. They are merged into the engine's own types, so that their names, values and defaults are
//! declared only there.

use std::str::FromStr;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use zcache_text::size;

use crate::refusal::{Refusal, RefusalKind};

/// Options by their names.
pub type Options = Map<String, Value>;

const BCACHE: &str = "bcache";

/// The fields of a struct.
pub fn fields(value: &impl Serialize) -> Options {
    match serde_json::to_value(value) {
        Ok(Value::Object(fields)) => fields,
        _ => Map::new(),
    }
}

/// `base`, with each field that `changes` names set to the value there. Other keys are ignored.
pub fn overlay<T: Serialize + DeserializeOwned>(base: T, changes: &Options) -> Result<T, Refusal> {
    let (mut merged, mut result) = (fields(&base), base);
    for (key, value) in changes {
        let Some(field) = merged.get_mut(key).filter(|field| *field != value) else { continue };
        let refusal = |cause: String| RefusalKind::Parameter.because(cause).at(key);
        *field = match value {
            Value::String(text) if key == "write_budget" => parse_budget(text).map_err(refusal)?.into(),
            _ => value.clone(),
        };
        result = T::deserialize(&merged).map_err(|error| refusal(reword(&error.to_string())))?;
    }
    Ok(result)
}

/// Replaces Rust's terms in an error of serde with those of the config file.
pub fn reword(message: &str) -> String {
    message
        .replace("unknown field `", "unknown key `")
        .replace("missing field `", "missing key `")
        .replace("unknown variant `", "unknown value `")
        .replace("expected u32", "expected a whole number below 2^32, without quotes")
        .replace("expected u16", "expected a whole number below 65536, without quotes")
        .replace("expected u8", "expected a whole number below 256, without quotes")
        .replace("expected a boolean", "expected true or false, without quotes")
        .replace("expected a sequence", "expected a list")
}

/// The fields that differ: each with its name, its old value and its new one.
pub(crate) fn differences<T: Serialize>(old: &T, new: &T) -> Vec<(String, Value, Value)> {
    let pairs = fields(old).into_iter().zip(fields(new).into_iter().map(|(_, new)| new));
    pairs.filter(|((_, old), new)| old != new).map(|((key, old), new)| (key, old, new)).collect()
}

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
