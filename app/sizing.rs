//! `zcache sizing`: the hit ratio that each running cache would have at other sizes.

use std::io::{self, Write};

use anyhow::Result;
use itertools::Itertools;
use serde_json::json;
use zcache_engine::SizingPoint;
use zcache_text::size;

use crate::rpc::Client;
use crate::stats::{self, Stats};
use crate::table::{self, printable};

const BAR_CELLS: usize = 40;
const EIGHTHS: [&str; 8] = [" ", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

#[derive(clap::Args)]
pub struct Args {
    /// Print a JSON array with an object for each cache and size
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: Args) -> Result<()> {
    let (estimates, volumes) = (stats::estimates(&args.client)?, Stats::all(&args.client)?);
    let mut parts = Vec::new();
    for cache in volumes.iter().map(|stats| &stats.cache_bdev).unique() {
        let points: Vec<_> = estimates.iter().filter(|it| it.cache == *cache).map(|it| it.point).collect();
        let title = format!("Cache {}", printable(cache));
        let doubt = doubt(&points).map(|doubt| format!("{title} {doubt}"));
        if args.json {
            doubt.inspect(|doubt| eprintln!("{doubt}"));
        } else {
            parts.push([doubt.unwrap_or(title)].into_iter().chain(curve(&points)).join("\n"));
        }
    }
    let text = match parts[..] {
        _ if args.json => format!("{:#}", json!(estimates)),
        [] => "The target has no caches.".into(),
        _ => parts.join("\n\n"),
    };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn doubt(points: &[SizingPoint]) -> Option<&'static str> {
    match points.first() {
        None => Some("has seen too little to estimate anything. Ask again once hosts have read more."),
        Some(point) if point.settled => None,
        Some(_) => Some(
            "has seen too little for a firm estimate, so larger sizes may do better than shown. Ask again once hosts \
             have read and written several times its size.",
        ),
    }
}

/// A table with a bar for each hit ratio.
fn curve(points: &[SizingPoint]) -> Option<String> {
    let present = points.iter().find(|point| point.scale == 1.0)?.hit_ratio;
    let row = |point: &SizingPoint| {
        let change = format!("{:+.1}", 100.0 * (point.hit_ratio - present));
        [
            size::format(point.cache_bytes),
            format!("{}x", point.scale),
            format!("{:.1}%", 100.0 * point.hit_ratio),
            if point.scale == 1.0 { "now".into() } else { change },
            bar(point.hit_ratio),
        ]
    };
    let axis = format!("0%{:>BAR_CELLS$}", "100%");
    Some(table::render(["FLASH", "SCALE", "HITS", "CHANGE", &axis], points.iter().map(row)))
}

fn bar(share: f64) -> String {
    let eighths = (share.clamp(0.0, 1.0) * (8 * BAR_CELLS) as f64).round() as usize;
    let bar = "█".repeat(eighths / 8) + EIGHTHS[eighths % 8].trim();
    format!("|{bar:BAR_CELLS$}|")
}
