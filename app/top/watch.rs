//! Samples a target's counters, and turns them into rates.

use std::collections::VecDeque;
use std::time::Instant;

use anyhow::Result;
use bdev_zcache::fault::Fault;
use serde::Deserialize;
use serde_json::json;
use zcache_engine::ZoneStats;

use crate::rpc::Client;
use crate::stats::{self, Stats};

const MOST_HISTORY: usize = 512;
/// Listing the zones takes a reactor's time, so the list is refreshed one sample later for every this many
/// zones.
const ZONES_FOR_EACH_SAMPLE: usize = 2000;

/// What is known of a target.
#[derive(Default)]
pub struct Watch {
    pub volumes: Vec<Volume>,
    pub faults: Vec<Fault>,
    pub selected: usize,
    /// Those of the selected volume's cache.
    pub zones: Vec<ZoneStats>,
    samples_until_zones: usize,
    sampled: Option<Instant>,
}

/// A volume's last counters, and its rates, the newest first.
#[derive(Clone, Default)]
pub struct Volume {
    pub stats: Stats,
    /// It is not served, so its statistics are the last that were seen, if any were.
    pub is_down: bool,
    io: Io,
    pub history: VecDeque<Rates>,
}

/// The rates between two samples. An average is `None` if there were no requests to average over.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rates {
    pub hit_ratio: Option<f64>,
    /// The share of the requests that needed the disk.
    pub disk_share: Option<f64>,
    /// The guessed blocks that were used, over those that were read.
    pub used_guess_share: Option<f64>,
    pub reads_per_s: f64,
    pub writes_per_s: f64,
    pub read_latency_s: Option<f64>,
    pub write_latency_s: Option<f64>,
    pub flash_bytes_per_s: f64,
}

#[derive(Deserialize)]
struct IoStat {
    tick_rate: u64,
    bdevs: Vec<Io>,
}

#[derive(Clone, Default, Deserialize)]
struct Io {
    name: String,
    num_read_ops: u64,
    num_write_ops: u64,
    read_latency_ticks: u64,
    write_latency_ticks: u64,
}

impl Watch {
    pub fn sample(&mut self, client: &Client) -> Result<()> {
        let all = Stats::all(client)?;
        self.faults = stats::faults(client)?;
        let iostat: IoStat = client.query("bdev_get_iostat", json!({}))?;
        let elapsed_s = self.sampled.replace(Instant::now()).map_or(0.0, |then| then.elapsed().as_secs_f64());
        let mut earlier = std::mem::take(&mut self.volumes);
        for stats in all {
            let io = iostat.bdevs.iter().find(|io| io.name == stats.name).cloned().unwrap_or_default();
            let mut volume = Volume { stats, is_down: false, io, history: VecDeque::new() };
            if let Some(before) = earlier.iter_mut().find(|before| before.stats.name == volume.stats.name) {
                volume.history = std::mem::take(&mut before.history);
                volume.history.truncate(MOST_HISTORY - 1);
                volume.history.push_front(rates(before, &volume, elapsed_s, iostat.tick_rate));
            }
            self.volumes.push(volume);
        }
        let served: Vec<_> = self.volumes.iter().map(|volume| volume.stats.name.clone()).collect();
        for (name, fault) in stats::down(&self.faults, &served) {
            let last =
                earlier.iter().find(|before| before.stats.name == name).map(|before| before.stats.clone());
            let stats = last.unwrap_or(Stats {
                name: name.to_owned(),
                cache_bdev: fault.cache.clone(),
                ..Stats::default()
            });
            self.volumes.push(Volume { stats, is_down: true, ..Volume::default() });
        }
        // A row keeps its place when its volume goes down or returns.
        self.volumes.sort_by_key(|volume| {
            earlier.iter().position(|before| before.stats.name == volume.stats.name).unwrap_or(usize::MAX)
        });
        self.select(self.selected);
        if self.volumes.get(self.selected).is_some_and(|volume| volume.is_down) {
            self.zones.clear();
        } else if self.samples_until_zones > 0 {
            self.samples_until_zones -= 1;
        } else if let Some(volume) = self.volumes.get(self.selected) {
            self.zones = client.query("bdev_zcache_get_zones", json!({"name": volume.stats.name}))?;
            self.samples_until_zones = self.zones.len() / ZONES_FOR_EACH_SAMPLE;
        }
        Ok(())
    }

    pub fn select(&mut self, index: usize) {
        let index = index.min(self.volumes.len().saturating_sub(1));
        let cache = |index: usize| self.volumes.get(index).map(|volume| &volume.stats.cache_bdev);
        if cache(index) != cache(self.selected) {
            self.zones.clear();
            self.samples_until_zones = 0;
        }
        self.selected = index;
    }
}

/// The rates between two samples. A counter that has fallen, because the target restarted, counts as
/// unchanged.
fn rates(before: &Volume, now: &Volume, elapsed_s: f64, ticks_per_s: u64) -> Rates {
    let change = |counter: fn(&Volume) -> u64| counter(now).saturating_sub(counter(before)) as f64;
    let mean = |sum: f64, count: f64| (count > 0.0).then(|| sum / count);
    let (reads, writes) = (change(|v| v.io.num_read_ops), change(|v| v.io.num_write_ops));
    Rates {
        hit_ratio: mean(change(|v| v.stats.volume.read_hit_blocks), change(|v| v.stats.volume.read_blocks)),
        disk_share: mean(
            change(|v| v.stats.disk.reads_from_disk + v.stats.disk.writes_to_disk),
            change(|v| v.stats.volume.reads + v.stats.volume.writes),
        ),
        used_guess_share: mean(
            change(|v| v.stats.disk.read_around_used_blocks),
            change(|v| v.stats.disk.read_around_blocks),
        )
        // A guess may be used in a later interval than it was read in.
        .map(|share| share.min(1.0)),
        reads_per_s: reads / elapsed_s,
        writes_per_s: writes / elapsed_s,
        read_latency_s: mean(change(|v| v.io.read_latency_ticks) / ticks_per_s as f64, reads),
        write_latency_s: mean(change(|v| v.io.write_latency_ticks) / ticks_per_s as f64, writes),
        flash_bytes_per_s: change(|v| v.stats.cache.flash_write_bytes) / elapsed_s,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_cover_only_the_interval() {
        let mut before = Volume::default();
        (before.stats.volume.read_blocks, before.io.num_read_ops, before.io.num_write_ops) = (1000, 10, 7);
        let mut now = before.clone();
        (now.stats.volume.read_blocks, now.stats.volume.read_hit_blocks) = (1100, 25);
        (now.io.num_read_ops, now.io.read_latency_ticks, now.stats.cache.flash_write_bytes) =
            (110, 50_000, 8192);
        (now.stats.volume.reads, now.stats.disk.reads_from_disk) = (100, 10);
        (now.stats.disk.read_around_blocks, now.stats.disk.read_around_used_blocks) = (80, 60);
        let expected = Rates {
            disk_share: Some(0.1),
            used_guess_share: Some(0.75),
            hit_ratio: Some(0.25),
            reads_per_s: 50.0,
            read_latency_s: Some(0.5),
            flash_bytes_per_s: 4096.0,
            ..Rates::default()
        };
        assert_eq!(rates(&before, &now, 2.0, 1000), expected);
        assert_eq!(rates(&now, &Volume::default(), 2.0, 1000), Rates::default());
    }
}
