//! The steps from a zone on offer to a sealed one.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use super::{Phase, ZoneTable};
use crate::basics::address::ZoneId;
use crate::device::format::frame::Content;
use crate::tables::cache::Cache;
use crate::tables::classes::Class;

impl ZoneTable {
    /// The zones that are on offer or open.
    pub fn offered(&self) -> &[ZoneId] {
        &self.offered
    }

    pub fn note_opened(&mut self, zone: ZoneId, class: Class, hits_seen: u32) {
        let zone = self.zone_mut(zone);
        (zone.class, zone.usage.hits, zone.usage.hits_seen) = (Some(class), 0, hits_seen);
    }

    pub fn note_closed(&mut self, zone: ZoneId, written_blocks: u32) {
        self.offered.retain(|&offered| offered != zone);
        self.advance(zone, Phase::Sealing);
        self.to_seal.push_back((zone, written_blocks));
    }

    /// Takes the next closed zone for a sealer, with the number of blocks written to it.
    pub fn begin_seal(&mut self) -> Option<(ZoneId, u32)> {
        self.to_seal.pop_front().inspect(|_| self.sealing += 1)
    }

    pub fn end_seal(&mut self, cache: &Cache, zone: ZoneId, content: Content) {
        self.set_content(zone, content);
        self.note_sealed(cache, zone);
        self.sealing -= 1;
    }

    pub fn note_sealed(&mut self, cache: &Cache, zone: ZoneId) {
        self.advance(zone, Phase::Sealed);
        self.seals += 1;
        if cache.zone_count(zone).dirty > 0 {
            self.zone_mut(zone).dirty = Some(self.seals);
            self.dirty.insert((self.seals, zone));
        } else {
            self.unsettle(cache, zone);
        }
        cache.sealed[zone.index()].store(self[zone].record.generation, SeqCst);
    }

    pub fn all_sealed(&self) -> bool {
        self.to_seal.is_empty() && self.sealing == 0
    }

    /// The sealed zones with dirty blocks, as (position in the sealing order, zone).
    pub fn dirty(&self) -> &BTreeSet<(u64, ZoneId)> {
        &self.dirty
    }

    /// Notes that a zone has no dirty blocks any more.
    pub fn note_clean(&mut self, cache: &Cache, zone: ZoneId) {
        if let Some(order) = self.zone_mut(zone).dirty.take() {
            self.dirty.remove(&(order, zone));
            self.unsettle(cache, zone);
        }
    }

    fn unsettle(&mut self, cache: &Cache, zone: ZoneId) {
        self.note_commits(cache);
        self.zone_mut(zone).clean_by = cache.status.ticket();
        self.unsettled.push_back(self[zone].clean_by);
    }

    pub(super) fn note_commits(&mut self, cache: &Cache) {
        while self.unsettled.pop_front_if(|ticket| cache.status.outcome(*ticket) == Some(true)).is_some() {}
    }
}
