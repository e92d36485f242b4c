//! `eviction: fifo`: the zone that was opened first goes first.

use super::{Eviction, ZoneActivity};

pub(super) struct Fifo {
    /// Each zone's place in the order of opening. Time would not do, since zones that open together would
    /// tie.
    places: Vec<u64>,
    openings: u64,
}

impl Fifo {
    pub fn new(zones: usize) -> Self {
        Self { places: vec![0; zones], openings: 0 }
    }
}

impl Eviction for Fifo {
    fn opened(&mut self, zone: usize, _now_blocks: u64) {
        self.openings += 1;
        self.places[zone] = self.openings;
    }

    fn observe(&mut self, zone: usize, _activity: ZoneActivity) -> f64 {
        self.places[zone] as f64
    }
}
