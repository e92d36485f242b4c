//! Runs seed after seed, on several threads, until enough crashes have been survived.

use std::ops::AddAssign;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use super::history::History;
use super::mirrored::{self, MirrorTally};
use super::tally::Tally;

/// A seed for which the engine misbehaved.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "seed {seed}: {cause}\nreplay it with: cargo run -p zcache-sim --example crash-sim -- --replay {seed}"
)]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// What went wrong.
    pub cause: String,
}

/// The machines of the seeds from this one on have two flashes.
pub const FIRST_MIRRORED_SEED: u64 = 1_000_000_000_000;

fn caught<T>(seed: u64, history: fn(u64) -> Result<T, String>) -> Result<T, Failure> {
    let panicked = |_| Err("a panic, whose message is above".to_owned());
    catch_unwind(|| history(seed)).unwrap_or_else(panicked).map_err(|cause| Failure { seed, cause })
}

/// Simulates the whole history of one seed.
pub fn run_seed(seed: u64) -> Result<Tally, Failure> {
    caught(seed, |seed| History::new(seed).run())
}

/// The same for a machine with two flashes, which mirror each other's volumes.
pub fn run_mirrored_seed(seed: u64) -> Result<MirrorTally, Failure> {
    caught(seed, |seed| mirrored::History::new(seed).run())
}

/// Runs the seeds from `first_seed` on, until `crashes` crashes or the first failure. `progress`
/// sees the running total after each seed.
pub fn run_campaign(
    first_seed: u64,
    crashes: u64,
    threads: usize,
    progress: impl Fn(&Tally) + Sync,
) -> Result<Tally, Failure> {
    run_until(first_seed, threads, run_seed, |sum| {
        progress(sum);
        sum.crashes >= crashes
    })
}

/// The same for machines with two flashes.
pub fn run_mirrored_campaign(
    first_seed: u64,
    crashes: u64,
    threads: usize,
    progress: impl Fn(&MirrorTally) + Sync,
) -> Result<MirrorTally, Failure> {
    run_until(first_seed, threads, run_mirrored_seed, |sum| {
        progress(sum);
        sum.crashes >= crashes
    })
}

fn run_until<T: Default + AddAssign + Send>(
    first_seed: u64,
    threads: usize,
    run: fn(u64) -> Result<T, Failure>,
    is_enough: impl Fn(&T) -> bool + Sync,
) -> Result<T, Failure> {
    let next_seed = AtomicU64::new(first_seed);
    let total = Mutex::new(Ok(T::default()));
    let work = || {
        loop {
            let result = run(next_seed.fetch_add(1, Relaxed));
            let mut total = total.lock().unwrap_or_else(PoisonError::into_inner);
            let Ok(sum) = &mut *total else { return };
            match result {
                Ok(tally) => *sum += tally,
                Err(failure) => return *total = Err(failure),
            }
            if is_enough(sum) {
                return;
            }
        }
    };
    std::thread::scope(|scope| {
        (1..threads).for_each(|_| _ = scope.spawn(work));
        work();
    });
    total.into_inner().unwrap_or_else(PoisonError::into_inner)
}
