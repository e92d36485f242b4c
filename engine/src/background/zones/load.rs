//! Takes over the zones of a cache that has just been loaded.
//!
//! No zone stays open across a restart, so crashes never use up the drive's active limit.

use futures_util::future::join_all;

use super::Zones;
use crate::basics::address::{BLOCK_BYTES_U64, ZoneId};
use crate::device::format::frame::Content;
use crate::device::format::summary;
use crate::device::platform::{Device, Platform, ZoneCondition};
use crate::recovery::Heads;
use crate::tables::classes::Class;
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, SummaryReader};

const SUMMARIES_AT_ONCE: usize = 16;

impl<P: Platform> Zones<P> {
    /// Gives every zone its first phase. `had_dirty` must be sorted.
    pub fn sort(
        &self,
        conditions: &[ZoneCondition],
        heads: &Heads,
        journal: &[ZoneId],
        had_dirty: &[ZoneId],
    ) {
        let mut table = self.table.borrow_mut();
        heads
            .found
            .iter()
            .map(|(zone, _)| zone)
            .chain(&heads.unreadable)
            .filter(|zone| zone.index() < conditions.len())
            .for_each(|&zone| table.note_head(zone));
        // A first block that a crash tore cannot be read yet. Once the zone is finished it can, and since a head is
        // mostly zeroes, it may then pass for a whole one.
        for (zone, condition) in self.cache.geometry.zone_ids().zip(conditions) {
            if matches!(condition, ZoneCondition::Active { written_bytes: ..BLOCK_BYTES_U64 }) {
                table.note_head(zone);
            }
        }
        let mut sealed: Vec<ZoneId> = self.cache.geometry.zone_ids().collect();
        sealed.retain(|&zone| !table.sort(&self.cache, zone, conditions[zone.index()], journal));
        table.order_free_by_wear();
        table.order_discarded(&heads.found);
        drop(table);
        for zone in sealed {
            let dirty = had_dirty.binary_search(&zone).is_ok();
            self.note_opened(zone, if dirty { Class::Dirty } else { Class::COLD });
            self.table.borrow_mut().note_sealed(&self.cache, zone);
            if !dirty {
                self.table.borrow_mut().note_loaded_clean(zone);
            }
        }
    }

    /// Writes a summary to each zone that was open when the target stopped, if the zone can still be written
    /// and has room. Then finishes every active zone, and leaves every reclaim unit that was begun.
    pub async fn close_interrupted(&self, conditions: &[ZoneCondition], interrupted: &[ZoneId]) {
        for zones in interrupted.chunks(SUMMARIES_AT_ONCE) {
            join_all(zones.iter().map(|&zone| self.summarise(zone, conditions[zone.index()]))).await;
        }
        let zones = self.cache.geometry.zone_ids().zip(conditions);
        let active = zones.filter(|(_, condition)| matches!(condition, ZoneCondition::Active { .. }));
        join_all(active.map(|(zone, _)| self.finish(zone))).await;
        if self.cache.geometry.fills_units() {
            let device = self.context.flash().device;
            join_all((0..self.cache.geometry.handles).map(|handle| device.renew_unit(handle))).await;
        }
    }

    async fn summarise(&self, zone: ZoneId, condition: ZoneCondition) {
        let Content::Sealed { written_blocks, .. } = self.record(zone).content else { return };
        let geometry = &self.cache.geometry;
        let takes_summary = match condition {
            ZoneCondition::Active { written_bytes } => {
                written_bytes.div_ceil(BLOCK_BYTES_U64) + u64::from(summary::blocks_for(written_blocks))
                    <= geometry.zone_blocks.into()
            }
            _ => !geometry.zoned,
        };
        // A zone without a summary is listed from its headers.
        if takes_summary && let Some(buffer) = self.context.platform.allocate(SUMMARY_READER_BYTES) {
            let mut summaries = SummaryReader::new(&self.cache, self.context.flash(), buffer);
            let summary_offset = summaries.write_summary(zone, written_blocks).await;
            self.table.borrow_mut().set_content(zone, Content::Sealed { written_blocks, summary_offset });
        }
    }
}
