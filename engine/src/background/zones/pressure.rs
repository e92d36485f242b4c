//! The limit on dirty data, and what is done as the cache nears it.
//!
//! One dirty block keeps its whole zone from being evicted, so the limit is on pinned zones, not on blocks.
//! docs/architecture.md has a table of the marks below it.

use std::sync::atomic::Ordering::Relaxed;

use super::Zones;
use crate::basics::address::ZoneId;
use crate::basics::status::FULL_PRESSURE;
use crate::device::platform::Platform;
use crate::tables::volume::Volume;

/// The share of the usable zones that dirty blocks may pin.
const LIMIT_PERCENT: usize = 95;
/// The marks, as shares of that limit.
const PACE_PERCENT: usize = 65;
const CLEAN_PERCENT: usize = 90;
const THROTTLE_PERCENT: usize = 95;
const COMPACT_PERCENT: usize = 97;
/// A sweep starts when the dirty blocks alone would fill this share of the limit, and stops at the second.
const SWEEP_SHARES: [f64; 2] = [0.5, 0.4];
/// A sweep that has made the emptiest zone worth compacting goes on until it is emptier by this share.
const SWEEP_OVERRUN: f64 = 0.05;
/// The fullest zone that compaction empties at the limit. It copies almost six blocks for each that it frees.
const FULLEST_VICTIM: f64 = 0.85;
/// The fullest zone that it empties merely to keep popular clean zones from being evicted.
const FULLEST_FOR_POPULAR: f64 = 0.5;
/// The fullest that it empties to make room for fills, once misses are this share of the flash's intake.
const FULLEST_FOR_MISSES: f64 = 1.0 / 3.0;
const COMPETING_SHARE: f64 = 0.1;
/// From this share of rewrites on, the hosts are working on a set of blocks that the cache can absorb.
const ABSORBING_SHARE: f64 = 1.0 / 3.0;
/// In a flood, writers go at no more than one and a half times the cleaner's pace. Bursts would fill many zones
/// of one age, after which writers would have to wait for nearly a whole sweep.
const FLOOD_PRESSURE: f64 = 0.4;
/// Below the limit, they go at no less than two thirds of its pace, and compaction makes up for the rest. Without
/// compaction, they go at no less than three sevenths.
const MOST_SWEEP_PRESSURES: [f64; 2] = [0.6, 0.7];
/// A zone with so few dirty blocks is emptied even beyond the limit, since its copies take next to no room.
const REMNANT_SHARE: f64 = 0.05;

/// Counts of pinned zones.
#[derive(Clone, Copy)]
struct Marks {
    pace: usize,
    clean: usize,
    throttle: usize,
    compact: usize,
    limit: usize,
}

impl<P: Platform> Zones<P> {
    /// The marks, if `set_aside` clean zones are to be kept from eviction.
    fn marks(&self, set_aside: usize) -> Marks {
        let table = self.table.borrow();
        let usable = table.usable().saturating_sub(set_aside);
        let open = table.offered().len().saturating_sub(self.cache.open_zones.offered());
        // Stripes would otherwise take their room from the few zones that the limit leaves for clean data.
        let stripes = if self.cache.geometry.stripes() > 1 { open } else { 0 };
        // Beside the open zones and the journal's reserve, one zone must be ready and one evictable.
        let limit = (usable.saturating_sub(stripes) * LIMIT_PERCENT / 100)
            .min(usable.saturating_sub(open + table.journal_reserve() + 2))
            .max(1);
        let below_limit = |percent: usize| (limit * percent / 100).min(limit.saturating_sub(2)).max(1);
        let throttle = below_limit(THROTTLE_PERCENT);
        let clean = (limit * CLEAN_PERCENT / 100).min(throttle - 1).max(1);
        let pace = (limit * PACE_PERCENT / 100).clamp(1, clean);
        Marks {
            pace,
            clean,
            throttle,
            compact: (limit * COMPACT_PERCENT).div_ceil(100).min(limit - 1).max(1),
            limit,
        }
    }

    fn pinned(&self) -> usize {
        self.table.borrow().pinned().len()
    }

