//! The long crash simulation, and the replay of one seed.

use std::fmt::Debug;
use std::num::NonZero;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use clap::Parser;
use log::{LevelFilter, Log, Metadata, Record};
use strum::VariantArray;
use zcache_engine::planted::{Bug, MirrorBug, plant, plant_in_mirror};
use zcache_sim::crash::{
    FIRST_MIRRORED_SEED, run_campaign, run_mirrored_campaign, run_mirrored_seed, run_seed,
};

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
    /// Gives each machine a second flash, and each volume a mirror.
    #[arg(long, conflicts_with = "replay")]
    mirror: bool,
    /// Threads to use [default: one for each core].
    #[arg(long)]
    threads: Option<NonZero<usize>>,
    /// Runs this one seed, and prints every request and device operation.
    #[arg(long, value_name = "SEED", conflicts_with_all = ["crashes", "seed", "threads"])]
    replay: Option<u64>,
    /// Makes the engine leave out a step, to see how soon the simulation notices.
    #[arg(long, value_name = "BUG", value_parser = bug_named, conflicts_with = "threads")]
    plant: Option<Planted>,
}

/// One of the two is set.
type Planted = (Option<Bug>, Option<MirrorBug>);

fn bug_named(name: &str) -> Result<Planted, String> {
    fn find<T: VariantArray + Copy + Debug>(name: &str) -> Option<T> {
        T::VARIANTS.iter().find(|bug| format!("{bug:?}") == name).copied()
    }
    let found = Some((find(name), find(name))).filter(|found| *found != (None, None));
    found.ok_or_else(|| {
        format!("the bugs are {:?}, and with a mirror {:?}", Bug::VARIANTS, MirrorBug::VARIANTS)
    })
}

fn shown(tally: impl Debug) -> String {
    format!("{tally:#?}")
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
    let progress = |crashes: u64| {
        let due = crashes / REPORT_EVERY_CRASHES;
        if reports.fetch_max(due, Relaxed) < due {
            eprintln!("{crashes} crashes after {:.0?}", started.elapsed());
        }
    };
    let (bug, mirror_bug) = arguments.plant.unwrap_or_default();
    plant(bug);
    plant_in_mirror(mirror_bug);
    let result = if let Some(seed) = arguments.replay {
        log::set_logger(&Print).expect("no other logger is set");
        log::set_max_level(LevelFilter::Trace);
        if seed < FIRST_MIRRORED_SEED {
            run_seed(seed).map(shown)
        } else {
            run_mirrored_seed(seed).map(shown)
        }
    } else {
        let threads = arguments.threads.or(std::thread::available_parallelism().ok()).map_or(1, NonZero::get);
        // A bug is planted only on this thread.
        let threads = if arguments.plant.is_some() { 1 } else { threads };
        let Arguments { seed, crashes, .. } = arguments;
        if arguments.mirror {
            run_mirrored_campaign(FIRST_MIRRORED_SEED + seed, crashes, threads, |it| progress(it.crashes))
                .map(shown)
        } else {
            run_campaign(seed, crashes, threads, |it| progress(it.crashes)).map(shown)
        }
    };
    match result {
        Ok(tally) => println!("no fault found in {:.1?}: {tally}", started.elapsed()),
        Err(failure) => {
            eprintln!("{failure}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}
