//! Replays a trace as one day's load under a write budget, and with fills dropped at random to compare.

use zcache_engine::{CacheOptions, VolumeOptions, WearOptions};

use super::engine::Engine;
use super::{DiskCosts, Flash, Model, Outcome, ReplayError};
use crate::trace::Request;

/// How often the share of dropped fills is halved in the search for equal writes.
const SEARCH_STEPS: usize = 8;

fn replay(flash: Flash, requests: &[Request], wear: WearOptions) -> Result<Outcome, ReplayError> {
    let run = || {
        let options = (CacheOptions::default(), VolumeOptions::default());
        let mut engine = Engine::open(flash, &options.0, &options.1, &DiskCosts::default().into(), u64::MAX)?;
        engine.cache().set_wear_options(wear);
        requests.iter().try_for_each(|&request| engine.apply(request))?;
        engine.finish().map(|()| engine.outcome())
    };
    run().map_err(|cause| ReplayError { flash, cause })
}

/// The default policies with this `write_budget`; 0 for none.
pub fn with_budget(flash: Flash, requests: &[Request], budget_bytes: u64) -> Result<Outcome, ReplayError> {
    let mut wear = WearOptions::default();
    wear.write_budget = budget_bytes;
    replay(flash, requests, wear)
}

/// The same policies, with so many fills dropped at random that the flash gets just over `write_bytes`.
pub fn with_random_drops(
    flash: Flash,
    requests: &[Request],
    write_bytes: u64,
) -> Result<Outcome, ReplayError> {
    let dropping = |share| {
        let mut wear = WearOptions::default();
        wear.random_drop_share = share;
        replay(flash, requests, wear)
    };
    let (mut too_few, mut too_many) = (0.0, 1.0);
    for _ in 0..SEARCH_STEPS {
        let share = f64::midpoint(too_few, too_many);
        *if dropping(share)?.flash_write_bytes >= write_bytes { &mut too_few } else { &mut too_many } = share;
    }
    dropping(too_few)
}

#[cfg(test)]
mod tests {
    use zcache_engine::VolumeId;

    use super::*;
    use crate::trace::Op;

    #[test]
    fn a_budget_is_kept_and_spent_on_blocks_that_return() {
        let (flash, mut random) = (Flash::split(64 << 20, 32), fastrand::Rng::with_seed(1));
        // Every other read is of a set that moves on slowly, and the rest are never repeated.
        let read = |at: u64| {
            let block = if at.is_multiple_of(2) { at / 32 + random.u64(..2000) } else { 1000 * at + 100_000 };
            Request { op: Op::Read, volume: VolumeId(0), offset: block * 16 * 4096, bytes: 4096 }
        };
        let requests: Vec<_> = (0..200_000).map(read).collect();
        let budget_bytes = with_budget(flash, &requests, 0).unwrap().flash_write_bytes / 2;
        let kept = with_budget(flash, &requests, budget_bytes).unwrap();
        let blind = with_random_drops(flash, &requests, kept.flash_write_bytes).unwrap();
        assert!((budget_bytes / 2..=budget_bytes).contains(&kept.flash_write_bytes), "{kept:?}");
        assert!(kept.read_hit_blocks > blind.read_hit_blocks, "{kept:?} {blind:?}");
    }
}
