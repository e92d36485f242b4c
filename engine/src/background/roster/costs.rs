//! Applies the volumes' miss costs: to the plan of which classes get open zones, and to the zones' eviction
//! scores.
//!
//! A zone's weight is computed from the volumes whose blocks it holds. So it is also right for a zone that
//! several cost levels had to share, for a zone of dirty data, and after a restart.

use std::sync::atomic::Ordering::Relaxed;

use super::Roster;
use crate::basics::address::ZoneId;
use crate::basics::options::{EvictionKind, PrefetchKind};
use crate::device::platform::Platform;
use crate::policy::cost::{Access, assess};
use crate::tables::classes::{Class, Extras};

impl<P: Platform> Roster<P> {
    /// Recomputes the miss costs, their levels and the plan of the open zones from the volumes' options and
    /// measured miss times.
    pub fn plan_classes(&self) {
        let volumes = self.volumes();
        let mut settings = Vec::with_capacity(volumes.len());
        let twins = volumes.iter().filter(|attached| attached.volume().link_to_home.is_some()).count();
        let mut extras = Extras {
            prefetched: false,
            lasting: volumes
                .iter()
                .any(|attached| attached.compacts.get() || attached.volume().is_behind.get()),
            kept: volumes.iter().any(|attached| attached.volume().share.keeps_blocks()),
            mirrored: (1..volumes.len()).contains(&twins),
        };
        for volume in volumes.iter().map(|attached| attached.volume()) {
            let block_ns = Access::BOTH.map(|access| volume.groups[access].block_ns.load(Relaxed));
            let options = volume.options();
            settings.push((options.miss_cost, block_ns));
            extras.prefetched |= options.prefetch != PrefetchKind::Off;
        }
        let found = assess(&settings, self.cost_levels.get());
        for (attached, groups) in volumes.iter().zip(found.groups) {
            for (access, (cost, level)) in Access::BOTH.into_iter().zip(groups) {
                attached.volume().groups[access].set(cost, level);
            }
        }
        // Only LFU scores can be weighted by cost. The other policies' scores are just ranks.
        let levels = if self.cache.options.eviction == EvictionKind::Lfu { found.levels } else { 1 };
        self.cost_levels.set(levels);
        if self.cache.open_zones.replan(levels, extras) {
            self.cache.status.attention.set(true);
        }
    }

    /// The factor for a zone's eviction score: the square root of the mean miss cost of its blocks, or 1
    /// while costs are ignored. A score grows only about as the square root of the hit rate, so the full cost
    /// would outweigh the hit rate.
    pub fn zone_weight(&self, zone: ZoneId, class: Class) -> f64 {
        if self.cost_levels.get() < 2 {
            return 1.0;
        }
        let (mut blocks, mut cost) = (0.0, 0.0);
        for volume in self.attached.borrow().values().map(|attached| attached.volume()) {
            let [random, sequential] = Access::BOTH.map(|access| &volume.groups[access]);
            let is_sequential = matches!(class, Class::Clean { level, .. } if level > random.level());
            let cached = volume.tables.zone_counts.of_zone(zone).cached as f64;
            blocks += cached;
            cost += cached * if is_sequential { sequential } else { random }.cost();
        }
        // A zone that holds only blocks of detached volumes saves no misses, and gets weight 0.
        (cost / blocks.max(1.0)).sqrt()
    }
}
