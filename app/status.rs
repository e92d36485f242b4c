//! `zcache status`: the volumes of a running target.

use std::collections::BTreeMap;
use std::io::{self, Write};

use anyhow::Result;
use serde_json::{Value, json};
use zcache_text::size;

use crate::rpc::Client;
use crate::stats::{Stats, blocks, percent};
use crate::table;

#[derive(clap::Args)]
pub struct Args {
    /// Show only this volume
    volume: Option<String>,
    /// Print every statistic, as a JSON array with an object for each volume
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: Args) -> Result<()> {
    let answer = match args.client.query("bdev_zcache_get_stats", json!({"name": args.volume}))? {
        all @ Value::Array(_) => all,
        one => json!([one]),
    };
    let text = if args.json {
        format!("{answer:#}")
    } else {
        describe(&serde_json::from_value::<Vec<Stats>>(answer)?)
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn describe(volumes: &[Stats]) -> String {
    if volumes.is_empty() {
        return "The target has no volumes.".into();
    }
    let volume_rows = volumes.iter().map(|stats| {
        [
            stats.name.clone(),
            stats.cache_bdev.clone(),
            stats.backing_bdev.clone(),
            stats.mode.to_string(),
            percent(stats.volume.read_hit_blocks, stats.volume.read_blocks),
            blocks(stats.volume.cached_blocks),
            blocks(stats.volume.dirty_blocks),
            stats.state(),
        ]
    });
    let caches: BTreeMap<_, _> = volumes.iter().map(|stats| (&stats.cache_bdev, stats)).collect();
    let cache_rows = caches.iter().map(|(&name, Stats { cache, .. })| {
        [
            name.clone(),
            blocks(cache.capacity_blocks),
            size::format(cache.flash_write_bytes),
            cache.evicted_zones.to_string(),
            cache.retired_zones.to_string(),
            size::format(cache.metadata_memory_bytes),
            if cache.flash_can_flush { "yes" } else { "no" }.into(),
        ]
    });
    let mut parts = vec![
        table::render(["VOLUME", "CACHE", "DISK", "MODE", "HITS", "CACHED", "DIRTY", "STATE"], volume_rows),
        table::render(
            ["CACHE", "CAPACITY", "WRITTEN", "EVICTED ZONES", "RETIRED ZONES", "MEMORY", "FLUSHES"],
            cache_rows,
        ),
    ];
    let absent_rows: Vec<_> = (caches.iter())
        .flat_map(|(&cache, stats)| stats.absent_volumes.iter().map(move |absent| (cache, absent)))
        .map(|(cache, absent)| {
            [absent.name.clone(), cache.clone(), blocks(absent.cached_blocks), blocks(absent.dirty_blocks)]
        })
        .collect();
    if !absent_rows.is_empty() {
        parts.push(table::render(["ABSENT VOLUME", "CACHE", "CACHED", "DIRTY"], absent_rows));
    }
    parts.join("\n\n")
}
