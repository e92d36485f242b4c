//! The parameters of the RPCs.
//!
//! Options are passed as a JSON map and merged into the engine's own option types, so that their names,
//! values and defaults are declared only in the engine.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;
use zcache_control::options::{self, fields};
use zcache_control::{Leave, Order};
use zcache_engine::{CacheOptions, CacheSettings, Handover, VolumeOptions, VolumeSettings, WearOptions};

use crate::{Error, Offset};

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
    /// Fields of [`VolumeSettings`] and [`CacheSettings`], `abandon_dirty`, `offset`, `scratch` and `stand_in`. Any
    /// other key is refused.
    #[serde(flatten)]
    pub options: Map<String, Value>,
}

/// `bdev_zcache_move`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MoveParams {
    /// The volume.
    pub name: String,
    /// The flash to move it to.
    pub cache_bdev: String,
    /// Erases whatever that flash holds.
    #[serde(default)]
    pub format: bool,
    /// As in [`CreateParams`].
    #[serde(default)]
    pub salvage: bool,
    /// Fields of [`VolumeSettings`] and [`CacheSettings`], `abandon_dirty` and `scratch`. Any other key is refused.
    #[serde(flatten)]
    pub options: Map<String, Value>,
}

/// `bdev_zcache_warm`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct WarmParams {
    /// The volume.
    pub name: String,
    /// The first byte.
    #[serde(default)]
    pub offset: u64,
    /// In bytes; by default, up to the volume's end. 0 only ends the warming that is under way.
    #[serde(default)]
    pub length: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NoParams {}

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
    /// Fields of [`VolumeSettings`] and [`WearOptions`]. Any other key is refused.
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

fn is_false(flag: &bool) -> bool {
    !flag
}

fn overlay<T: Serialize + DeserializeOwned>(base: T, changes: &Map<String, Value>) -> Result<T, Error> {
    options::overlay(base, changes).map_err(|refusal| Error::Parameter(refusal.message))
}

/// `own`, and the names of all options.
fn with_options(own: &[&str]) -> Vec<String> {
    let options = [fields(&VolumeSettings::default()), fields(&CacheSettings::default())];
    own.iter().map(|&key| key.to_owned()).chain(options.into_iter().flatten().map(|(key, _)| key)).collect()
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
            "offset",
            "scratch",
            "stand_in",
        ];
        refuse_unknown(&self.options, with_options(&own))?;
        check_text("name", &self.name)?;
        self.disk_id.iter().try_for_each(|id| check_text("disk_id", id))?;
        if self.uuid.is_some_and(|uuid| uuid.is_nil()) {
            return Err(Error::Parameter("uuid must not be all zeros; leave it out for the default".into()));
        }
        self.handover()?;
        self.offset()?;
        self.flag("scratch").and(self.flag("stand_in"))?;
        self.volume_settings()?.check()?;
        Ok(self.cache_settings(CacheSettings::default())?.options.check()?)
    }

    /// Whether to keep or abandon dirty data that is stranded because the disk has moved between flash
    /// devices.
    pub fn handover(&self) -> Result<Handover, Error> {
        Ok(if self.flag("abandon_dirty")? { Handover::AbandonDirty } else { Handover::KeepDirty })
    }

    /// What it asks of the control plane, unless [`Self::check`] fails.
    pub(crate) fn order(&self) -> Result<Order, Error> {
        self.check()?;
        let mut order = Order::default();
        (order.name, order.flash, order.disk) =
            (self.name.clone(), self.cache_bdev.clone(), self.backing_bdev.clone());
        (order.offset, order.disk_id, order.uuid) = (self.offset()?, self.disk_id.clone(), self.uuid);
        (order.is_stand_in, order.is_scratch) = (self.flag("stand_in")?, self.flag("scratch")?);
        order.options = self.options.clone();
        order.leave = Leave {
            format: self.format.into(),
            salvage: self.salvage.into(),
            accept_disk: self.accept_disk.into(),
            abandon_dirty: self.flag("abandon_dirty")?.into(),
            is_standing: false,
        };
        Ok(order)
    }

    fn flag(&self, key: &str) -> Result<bool, Error> {
        let value = self.options.get(key).unwrap_or(&Value::Bool(false));
        value.as_bool().ok_or_else(|| Error::Parameter(format!("{key} must be true or false, not {value}")))
    }

    fn offset(&self) -> Result<Option<Offset>, Error> {
        let text =
            self.options.get("offset").map(|value| value.as_str().map_or(value.to_string(), str::to_owned));
        text.map(|text| text.parse())
            .transpose()
            .map_err(|cause| Error::Parameter(format!("offset: {cause}")))
    }

    fn volume_settings(&self) -> Result<VolumeSettings, Error> {
        overlay(VolumeSettings::default(), &self.options)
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

impl MoveParams {
    /// What it asks of the control plane: what a create on the new flash would.
    pub(crate) fn order(self, backing_bdev: String) -> Result<Order, Error> {
        let Self { name, cache_bdev, format, salvage, options } = self;
        let own = ["name", "cache_bdev", "format", "salvage", "abandon_dirty", "scratch"];
        refuse_unknown(&options, with_options(&own))?;
        CreateParams { name, cache_bdev, backing_bdev, format, salvage, options, ..CreateParams::default() }
            .order()
    }
}

impl SetOptionsParams {
    /// `current`, with the changes.
    pub fn apply(&self, current: VolumeOptions) -> Result<VolumeOptions, Error> {
        let mut settings = VolumeSettings::default();
        settings.options = current;
        let options = self.apply_all(settings, WearOptions::default())?.0.options;
        refuse_unknown(&self.options, fields(&options).keys().cloned().collect()).map(|()| options)
    }

    /// Like [`Self::apply`], for everything that can change while I/O runs.
    pub(crate) fn apply_all(
        &self,
        volume: VolumeSettings,
        wear: WearOptions,
    ) -> Result<(VolumeSettings, WearOptions), Error> {
        if let Some(key) = fields(&CacheOptions::default()).keys().find(|key| self.options.contains_key(*key))
        {
            return Err(Error::Parameter(format!(
                "{key} is an option of the cache, and cannot change while it runs; give it when the cache is next loaded"
            )));
        }
        refuse_unknown(
            &self.options,
            fields(&volume).into_iter().chain(fields(&wear)).map(|(key, _)| key).collect(),
        )?;
        let volume = overlay(volume, &self.options)?;
        volume.check()?;
        Ok((volume, overlay(wear, &self.options)?))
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
