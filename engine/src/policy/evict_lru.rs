//! `eviction: lru`: the zone that has gone longest without a hit or a fill goes first.
//!
//! Hits are counted but not timestamped, since that would cost each a write to shared memory. The time of a
//! zone's last hit is estimated by assuming that its hits fell at random between two observations.

use super::{Eviction, ZoneActivity};

#[derive(Clone, Copy, Default)]
struct Zone {
    observed_blocks: u64,
    used_blocks: f64,
    cached_blocks: u32,
}

pub(super) struct Lru(Vec<Zone>);

impl Lru {
    pub fn new(zones: usize) -> Self {
        Self(vec![Zone::default(); zones])
    }
}

impl Eviction for Lru {
    fn opened(&mut self, zone: usize, now_blocks: u64) {
        self.0[zone] = Zone { observed_blocks: now_blocks, used_blocks: now_blocks as f64, cached_blocks: 0 };
    }

    fn observe(&mut self, zone: usize, activity: ZoneActivity) -> f64 {
        let zone = &mut self.0[zone];
        let uses = activity.new_hits + u64::from(activity.cached_blocks.saturating_sub(zone.cached_blocks));
        if uses > 0 {
            let interval_blocks = activity.now_blocks.saturating_sub(zone.observed_blocks) as f64;
            zone.used_blocks = activity.now_blocks as f64 - interval_blocks / (uses + 1) as f64;
        }
        zone.observed_blocks = activity.now_blocks;
        zone.cached_blocks = activity.cached_blocks;
        zone.used_blocks
    }
}
