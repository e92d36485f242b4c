//! The zones that were opened last, in which a hit is an [early one](super::Placement::early_hit).

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::basics::address::ZoneId;

/// A zone is young until `1 / ZONES_PER_YOUNG` of all zones have been opened after it.
const ZONES_PER_YOUNG: u32 = 16;

pub(crate) struct YoungZones {
    /// Counts the openings, and wraps.
    latest: AtomicU32,
    young: u32,
    /// The count at each zone's last opening.
    opened: Box<[AtomicU32]>,
}

impl YoungZones {
    pub const ZONE_MEMORY_BYTES: u64 = size_of::<AtomicU32>() as u64;

    pub fn new(zones: u32) -> Self {
        let young = zones.div_ceil(ZONES_PER_YOUNG);
        Self { latest: AtomicU32::new(young), young, opened: (0..zones).map(|_| AtomicU32::new(0)).collect() }
    }

    /// Only the keeper calls this.
    pub fn note_opened(&self, zone: ZoneId) {
        let latest = self.latest.load(Relaxed).wrapping_add(1);
        self.latest.store(latest, Relaxed);
        self.opened[zone.index()].store(latest, Relaxed);
    }

    #[inline]
    pub fn contains(&self, zone: ZoneId) -> bool {
        self.latest.load(Relaxed).wrapping_sub(self.opened[zone.index()].load(Relaxed)) < self.young
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_to_open_are_young() {
        let zones = YoungZones::new(32);
        let young = || (0..32).filter(|&zone| zones.contains(ZoneId(zone))).collect::<Vec<_>>();
        assert!(young().is_empty());
        [7, 3, 9, 7].into_iter().for_each(|zone| zones.note_opened(ZoneId(zone)));
        assert_eq!(young(), [7, 9]);
    }
}