    /// The clean zones that are read often. Dirty data may always take half of the zones.
    fn popular(&self) -> usize {
        let table = self.table.borrow();
        table.popular().min(table.usable() / 2)
    }

    fn is_absorbing(&self) -> bool {
        self.cache.may_compact() && self.survey.borrow().rewrite_share >= ABSORBING_SHARE
    }

    fn is_starved(&self) -> bool {
        self.pinned() > 0 && self.cache.status.conditions.starved.get()
    }

    /// Whether the oldest zones should be cleaned, if the disk is quick.
    pub fn is_under_pressure(&self) -> bool {
        self.pinned() >= self.marks(self.popular()).clean || self.is_starved()
    }

    /// Whether only cleaning the oldest zones can free one in time, however slow the disk is.
    pub fn is_stuck(&self) -> bool {
        self.pinned() >= self.marks(self.set_aside.get()).limit && !self.can_compact() || self.is_starved()
    }

    /// Whether much data is dirty that the hosts are not about to overwrite.
    fn is_flooded(&self, marks: &Marks, is_sweeping: bool) -> bool {
        let dirty_zones = self.survey.borrow().mean_dirty_share * self.pinned() as f64;
        dirty_zones >= SWEEP_SHARES[usize::from(is_sweeping)] * marks.limit as f64 && !self.is_absorbing()
    }

    /// Whether a slow disk should be swept flat out, because compaction alone would cost too much.
    pub fn needs_sweep(&self, is_sweeping: bool) -> bool {
        let (marks, pinned) = (self.marks(self.set_aside.get()), self.pinned());
        self.is_flooded(&marks, is_sweeping)
            || pinned >= marks.pace && self.excess_share() > if is_sweeping { -SWEEP_OVERRUN } else { 0.0 }
    }

    /// The dirty blocks in all pinned zones, as of the last survey.
    pub fn pinned_dirty_blocks(&self) -> u64 {
        let blocks = self.pinned() as f64 * f64::from(self.cache.geometry.data_blocks);
        (self.survey.borrow().mean_dirty_share * blocks) as u64
    }

    fn has_slow_disk(&self) -> bool {
        let mut found = false;
        self.roster.for_each(|attached| {
            found |= attached.volume().wrote_back.get() && attached.is_slow.get() != Some(false);
        });
        found
    }

    /// A quick disk frees the oldest zones soon enough, so a zone that is not worth it is then never compacted.
    fn fullest_victim(&self) -> f64 {
        if self.has_slow_disk() { FULLEST_VICTIM } else { self.tolerated_share() }
    }

    fn can_compact(&self) -> bool {
        let survey = self.survey.borrow();
        (survey.awaits_claims || survey.emptiest.is_some_and(|(_, share)| share <= self.fullest_victim()))
            && self.cache.may_compact()
            && !self.cache.is_failed()
            && !self.is_starved()
    }

    /// How many zones compaction should keep for clean data, if it must copy this share of a zone to free one.
    fn wanted_for_reads(&self, share: f64) -> usize {
        let (popular, table) = (self.popular(), self.table.borrow());
        if share <= FULLEST_FOR_MISSES
            && self.survey.borrow().miss_share >= COMPETING_SHARE
            && self.has_slow_disk()
        {
            table.usable() / 2
        } else if share <= FULLEST_FOR_POPULAR {
            // Zones are evicted ahead of need, so compaction must be ahead by as many.
            popular + popular.min(table.most_ready())
        } else {
            0
        }
    }

    /// The zone that compaction should empty now.
    pub fn victim(&self) -> Option<ZoneId> {
        let (zone, share) = self
            .survey
            .borrow()
            .emptiest
            .filter(|&(_, share)| share <= self.fullest_victim() && self.can_compact())?;
        let set_aside = self.set_aside.get().max(self.wanted_for_reads(share));
        // While a zone waits for a few busy blocks, its other copies already take room.
        let has_room = !self.survey.borrow().awaits_claims
            || self.pinned() < self.marks(0).limit
            || share <= REMNANT_SHARE;
        (self.pinned() >= self.marks(set_aside).compact && has_room).then_some(zone)
    }

