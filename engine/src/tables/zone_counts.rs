//! How many blocks of one volume each zone holds.
//!
//! A copy is counted before it enters the index, and is subtracted only after the block states show it dead.
//! So a zone whose dirty count is zero has no dirty blocks.

use crate::basics::address::{Place, ZoneId};
use crate::basics::sync::{SeqCst, Words};

const TAG_SHIFT: u32 = 48;
const DIRTY_SHIFT: u32 = 24;
const FIELD: u64 = (1 << DIRTY_SHIFT) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Count {
    pub cached: u64,
    /// Those of the cached blocks that are dirty.
    pub dirty: u64,
}

impl Count {
    #[inline]
    pub fn of(blocks: usize, dirty: bool) -> Self {
        Self { cached: blocks as u64, dirty: if dirty { blocks as u64 } else { 0 } }
    }

    #[inline]
    fn packed(self) -> u64 {
        self.dirty << DIRTY_SHIFT | self.cached
    }
}

impl std::iter::Sum for Count {
    fn sum<I: Iterator<Item = Self>>(counts: I) -> Self {
        counts.fold(Self::default(), |a, b| Self { cached: a.cached + b.cached, dirty: a.dirty + b.dirty })
    }
}

/// A word for each zone: both counts, tagged with the low bits of the generation that they belong to.
pub(crate) struct ZoneCounts(Words);

impl ZoneCounts {
    pub fn new(zones: u32) -> Self {
        Self(Words::new(zones as usize))
    }

    #[inline]
    pub fn add(&self, place: Place, count: Count) {
        let tag = u64::from(place.generation) << TAG_SHIFT;
        let added = |old: u64| Some(if (old ^ tag) >> TAG_SHIFT == 0 { old } else { tag } + count.packed());
        let _ = self.0[place.block.zone.index()].fetch_update(SeqCst, SeqCst, added);
    }

    /// Does nothing if the zone was evicted meanwhile.
    #[inline]
    pub fn subtract(&self, place: Place, count: Count) {
        let tag = u64::from(place.generation) << TAG_SHIFT;
        let subtracted = |old: u64| {
            ((old ^ tag) >> TAG_SHIFT == 0).then(|| {
                debug_assert!(
                    old & FIELD >= count.cached && old >> DIRTY_SHIFT & FIELD >= count.dirty,
                    "a copy ended twice"
                );
                old - count.packed()
            })
        };
        let _ = self.0[place.block.zone.index()].fetch_update(SeqCst, SeqCst, subtracted);
    }

    pub fn renew(&self, zone: ZoneId, generation: u32) {
        self.0[zone.index()].store(u64::from(generation) << TAG_SHIFT, SeqCst);
    }

    pub fn of_zone(&self, zone: ZoneId) -> Count {
        let word = self.0[zone.index()].load(SeqCst);
        Count { cached: word & FIELD, dirty: word >> DIRTY_SHIFT & FIELD }
    }

    pub fn total(&self) -> Count {
        (0..self.0.len() as u32).map(|zone| self.of_zone(ZoneId(zone))).sum()
    }
}
