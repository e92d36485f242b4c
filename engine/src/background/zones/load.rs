//! Takes over the zones of a cache that has just been loaded.
//!
//! No zone stays open across a restart, so crashes never use up the drive's active limit.

use super::Zones;
use crate::basics::address::{BLOCK_BYTES_U64, ZoneId};
use crate::basics::memory::Buffer;
use crate::device::format::frame::Content;
use crate::device::format::summary;
use crate::device::platform::{Platform, ZoneCondition};
use crate::recovery::Heads;
use crate::tables::classes::Class;
use crate::tables::summary_reader::SummaryReader;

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
    /// and has room. Then finishes every active zone.
    pub async fn close_interrupted(
        &self,
        conditions: &[ZoneCondition],
        interrupted: &[ZoneId],
        buffer: Buffer,
    ) {
        let (geometry, mut summaries) =
            (&self.cache.geometry, SummaryReader::new(&self.cache, self.context.flash(), buffer));
        for &zone in interrupted {
            let Content::Sealed { written_blocks, .. } = self.table.borrow()[zone].record.content else {
                continue;
            };
            let takes_summary = match conditions[zone.index()] {
                ZoneCondition::Active { written_bytes } => {
                    written_bytes.div_ceil(BLOCK_BYTES_U64) + u64::from(summary::blocks_for(written_blocks))
                        <= geometry.zone_blocks.into()
                }
                _ => !geometry.zoned,
            };
            let summary_offset =
                if takes_summary { summaries.write_summary(zone, written_blocks).await } else { None };
            self.table.borrow_mut().set_content(zone, Content::Sealed { written_blocks, summary_offset });
        }
        for (zone, condition) in geometry.zone_ids().zip(conditions) {
            if matches!(condition, ZoneCondition::Active { .. }) {
                self.finish(zone).await;
            }
        }
    }
}
