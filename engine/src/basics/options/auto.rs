//! Settings that are `auto` or a number.

use std::fmt;

use serde::Serializer;
use serde::de::{self, Unexpected, Visitor};

const AUTO: &str = "auto";

pub(super) fn serialize<S: Serializer>(number: &Option<u32>, out: S) -> Result<S::Ok, S::Error> {
    match *number {
        None => out.serialize_str(AUTO),
        Some(number) => out.serialize_u32(number),
    }
}

/// Reads `auto` as `None`.
pub(super) struct AutoOr {
    pub most: u32,
    /// The valid numbers, for a refusal.
    pub expected: &'static str,
}

impl Visitor<'_> for AutoOr {
    type Value = Option<u32>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "`{AUTO}`, or {}", self.expected)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        match text.trim().parse() {
            Ok(number) if number <= self.most => Ok(Some(number)),
            _ if text.trim().eq_ignore_ascii_case(AUTO) => Ok(None),
            _ => Err(E::invalid_value(Unexpected::Str(text), &self)),
        }
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Self::Value, E> {
        let valid = u32::try_from(number).ok().filter(|&number| number <= self.most);
        valid.map(Some).ok_or_else(|| E::invalid_value(Unexpected::Unsigned(number), &self))
    }
}
