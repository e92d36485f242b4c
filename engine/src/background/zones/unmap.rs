//! Unmaps emptied zones on an ordinary (not zoned) device, within a time budget.
//!
//! An unmap is only a hint, and the zone is about to be overwritten anyway. Some devices are slow to unmap,
//! and serve no other I/O meanwhile. So a zone is unmapped in pieces, and unmaps get a bounded share of the
//! time.

use std::cell::Cell;

use super::Zones;
use crate::basics::address::ZoneId;
use crate::device::platform::{Extent, Platform};

const PIECES: u64 = 8;
const LEAST_PIECE_BYTES: u64 = 128 << 10;
/// In the long run, unmaps are in flight for at most 1/`TIME_DIVISOR` of the time.
const TIME_DIVISOR: u64 = 8;
/// The burst allowance: how long unmaps may run back to back after an idle period.
const BURST_NS: u64 = 25_000_000;

/// A rate limiter. Holds the time at which the unmaps so far will be back within their share of the time.
#[derive(Default)]
pub(super) struct UnmapBudget(Cell<u64>);

impl UnmapBudget {
    fn allows(&self, now_ns: u64) -> bool {
        self.0.get() <= now_ns + BURST_NS * TIME_DIVISOR
    }

    fn spend(&self, started_ns: u64, ended_ns: u64) {
        self.0.update(|paid_ns| paid_ns.max(started_ns) + (ended_ns - started_ns) * TIME_DIVISOR);
    }
}

impl<P: Platform> Zones<P> {
    pub(super) async fn unmap(&self, zone: ZoneId) {
        let geometry = &self.cache.geometry;
        // A reclaim unit is free only once all of its zone is unmapped.
        let is_due = geometry.fills_units() || self.unmap_budget.allows(self.context.now_ns());
        if !geometry.can_unmap || !is_due {
            return;
        }
        let (start, started_ns) = (geometry.zone_offset(zone), self.context.now_ns());
        let bytes = (geometry.zone_bytes / PIECES).max(LEAST_PIECE_BYTES).min(geometry.zone_bytes);
        let end = start + geometry.zone_bytes;
        for offset in (start..end).step_by(bytes as usize) {
            if self.context.flash().unmap(Extent { offset, bytes: bytes.min(end - offset) }).await.is_err() {
                break;
            }
        }
        self.unmap_budget.spend(started_ns, self.context.now_ns());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many zones are unmapped, of a thousand that are evicted 100 ms apart.
    fn unmapped(takes_ns: u64) -> usize {
        let budget = UnmapBudget::default();
        let allowed = (0..1000).map(|zone| zone * 100_000_000).filter(|&now_ns| budget.allows(now_ns));
        allowed.map(|now_ns| budget.spend(now_ns, now_ns + takes_ns)).count()
    }

    #[test]
    fn only_a_slow_device_is_spared_some_unmaps() {
        assert_eq!(unmapped(12_000_000), 1000);
        assert_eq!(unmapped(50_000_000), 251);
    }
}
