//! Prints what `zcache sizing` would estimate after a trace, beside the hit ratios at those sizes, as Markdown rows.

use std::error::Error;
use std::fs::File;
use std::path::PathBuf;

use clap::Parser;
use zcache_sim::replay::sizing::compare;
use zcache_sim::replay::{Flash, Footprint};
use zcache_sim::trace::{ReadOptions, Reader, Request};

const ZONES: u64 = 64;

#[derive(Parser)]
struct Args {
    /// The trace
    trace: PathBuf,
    /// The cache's size, as the number that the trace's footprint is divided by
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u64).range(1..))]
    divisor: u64,
}

fn main() -> Result<(), Box<dyn Error>> {
    let Args { trace, divisor } = Args::parse();
    let requests: Vec<Request> =
        Reader::new(File::open(&trace)?, ReadOptions::default())?.collect::<Result<_, _>>()?;
    let flash = Flash::split(requests.iter().copied().collect::<Footprint>().bytes() / divisor, ZONES);
    let rows = compare(flash, &requests)?;
    println!("| Size | Estimate | Hit ratio |\n|--:|--:|--:|");
    for (point, real) in &rows {
        println!("| {} | {:.1}% | {:.1}% |", point.scale, 100.0 * point.hit_ratio, 100.0 * real);
    }
    // The estimate for the present size is the cache's own hit ratio.
    let errors: f64 = rows.iter().map(|(point, real)| (point.hit_ratio - real).abs()).sum();
    println!("Mean error at the other sizes: {:.1} points", 100.0 * errors / (rows.len().max(2) - 1) as f64);
    Ok(())
}
