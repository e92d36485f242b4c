//! `eviction: lfu`: the zone with the lowest aged rate of hits goes first.

use super::{Eviction, ZoneActivity};

#[derive(Clone, Copy, Default)]
struct Zone {
    observed_blocks: u64,
    hits: f64,
    span_blocks: f64,
}

pub(super) struct Lfu {
    zones: Vec<Zone>,
    memory_blocks: f64,
}

impl Lfu {
    pub fn new(zones: usize, capacity_blocks: u64) -> Self {
        Self { zones: vec![Zone::default(); zones], memory_blocks: 2.0 * capacity_blocks.max(1) as f64 }
    }
}

impl Eviction for Lfu {
    fn opened(&mut self, zone: usize, now_blocks: u64) {
        self.zones[zone] = Zone { observed_blocks: now_blocks, ..Zone::default() };
    }

    fn observe(&mut self, zone: usize, activity: ZoneActivity) -> f64 {
        let prior_hits = 0.05 * self.memory_blocks / self.zones.len() as f64;
        let zone = &mut self.zones[zone];
        let interval_blocks = activity.now_blocks.saturating_sub(zone.observed_blocks) as f64;
        let kept = (-interval_blocks / self.memory_blocks).exp();
        zone.observed_blocks = activity.now_blocks;
        zone.hits = zone.hits * kept + activity.new_hits as f64;
        zone.span_blocks = zone.span_blocks * kept + interval_blocks;
        if activity.cached_blocks == 0 { 0.0 } else { (zone.hits + prior_hits) / (zone.span_blocks + 1.0) }
    }
}
