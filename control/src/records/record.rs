//! The record of one disk, as it is stored.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use uuid::Uuid;
use zcache_engine::Standby;

use crate::options::Options;

/// Releases with format 2 wrote records without a version, which count as version 1.
pub(super) const VERSION: u32 = 2;
pub(super) const EXTENSION: &str = ".disk";
/// The names of the files derive from this, so it must never change.
const NAMESPACE: Uuid = uuid::uuid!("b3a4c1de-52f7-4b09-8f6e-0d9c7a21e5b4");

/// Where a disk's current data may be.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    #[serde(default)]
    pub version: u32,
    /// The disk's identity, as the cache has it.
    pub disk: String,
    /// The device's own identity, which differs from `disk` by a `disk_id` or an offset.
    #[serde(default)]
    pub medium: Option<String>,
    #[serde(default)]
    pub volume: Option<Tenant>,
    /// The volume was deleted, so the device is free for other uses.
    #[serde(default)]
    pub is_detached: bool,
    /// The cache that had the disk last: its holder.
    #[serde(with = "hexadecimal")]
    pub cache_id: u64,
    /// The holder's journal had reached this epoch.
    #[serde(default)]
    pub epoch: u64,
    /// The identity of the holder's flash.
    pub flash: String,
    /// How to open that flash, if a config file named it.
    #[serde(default)]
    pub home: Option<Home>,
    pub may_be_dirty: bool,
    /// For a flash in memory, the run of the process that made it. In any other run its dirty data is gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flash_run: Option<String>,
    /// Each says that the disk was written while a flash could not record it. That flash has the note's ID.
    #[serde(default)]
    pub stale_notes: Vec<Uuid>,
    /// The mirror that has all of the holder's dirty data, and so may take the disk over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub standby: Option<StandbyCache>,
    /// Of a mirrored volume, the identities of its flashes other than the holder's, also while they are away.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub other_flashes: BTreeSet<String>,
    /// The disk was taken from another target with all of its data, so what any cache but the holder has is out of date.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_inherited: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StandbyCache {
    #[serde(with = "hexadecimal")]
    pub cache_id: u64,
    /// The epoch of the volume's pairing, not that of the cache's journal.
    pub epoch: u64,
}

/// The volume that a disk is served as.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tenant {
    pub name: String,
    pub uuid: Uuid,
}

/// A flash as a config file named it, with the options of its cache.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Home {
    pub flash: Value,
    pub options: Options,
    /// The address that the file gave the disk. It finds the record while the disk is away.
    #[serde(default)]
    pub disk: String,
}

/// The file for a disk that goes by `whole`. A `disk_id` need be unique only within its cache, so the name also
/// depends on the device's own identity, if that is `lasting`.
pub(super) fn file_name(whole: &str, lasting: Option<&str>) -> String {
    let key =
        lasting.filter(|&medium| medium != whole).map_or(whole.to_owned(), |it| format!("{whole}\0{it}"));
    format!("{}{EXTENSION}", Uuid::new_v5(&NAMESPACE, key.as_bytes()))
}

impl Record {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            #[serde(default)]
            version: u32,
        }
        match serde_json::from_str(text).map_err(|error| error.to_string())? {
            Versioned { version: ..=VERSION } => {
                serde_json::from_str(text).map_err(|error| error.to_string())
            }
            Versioned { version } => {
                Err(format!("it has version {version}, and this zcache reads only up to version {VERSION}"))
            }
        }
    }

    pub fn standby(&self) -> Option<Standby> {
        self.standby.as_ref().map(|it| Standby::new(it.cache_id, it.epoch))
    }

    /// How a message names its volume.
    pub fn volume_name(&self) -> &str {
        self.volume.as_ref().map_or("?", |volume| &volume.name)
    }
}

mod hexadecimal {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(number: &u64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{number:016x}"))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
        u64::from_str_radix(&String::deserialize(deserializer)?, 16).map_err(D::Error::custom)
    }
}
