//! What a target remembers of its config from one start to the next: small JSON files in the state folder.
//!
//! Each device, subsystem and volume has a file of its own, since several targets may share the folder.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use bdev_zcache::state_folder;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::config::options::Options;
use crate::config::{Device, Volume};

/// A kind of file.
pub trait Record: Serialize + DeserializeOwned {
    const EXTENSION: &str;

    fn file(key: &str) -> PathBuf {
        let name = Uuid::new_v5(&Uuid::NAMESPACE_URL, key.as_bytes());
        state_folder::folder().join(format!("{name}.{}", Self::EXTENSION))
    }

    fn load(key: &str) -> Result<Option<Self>> {
        let file = Self::file(key);
        // A folder that this user cannot enter is treated like a missing one.
        if fs::metadata(&file).is_err_and(|error| {
            state_folder::is_absence(&error) || error.kind() == ErrorKind::PermissionDenied
        }) {
            return Ok(None);
        }
        let read = || anyhow::Ok(serde_json::from_str(&zcache_text::text::read_to_string(&file, 1 << 20)?)?);
        read().map(Some).with_context(|| format!("cannot read {}; mend or delete it", file.display()))
    }

    /// Writes the file, unless it says so already.
    fn store(&self, key: &str) -> Result<()> {
        let (file, text) = (Self::file(key), serde_json::to_string_pretty(self)? + "\n");
        if fs::read(&file).is_ok_and(|old| old == text.as_bytes()) {
            return Ok(());
        }
        state_folder::replace(&file, text.as_bytes())
            .with_context(|| format!("cannot write {}", file.display()))
    }

    /// Like [`Self::store`], for a file that the target can run without.
    fn store_or_warn(&self, key: &str) {
        if let Err(error) = self.store(key) {
            log::warn!("{error:#}");
        }
    }
}

/// A device that has been served, so that its absence is no typing error.
#[derive(Serialize, Deserialize)]
pub struct Seen {
    device: String,
    /// Whether a volume was still on it, so that `create` must not make an empty file in its place.
    pub in_use: bool,
}

impl Record for Seen {
    const EXTENSION: &str = "seen";
}

impl Seen {
    pub fn of(device: &Device) -> Option<Self> {
        let address = device.address();
        Self::load(&address).unwrap_or(Some(Self { device: address, in_use: true }))
    }

    pub fn note(device: &Device, in_use: bool) {
        if device.is_lasting() {
            Self { device: device.address(), in_use }.store_or_warn(&device.address());
        }
    }
}

/// The flashes that may hold a volume's dirty data: the one that it is on, and during a move the next. If the config
/// names another at the start, these lead to the data.
#[derive(Default, Serialize, Deserialize)]
pub struct Homes {
    pub volume: String,
    pub flashes: Vec<Home>,
    /// Set during a move, when for a moment no cache may have it on record.
    pub uuid: Option<Uuid>,
}

#[derive(Serialize, Deserialize)]
pub struct Home {
    pub flash: Device,
    pub options: Options,
}

impl Record for Homes {
    const EXTENSION: &str = "home";
}

impl Homes {
    pub fn key(volume: &Volume) -> String {
        format!("{}\0{}", volume.name, volume.disk.address())
    }

    /// A file that cannot be read counts as none. A start that needs it is then refused.
    pub fn of(volume: &Volume) -> Self {
        Self::load(&Self::key(volume))
            .inspect_err(|error| log::warn!("{error:#}"))
            .ok()
            .flatten()
            .unwrap_or_default()
    }

    /// Those other than `flash`.
    pub fn besides(&self, flash: &Device) -> impl Iterator<Item = &Home> {
        self.flashes.iter().filter(|home| !home.flash.is_same(flash))
    }

    pub fn forget(volume: &Volume) {
        if let Err(error) = state_folder::remove(&Self::file(&Self::key(volume))) {
            log::warn!("cannot remove the record of the flash of `{}`: {error}", volume.name);
        }
    }
}
