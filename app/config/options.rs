//! The options of caches and volumes. Their names and values come from the types that the target
//! itself uses, so an option that is added there needs no change here.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::{Fault, Size, hint};

/// Options as an RPC takes them.
pub type Options = Map<String, Value>;

pub(super) const BUDGET: &str = "write_budget";
pub(super) const MIRROR: &str = "mirror";

/// The fields of `T`, with their default values.
pub fn defaults<T: Default + Serialize>() -> Options {
    zcache_control::options::fields(&T::default())
}

/// Normalises `given` to the form that the RPCs take, and reads it as a `T`. `other_keys` are the keys that
/// are valid at `at` besides options; they are listed in the error for an unknown key.
pub(super) fn read<T>(at: &str, given: &mut Options, other_keys: &[&str]) -> Result<T, Fault>
where
    T: Default + Serialize + DeserializeOwned,
{
    let mut merged = defaults::<T>();
    let mut options = T::default();
    for (name, value) in given {
        let fault = |message: String| Fault::new(format!("{at}.{name}"), message);
        if !merged.contains_key(name) {
            let valid: Vec<_> = other_keys.iter().copied().chain(merged.keys().map(String::as_str)).collect();
            let message = format!("unknown key `{name}`, expected one of `{}`", valid.join("`, `"));
            return Err(fault(hint::improve(&message)));
        }
        *value = normalise(name, value.take()).map_err(fault)?;
        merged.insert(name.clone(), value.clone());
        options = T::deserialize(&merged).map_err(|error| fault(hint::improve(&error.to_string())))?;
    }
    Ok(options)
}

/// The unit of an option whose name ends in one.
pub(super) fn unit_bytes(name: &str) -> Option<u64> {
    match name.rsplit('_').next()? {
        "kib" => Some(1 << 10),
        "mib" => Some(1 << 20),
        _ => None,
    }
}

/// Lower-cases a word, and converts a size such as `4MiB` to the unit in the option's suffix, `_kib` or
/// `_mib`, or to bytes for `write_budget`.
pub fn normalise(name: &str, value: Value) -> Result<Value, String> {
    if name == MIRROR {
        // It is a name, which YAML may have read as a number.
        return Ok(if value.is_number() { value.to_string().into() } else { value });
    }
    let Value::String(text) = &value else { return Ok(value) };
    if name == BUDGET {
        return zcache_control::options::parse_budget(text).map(Value::from);
    }
    let Some(unit_bytes) = unit_bytes(name).filter(|_| !text.trim().eq_ignore_ascii_case("auto")) else {
        return Ok(text.trim().to_lowercase().into());
    };
    if let Ok(count) = text.trim().parse::<u64>() {
        return Ok(count.into());
    }
    match text.parse()? {
        Size(bytes) if bytes.is_multiple_of(unit_bytes) => Ok((bytes / unit_bytes).into()),
        _ => Err(format!("`{text}` is no multiple of {unit_bytes} bytes")),
    }
}
