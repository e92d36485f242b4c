//! The JSON Schemas of the options that have parsers of their own.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use super::{Amount, CleanAfter, MissCost};

const SIZE: &str = r"\d+(\.\d+)? *([KkMmGgTtPpEe][Ii]?)?[Bb]?";

pub(super) fn auto_or_number(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"anyOf": [{"const": "auto"}, {"type": "integer", "minimum": 0}]})
}

/// A number of bytes, a size with a unit, or text that matches one of the patterns `others`.
pub fn size_schema(others: &[&str]) -> Schema {
    let pattern = format!("^({})$", [&[SIZE], others].concat().join("|"));
    json_schema!({"type": ["integer", "string"], "minimum": 0, "pattern": pattern})
}

pub(super) fn size(_: &mut SchemaGenerator) -> Schema {
    size_schema(&[])
}

macro_rules! schemas {
    ($($kind:ty => $schema:expr,)+) => {$(
        impl JsonSchema for $kind {
            fn schema_name() -> Cow<'static, str> {
                stringify!($kind).into()
            }

            fn json_schema(generator: &mut SchemaGenerator) -> Schema {
                $schema(generator)
            }
        }
    )+};
}

schemas! {
    CleanAfter => auto_or_number,
    Amount => |_| size_schema(&[r"\d+(\.\d+)? *%", "none"]),
    MissCost => |_| json_schema!({"anyOf": [{"const": "measured"}, {"type": "number", "exclusiveMinimum": 0}]}),
}
