//! Distributes the cases over threads, and feeds each thread the same requests through a bounded queue.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};

use super::{Case, DiskCosts, Outcome, ReplayError, Setup, model};
use crate::trace::Request;

const BATCH_REQUESTS: usize = 1 << 14;
const QUEUED_BATCHES: usize = 4;
/// A history has between this many points and twice as many, unless the trace is short.
const HISTORY_POINTS: usize = 64;

/// What a run may use.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Threads, besides the caller's, which reads the requests.
    pub threads: usize,
    /// Memory, shared equally among the cases.
    pub memory_bytes: u64,
}

/// The result of one case.
#[derive(Clone, Debug, PartialEq)]
pub struct Measured {
    /// The case.
    pub case: Case,
    /// What it did in all.
    pub outcome: Outcome,
    /// What it had done at even steps of the trace. Belady's optimum has no history.
    pub history: Vec<Outcome>,
}

/// Replays `requests` through every case, and returns the results in the order of `cases`.
pub fn run<E: From<ReplayError>>(
    requests: impl Iterator<Item = Result<Request, E>>,
    cases: &[Case],
    limits: Limits,
) -> Result<Vec<Measured>, E> {
    run_on(&DiskCosts::default(), requests, cases, limits)
}

/// Like [`run`], on disks whose misses have these `costs`.
pub fn run_on<E: From<ReplayError>>(
    costs: &DiskCosts,
    requests: impl Iterator<Item = Result<Request, E>>,
    cases: &[Case],
    limits: Limits,
) -> Result<Vec<Measured>, E> {
    run_with(&costs.clone().into(), requests, cases, limits)
}

/// Like [`run`], with every setting that the cases share.
pub fn run_with<E: From<ReplayError>>(
    setup: &Setup,
    mut requests: impl Iterator<Item = Result<Request, E>>,
    cases: &[Case],
    limits: Limits,
) -> Result<Vec<Measured>, E> {
    let threads = limits.threads.min(cases.len()).max(1);
    let memory_bytes = limits.memory_bytes / cases.len().max(1) as u64;
    std::thread::scope(|scope| {
        let (queues, workers): (Vec<_>, Vec<_>) = (0..threads)
            .map(|thread| {
                let (queue, batches) = sync_channel(QUEUED_BATCHES);
                let share: Vec<_> = cases.iter().skip(thread).step_by(threads).collect();
                (queue, scope.spawn(move || work(&share, setup, memory_bytes, batches)))
            })
            .unzip();
        loop {
            let batch: Arc<[Request]> = requests.by_ref().take(BATCH_REQUESTS).collect::<Result<_, E>>()?;
            // A send fails only if its worker has ended early; joining the worker below gives the cause.
            let failed = queues.iter().any(|queue| queue.send(Arc::clone(&batch)).is_err());
            if failed || batch.is_empty() {
                break;
            }
        }
        drop(queues);
        let mut shares = Vec::new();
        for worker in workers {
            shares.push(worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?.into_iter());
        }
        Ok((0..cases.len()).filter_map(|index| shares[index % threads].next()).collect())
    })
}

/// Replays the batches through `cases`. An empty batch ends the trace. If the queue closes without one, the
/// run was aborted, and there are no results.
fn work(
    cases: &[&Case],
    setup: &Setup,
    memory_bytes: u64,
    batches: Receiver<Arc<[Request]>>,
) -> Result<Vec<Measured>, ReplayError> {
    let blame = |case: &Case, cause| ReplayError { flash: case.flash, cause };
    let mut running = Vec::new();
    for &case in cases {
        let measured = Measured { case: case.clone(), outcome: Outcome::default(), history: Vec::new() };
        running.push((model(case, setup, memory_bytes).map_err(|cause| blame(case, cause))?, measured));
    }
    for (count, batch) in (1usize..).zip(batches) {
        let step_batches = 1 << (count / HISTORY_POINTS).max(1).ilog2();
        for (model, measured) in &mut running {
            let applied = match batch.is_empty() {
                true => model.finish(),
                false => batch.iter().enumerate().try_for_each(|(at, &request)| {
                    batch.get(at + 1).inspect(|&&next| model.prefetch(next));
                    model.apply(request)
                }),
            };
            applied.map_err(|cause| blame(&measured.case, cause))?;
            if count.is_multiple_of(step_batches) || batch.is_empty() {
                measured.note(model.outcome());
            }
        }
        if batch.is_empty() {
            return Ok(running.into_iter().map(|(_, measured)| measured).collect());
        }
    }
    Ok(Vec::new())
}

impl Measured {
    fn note(&mut self, outcome: Outcome) {
        self.outcome = outcome;
        self.history.push(outcome);
        if self.history.len() == 2 * HISTORY_POINTS {
            self.history = self.history.iter().copied().skip(1).step_by(2).collect();
        }
    }
}
