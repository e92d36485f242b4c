//! Compares a cache's own estimate of its hit ratio at other sizes with what the engine gets at those sizes.

use zcache_engine::{CacheOptions, SizingPoint, VolumeOptions};

use super::engine::Engine;
use super::{DiskCosts, Flash, Model, ReplayError};
use crate::trace::Request;

fn replay(flash: Flash, requests: &[Request]) -> Result<(f64, Vec<SizingPoint>), ReplayError> {
    let run = || {
        let options = (CacheOptions::default(), VolumeOptions::default());
        let mut engine = Engine::open(flash, &options.0, &options.1, &DiskCosts::default().into(), u64::MAX)?;
        requests.iter().try_for_each(|&request| engine.apply(request))?;
        Ok((engine.outcome().hit_ratio().unwrap_or(0.0), engine.sizing()))
    };
    run().map_err(|cause| ReplayError { flash, cause })
}

/// Each estimate of a cache on `flash` after these requests, with the hit ratio of a cache of that size.
pub fn compare(flash: Flash, requests: &[Request]) -> Result<Vec<(SizingPoint, f64)>, ReplayError> {
    let (own, points) = replay(flash, requests)?;
    let with_truth = |point: SizingPoint| {
        let other = Flash::split(point.cache_bytes, flash.zones);
        Ok((point, if other == flash { own } else { replay(other, requests)?.0 }))
    };
    points.into_iter().map(with_truth).collect()
}

#[cfg(test)]
mod tests {
    use zcache_engine::VolumeId;

    use super::*;
    use crate::trace::Op;

    fn reads(count: usize, mut block: impl FnMut(&mut fastrand::Rng) -> u64) -> Vec<Request> {
        let mut random = fastrand::Rng::with_seed(1);
        let read = |_| Request {
            op: Op::Read,
            volume: VolumeId(0),
            offset: block(&mut random) * 3 * 4096,
            bytes: 4096,
        };
        (0..count).map(read).collect()
    }

    #[test]
    fn the_estimates_are_within_five_points_on_even_and_on_skewed_reads() {
        for skew in [1, 4] {
            let requests = reads(300_000, |random| (random.f64().powi(skew) * 40_000.0) as u64);
            let rows = compare(Flash::split(64 << 20, 64), &requests).unwrap();
            let is_near =
                |(point, real): &(SizingPoint, f64)| point.settled && (point.hit_ratio - real).abs() < 0.05;
            assert!(rows.len() == 5 && rows.iter().all(is_near), "{rows:?}");
        }
    }

    #[test]
    fn few_reads_give_no_estimate_and_some_more_an_unsettled_one() {
        let points =
            |count| replay(Flash::split(64 << 20, 64), &reads(count, |random| random.u64(..9000))).unwrap().1;
        assert_eq!(points(500), []);
        assert_eq!(points(9000).iter().map(|point| point.settled).collect::<Vec<_>>(), [false; 5]);
    }
}
