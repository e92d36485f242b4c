//! Finds dirty blocks, and sorts them by disk address.

use std::collections::{BTreeSet, VecDeque};

use super::Cleaner;
use crate::background::context::BUCKETS_AT_ONCE;
use crate::basics::address::{Key, VolumeId, ZoneId};
use crate::basics::task::yield_now;
use crate::device::format::frame::Content;
use crate::device::platform::Platform;
use crate::tables::block_states::BlockState;
use crate::tables::index::Location;
use crate::tables::summary_reader::SummaryReader;

const BLOCKS_AT_ONCE: usize = 128;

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

    /// A sweep passes over the blocks that became dirty after its batch was found. So in a small cache, where a
    /// scan costs little, its batches are shorter.
    pub(super) fn sweep_blocks(&self) -> usize {
        self.batch_blocks().min((self.cache.geometry.capacity_blocks() as usize / 32).max(1 << 10))
    }

    /// Scans the index for a batch of the lowest keys in scope. Also returns the first key of the next batch,
    /// if there is one.
    pub(super) async fn scan_for_dirty(&self, scope: Scope<'_>) -> (VecDeque<Key>, Option<Key>) {
        let (index, most) = (
            &self.cache.index,
            if scope.zones.is_some() { self.batch_blocks() } else { self.sweep_blocks() },
        );
        let (mut blocks, mut rest) = (BTreeSet::new(), None);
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
                    blocks.insert(key);
                    if blocks.len() > most {
                        rest = blocks.pop_last();
                    }
                }
            }
            yield_now().await;
        }
        (blocks.into_iter().collect(), rest)
    }

    /// The volume's dirty blocks in some sealed zones. The keys come from the zones' summaries, at a cost
    /// that does not grow with the cache. If a key cannot be read from the flash, the index is scanned
    /// instead.
    pub(super) async fn dirty_blocks_of(
        &self,
        volume: VolumeId,
        zones: &[ZoneId],
        summaries: &mut SummaryReader<'_, P::Device>,
    ) -> VecDeque<Key> {
        let (mut blocks, mut unlisted) = (BTreeSet::new(), false);
        for &zone in zones {
            let record = self.zones.record(zone);
            let Content::Sealed { written_blocks, summary_offset } = record.content else { continue };
            for window in summaries.windows(written_blocks) {
                summaries.load(zone, window, summary_offset).await;
                let dirty = summaries.live().filter(|(_, state, _)| *state == BlockState::Dirty);
                for (seen, (_, _, listing)) in (1usize..).zip(dirty) {
                    if seen.is_multiple_of(BLOCKS_AT_ONCE) {
                        yield_now().await;
                    }
                    unlisted |= listing.is_none();
                    let key = listing.map(|listing| listing.key).filter(|key| key.volume() == volume);
                    blocks.extend(key);
                }
            }
        }
        if unlisted {
            let mut marked = vec![false; self.cache.geometry.zones as usize];
            zones.iter().for_each(|zone| marked[zone.index()] = true);
            return self.scan_for_dirty(Scope { first: Key::new(volume, 0), zones: Some(&marked) }).await.0;
        }
        blocks.into_iter().collect()
    }
}