    /// Whether compaction could start if this many more zones were pinned.
    pub fn would_compact_with(&self, more_pinned: usize) -> bool {
        let set_aside = self.set_aside.get().max(self.wanted_for_reads(0.0));
        self.cache.may_compact() && self.pinned() + more_pinned >= self.marks(set_aside).compact
    }

    /// The fullest zone that is worth compacting. Copying pays the more, the likelier the hosts are to overwrite
    /// what is copied. So rewrites tolerate nearly full zones, and a flood of new data only nearly empty ones.
    fn tolerated_share(&self) -> f64 {
        let rewrite_share = self.survey.borrow().rewrite_share;
        if self.cache.may_compact() { 0.12 + 0.9 * rewrite_share.min(0.6) } else { 0.0 }
    }

    /// How much fuller than that the emptiest zone is.
    fn excess_share(&self) -> f64 {
        let survey = self.survey.borrow();
        survey.emptiest.map_or(survey.mean_dirty_share, |(_, share)| share) - self.tolerated_share()
    }

    /// The pressure at which the room that is left lasts until the sweep has cleaned that excess away. A sweep
    /// empties all zones evenly, so it must clean the same share of each.
    fn sweep_pressure(&self, marks: &Marks) -> f64 {
        let mark = if self.cache.may_compact() { marks.compact } else { marks.throttle };
        let room_zones = mark.saturating_sub(self.pinned()) as f64 + 0.5;
        let excess_zones = self.excess_share().max(0.0) * self.pinned() as f64;
        let most = MOST_SWEEP_PRESSURES[usize::from(!self.can_compact())];
        let least = if self.is_flooded(marks, true) { FLOOD_PRESSURE } else { 0.0 };
        (excess_zones / (excess_zones + room_zones)).clamp(least, most)
    }

    /// A flood of writes must not evict the popular zones, so those lower the limit. But reads must not slow
    /// writers that the cache could absorb. So the limit falls only while that costs the writers nothing, or
    /// by one zone at a time while they are slowed anyway.
    fn update_set_aside(&self) {
        let (before, pinned) = (self.set_aside.get(), self.pinned());

        let is_free = |zones: usize| zones <= before || pinned < self.marks(zones).pace;
        let wanted = if self.is_absorbing() { 0 } else { self.popular() };
        let next_is_tolerable = self.cache.status.pressure() > 0 && pinned < self.marks(before + 1).throttle;
        let mut zones = wanted;
        while !(is_free(zones) || zones == before + 1 && next_is_tolerable) {
            zones = before + (zones - before) / 2;
        }
        self.set_aside.set(zones);
    }

    pub fn update_pressure(&self) {
        self.update_set_aside();
        let (pinned, marks) = (self.pinned(), self.marks(self.set_aside.get()));
        let Marks { pace, throttle, limit, .. } = marks;
        let (status, full) = (&self.cache.status, f64::from(FULL_PRESSURE));
        // Compaction frees a zone far sooner than a disk could, so writers then wait only at the limit itself.
        let throttle = if self.can_compact() { limit } else { throttle };
        let over = (pinned.min(limit) + 1).saturating_sub(throttle) as f64 / (limit + 1 - throttle) as f64;

        let (sweeps, cleans, victim) = (self.needs_sweep(false), self.is_under_pressure(), self.victim());
        self.roster.for_each(|attached| {
            let is_slow = attached.is_slow.get() != Some(false);
            if attached.volume().wrote_back.get() {
                if cleans || sweeps && is_slow {
                    attached.signals.cleaner.raise();
                }
                victim.inspect(|_| attached.signals.compactor.raise());
            }
        });
        let swept = if pinned >= pace && self.has_slow_disk() { self.sweep_pressure(&marks) } else { 0.0 };
        let pressure = (over.max(swept) * full) as u32;
        let compacting = pinned >= marks.compact && self.can_compact();
        if (status.pressure(), status.conditions.compacting.get()) != (pressure, compacting) {
            status.conditions.compacting.set(compacting);
            status.conditions.pressure.store(pressure, Relaxed);
            status.announce();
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
