//! Picks the clean zone whose blocks compaction should save from eviction.
//!
//! In write-through, rewrites kill most blocks of a zone that is in use. That makes it cheap to evict, but its other
//! blocks are as likely to be read as those were. Copying them costs no more flash writes than missing them would.

use super::Zones;
use crate::basics::address::ZoneId;
use crate::device::platform::Platform;
use crate::tables::classes::Class;

/// The cache counts as rewritten until this many victims in a row were not sparse.
const REWRITTEN_PICKS: u8 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::background) struct Sparse {
    pub zone: ZoneId,
    generation: u32,
    /// What its blocks are stored as.
    pub class: Class,
}

impl<P: Platform> Zones<P> {
    /// Takes in which zone is the next to be evicted, and wakes compaction if that is worth its work.
    pub(super) fn note_next_victim(&self, zone: ZoneId) {
        let (table, cached) = (self.table.borrow(), self.cache.zone_count(zone).cached);
        let is_sparse = 2 * cached < self.cache.geometry.data_blocks.into();
        let is_in_use = 2 * table[zone].usage.hits > cached;
        self.rewritten_picks.update(|picks| picks.saturating_sub(1));
        if let Some(class @ Class::Clean { .. }) = table[zone].class
            && is_sparse
            && is_in_use
        {
            self.rewritten_picks.set(REWRITTEN_PICKS);
            self.sparse.set(Some(Sparse { zone, generation: table[zone].record.generation, class }));
            self.roster.for_each(|attached| attached.signals.compactor.raise());
        }
        self.cache.status.conditions.rewritten.set(self.rewritten_picks.get() > 0);
    }

    /// The clean zone that compaction should empty now.
    pub fn sparse(&self) -> Option<Sparse> {
        let is_current = |sparse: &Sparse| self.record(sparse.zone).generation == sparse.generation;
        self.sparse.get().filter(is_current).filter(|_| self.cache.may_compact() && !self.cache.is_failed())
    }
}
