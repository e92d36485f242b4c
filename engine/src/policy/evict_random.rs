//! `eviction: random`: every observation gives the zone a new random score.

use super::{Eviction, ZoneActivity};

pub(super) struct Random(fastrand::Rng);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed))
    }
}

impl Eviction for Random {
    fn opened(&mut self, _zone: usize, _now_blocks: u64) {}

    fn observe(&mut self, _zone: usize, _activity: ZoneActivity) -> f64 {
        self.0.f64()
    }
}
