//! The parameters of the RPCs.
//!
//! Options are passed as a JSON map and merged into the engine's own option types, so that their names,
//! values and defaults are declared only in the engine.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;
use zcache_engine::{CacheOptions, CacheSettings, Handover, VolumeOptions};

use crate::Error;

/// The longest `name` or `disk_id`.
const MOST_TEXT_BYTES: usize = 255;

/// `bdev_zcache_create`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CreateParams {
    /// The volume's name, and its bdev's.
    pub name: String,
    /// The flash.
    pub cache_bdev: String,
    /// The disk.
    pub backing_bdev: String,
    /// The UUID that hosts see; by default derived from the name and the disk's identity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uuid: Option<Uuid>,
    /// The disk's identity, in place of the one that zcache finds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk_id: Option<String>,
    /// Erases whatever the flash holds.
    #[serde(default, skip_serializing_if = "is_false")]
    pub format: bool,
    /// Loads a damaged cache, and gives up the dirty blocks whose disk address is lost.
    #[serde(default, skip_serializing_if = "is_false")]
    pub salvage: bool,
    /// Vouches that this is the disk that the cache has recorded for the volume.
    #[serde(default, skip_serializing_if = "is_false")]
    pub accept_disk: bool,
    /// Fields of [`VolumeOptions`] and [`CacheSettings`], and `abandon_dirty`. Any other key is refused.
    #[serde(flatten)]
    pub options: Map<String, Value>,
}

/// `bdev_zcache_delete`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DeleteParams {
    /// The volume.
    pub name: String,
    /// Gives up its dirty data.
    #[serde(default)]
    pub force: bool,
}

/// `bdev_zcache_set_options`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetOptionsParams {
    /// The volume.
    pub name: String,
    /// Fields of [`VolumeOptions`]. Any other key is refused.
    #[serde(flatten)]
    pub options: Map<String, Value>,
}

/// `bdev_zcache_get_stats`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StatsParams {
    /// The volume. Without it, the result is an array for all volumes.
    #[serde(default)]
    pub name: Option<String>,
}

/// `bdev_zcache_get_zones`, `bdev_zcache_clean` and `bdev_zcache_verify`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NameParams {
    /// The volume.
    pub name: String,
}

/// `bdev_zcache_forget`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForgetParams {
    /// A running volume of the cache.
    pub name: String,
    /// The absent volume to drop, with its dirty data.
    pub volume: String,
}

/// `bdev_zcache_check`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CheckParams {
    /// The flash.
    pub cache_bdev: String,
}

/// [`CheckParams`], with the choice of how a refusal is answered.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CheckCall {
    pub cache_bdev: String,
    #[serde(default)]
    pub refusal_as_result: bool,
}

fn is_false(flag: &bool) -> bool {
    !flag
}

/// The fields of a struct.
pub(crate) fn fields(value: &impl Serialize) -> Map<String, Value> {
    match serde_json::to_value(value) {
        Ok(Value::Object(fields)) => fields,
        _ => Map::new(),
    }
}

/// `base`, with each field that `changes` names set to the value there. Other keys are ignored.
fn overlay<T: Serialize + DeserializeOwned>(base: T, changes: &Map<String, Value>) -> Result<T, Error> {
    changes.iter().try_fold(base, |base, (key, value)| {
        let mut fields = fields(&base);
        if fields.insert(key.clone(), value.clone()).is_none() {
            return Ok(base);
        }
        serde_json::from_value(fields.into()).map_err(|error| Error::Parameter(format!("{key}: {error}")))
    })
}

fn refuse_unknown(given: &Map<String, Value>, valid: Vec<String>) -> Result<(), Error> {
    match given.keys().find(|key| !valid.contains(key)) {
        Some(key) => Err(Error::Parameter(format!("unknown key `{key}`; the keys are {}", valid.join(", ")))),
        None => Ok(()),
    }
}

fn check_text(key: &str, text: &str) -> Result<(), Error> {
    if text.is_empty() || text.len() > MOST_TEXT_BYTES || text.contains(char::is_control) {
        let rule = format!("{key} must have 1 to {MOST_TEXT_BYTES} bytes, and no control characters");
        return Err(Error::Parameter(rule));
    }
    Ok(())
}

