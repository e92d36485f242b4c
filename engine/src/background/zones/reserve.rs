//! How many zones to keep ready.
//!
//! An empty zone caches nothing, so the reserve starts at one zone, and grows only when the cache channels
//! run out of zones. In a cache with few zones even one is a large part of the capacity. There the reserve
//! starts at zero, and eviction waits until an open zone is nearly full.

/// With at least this many zones, one is always kept ready, since it is a negligible part of the capacity.
const MANY_ZONES: u32 = 128;
/// The reserve shrinks by one when this many zones have been prepared, and [`CALM_NS`] has passed, since it
/// was last adjusted or ran out.
const CALM_ZONES: usize = 128;
const CALM_NS: u64 = 5_000_000_000;

pub(super) struct Reserve {
    zones: usize,
    least: usize,
    most: usize,
    calm_zones: usize,
    changed_ns: u64,
}

impl Reserve {
    pub fn new(cache_zones: u32, most: usize) -> Self {
        let least = usize::from(cache_zones >= MANY_ZONES);
        Self { zones: least, least, most, calm_zones: 0, changed_ns: 0 }
    }

    pub fn zones(&self) -> usize {
        self.zones
    }

    pub fn note_prepared(&mut self, zones: usize) {
        self.calm_zones += zones;
    }

    pub fn adapt(&mut self, ran_dry: bool, now_ns: u64) {
        if ran_dry {
            self.zones = self.most.min(self.zones + 1 + self.zones / 2);
        } else if self.calm_zones >= CALM_ZONES && now_ns >= self.changed_ns + CALM_NS {
            self.zones = self.zones.saturating_sub(1).max(self.least);
        } else {
            return;
        }
        (self.calm_zones, self.changed_ns) = (0, now_ns);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_at_once_and_shrinks_only_after_a_long_calm() {
        let mut reserve = Reserve::new(64, 4);
        let steps = [
            (0, true, 0),
            (0, true, 0),
            (0, true, 0),
            (0, true, 0),
            (999, false, 4),
            (0, false, 5),
            (9, false, 99),
        ];
        let zones = steps.map(|(prepared, ran_dry, seconds)| {
            reserve.note_prepared(prepared);
            reserve.adapt(ran_dry, seconds * 1_000_000_000);
            reserve.zones()
        });
        assert_eq!(zones, [1, 2, 4, 4, 4, 3, 3]);
        assert_eq!([64, 128].map(|zones| Reserve::new(zones, 4).zones()), [0, 1]);
    }
}
