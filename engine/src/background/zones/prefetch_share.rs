//! Limits prefetched data to a share of the zones. When a new prefetch zone exceeds the share, an older
//! prefetch zone is evicted, and prefetching pauses until that is done.

use super::Zones;
use super::phase::Phase;
use crate::basics::address::ZoneId;
use crate::device::platform::Platform;
use crate::tables::classes::Class;

const ZONES_PER_PREFETCH_ZONE: usize = 8;
/// The victim is the lowest-scoring of the oldest prefetch zones: at most this many, and only from the older
/// half. The newer zones hold prefetched blocks that are about to be read.
const CANDIDATES: usize = 16;

impl<P: Platform> Zones<P> {
    pub fn prefetch_share_zones(&self) -> usize {
        self.cache.geometry.zones as usize / ZONES_PER_PREFETCH_ZONE
    }

    pub(super) fn note_prefetch_zone(&self, zone: ZoneId) {
        let mut zones = self.prefetch_zones.borrow_mut();
        zones.retain(|&other| other != zone);
        zones.push(zone);
    }

    pub fn is_over_prefetch_share(&self) -> bool {
        let (mut zones, table) = (self.prefetch_zones.borrow_mut(), self.table.borrow());
        if zones.len() > self.prefetch_share_zones() {
            zones.retain(|&zone| {
                table[zone].class == Some(Class::Prefetched) && table[zone].phase.is_in_service()
            });
        }
        zones.len() > self.prefetch_share_zones()
    }

    /// The zone to evict so that prefetched data keeps to its share, if one must go and can.
    pub(super) fn surplus_prefetch_zone(&self) -> Option<ZoneId> {
        if !self.is_over_prefetch_share() {
            return None;
        }
        let (now_blocks, keeping) = (self.now_blocks(), self.keeping());
        let evictable = |&zone: &ZoneId| {
            self.observe(zone, now_blocks)
                .filter(|count| count.dirty == 0 && !self.is_mostly_kept(&keeping, zone))?;
            let table = self.table.borrow();
            (table[zone].phase == Phase::Sealed).then(|| (table[zone].usage.score, zone))
        };
        let zones = self.prefetch_zones.borrow();
        let candidates = zones.iter().take(CANDIDATES.min(zones.len() / 2)).filter_map(evictable);
        candidates.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, zone)| zone)
    }
}
