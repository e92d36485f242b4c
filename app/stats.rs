//! A volume's statistics as the target reports them, and their wording for people.

use anyhow::Result;
use serde::Deserialize;
use serde_json::json;
use zcache_engine::{BackgroundStats, CacheStats, Mode, VolumeReport, VolumeStats};
use zcache_text::size;

use crate::BLOCK_BYTES;
use crate::rpc::Client;

/// One answer of `bdev_zcache_get_stats`.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Stats {
    pub name: String,
    pub cache_bdev: String,
    pub backing_bdev: String,
    pub mode: Mode,
    #[serde(flatten)]
    pub volume: VolumeStats,
    #[serde(flatten)]
    pub background: BackgroundStats,
    #[serde(flatten)]
    pub cache: CacheStats,
    #[serde(default)]
    pub absent_volumes: Vec<VolumeReport>,
}

impl Stats {
    pub fn of(client: &Client, name: &str) -> Result<Self> {
        client.query("bdev_zcache_get_stats", json!({"name": name}))
    }

    pub fn all(client: &Client) -> Result<Vec<Self>> {
        client.query("bdev_zcache_get_stats", json!({}))
    }

    /// What an operator must know, in a few words.
    pub fn state(&self) -> String {
        let errors = self.volume.backing_errors + self.volume.checksum_errors + self.cache.flash_errors;
        if self.cache.flash_failed {
            "flash failed".into()
        } else if self.volume.clean_failed_blocks > 0 {
            format!("{} blocks not cleaned", self.volume.clean_failed_blocks)
        } else if self.volume.cleaning {
            "cleaning".into()
        } else if self.background.verifying {
            "verifying".into()
        } else if errors > 0 {
            format!("{errors} errors")
        } else {
            "ok".into()
        }
    }
}

/// The size of `count` blocks.
pub fn blocks(count: u64) -> String {
    size::format(count.saturating_mul(BLOCK_BYTES))
}

/// `part` as a percentage of `whole`, or a dash if `whole` is 0.
pub fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".into() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}
