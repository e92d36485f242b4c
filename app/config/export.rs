//! An entry of a subsystem's `volumes`: a name, or a name with a namespace number.

use std::fmt;

use schemars::{JsonSchema, Schema, json_schema};
use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, Deserializer, MapAccess, Visitor};

/// The highest namespace number that can be pinned. A subsystem has room for so many from its start.
pub const MOST_NAMESPACES: u32 = 1024;

/// A volume of a subsystem.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(remote = "Self", deny_unknown_fields)]
#[schemars(transform = or_a_name)]
pub struct Export {
    pub name: String,
    pub nsid: Option<u32>,
}

fn or_a_name(schema: &mut Schema) {
    *schema = json_schema!({"anyOf": [{"type": ["string", "number"]}, schema]});
}

impl<'de> Deserialize<'de> for Export {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NameOrMap)
    }
}

struct NameOrMap;

/// YAML reads a plain name such as `1` or `true` as a number or a flag.
macro_rules! plain_names {
    ($($visit:ident($kind:ty)),+) => {
        $(fn $visit<E: de::Error>(self, name: $kind) -> Result<Export, E> {
            Ok(Export { name: name.to_string(), nsid: None })
        })+
    };
}

impl<'de> Visitor<'de> for NameOrMap {
    type Value = Export;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a volume's name, or `{name: NAME, nsid: NUMBER}`")
    }

    plain_names!(visit_str(&str), visit_bool(bool), visit_f64(f64));
    plain_names!(visit_u64(u64), visit_i64(i64), visit_u128(u128), visit_i128(i128));

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Export, A::Error> {
        Export::deserialize(MapAccessDeserializer::new(entries))
    }
}
