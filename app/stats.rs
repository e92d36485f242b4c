//! A volume's statistics as the target reports them, and their wording for people.

use anyhow::Result;
use bdev_zcache::fault::{Fault, FaultKind};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::json;
use zcache_engine::{
    BackgroundStats, CacheStats, DiskStats, MirrorStats, Mode, ShareStats, SizingPoint, ThrottleReason,
    VolumeReport, VolumeStats,
};
use zcache_text::size;

use crate::BLOCK_BYTES;
use crate::rpc::{Client, METHOD_NOT_FOUND, code_of};
use crate::table::printable;

/// One answer of `bdev_zcache_get_stats`.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Stats {
    pub name: String,
    pub cache_bdev: String,
    pub backing_bdev: String,
    pub mode: Mode,
    #[serde(default)]
    pub size_bytes: u64,
    #[serde(default)]
    pub moving: bool,
    #[serde(flatten)]
    pub volume: VolumeStats,
    #[serde(flatten)]
    pub background: BackgroundStats,
    #[serde(flatten)]
    pub disk: DiskStats,
    #[serde(flatten)]
    pub share: ShareStats,
    #[serde(default)]
    pub mirror: Option<String>,
    #[serde(flatten)]
    pub copies: MirrorStats,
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

    /// Whether a fault is one of this volume or of its cache.
    pub fn has(&self, fault: &Fault) -> bool {
        fault.volume.as_ref().map_or(fault.cache == self.cache_bdev, |volume| *volume == self.name)
    }

    /// What an operator must know, in a few words. Errors of the past do not show.
    pub fn state(&self, faults: &[Fault]) -> String {
        if self.cache.flash_failed {
            "flash failed".into()
        } else if self.volume.clean_failed_blocks > 0 && self.volume.dirty_blocks > 0 {
            format!("{} blocks not cleaned", self.volume.clean_failed_blocks)
        } else if let Some(fault) =
            faults.iter().filter(|fault| self.has(fault)).min_by_key(|it| it.kind != FaultKind::Unmirrored)
        {
            fault_state(fault)
        } else {
            let ShareStats { throttle_reason, pinned_blocks, pinned_cached_blocks, .. } = self.share;
            let slowed = format!("slowed: {}", throttle_reason.to_string().replace('-', " "));
            let work = [
                (self.moving, "moving"),
                (self.volume.cleaning, "cleaning"),
                (throttle_reason != ThrottleReason::None && self.mode.writes_back(), &slowed),
                (self.background.verifying, "verifying"),
                (self.background.warming, "warming"),
                (pinned_cached_blocks < pinned_blocks, "pinning"),
            ];
            work.into_iter().find(|&(is_running, _)| is_running).map_or("ok", |(_, word)| word).into()
        }
    }
}

/// One row of `bdev_zcache_get_sizing`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Estimate {
    pub cache: String,
    #[serde(flatten)]
    pub point: SizingPoint,
}

/// Everything that is wrong with a target now.
pub fn faults(client: &Client) -> Result<Vec<Fault>> {
    match client.query("bdev_zcache_get_faults", json!({})) {
        // An upgrade leaves the earlier release running.
        Err(error) if code_of(&error) == Some(METHOD_NOT_FOUND) => Ok(Vec::new()),
        outcome => outcome,
    }
}

pub fn estimates(client: &Client) -> Result<Vec<Estimate>> {
    client.query("bdev_zcache_get_sizing", json!({}))
}

/// The volumes that a fault keeps from being served, each with that fault.
pub fn down<'a>(faults: &'a [Fault], served: &[impl AsRef<str>]) -> Vec<(&'a str, &'a Fault)> {
    let down =
        faults.iter().filter(|fault| fault.down).filter_map(|fault| Some((fault.volume.as_deref()?, fault)));
    down.filter(|(name, _)| served.iter().all(|other| other.as_ref() != *name))
        .unique_by(|&(name, _)| name)
        .collect()
}

pub fn fault_state(fault: &Fault) -> String {
    format!("{}{}", if fault.down { "down: " } else { "" }, fault.kind.to_string().replace('-', " "))
}

pub fn fault_line(fault: &Fault) -> String {
    printable(&fault.to_string())
}

/// The size of `count` blocks.
pub fn blocks(count: u64) -> String {
    size::format(count.saturating_mul(BLOCK_BYTES))
}

/// `part` as a percentage of `whole`, or a dash if `whole` is 0.
pub fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".into() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}
