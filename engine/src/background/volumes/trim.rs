//! Keeps a volume within its `cache_max`, by dropping its clean blocks from the zones of the least worth.
//!
//! The other volumes' blocks in those zones stay. Eviction then prefers the zones that this has emptied.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use super::Volumes;
use crate::background::copies::ClaimedCopy;
use crate::background::roster::Attached;
use crate::basics::address::ZoneId;
use crate::basics::task::yield_now;
use crate::device::format::frame::Content;
use crate::device::platform::Platform;
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, SummaryReader};
use crate::tables::volume::Volume;

fn clean_blocks(volume: &Volume, zone: ZoneId) -> u64 {
    let count = volume.tables.zone_counts.of_zone(zone);
    count.cached - count.dirty
}

impl<P: Platform> Volumes<P> {
    pub(super) async fn run_trimmer(&self, attached: &Attached<P>) {
        let volume = attached.volume();
        // For each zone that was gone through: its generation, and the pinned blocks that were left in it.
        let (mut left, mut pins) = (BTreeMap::new(), volume.share.pins());
        while !attached.is_leaving() {
            if pins != volume.share.pins() {
                (left, pins) = (BTreeMap::new(), volume.share.pins());
            }
            let has_more = |&zone: &ZoneId| {
                let left = left
                    .get(&zone)
                    .filter(|&&(generation, _)| generation == self.zones.record(zone).generation);
                clean_blocks(volume, zone) > left.map_or(0, |&(_, blocks)| blocks)
            };
            let by_worth = |a: &ZoneId, b: &ZoneId| self.zones.worth(*a).total_cmp(&self.zones.worth(*b));
            let is_over = self.recount(volume) && !self.cache.is_failed();
            let zone = is_over.then(|| self.cache.geometry.zone_ids().filter(has_more).min_by(by_worth));
            if let Some(zone) = zone.flatten() {
                let generation = self.zones.record(zone).generation;
                let (dropped, pinned) = self.trim(attached, zone).await;
                // Blocks that are busy or cannot be listed count as pinned, unless some progress was made.
                let blocks = if dropped > 0 { pinned } else { clean_blocks(volume, zone) };
                left.insert(zone, (generation, blocks));
            } else {
                attached.signals.trimmer.wait().await;
            }
        }
    }

    /// Tells the volume's requests how much they may add. Returns whether it is over its maximum.
    fn recount(&self, volume: &Volume) -> bool {
        let Some(most_blocks) = volume.share.most_blocks() else { return false };
        let cached_blocks = volume.tables.zone_counts.total().cached;
        let allowed = self.cache.allowed_blocks(most_blocks, cached_blocks);
        if volume.share.allowed_blocks.swap(allowed, SeqCst) <= 0 && allowed > 0 {
            self.cache.status.announce();
        }
        cached_blocks > most_blocks
    }

    /// Drops the volume's clean blocks in a zone. Returns how many it dropped, and how many it left for being pinned.
    async fn trim(&self, attached: &Attached<P>, zone: ZoneId) -> (u64, u64) {
        let (volume, record, mut dropped, mut pinned) = (attached.volume(), self.zones.record(zone), 0, 0);
        let Some(buffer) = self.context.platform.allocate(SUMMARY_READER_BYTES) else { return (0, 0) };
        let (mut summaries, pins) =
            (SummaryReader::new(&self.cache, self.context.flash(), buffer), volume.share.pins());
        let (blocks, summary_offset) = match record.content {
            Content::Sealed { written_blocks, summary_offset } => (written_blocks, summary_offset),
            _ => (self.cache.geometry.data_blocks, None),
        };
        for window in summaries.windows(blocks).take_while(|_| !attached.is_leaving()) {
            summaries.load(zone, window, summary_offset).await;
            for (key, place) in summaries.clean_copies(volume.id, record.generation) {
                if pins.contains(key.block()) {
                    pinned += 1;
                } else if let Ok(copy) = ClaimedCopy::claim(&self.cache, key, place, false) {
                    dropped += u64::from(copy.drop_clean(&self.cache, volume));
                }
            }
            yield_now().await;
        }
        attached.disk.counters.trimmed_blocks.add(dropped);
        (dropped, pinned)
    }
}
