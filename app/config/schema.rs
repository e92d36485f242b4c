//! The JSON Schema of the file. It is derived from the types that the file is read into.

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{Schema, json_schema};
use serde_json::Value;
use zcache_engine::size_schema;

use super::Config;
use super::options::{BUDGET, unit_bytes};

pub fn schema() -> Schema {
    let settings = SchemaSettings::draft07().with(|it| it.inline_subschemas = true);
    settings
        .with_transform(RecursiveTransform(as_the_file_is_read))
        .into_generator()
        .into_root_schema_for::<Config>()
}

/// Adds the rules that the reader has beside its types.
fn as_the_file_is_read(schema: &mut Schema) {
    // No key may be null.
    for keyword in ["type", "anyOf"] {
        if let Some(Value::Array(choices)) = schema.get_mut(keyword) {
            choices.retain(|choice| *choice != "null" && choice["type"] != "null");
        }
    }
    if schema.get("default").is_some_and(Value::is_null) {
        schema.remove("default");
    }
    let Some(Value::Object(properties)) = schema.get_mut("properties") else { return };
    for (name, property) in
        properties.iter_mut().filter(|(name, _)| unit_bytes(name).is_some() || *name == BUDGET)
    {
        let size = size_schema(if name == BUDGET { &["none"] } else { &[] });
        let description = property["description"].clone();
        *property = json_schema!({"description": description, "anyOf": [property, size]}).into();
    }
    schema.insert("additionalProperties".into(), false.into());
}
