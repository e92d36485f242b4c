//! Bounds the zones of prefetched data. One that is opened past the share evicts another of its kind,
//! and nothing more is fetched until that is done.

use super::book::Phase;
use super::state::State;
use crate::address::ZoneId;
use crate::open_zones::Class;
use crate::platform::Platform;

const ZONES_PER_PREFETCH_ZONE: usize = 8;
/// The victim is the zone of least worth among this many oldest, and in the older half: the young
/// ones hold the guesses that are about to be read.
const CANDIDATES: usize = 16;

impl<P: Platform> State<P> {
    pub(super) fn prefetch_share_zones(&self) -> usize {
        self.cache.geometry.zones as usize / ZONES_PER_PREFETCH_ZONE
    }

    pub(super) fn note_prefetch_zone(&self, zone: ZoneId) {
        let mut zones = self.prefetch_zones.borrow_mut();
        zones.retain(|&other| other != zone);
        zones.push(zone);
    }

    pub(super) fn is_over_prefetch_share(&self) -> bool {
        let (mut zones, book) = (self.prefetch_zones.borrow_mut(), self.book.borrow());
        if zones.len() > self.prefetch_share_zones() {
            zones.retain(|&zone| {
                book[zone].class == Some(Class::Prefetched)
                    && matches!(book[zone].phase, Phase::Offered | Phase::Sealing | Phase::Sealed)
            });
        }
        zones.len() > self.prefetch_share_zones()
    }

    /// The zone to evict so that prefetched data keeps to its share, if one must go and can.
    pub(super) fn surplus_prefetch_zone(&self) -> Option<ZoneId> {
        if !self.is_over_prefetch_share() {
            return None;
        }
        let now_blocks = self.now_blocks();
        let evictable = |&zone: &ZoneId| {
            self.observe(zone, now_blocks).filter(|count| count.dirty == 0)?;
            let book = self.book.borrow();
            (book[zone].phase == Phase::Sealed).then(|| (book[zone].score, zone))
        };
        let zones = self.prefetch_zones.borrow();
        let candidates = zones.iter().take(CANDIDATES.min(zones.len() / 2)).filter_map(evictable);
        candidates.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, zone)| zone)
    }
}
