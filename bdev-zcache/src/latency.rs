//! Histograms of the time that a volume takes for its requests.
//!
//! Each thread counts for itself. The times come from the reactor's clock, which is read once for each poll.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};
use strum::{Display, EnumCount, VariantArray};

/// Bucket `n` ends at 2 to the power of `FIRST_POWER + n` microseconds, and the last one never.
const FIRST_POWER: u32 = 4;
const BUCKETS: usize = 22;

/// The kinds of request that are timed.
#[derive(Clone, Copy, Display, EnumCount, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Timed {
    Hit,
    Miss,
    Write,
    Flush,
}

/// The times of the requests of one kind that succeeded.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Histogram {
    /// The requests that took less than 16 µs, those that took less than twice that, and so on. The last count
    /// is of all that took longer.
    pub counts: Vec<u64>,
    /// Their times, added up.
    pub sum_ns: u64,
}

impl Histogram {
    /// Each count, with the time in microseconds at which its bucket ends, unless it is the last.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<u64>, u64)> {
        let ends =
            (FIRST_POWER..).take(self.counts.len().saturating_sub(1)).map(|power| 1u64.checked_shl(power));
        ends.chain([None]).zip(self.counts.iter().copied())
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Counts {
    sum_ns: AtomicU64,
    buckets: [AtomicU64; BUCKETS],
}

/// One thread's counts.
#[derive(Default)]
pub(crate) struct Recorder([Counts; Timed::COUNT]);

impl Recorder {
    #[inline]
    pub(crate) fn record(&self, kind: Timed, duration_ns: u64) {
        let add = |count: &AtomicU64, amount| count.store(count.load(Relaxed).wrapping_add(amount), Relaxed);
        let bucket = (u64::BITS - (duration_ns / (1000 << FIRST_POWER)).leading_zeros()) as usize;
        let counts = &self.0[kind as usize];
        add(&counts.buckets[bucket.min(BUCKETS - 1)], 1);
        add(&counts.sum_ns, duration_ns);
    }
}

/// The recorders of a volume. It is locked only to open a channel, and to report.
#[derive(Default)]
pub(crate) struct Latencies(Mutex<Vec<Arc<Recorder>>>);

impl Latencies {
    /// A recorder that no other thread has.
    pub(crate) fn recorder(&self) -> Arc<Recorder> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let unused = all.iter_mut().position(|recorder| Arc::get_mut(recorder).is_some());
        let at = unused.unwrap_or(all.len());
        all.extend(unused.is_none().then(Arc::default));
        Arc::clone(&all[at])
    }

    pub(crate) fn histograms(&self) -> impl Iterator<Item = (Timed, Histogram)> {
        Timed::VARIANTS.iter().map(|&kind| {
            let all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            let threads = || all.iter().map(|recorder| &recorder.0[kind as usize]);
            let counts =
                (0..BUCKETS).map(|at| threads().map(|counts| counts.buckets[at].load(Relaxed)).sum());
            let sum_ns = threads().map(|counts| counts.sum_ns.load(Relaxed)).fold(0, u64::wrapping_add);
            (kind, Histogram { counts: counts.collect(), sum_ns })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_time_lands_below_the_end_of_its_bucket() {
        let latencies = Latencies::default();
        let (one, other) = (latencies.recorder(), latencies.recorder());
        [15_999, 16_000].into_iter().for_each(|ns| one.record(Timed::Hit, ns));
        [31_999, 3_600_000_000_000].into_iter().for_each(|ns| other.record(Timed::Hit, ns));
        drop((one, other));
        let (_, hits) = latencies.histograms().next().unwrap();
        let used: Vec<_> = hits.buckets().filter(|&(_, count)| count > 0).collect();
        assert_eq!(used, [(Some(16), 1), (Some(32), 2), (None, 1)]);
        assert_eq!(hits.sum_ns, 3_600_000_063_998);
    }
}
