//! Follows the open zones, and seals each that closes: writes its summary and finishes it.

use super::Zones;
use crate::basics::address::ZoneId;
use crate::basics::memory::Buffer;
use crate::device::format::frame::Content;
use crate::device::format::summary;
use crate::device::geometry::Geometry;
use crate::device::platform::{Device, Platform};
use crate::tables::classes::Class;
use crate::tables::summary_reader::SummaryReader;

/// The zones that are sealed at once.
pub(in crate::background) fn sealers(geometry: &Geometry) -> usize {
    geometry.stripes().max(4)
}

/// How many of the oldest dirty zones are rechecked after each seal, in case overwrites have replaced all of
/// their dirty blocks.
const RECHECKED_PER_SEAL: usize = 4;

impl<P: Platform> Zones<P> {
    /// Notices the offered zones that were opened, and queues those that have closed.
    pub fn watch_open_zones(&self) {
        let (open_zones, offered) = (&self.cache.open_zones, self.table.borrow().offered().to_vec());
        for zone in offered {
            let drained = open_zones.drained(zone);
            if self.table.borrow()[zone].class.is_none()
                && let Some(class) = open_zones.class(zone)
            {
                self.note_opened(zone, class);
            }
            if let Some(written_blocks) = drained {
                self.table.borrow_mut().note_closed(zone, written_blocks);
                self.wake_sealers();
            }
        }
    }

    pub(super) fn note_opened(&self, id: ZoneId, class: Class) {
        self.table.borrow_mut().note_opened(id, class, self.cache.channels.zone_hits(id));
        self.ranking.borrow_mut().policy.opened(id.index(), self.now_blocks());
        self.cache.young_zones.note_opened(id);
        if class == Class::Prefetched {
            self.note_prefetch_zone(id);
        }
    }

    pub async fn run_sealer(&self, number: usize, buffer: Buffer) {
        let mut summaries = SummaryReader::new(&self.cache, self.context.flash(), buffer);
        while !self.context.is_stopped() {
            let next = self.table.borrow_mut().begin_seal();
            let Some((zone, written_blocks)) = next else {
                self.sealers[number].wait().await;
                continue;
            };

            let summary_offset = summaries.write_summary(zone, written_blocks).await;
            let end = summary_offset.map(|offset| offset + summary::blocks_for(written_blocks));
            let handle = self.table.borrow().own_handle(zone);
            if let Some(handle) = handle {
                self.context.flash().device.renew_unit(handle).await;
            }
            if end == Some(self.cache.geometry.zone_blocks) {
                self.table.borrow_mut().note_inactive(zone);
            } else {
                self.finish(zone).await;
            }
            self.table.borrow_mut().end_seal(
                &self.cache,
                zone,
                Content::Sealed { written_blocks, summary_offset },
            );
            self.recheck_oldest();
            self.cache.status.announce();
            self.supplier.raise();
            self.context.parking.notify();
        }
    }

    /// Finishes a zone. If that fails, the zone still serves reads and the finish is retried. Until a retry
    /// succeeds, the zone is first in line for eviction, and is retired when evicted.
    pub(super) async fn finish(&self, zone: ZoneId) {
        let result = self.context.flash().finish(zone).await;
        let mut table = self.table.borrow_mut();
        if result.is_ok() {
            table.note_finished(zone);
        } else {
            table.note_failure(zone, self.context.now_ns());
        }
    }

    fn recheck_oldest(&self) {
        let oldest: Vec<ZoneId> =
            self.table.borrow().dirty().iter().take(RECHECKED_PER_SEAL).map(|&(_, zone)| zone).collect();
        self.observe_dirty(&oldest);
    }

    /// Notices which of `zones` have no dirty blocks left.
    pub fn observe_dirty(&self, zones: &[ZoneId]) {
        let now_blocks = self.now_blocks();
        zones.iter().for_each(|&zone| _ = self.observe(zone, now_blocks));
        self.survey();
    }
}
