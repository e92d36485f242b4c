//! Runs seed after seed, on several threads, until enough crashes have been survived.

use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use super::history::History;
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

/// Simulates the whole history of one seed.
pub fn run_seed(seed: u64) -> Result<Tally, Failure> {
    let panicked = |_| Err("a panic, whose message is above".to_owned());
    catch_unwind(|| History::new(seed).run())
        .unwrap_or_else(panicked)
        .map_err(|cause| Failure { seed, cause })
}

/// Runs the seeds from `first_seed` on, until `crashes` crashes or the first failure. `progress`
/// sees the running total after each seed.
pub fn run_campaign(
    first_seed: u64,
    crashes: u64,
    threads: usize,
    progress: impl Fn(&Tally) + Sync,
) -> Result<Tally, Failure> {
    let next_seed = AtomicU64::new(first_seed);
    let total = Mutex::new(Ok(Tally::default()));
    let work = || {
        loop {
            let result = run_seed(next_seed.fetch_add(1, Relaxed));
            let mut total = total.lock().unwrap_or_else(PoisonError::into_inner);
            let Ok(sum) = &mut *total else { return };
            match result {
                Ok(tally) => *sum += tally,
                Err(failure) => return *total = Err(failure),
            }
            progress(sum);
            if sum.crashes >= crashes {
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
