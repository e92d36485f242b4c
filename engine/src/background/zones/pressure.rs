//! Gathers the facts for [`decide`], and hands its orders to the writers, the cleaners and compaction.

use super::Zones;
use super::survey::Holding;
use crate::background::roster::Attached;
use crate::basics::address::ZoneId;
use crate::device::platform::Platform;
use crate::policy::pressure::{CacheFacts, Orders, VolumeFacts, decide};
use crate::tables::volume::Volume;

impl<P: Platform> Zones<P> {
    fn cache_facts(&self) -> CacheFacts {
        let (table, survey, cache) = (self.table.borrow(), self.survey.borrow(), &self.cache);
        CacheFacts {
            usable: table.usable().saturating_sub(self.kept_zones()),
            open: table.offered().len().saturating_sub(cache.open_zones.offered()),
            has_stripes: cache.geometry.stripes() > 1,
            journal_reserve: table.journal_reserve(),
            dirty: table.dirty().len(),
            popular: table.popular(),
            evicted_ahead: table.most_ready(),
            miss_share: survey.miss_share,
            may_compact: cache.may_compact() && !cache.is_failed(),
            awaits_claims: survey.awaits_claims,
            is_starved: cache.status.conditions.starved.get() && !table.dirty().is_empty(),
        }
    }

    /// The zones that minimums and pins take from dirty data. A minimum takes only the clean blocks that its
    /// volume has cached within it.
    fn kept_zones(&self) -> usize {
        let (zone_blocks, survey) = (f64::from(self.cache.geometry.data_blocks), self.survey.borrow());
        let zones = self.roster.guarantees().into_iter().map(|it| {
            let dirty =
                survey.holdings.get(usize::from(it.attached.volume().id.0)).map_or(0.0, |it| it.dirty);
            let least_blocks = it.least_blocks.min(it.attached.volume().tables.zone_counts.total().cached);
            (least_blocks as f64 / zone_blocks - dirty).max(it.pins.blocks() as f64 / zone_blocks)
        });
        zones.sum::<f64>().ceil() as usize
    }

    fn volume_facts(&self, holding: &Holding, scale: f64, attached: Option<&Attached<P>>) -> VolumeFacts {
        let (charge, dirty) = (holding.charge * scale, holding.dirty * scale);
        let Some(attached) = attached else {
            // Nothing can copy its blocks, so it needs all of its zones.
            return VolumeFacts { charge, dirty: charge, ..VolumeFacts::default() };
        };
        let (volume, zone_blocks) = (attached.volume(), f64::from(self.cache.geometry.data_blocks));
        VolumeFacts {
            charge,
            dirty,
            emptiest: holding.emptiest,
            awaits_claims: holding.awaits_claims,
            rewrite_share: attached.rewrites.get().share,
            most: volume.share.most_blocks().map(|blocks| blocks as f64 / zone_blocks),
            writes_back: volume.mode().writes_back(),
            disk: attached.disk_facts(),
            was_behind: attached.orders.get().is_behind,
        }
    }

    pub fn update_pressure(&self) {
        let (cache, survey) = (self.cache_facts(), self.survey.borrow());
        // In a large cache the survey lags a little, so its charges are scaled to add up to the dirty zones.
        let charged: f64 = survey.holdings.iter().map(|holding| holding.charge).sum();
        let scale = if charged > 0.0 { cache.dirty as f64 / charged } else { 1.0 };
        let attached: Vec<_> =
            self.cache.numbered_volume_tables().map(|(id, _)| (id, self.roster.get(id))).collect();
        let facts = attached.iter().map(|(id, attached)| {
            let holding = survey.holdings.get(usize::from(id.0)).copied().unwrap_or_default();
            self.volume_facts(&holding, scale, attached.as_deref())
        });
        let decision = decide(&cache, &facts.collect::<Vec<_>>());
        self.compaction.set((decision.victim, decision.room_before_compaction));
        let keeps_up = |((_, it), orders): (&(_, Option<_>), &Orders)| it.is_some() && !orders.is_behind;
        let any_keeps_up = attached.iter().zip(&decision.orders).any(keeps_up);
        for ((_, attached), orders) in attached.iter().zip(decision.orders) {
            let Some(attached) = attached else { continue };
            let volume = attached.volume();
            attached.orders.set(orders);
            if volume.share.set_pace(orders.pace, orders.reason) {
                self.cache.status.announce();
            }
            let is_behind = orders.is_behind && any_keeps_up;
            if volume.is_behind.get() != is_behind {
                volume.is_behind.set(is_behind);
                self.roster.plan_classes();
            }
            if let Some(link) = &volume.link_to_home {
                link.ask_for_cleaning(orders.sweeps || orders.cleans_oldest);
            }
            if volume.wrote_back.get() && (orders.sweeps || orders.cleans_oldest) {
                attached.signals.cleaner.raise();
            }
            if volume.wrote_back.get() && decision.victim.is_some() {
                attached.signals.compactor.raise();
            }
        }
    }

    /// The zone that compaction should empty now.
    pub fn victim(&self) -> Option<ZoneId> {
        self.compaction.get().0.filter(|_| !self.cache.is_failed())
    }

    /// Whether compaction could start if this many more zones were dirty.
    pub fn would_compact_with(&self, more_zones: usize) -> bool {
        self.cache.may_compact() && more_zones as f64 >= self.compaction.get().1
    }

    /// The oldest zones after position `after_seal` in the sealing order in which the volume has dirty
    /// blocks, each with its position. Stops at `most_zones` zones, or once they hold `enough_blocks` of the
    /// volume's dirty blocks.
    pub fn oldest_dirty(
        &self,
        volume: &Volume,
        after_seal: u64,
        most_zones: usize,
        enough_blocks: usize,
    ) -> Vec<(u64, ZoneId)> {
        let (table, zone_counts) = (self.table.borrow(), &volume.tables.zone_counts);
        let dirty = table
            .dirty()
            .range((after_seal + 1, ZoneId(0))..)
            .filter(|(_, zone)| zone_counts.of_zone(*zone).dirty > 0);
        let mut blocks = 0;
        let fits = |(_, zone): &&(u64, ZoneId)| {
            let before = blocks;
            blocks += zone_counts.of_zone(*zone).dirty;
            before < enough_blocks as u64
        };
        dirty.take_while(fits).take(most_zones).copied().collect()
    }
}
