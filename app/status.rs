//! `zcache status`: the volumes of a running target.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use bdev_zcache::fault::Fault;
use serde_json::{Value, json};
use zcache_text::size;

use crate::rpc::Client;
use crate::stats::{self, Stats, blocks, fault_line, fault_state, percent};
use crate::table;

const FAULT_STATUS: u8 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// Show only this volume
    volume: Option<String>,
    /// Print every statistic, as a JSON array with an object for each volume
    #[arg(long)]
    json: bool,
    /// End with status 3 while anything is wrong
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut faults = stats::faults(&args.client)?;
    let is_asked = |fault: &Fault| args.volume.is_some() && fault.volume == args.volume;
    let answer = match args.client.query("bdev_zcache_get_stats", json!({"name": args.volume})) {
        Ok(all @ Value::Array(_)) => all,
        Ok(one) => json!([one]),
        Err(_) if faults.iter().any(|fault| fault.down && is_asked(fault)) => json!([]),
        Err(error) => return Err(error),
    };
    let volumes: Vec<Stats> = serde_json::from_value(answer.clone())?;
    faults.retain(|fault| {
        args.volume.is_none() || is_asked(fault) || volumes.iter().any(|stats| stats.has(fault))
    });
    let lines = faults.iter().map(fault_line).collect::<Vec<_>>().join("\n");
    if args.json {
        writeln!(io::stdout(), "{answer:#}")?;
        if !lines.is_empty() {
            eprintln!("{lines}");
        }
    } else {
        let title = if lines.is_empty() { "" } else { "\n\nFAULTS\n" };
        writeln!(io::stdout(), "{}{title}{lines}", describe(&volumes, &faults))?;
    }
    let is_wrong = !faults.is_empty() || volumes.iter().any(|stats| stats.cache.flash_failed);
    Ok(if args.check && is_wrong { FAULT_STATUS.into() } else { ExitCode::SUCCESS })
}

fn describe(volumes: &[Stats], faults: &[Fault]) -> String {
    let down = stats::down(faults, &volumes.iter().map(|stats| &stats.name).collect::<Vec<_>>());
    if volumes.is_empty() && down.is_empty() {
        return "The target has no volumes.".into();
    }
    let down_rows = down.into_iter().map(|(name, fault)| {
        [name, &fault.cache, "-", "-", "-", "-", "-", &fault_state(fault)].map(str::to_owned)
    });
    let volume_rows = volumes.iter().map(|stats| {
        [
            stats.name.clone(),
            stats.cache_bdev.clone(),
            stats.backing_bdev.clone(),
            stats.mode.to_string(),
            percent(stats.volume.read_hit_blocks, stats.volume.read_blocks),
            blocks(stats.volume.cached_blocks),
            blocks(stats.volume.dirty_blocks),
            stats.state(faults),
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
        table::render(
            ["VOLUME", "CACHE", "DISK", "MODE", "HITS", "CACHED", "DIRTY", "STATE"],
            volume_rows.chain(down_rows),
        ),
        table::render(
            ["CACHE", "CAPACITY", "WRITTEN", "EVICTED ZONES", "RETIRED ZONES", "MEMORY", "FLUSHES"],
            cache_rows,
        ),
    ];
    parts.truncate(if caches.is_empty() { 1 } else { 2 });
    let bound = |count: u64| if count == 0 { "-".into() } else { blocks(count) };
    let sharing = volumes
        .iter()
        .filter(|it| it.share.cache_min_blocks | it.share.cache_max_blocks | it.share.pinned_blocks != 0);
    let share_rows: Vec<_> = sharing
        .map(|Stats { name, share, .. }| {
            let [least, most, pinned] =
                [share.cache_min_blocks, share.cache_max_blocks, share.pinned_blocks].map(bound);
            [name.clone(), least, most, pinned, percent(share.pinned_cached_blocks, share.pinned_blocks)]
        })
        .collect();
    if !share_rows.is_empty() {
        parts
            .push(table::render(["SHARE OF", "AT LEAST", "AT MOST", "PINNED", "OF THAT CACHED"], share_rows));
    }
    let mirror_row = |Stats { name, mirror, copies, .. }: &Stats| {
        let state = if copies.mirrored { "mirrored" } else { "unmirrored" };
        Some([
            name.clone(),
            mirror.clone()?,
            blocks(copies.mirrored_blocks),
            blocks(copies.repaired_blocks),
            state.into(),
        ])
    };
    let mirror_rows: Vec<_> = volumes.iter().filter_map(mirror_row).collect();
    if !mirror_rows.is_empty() {
        parts.push(table::render(["MIRROR OF", "CACHE", "HOLDS", "REPAIRED", "STATE"], mirror_rows));
    }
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
