//! The crash simulation of the control plane: the real supervisor and the real engine, an operator on a bad day, and
//! devices that come, go and hang.
//!
//! One seed fixes one machine and its whole history, so a failure replays from its seed alone.

mod devices;
mod file;
mod history;
mod hosts;
mod ledger;
mod machine;
mod outside;
mod process;
mod troubles;
mod world;

use std::collections::BTreeMap;
use std::num::NonZero;
use std::ops::Range;
use std::panic::catch_unwind;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use clap::Parser;
use log::{LevelFilter, Log, Metadata, Record};
use strum::VariantArray;
use zcache_control::planted as control;
use zcache_engine::planted as engine;

use self::history::{FIRST_MIRRORED_SEED, History};

const REPORT_EVERY: u64 = 50_000;

/// How often each kind of event has happened.
type Tally = BTreeMap<String, u64>;

/// Edits a simulated target's file, troubles its devices, kills it, and checks every read and every write.
#[derive(Parser)]
struct Arguments {
    /// How many histories to run.
    #[arg(long, default_value_t = 1_000_000)]
    histories: u64,
    /// The first seed; the next ones follow it.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Gives most volumes a mirror.
    #[arg(long, conflicts_with = "replay")]
    mirror: bool,
    /// Threads to use [default: one for each core].
    #[arg(long)]
    threads: Option<NonZero<usize>>,
    /// Runs this one seed, and prints what happens.
    #[arg(long, value_name = "SEED", conflicts_with_all = ["histories", "seed", "threads"])]
    replay: Option<u64>,
    /// Makes the control plane leave out a rule, to see how soon the simulation notices.
    #[arg(long, value_name = "BUG", value_parser = bug_named)]
    plant: Option<Planted>,
}

#[derive(Clone, Copy, Debug)]
enum Planted {
    Control(control::Bug),
    Engine(engine::Bug),
}

impl Planted {
    /// Of the engine's, only one takes a disk that goes and returns.
    fn all() -> impl Iterator<Item = Self> {
        control::Bug::VARIANTS
            .iter()
            .copied()
            .map(Self::Control)
            .chain([Self::Engine(engine::Bug::TrustUnflushedDisk)])
    }

    fn name(self) -> String {
        match self {
            Self::Control(bug) => format!("{bug:?}"),
            Self::Engine(bug) => format!("{bug:?}"),
        }
    }

    /// It takes the place of any other on this thread.
    fn plant(self) {
        control::plant(if let Self::Control(bug) = self { Some(bug) } else { None });
        engine::plant(if let Self::Engine(bug) = self { Some(bug) } else { None });
    }
}

fn bug_named(name: &str) -> Result<Planted, String> {
    let named = Planted::all().find(|bug| bug.name() == name);
    named.ok_or_else(|| format!("the bugs are {:?}", Vec::from_iter(Planted::all().map(Planted::name))))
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

/// Runs the seeds that it takes from `next`, on this thread. A failure leaves none for the other threads.
fn run(next: &AtomicU64, seeds: &Range<u64>) -> Result<Tally, String> {
    let mut total = Tally::new();
    for seed in std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|seed| seeds.contains(seed))
    {
        let panicked = |_| Err("a panic, whose message is above".to_owned());
        let tally = catch_unwind(|| History::new(seed).run()).unwrap_or_else(panicked).map_err(|cause| {
            next.store(seeds.end, Relaxed);
            format!("seed {seed}: {cause}\nreplay it with: make control-test ARGS='--replay {seed}'")
        })?;
        tally.into_iter().for_each(|(event, count)| *total.entry(event).or_default() += count);
        if (seed + 1 - seeds.start).is_multiple_of(REPORT_EVERY) {
            eprintln!("{} histories", seed + 1 - seeds.start);
        }
    }
    Ok(total)
}

fn main() -> ExitCode {
    let (arguments, started) = (Arguments::parse(), Instant::now());
    let first = arguments.seed + if arguments.mirror { FIRST_MIRRORED_SEED } else { 0 };
    let seeds = arguments.replay.map_or(first..first + arguments.histories, |seed| seed..seed + 1);
    if arguments.replay.is_some() {
        log::set_logger(&Print).expect("no other logger is set");
        log::set_max_level(LevelFilter::Debug);
    }
    let threads = arguments.threads.or(std::thread::available_parallelism().ok()).map_or(1, NonZero::get);
    let (next, mut total) = (AtomicU64::new(seeds.start), Tally::new());
    let work = || {
        arguments.plant.into_iter().for_each(Planted::plant);
        run(&next, &seeds)
    };
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().map(|worker| worker.join().expect("it catches its panics")).collect()
    });
    for outcome in outcomes {
        match outcome {
            Ok(tally) => {
                tally.into_iter().for_each(|(event, count)| *total.entry(event).or_default() += count)
            }
            Err(failure) => {
                eprintln!("{failure}");
                return ExitCode::FAILURE;
            }
        }
    }
    println!("no fault found in {} histories and {:.1?}: {total:#?}", seeds.count(), started.elapsed());
    ExitCode::SUCCESS
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run_first(histories: u64) -> Result<Tally, String> {
        run(&AtomicU64::new(0), &(0..histories))
    }

    #[test]
    fn no_history_loses_data() {
        let tally = run_first(2000).unwrap_or_else(|failure| panic!("{failure}"));
        for event in ["kill", "stop", "exit past a hung device", "stand-in", "move", "refusal: WrongRole"] {
            assert!(tally.get(event) > Some(&10), "{event} is too rare: {tally:#?}");
        }
    }

    #[test]
    fn no_history_with_mirrors_loses_data() {
        let seeds = FIRST_MIRRORED_SEED..FIRST_MIRRORED_SEED + 1000;
        let tally = run(&AtomicU64::new(seeds.start), &seeds).unwrap_or_else(|failure| panic!("{failure}"));
        for event in ["kill", "removal", "dead flash", "older image"] {
            assert!(tally.get(event) > Some(&10), "{event} is too rare: {tally:#?}");
        }
        assert!(tally.contains_key("hung flash given up"), "{tally:#?}");
    }

    #[test]
    fn rare_histories_end_well() {
        // A renamed volume that is moving to a hung flash, and a swap of a disk that has not got its record yet.
        // With mirrors, two each: one that has served alone returns; a home goes while the file takes its mirror away; a
        // flash is given up under a volume without a mirror.
        let mirrored = [5319, 6718, 11_072, 17_412, 26_577, 37_351].map(|seed| FIRST_MIRRORED_SEED + seed);
        for seed in [85_675, 377_105].into_iter().chain(mirrored) {
            assert_eq!(run(&AtomicU64::new(seed), &(seed..seed + 1)).err(), None);
        }
    }

    #[test]
    fn a_seed_repeats_exactly() {
        assert_eq!(run_first(30), run_first(30));
    }

    #[test]
    fn every_planted_bug_is_found() {
        for bug in Planted::all() {
            bug.plant();
            assert!(run_first(5000).is_err(), "{bug:?} was not found");
        }
    }
}
