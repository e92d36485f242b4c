//! Disks of unequal speed: what their misses cost, and how one trace is split between two of them.

use std::sync::Arc;

use zcache_engine::{ReadAround, VolumeId};

use crate::trace::Request;

const REGION_BYTES: u64 = 1 << 20;

/// What a missed block costs on each disk, in order. A disk that is not listed costs 1.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DiskCosts(pub Arc<[f64]>);

impl DiskCosts {
    pub(super) fn of(&self, volume: VolumeId) -> f64 {
        self.0.get(usize::from(volume.0)).copied().unwrap_or(1.0)
    }
}

/// What all cases of a run have in common.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setup {
    /// What the disks' misses cost.
    pub costs: DiskCosts,
    /// The option of every volume.
    pub read_around: ReadAround,
    /// The option of every cache.
    pub read_buffer_mib: Option<u32>,
}

impl From<DiskCosts> for Setup {
    /// Nothing is read around a miss.
    fn from(costs: DiskCosts) -> Self {
        Self { costs, read_around: ReadAround::Off, read_buffer_mib: None }
    }
}

/// Assigns a request to one of two disks, by the 1 MiB region in which it starts. A fixed, pseudo-random
/// `percent` of the regions belong to the first disk.
pub fn deal(request: Request, percent: u8) -> Request {
    let region = (request.offset / REGION_BYTES) << 8 | u64::from(request.volume.0);
    Request { volume: VolumeId((fastrand::Rng::with_seed(region).u8(..100) >= percent).into()), ..request }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::Op;

    #[test]
    fn a_region_stays_whole_and_the_shares_are_as_asked() {
        let disk = |offset, percent| {
            deal(Request { op: Op::Read, volume: VolumeId(0), offset, bytes: 512 }, percent).volume.0
        };
        let on_first = |percent| (0..10_000).filter(|region| disk(region << 20, percent) == 0).count();
        assert_eq!([0, 20, 100].map(|percent| (on_first(percent) + 250) / 500), [0, 4, 20]);
        assert!((0..100).all(|region| disk(region << 20, 50) == disk((region << 20) + 999_936, 50)));
    }
}
