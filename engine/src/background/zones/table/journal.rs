//! The journal's zones, and the spares that are kept for it.

use super::{JournalNeeds, Phase, Vacated, ZoneTable};
use crate::basics::address::ZoneId;
use crate::device::format::frame::Content;
use crate::tables::cache::Cache;

impl ZoneTable {
    pub fn set_journal_needs(&mut self, needs: JournalNeeds) {
        self.journal = needs;
    }

    /// How many zones must stay free of dirty data for the journal: enough for a checkpoint, plus one in case
    /// a zone fails.
    pub fn journal_reserve(&self) -> usize {
        self.journal.checkpoint_zones + 1
    }

    /// The usable zones that are certain to hold no dirty data.
    pub fn free_of_dirty_data(&self) -> usize {
        self.usable()
            .saturating_sub(self.dirty.len() + self.offered.len() + self.to_seal.len() + self.sealing)
    }

    /// How many more spare zones the journal needs. The journal can evict a zone for itself, but not one with
    /// dirty data, and without a journal write nothing can be cleaned and the cache cannot even be loaded. So
    /// when few zones are left that are certain to be free of dirty data, the journal's reserve is set aside
    /// before the cache channels get another zone.
    pub fn spares_lacking(&self) -> usize {
        // Up to `most_ready` zones may be between eviction and offer, where the journal cannot take them, so
        // the threshold is that much higher. Nor can it take a zone whose last dirty block it has yet to record as gone.
        let within_reach = self.free_of_dirty_data().saturating_sub(self.unsettled.len());
        // A zone that the journal evicts for itself would lose its kept blocks, so it then always has its reserve.
        let wanted = if self.is_keeping || within_reach <= self.journal_reserve() + self.most_ready() {
            self.journal_reserve()
        } else {
            usize::from(self.journal.checkpoint_is_near) * self.journal.checkpoint_zones
        };
        wanted.saturating_sub(self.spares.len())
    }

    pub(super) fn add_spare(&mut self, zone: ZoneId) {
        self.advance(zone, Phase::Spare);
        self.spares.push(zone);
    }

    /// Takes a zone that holds no records, if there is one.
    pub fn take_unused(&mut self, cache: &Cache) -> Option<Vacated> {
        let zone = self.spares.pop().or_else(|| self.free.pop_front()).or_else(|| self.prepared.pop_back());
        let zone = zone.or_else(|| self.discarded.pop()).or_else(|| self.take_back(cache))?;
        self.set_content(zone, Content::Nothing);
        Some(self.vacate_unused(zone))
    }

    pub fn give_to_journal(&mut self, Vacated(zone): Vacated) -> ZoneId {
        self.advance(zone, Phase::Journal);
        self.journal.zones += 1;
        (self.zone_mut(zone).is_empty, self.zone_mut(zone).stale_head) = (false, true);
        zone
    }

    pub fn discard(&mut self, zone: ZoneId) {
        self.advance(zone, Phase::Discarded);
        self.discarded.push(zone);
    }

    pub fn take_discarded(&mut self) -> Option<Vacated> {
        self.discarded.pop().map(|zone| self.vacate_unused(zone))
    }

    pub fn take_oldest_discarded(&mut self) -> Option<Vacated> {
        (!self.discarded.is_empty()).then(|| self.discarded.remove(0)).map(|zone| self.vacate_unused(zone))
    }

    /// Puts a discarded or retired zone that has been wiped back into use.
    pub fn reclaim(&mut self, Vacated(zone): Vacated) {
        // Make it a spare directly. A free zone becomes a spare only through a commit, and that commit may
        // itself need a spare.
        if self.spares_lacking() > 0 { self.add_spare(zone) } else { self.release(zone) }
    }
}
