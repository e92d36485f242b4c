//! Puts the costs of misses into force: in the plan of the open zones, and in the zones' scores.
//!
//! A zone's weight follows from whose blocks it holds, so it is right for a zone that levels had to
//! share, for one of dirty data, and after a restart.

use std::sync::atomic::Ordering::Relaxed;

use super::Roster;
use crate::basics::address::ZoneId;
use crate::basics::options::{EvictionKind, PrefetchKind};
use crate::device::platform::Platform;
use crate::policy::cost::{Access, assess};
use crate::tables::classes::Class;

impl<P: Platform> Roster<P> {
    /// Follows the volumes' options and measurements.
    pub fn plan_classes(&self) {
        let volumes = self.volumes();
        let (mut settings, mut prefetches) = (Vec::with_capacity(volumes.len()), false);
        for volume in volumes.iter().map(|attached| attached.volume()) {
            let block_ns = Access::BOTH.map(|access| volume.groups[access].block_ns.load(Relaxed));
            let options = volume.options();
            settings.push((options.miss_cost, block_ns));
            prefetches |= options.prefetch != PrefetchKind::Off;
        }
        let found = assess(&settings, self.cost_levels.get());
        for (attached, groups) in volumes.iter().zip(found.groups) {
            for (access, (cost, level)) in Access::BOTH.into_iter().zip(groups) {
                attached.volume().groups[access].set(cost, level);
            }
        }
        // The other policies' scores are places in an order, and cannot be weighed.
        let levels = if self.cache.options.eviction == EvictionKind::Lfu { found.levels } else { 1 };
        self.cost_levels.set(levels);
        if self.cache.open_zones.replan(levels, prefetches) {
            self.cache.status.attention.set(true);
        }
    }

    /// The root of the mean cost of a zone's blocks, or 1 while costs are not in force. A score grows only
    /// about as the root of the rate of hits, so the full cost would overrule it.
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
        // A zone that holds only absent volumes' blocks saves nothing.
        (cost / blocks.max(1.0)).sqrt()
    }
}
