//! The limit on dirty data, and how near the cache is to it.
//!
//! One dirty block keeps its whole zone from being evicted, so the limit is on zones, not blocks.

use std::sync::atomic::Ordering::Relaxed;

use super::Zones;
use crate::basics::address::ZoneId;
use crate::basics::status::FULL_PRESSURE;
use crate::device::platform::Platform;
use crate::tables::volume::Volume;

/// The share of the usable zones that dirty blocks may pin.
const LIMIT_PERCENT: usize = 95;
/// The shares of that limit at which cleaning starts, and at which writers are slowed.
const CLEAN_PERCENT: usize = 90;
const THROTTLE_PERCENT: usize = 95;

/// Thresholds, in numbers of pinned zones.
struct Marks {
    clean: usize,
    throttle: usize,
    limit: usize,
}

impl<P: Platform> Zones<P> {
    fn marks(&self) -> Marks {
        let table = self.table.borrow();
        let usable = table.usable();
        let open = table.offered().len().saturating_sub(self.cache.open_zones.offered());
        // Clean zones that are read often do not count as usable, so that a flood of writes does not evict
        // them. At most half of the usable zones are set aside in this way.
        let usable = usable - table.popular().min(usable / 2);
        // The limit must leave room for the open zones, the journal's reserve, one ready zone and one
        // evictable zone.
        let limit = (usable * LIMIT_PERCENT / 100)
            .min(usable.saturating_sub(open + table.journal_reserve() + 2))
            .max(1);
        let throttle = (limit * THROTTLE_PERCENT / 100).min(limit.saturating_sub(2)).max(1);
        Marks { clean: (limit * CLEAN_PERCENT / 100).min(throttle - 1).max(1), throttle, limit }
    }

    pub fn is_under_pressure(&self) -> bool {
        let pinned = self.table.borrow().pinned().len();
        pinned >= self.marks().clean || pinned > 0 && self.cache.status.conditions.starved.get()
    }

    pub fn update_pressure(&self) {
        let (pinned, Marks { throttle, limit, .. }) = (self.table.borrow().pinned().len(), self.marks());
        let over = (pinned.min(limit) + 1).saturating_sub(throttle);
        let pressure = (over * FULL_PRESSURE as usize / (limit + 1 - throttle)) as u32;
        if self.cache.status.pressure() != pressure {
            self.cache.status.conditions.pressure.store(pressure, Relaxed);
            self.cache.status.announce();
        }
        if self.is_under_pressure() {
            self.roster.for_each(|attached| {
                if attached.volume().wrote_back.get() {
                    attached.signals.cleaner.raise();
                }
            });
        }
    }

    /// The oldest zones after position `after_seal` in the sealing order in which the volume has dirty
    /// blocks, each with its position. Stops at `most_zones` zones, or once they hold `enough_blocks` of the
    /// volume's dirty blocks.
    pub fn oldest_pinned(
        &self,
        volume: &Volume,
        after_seal: u64,
        most_zones: usize,
        enough_blocks: usize,
    ) -> Vec<(u64, ZoneId)> {
        let (table, zone_counts) = (self.table.borrow(), &volume.tables.zone_counts);
        let pinned = table
            .pinned()
            .range((after_seal + 1, ZoneId(0))..)
            .filter(|(_, zone)| zone_counts.of_zone(*zone).dirty > 0);
        let mut blocks = 0;
        let fits = |(_, zone): &&(u64, ZoneId)| {
            let before = blocks;
            blocks += zone_counts.of_zone(*zone).dirty;
            before < enough_blocks as u64
        };
        pinned.take_while(fits).take(most_zones).copied().collect()
    }
}
