//! The volumes that the target serves at one moment.

use anyhow::Result;
use serde::Deserialize;
use serde_json::json;
use uuid::Uuid;

use crate::config::options::Options;
use crate::rpc::Client;

#[derive(Clone, Deserialize)]
pub struct Served {
    pub name: String,
    pub cache_bdev: String,
    pub backing_bdev: String,
    pub uuid: Uuid,
    #[serde(default)]
    pub stand_in: bool,
    pub flash_removed: bool,
    /// Its options and statistics.
    #[serde(flatten)]
    pub fields: Options,
}

impl Served {
    /// The bdev of its flash. One that was removed has lost its name.
    pub fn flash(&self) -> Option<&str> {
        (!self.flash_removed).then_some(&self.cache_bdev)
    }
}

#[derive(Default)]
pub struct Live(pub Vec<Served>);

impl Live {
    pub fn of(client: &Client) -> Result<Self> {
        client.query("bdev_zcache_get_stats", json!({})).map(Self)
    }

    /// Brings one volume up to date, after it was created or moved.
    pub fn refresh(&mut self, client: &Client, name: &str) -> Result<()> {
        let served = client.query("bdev_zcache_get_stats", json!({"name": name}))?;
        self.0.retain(|other| other.name != name);
        self.0.push(served);
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<&Served> {
        self.0.iter().find(|served| served.name == name)
    }

    /// Any volume that has this bdev as its flash or its disk.
    pub fn on(&self, bdev: &str) -> Option<&Served> {
        self.0.iter().find(|served| served.flash() == Some(bdev) || served.backing_bdev == bdev)
    }

    pub fn uses(&self, bdev: &str) -> bool {
        self.on(bdev).is_some()
    }
}
