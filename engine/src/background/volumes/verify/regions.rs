//! Finds the parts of a disk that have clean copies, so that a verify can pass over the rest.
//!
//! The keys come from the zones' summaries and headers. A scan of the index would miss the entries that move
//! meanwhile, but a clean copy never moves on the flash. So the map has every copy that is clean from the start of
//! the listing to its end.

use std::ops::Range;

use crate::background::roster::Attached;
use crate::background::volumes::Volumes;
use crate::basics::address::{FlashBlock, ZoneId};
use crate::basics::bits::ones;
use crate::basics::task::yield_now;
use crate::device::format::frame::Content;
use crate::device::platform::Platform;
use crate::tables::block_states::BlockState;
use crate::tables::summary_reader::{SUMMARY_READER_BYTES, SummaryReader};

/// The map takes at most 1 MiB. On a larger disk its regions are longer.
const MOST_REGIONS: u64 = 1 << 23;
/// Listing a block of the flash is taken to cost as much as this many lookups in the index.
const LISTING_COST: u64 = 4;

/// A bit for each region of a disk that may have clean copies. A region is a whole number of groups.
pub(super) struct CleanRegions {
    marks: Vec<u64>,
    region_blocks: u64,
}

impl CleanRegions {
    fn new(disk_blocks: u64, group_blocks: u64) -> Self {
        let region_blocks = disk_blocks.div_ceil(MOST_REGIONS).max(1).next_multiple_of(group_blocks);
        Self { marks: vec![0; disk_blocks.div_ceil(64 * region_blocks) as usize], region_blocks }
    }

    /// A map with one region, which is marked.
    fn whole(disk_blocks: u64) -> Self {
        Self { marks: vec![1], region_blocks: disk_blocks }
    }

    /// It ignores a block by which the disk has grown beyond the map.
    fn mark(&mut self, block: u64) {
        let region = block / self.region_blocks;
        if let Some(word) = self.marks.get_mut((region / 64) as usize) {
            *word |= 1 << (region % 64);
        }
    }

    /// The blocks of each marked region, in order. The last may reach past the disk's end.
    pub fn marked(&self) -> impl Iterator<Item = Range<u64>> {
        let regions = self
            .marks
            .iter()
            .enumerate()
            .flat_map(|(at, &word)| ones(word).map(move |bit| (at * 64 + bit) as u64));
        regions.map(|region| region * self.region_blocks..(region + 1) * self.region_blocks)
    }
}

impl<P: Platform> Volumes<P> {
    /// It marks the whole disk if a walk of that is less work than the listing, or if a key cannot be read.
    pub(super) async fn find_clean_regions(
        &self,
        attached: &Attached<P>,
        disk_blocks: u64,
        group_blocks: u64,
    ) -> CleanRegions {
        let (geometry, counts) = (&self.cache.geometry, &attached.volume().tables.zone_counts);
        let has_clean_copies = |&zone: &ZoneId| {
            let count = counts.of_zone(zone);
            count.cached > count.dirty
        };
        let zones: Vec<ZoneId> = geometry.zone_ids().filter(has_clean_copies).collect();
        if zones.len() as u64 * u64::from(geometry.data_blocks) * LISTING_COST < disk_blocks {
            let mut regions = CleanRegions::new(disk_blocks, group_blocks);
            if self.mark_listed(attached, &zones, &mut regions).await.is_some() {
                return regions;
            }
        }
        CleanRegions::whole(disk_blocks)
    }

    /// Fails unless it has marked the region of each clean copy that the volume has in `zones`.
    async fn mark_listed(
        &self,
        attached: &Attached<P>,
        zones: &[ZoneId],
        regions: &mut CleanRegions,
    ) -> Option<()> {
        let (cache, volume) = (&self.cache, attached.volume().id);
        let buffer = self.context.platform.allocate(SUMMARY_READER_BYTES)?;
        let mut summaries = SummaryReader::new(cache, self.context.flash(), buffer);
        for &zone in zones {
            let generation = cache.index.generation(zone);
            let (blocks, summary_offset) = match self.zones.record(zone).content {
                Content::Sealed { written_blocks, summary_offset } => (written_blocks, summary_offset),
                _ => (cache.geometry.data_blocks, None),
            };
            for window in summaries.windows(blocks) {
                (!attached.is_leaving() && !cache.is_failed()).then_some(())?;
                // The copies that an open zone gets during the read are not listed, and need not be.
                let states = cache.block_states.states_from(FlashBlock { zone, offset: window.start });
                let (start, before) = (window.start, states.take(window.len()).collect::<Vec<_>>());
                summaries.load(zone, window, summary_offset).await;
                if cache.index.generation(zone) != generation {
                    break;
                }
                let clean = summaries
                    .live()
                    .filter(|(block, ..)| before[(block.offset - start) as usize] == BlockState::Clean);
                for (_, _, listing) in clean {
                    let key = listing?.key;
                    if key.volume() == volume {
                        regions.mark(key.block());
                    }
                }
                yield_now().await;
            }
        }
        Some(())
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn the_map_of_any_disk_is_small_and_has_its_first_and_last_blocks() {
        for disk_blocks in [65, 3_906_250_001, 1 << 36] {
            let mut regions = CleanRegions::new(disk_blocks, 64);
            [disk_blocks - 1, 0].into_iter().for_each(|block| regions.mark(block));
            let marked: Vec<_> = regions.marked().collect();
            assert!(regions.marks.len() * 8 <= 1 << 20 && marked.len() == 2, "{disk_blocks} blocks");
            assert!(
                marked[0].contains(&0) && marked[1].contains(&(disk_blocks - 1)) && marked[1].start % 64 == 0
            );
        }
    }
}