impl CreateParams {
    /// Refuses unknown keys and bad values.
    pub fn check(&self) -> Result<(), Error> {
        let own = [
            "name",
            "cache_bdev",
            "backing_bdev",
            "uuid",
            "disk_id",
            "format",
            "salvage",
            "accept_disk",
            "abandon_dirty",
        ];
        let options = [fields(&VolumeOptions::default()), fields(&CacheSettings::default())];
        let valid =
            own.map(str::to_owned).into_iter().chain(options.into_iter().flatten().map(|(key, _)| key));
        refuse_unknown(&self.options, valid.collect())?;
        check_text("name", &self.name)?;
        self.disk_id.iter().try_for_each(|id| check_text("disk_id", id))?;
        if self.uuid.is_some_and(|uuid| uuid.is_nil()) {
            return Err(Error::Parameter("uuid must not be all zeros; leave it out for the default".into()));
        }
        self.handover()?;
        self.volume_options()?.check()?;
        Ok(self.cache_settings(CacheSettings::default())?.options.check()?)
    }

    /// Whether to keep or abandon dirty data that is stranded because the disk has moved between flash
    /// devices.
    pub fn handover(&self) -> Result<Handover, Error> {
        match self.options.get("abandon_dirty") {
            None | Some(Value::Bool(false)) => Ok(Handover::KeepDirty),
            Some(Value::Bool(true)) => Ok(Handover::AbandonDirty),
            Some(other) => Err(Error::Parameter(format!("abandon_dirty must be true or false, not {other}"))),
        }
    }

    /// The volume's options: those given, and the defaults.
    pub fn volume_options(&self) -> Result<VolumeOptions, Error> {
        overlay(VolumeOptions::default(), &self.options)
    }

    /// The cache's options: those given, and the rest from `base`.
    pub fn cache_options(&self, base: CacheOptions) -> Result<CacheOptions, Error> {
        overlay(base, &self.options)
    }

    /// Like [`Self::cache_options`], for every setting of the cache.
    pub fn cache_settings(&self, base: CacheSettings) -> Result<CacheSettings, Error> {
        overlay(base, &self.options)
    }
}

impl SetOptionsParams {
    /// `current`, with the changes.
    pub fn apply(&self, current: VolumeOptions) -> Result<VolumeOptions, Error> {
        if let Some(key) =
            fields(&CacheSettings::default()).keys().find(|key| self.options.contains_key(*key))
        {
            return Err(Error::Parameter(format!(
                "{key} is an option of the cache, and cannot change while it runs; give it when the cache is next loaded"
            )));
        }
        refuse_unknown(&self.options, fields(&current).keys().cloned().collect())?;
        let options = overlay(current, &self.options)?;
        options.check()?;
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use zcache_engine::{EvictionKind, Mode};

    use super::*;

    fn create(extra: &Value) -> CreateParams {
        let mut params = fields(&json!({"name": "v", "cache_bdev": "f", "backing_bdev": "d"}));
        params.extend(fields(extra));
        serde_json::from_value(params.into()).unwrap()
    }

    #[test]
    fn options_reach_their_own_scope() {
        let params = create(&json!({"mode": "write-back", "eviction": "fifo"}));
        params.check().unwrap();
        assert_eq!(
            params.volume_options().unwrap(),
            VolumeOptions { mode: Mode::WriteBack, ..Default::default() }
        );
        let base = CacheOptions { chunk_kib: 64, ..Default::default() };
        assert_eq!(
            params.cache_options(base.clone()).unwrap(),
            CacheOptions { eviction: EvictionKind::Fifo, ..base }
        );
    }

    #[test]
    fn a_refusal_names_the_key_and_the_way_out() {
        for (extra, words) in [
            (json!({"mode": "writeback"}), ["mode", "write-back"]),
            (json!({"evicton": "lru"}), ["`evicton`", "eviction"]),
            (json!({"chunk_kib": 3}), ["chunk_kib", "power of two"]),
            (json!({"sequential_cutoff_kib": -1}), ["sequential_cutoff_kib", "-1"]),
            (json!({"name": "a\u{0}b"}), ["name", "control"]),
            (json!({"disk_id": ""}), ["disk_id", "1 to"]),
            (json!({"uuid": Uuid::nil()}), ["uuid", "zeros"]),
        ] {
            let message = create(&extra).check().unwrap_err().to_string();
            assert!(words.iter().all(|word| message.contains(word)), "{message}");
        }
    }

    #[test]
    fn only_volume_options_change_while_running() {
        let change = |options: Value| SetOptionsParams { name: "v".into(), options: fields(&options) };
        let current = VolumeOptions { sequential_cutoff_kib: 8, ..Default::default() };
        let changed = change(json!({"mode": "pass-through"})).apply(current.clone()).unwrap();
        assert_eq!((changed.mode, changed.sequential_cutoff_kib), (Mode::PassThrough, 8));
        let refusal = change(json!({"eviction": "lru"})).apply(current).unwrap_err();
        assert!(refusal.to_string().starts_with("eviction is an option of the cache"));
    }
}
