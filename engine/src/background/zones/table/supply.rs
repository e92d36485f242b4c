//! The steps from a free or a sealed zone to one on offer.

use super::{Phase, Vacated, ZoneTable};
use crate::background::context::Committed;
use crate::basics::address::ZoneId;
use crate::device::format::frame::{Content, ZoneRecord};
use crate::tables::cache::Cache;

impl ZoneTable {
    pub(super) fn release(&mut self, zone: ZoneId) {
        self.advance(zone, Phase::Free);
        self.free.push_back(zone);
    }

    pub fn has_free(&self) -> bool {
        !self.free.is_empty()
    }

    pub fn take_free(&mut self, most: usize) -> Vec<ZoneId> {
        let zones: Vec<ZoneId> = self.free.drain(..most.min(self.free.len())).collect();
        zones.iter().for_each(|&zone| self.advance(zone, Phase::Arming));
        zones
    }

    pub fn begin_eviction(&mut self, zone: ZoneId) {
        self.advance(zone, Phase::Evicting);
    }

    /// Sets the zone's record to its next generation, for the next commit. Returns the previous record.
    pub fn arm(&mut self, zone: ZoneId) -> ZoneRecord {
        debug_assert!(matches!(self[zone].phase, Phase::Arming | Phase::Evicting));
        let before = self[zone].record;
        self.set_record(
            zone,
            ZoneRecord { generation: before.generation.wrapping_add(1), content: Content::Growing },
        );
        before
    }

    /// Undoes [`Self::arm`] after a commit that failed.
    pub fn disarm(&mut self, zone: ZoneId, before: ZoneRecord) {
        self.set_record(zone, before);
        if self[zone].phase == Phase::Evicting {
            self.advance(zone, Phase::Sealed)
        } else {
            self.release(zone)
        }
    }

    /// Drops the copies of a zone whose next generation has been committed.
    pub fn vacate(&mut self, cache: &Cache, zone: ZoneId, _: Committed) -> Vacated {
        self.renew(cache, zone)
    }

    /// Drops the copies of a sealed zone that the journal needs for itself, so the eviction cannot be
    /// committed first. Instead, every write to a disk waits for the next commit, and a load sees from the
    /// journal head in the zone that its old records are gone.
    pub fn seize(&mut self, cache: &Cache, zone: ZoneId) -> Vacated {
        let generation = self[zone].record.generation.wrapping_add(1);
        cache.status.conditions.journal_behind.set(true);
        self.set_record(zone, ZoneRecord { generation, content: Content::Nothing });
        self.renew(cache, zone)
    }

    fn renew(&mut self, cache: &Cache, zone: ZoneId) -> Vacated {
        assert_eq!(cache.zone_count(zone).dirty, 0, "{zone} was evicted with dirty blocks");
        cache.renew_zone(zone, self[zone].record.generation);
        self.advance(zone, Phase::Resetting);
        Vacated(zone)
    }

    /// Moves a zone that holds no records to `Phase::Resetting`. It has no copies to drop, so this needs no
    /// commit.
    pub(super) fn vacate_unused(&mut self, zone: ZoneId) -> Vacated {
        assert_eq!(self[zone].record.content, Content::Nothing, "{zone} was taken for unused");
        self.advance(zone, Phase::Resetting);
        Vacated(zone)
    }

    pub fn note_wiped(&mut self, &Vacated(zone): &Vacated) {
        self.note_inactive(zone);
        let zone = self.zone_mut(zone);
        (zone.is_empty, zone.stale_head, zone.failures) = (true, false, 0);
    }

    pub fn note_prepared(&mut self, Vacated(zone): Vacated) {
        self.advance(zone, Phase::Prepared);
        self.zone_mut(zone).class = None;
        self.prepared.push_back(zone);
    }

    pub fn prepared(&self) -> usize {
        self.prepared.len()
    }

    pub fn set_keeping(&mut self, cache: &Cache, is_keeping: bool) {
        self.is_keeping = is_keeping;
        if !is_keeping {
            cache.open_zones.release_spare();
        }
    }

    pub fn lacks_spare_for_kept_data(&self, cache: &Cache) -> bool {
        self.is_keeping && !cache.open_zones.has_spare()
    }

    /// Hands prepared zones to the journal, and to the channels as far as the active limit allows.
    pub fn offer(&mut self, cache: &Cache) {
        self.note_commits(cache);
        // One of the device's active zones is reserved for the journal.
        let allowed = cache.geometry.active_limit.map_or(u32::MAX, |limit| limit - 1);
        while let Some(&zone) = self.prepared.front() {
            if self.spares_lacking() > 0 {
                self.add_spare(zone);
                self.set_content(zone, Content::Nothing);
            } else if self.active < allowed && self.try_offer(cache, zone) {
                self.note_active(zone);
                self.advance(zone, Phase::Offered);
                self.zone_mut(zone).is_empty = false;
                self.offered.push(zone);
                cache.status.conditions.starved.set(false);
                cache.status.announce();
            } else {
                break;
            }
            self.prepared.pop_front();
        }
    }

    /// A channel may write the zone as soon as it is offered, so it gets its handle first.
    fn try_offer(&mut self, cache: &Cache, zone: ZoneId) -> bool {
        self.lend_handle(cache, zone);
        let is_spare = self.lacks_spare_for_kept_data(cache);
        let is_offered =
            if is_spare { cache.open_zones.offer_spare(zone) } else { cache.open_zones.offer(zone) };
        if !is_offered {
            self.return_handle(zone);
        }
        is_offered
    }

    pub(super) fn take_back(&mut self, cache: &Cache) -> Option<ZoneId> {
        let zone = cache.open_zones.take_back()?;
        self.offered.retain(|&offered| offered != zone);
        self.note_inactive(zone);
        self.zone_mut(zone).is_empty = true;
        Some(zone)
    }

    /// Frees the zones that were made ready but not opened, so that the next load need not search them.
    pub fn withdraw_unused(&mut self, cache: &Cache) {
        while let Some(zone) = self.prepared.pop_back().or_else(|| self.take_back(cache)) {
            self.set_content(zone, Content::Nothing);
            self.release(zone);
        }
    }
}
