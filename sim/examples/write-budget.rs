//! Prints a trace's hit ratio under `write_budget`, beside that of dropping fills at random, as Markdown rows.

use std::error::Error;
use std::fs::File;
use std::path::PathBuf;

use clap::Parser;
use zcache_sim::replay::budget::{with_budget, with_random_drops};
use zcache_sim::replay::{Flash, Footprint, Outcome};
use zcache_sim::trace::{ReadOptions, Reader, Request};

const ZONES: u64 = 64;
/// The cache's size, as a part of the trace's footprint.
const CACHE_DIVISOR: u64 = 8;

#[derive(Parser)]
struct Args {
    /// The trace, which counts as one day's load
    trace: PathBuf,
    /// The unit of its addresses, in bytes, if its format leaves that open
    #[arg(long)]
    sector_size: Option<u64>,
}

fn main() -> Result<(), Box<dyn Error>> {
    let Args { trace, sector_size } = Args::parse();
    let options = ReadOptions { sector_bytes: sector_size, ..ReadOptions::default() };
    let requests: Vec<Request> = Reader::new(File::open(&trace)?, options)?.collect::<Result<_, _>>()?;
    let flash = Flash::split(requests.iter().copied().collect::<Footprint>().bytes() / CACHE_DIVISOR, ZONES);
    let unlimited = with_budget(flash, &requests, 0)?;
    let hits = |outcome: Outcome| format!("{:.1}%", 100.0 * outcome.hit_ratio().unwrap_or(0.0));
    println!(
        "| Budget | Writes | Hits | Hits, dropping at random |\n|---|--:|--:|--:|\n| None | 1 | {} | |",
        hits(unlimited)
    );
    for divisor in [2, 4] {
        let kept = with_budget(flash, &requests, unlimited.flash_write_bytes / divisor)?;
        let blind = with_random_drops(flash, &requests, kept.flash_write_bytes)?;
        let writes = kept.flash_write_bytes as f64 / unlimited.flash_write_bytes as f64;
        println!("| 1/{divisor} | {writes:.2} | {} | {} |", hits(kept), hits(blind));
    }
    Ok(())
}
