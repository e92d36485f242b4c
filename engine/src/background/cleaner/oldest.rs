//! Cleans the zones that have held dirty data for longest, so that they can be evicted.

use super::batch::{Outcome, Tools};
use super::{Cleaner, Reason};
use crate::basics::address::ZoneId;
use crate::device::platform::Platform;

/// One batch covers up to 1/`BATCH_DIVISOR` of all zones, so that blocks which are adjacent on the disk but
/// lie in different zones merge into one write.
const BATCH_DIVISOR: usize = 32;

impl<P: Platform> Cleaner<P> {
    fn oldest_zones(&self, after_seal: u64, most_zones: usize) -> Vec<(u64, ZoneId)> {
        self.zones.oldest_dirty(self.attached.volume(), after_seal, most_zones, self.batch_blocks())
    }

    pub(super) fn has_a_dirty_zone(&self) -> bool {
        !self.oldest_zones(0, 1).is_empty()
    }

    pub(super) async fn clean_oldest_zones(&self, tools: &mut Tools<'_, P::Device>) -> Outcome {
        let most_zones = (self.cache.geometry.zones as usize / BATCH_DIVISOR).max(1);
        let stuck = &self.stuck_until_seal;
        let mut oldest = self.oldest_zones(stuck.get(), most_zones);
        if oldest.is_empty() {
            oldest = self.oldest_zones(0, most_zones);
            stuck.set(0);
        }
        let zones: Vec<ZoneId> = oldest.iter().map(|&(_, zone)| zone).collect();
        let mut outcome = Outcome::default();
        let mut blocks = self.dirty_blocks_of(self.attached.volume().id, &zones, &mut tools.summaries).await;
        self.clean_batch(tools, &mut blocks, Reason::Pressure, &mut outcome).await;
        if let Some(&(seal, _)) = oldest.last().filter(|_| outcome.failed > 0) {
            stuck.set(seal);
            super::report_failures(self.attached.volume(), &outcome);
        }
        self.zones.observe_dirty(&zones);
        self.zones.wake_supplier();
        outcome
    }
}
