//! Finds dirty blocks, and sorts them by disk address.

use std::collections::BTreeMap;

use super::Cleaner;
use crate::background::context::BUCKETS_AT_ONCE;
use crate::basics::address::{Key, Place, VolumeId, ZoneId};
use crate::basics::task::yield_now;
use crate::device::format::frame::Content;
use crate::device::platform::Platform;
use crate::tables::block_states::BlockState;
use crate::tables::index::Location;
use crate::tables::summary_reader::SummaryReader;

const BLOCKS_AT_ONCE: usize = 128;

/// Dirty copies by key. Any of them may have been replaced since it was found.
pub(super) type DirtyBlocks = BTreeMap<Key, Place>;

/// Selects the dirty blocks of `first`'s volume from that key on. If `zones` is given, only those in the
/// zones whose entry is true.
pub(super) struct Scope<'a> {
    pub first: Key,
    pub zones: Option<&'a [bool]>,
}

impl<P: Platform> Cleaner<P> {
    /// The most blocks in one batch. It grows with the cache, because a batch may need a scan of the whole
    /// index, whose cost grows too.
    pub(super) fn batch_blocks(&self) -> usize {
        let blocks = (self.cache.geometry.capacity_blocks() / 512).clamp(1 << 14, 1 << 20) as usize;
        blocks >> self.cache.halvings.cleaner_batch.min(12)
    }

    /// Scans the index for a batch of the lowest keys in scope. Also returns the first key of the next batch,
    /// if there is one.
    pub(super) async fn scan_for_dirty(&self, scope: Scope<'_>) -> (DirtyBlocks, Option<Key>) {
        let (index, most) = (&self.cache.index, self.batch_blocks());
        let (mut blocks, mut rest) = (DirtyBlocks::new(), None);
        for start in (0..index.buckets()).step_by(BUCKETS_AT_ONCE) {
            for entry in index.scan_dirty(start..start + BUCKETS_AT_ONCE) {
                let Location::Flash { place, .. } = entry.location else { continue };
                if scope.zones.is_some_and(|zones| !zones[place.block.zone.index()]) {
                    continue;
                }
                let key = index.key_of(entry.slot);
                if key.volume() == scope.first.volume()
                    && key >= scope.first
                    && rest.is_none_or(|rest| key < rest)
                {
                    blocks.insert(key, place);
                    if blocks.len() > most {
                        rest = blocks.pop_last().map(|(key, _)| key);
                    }
                }
            }
            yield_now().await;
        }
        (blocks, rest)
    }

    /// The volume's dirty blocks in some sealed zones. The keys come from the zones' summaries, at a cost
    /// that does not grow with the cache. If a key cannot be read from the flash, the index is scanned
    /// instead.
    pub(super) async fn dirty_blocks_of(
        &self,
        volume: VolumeId,
        zones: &[ZoneId],
        summaries: &mut SummaryReader<'_, P::Device>,
    ) -> DirtyBlocks {
        let (mut blocks, mut unlisted) = (DirtyBlocks::new(), false);
        for &zone in zones {
            let record = self.zones.record(zone);
            let Content::Sealed { written_blocks, summary_offset } = record.content else { continue };
            for window in summaries.windows(written_blocks) {
                summaries.load(zone, window, summary_offset).await;
                let dirty = summaries.live().filter(|(_, state, _)| *state == BlockState::Dirty);
                for (seen, (block, _, listing)) in (1usize..).zip(dirty) {
                    if seen.is_multiple_of(BLOCKS_AT_ONCE) {
                        yield_now().await;
                    }
                    unlisted |= listing.is_none();
                    let key = listing.map(|listing| listing.key).filter(|key| key.volume() == volume);
                    blocks.extend(key.map(|key| (key, Place { block, generation: record.generation })));
                }
            }
        }
        if unlisted {
            let mut marked = vec![false; self.cache.geometry.zones as usize];
            zones.iter().for_each(|zone| marked[zone.index()] = true);
            blocks = self.scan_for_dirty(Scope { first: Key::new(volume, 0), zones: Some(&marked) }).await.0;
        }
        blocks
    }
}
