//! The long crash simulation, and the replay of one seed.

use std::num::NonZero;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use clap::Parser;
use log::{LevelFilter, Log, Metadata, Record};
use strum::VariantArray;
use zcache_engine::planted::{Bug, plant};
use zcache_sim::crash::{Tally, run_campaign, run_seed};

const REPORT_EVERY_CRASHES: u64 = 50_000;

/// Crashes the engine on simulated drives, and checks every read.
#[derive(Parser)]
struct Arguments {
    /// How many crashes to survive.
    #[arg(long, default_value_t = 1_000_000)]
    crashes: u64,
    /// The first seed; the next ones follow it.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Threads to use [default: one for each core].
    #[arg(long)]
    threads: Option<NonZero<usize>>,
    /// Runs this one seed, and prints every request and device operation.
    #[arg(long, value_name = "SEED", conflicts_with_all = ["crashes", "seed", "threads"])]
    replay: Option<u64>,
    /// Makes the engine leave out a step, to see how soon the simulation notices.
    #[arg(long, value_name = "BUG", value_parser = bug_named, conflicts_with = "threads")]
    plant: Option<Bug>,
}

fn bug_named(name: &str) -> Result<Bug, String> {
    let named = Bug::VARIANTS.iter().find(|bug| format!("{bug:?}") == name);
    named.copied().ok_or_else(|| format!("the bugs are {:?}", Bug::VARIANTS))
}

struct Print;

impl Log for Print {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        println!("{}", record.args());
    }

    fn flush(&self) {}
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let started = Instant::now();
    let reports = AtomicU64::new(0);
    let progress = |tally: &Tally| {
        let due = tally.crashes / REPORT_EVERY_CRASHES;
        if reports.fetch_max(due, Relaxed) < due {
            eprintln!("{} crashes after {:.0?}", tally.crashes, started.elapsed());
        }
    };
    plant(arguments.plant);
    let result = if let Some(seed) = arguments.replay {
        log::set_logger(&Print).expect("no other logger is set");
        log::set_max_level(LevelFilter::Trace);
        run_seed(seed)
    } else {
        let threads = arguments.threads.or(std::thread::available_parallelism().ok()).map_or(1, NonZero::get);
        // A bug is planted only on this thread.
        let threads = if arguments.plant.is_some() { 1 } else { threads };
        run_campaign(arguments.seed, arguments.crashes, threads, progress)
    };
    match result {
        Ok(tally) => println!("no fault found in {:.1?}: {tally:#?}", started.elapsed()),
        Err(failure) => {
            eprintln!("{failure}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
