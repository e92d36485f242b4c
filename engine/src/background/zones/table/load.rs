//! Gives each zone its first phase after a load.

use std::sync::atomic::Ordering::SeqCst;

use super::{Phase, ZoneTable};
use crate::basics::address::ZoneId;
use crate::basics::status::Ticket;
use crate::device::format::frame::Content;
use crate::device::format::head::Head;
use crate::device::platform::ZoneCondition;
use crate::tables::cache::Cache;

impl ZoneTable {
    pub fn note_head(&mut self, zone: ZoneId) {
        self.zone_mut(zone).stale_head = true;
    }

    /// Gives a phase to a zone that holds no records. Returns false for one that does, which the caller
    /// seals.
    pub fn sort(
        &mut self,
        cache: &Cache,
        zone: ZoneId,
        condition: ZoneCondition,
        journal: &[ZoneId],
    ) -> bool {
        self.zone_mut(zone).is_empty = condition == ZoneCondition::Empty;
        if matches!(condition, ZoneCondition::Active { .. }) {
            self.note_active(zone);
        }
        cache.sealed[zone.index()].store(self[zone].record.generation, SeqCst);
        if self[zone].record.content != Content::Nothing {
            return false;
        }
        if journal.contains(&zone) {
            self.advance(zone, Phase::Journal);
        } else if matches!(condition, ZoneCondition::Offline | ZoneCondition::ReadOnly) {
            self.advance(zone, Phase::Retired);
            self.count_retired(cache, 1);
        } else if self[zone].stale_head {
            self.discard(zone);
        } else {
            self.release(zone);
        }
        true
    }

    /// Puts the free zones that were used least first, which spreads the wear across restarts.
    pub fn order_free_by_wear(&mut self) {
        let zones = &self.zones;
        self.free.make_contiguous().sort_by_key(|zone| zones[zone.index()].record.generation);
    }

    /// Puts the zones of old journals in the order in which they were written. They are reused from the last, so
    /// that an unfinished journal never lacks its start, which would look like damage.
    pub fn order_discarded(&mut self, heads: &[(ZoneId, Head)]) {
        let head = |zone: &ZoneId| heads.iter().find(|(found, _)| found == zone).map(|(_, head)| head);
        self.discarded
            .sort_by_cached_key(|zone| head(zone).map(|head| (head.epoch.get(), head.segment.get())));
    }

    /// Notes that the loaded journal has no dirty block in the zone, so the journal may seize it without
    /// waiting for a commit.
    pub fn note_loaded_clean(&mut self, zone: ZoneId) {
        self.zone_mut(zone).clean_by = Ticket::default();
    }
}
