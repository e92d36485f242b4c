//! Finds a sweep's next dirty blocks through the volume's map of dirty regions, at a cost that does not grow
//! with the cache.

use std::collections::VecDeque;
use std::ops::Range;

use super::Cleaner;
use super::collect::Scope;
use crate::basics::address::Key;
use crate::basics::bits::BlockMask;
use crate::basics::task::yield_now;
use crate::device::platform::Platform;
use crate::tables::cache::Copies;
use crate::tables::claims::BlockSet;
use crate::tables::dirty_regions::DirtyRegions;

const MOST_BLOCKS: usize = 1 << 15;
const LONG_RUN_BLOCKS: usize = 64;
const LOOKUPS_AT_ONCE: u64 = 1024;

impl<P: Platform> Cleaner<P> {
    /// A batch of the lowest dirty keys from `first` on. Also returns where the next batch starts, if there may be
    /// one. If it `may_skip`, and most of the keys that follow lie in long runs, it takes only those: they free the
    /// most flash for the disk's time.
    pub(super) async fn next_batch(&self, first: Key, may_skip: bool) -> (VecDeque<Key>, Option<Key>) {
        let most = self.sweep_blocks().min(MOST_BLOCKS);
        let (mut batch, next) = self.find_dirty(first, if may_skip { MOST_BLOCKS } else { most }).await;
        if may_skip {
            let runs = batch.make_contiguous().chunk_by(|key, next| key.plus(1) == *next);
            let dense: VecDeque<Key> =
                runs.filter(|run| run.len() >= LONG_RUN_BLOCKS).flatten().copied().collect();
            batch = if 2 * dense.len() > batch.len() { dense } else { batch };
        }
        let next = batch.get(most).copied().or(next);
        batch.truncate(most);
        (batch, next)
    }

    async fn find_dirty(&self, first: Key, most: usize) -> (VecDeque<Key>, Option<Key>) {
        let regions = self.attached.volume().tables.dirty_regions.load_full();
        let (mut batch, mut block, mut lookups) = (VecDeque::new(), first.block(), 0);
        let key = |block| Key::new(first.volume(), block);
        while block < regions.end_block() {
            let region = regions.next_marked(block);
            let mut dirty = region.clone().step_by(64).flat_map(|start| self.dirty_from(start)).peekable();
            if !region.is_empty() && dirty.peek().is_none() {
                self.unmark_if_clean(&regions, region.clone());
            }
            for found in dirty.filter(|&found| found >= first) {
                if batch.len() == most {
                    return (batch, Some(found));
                }
                batch.push_back(found);
            }
            (block, lookups) = (region.end, lookups + 1 + region.end - region.start);
            if lookups >= LOOKUPS_AT_ONCE {
                lookups = 0;
                yield_now().await;
            }
        }
        match (regions.overflowed.get(), batch.is_empty()) {
            (false, _) => (batch, None),
            (true, false) => (batch, Some(key(block))),
            (true, true) => self.scan_for_dirty(Scope { first: key(block), zones: None }).await,
        }
    }

    /// The dirty ones of the 64 blocks from `start` on. Without their claim it may miss one.
    fn dirty_from(&self, start: u64) -> impl Iterator<Item = Key> {
        let (index, volume) = (&self.cache.index, self.attached.volume().id);
        let keys = (start..start + 64).map(move |block| Key::new(volume, block));
        keys.clone().for_each(|key| index.prefetch(key));
        keys.filter(|&key| index.get(key).is_some_and(|entry| Copies::Dirty.include(entry.location)))
    }

    fn unmark_if_clean(&self, regions: &DirtyRegions, region: Range<u64>) {
        let claims = &self.attached.volume().tables.claims;
        regions.unmark(region.start);
        let is_clean = |first| {
            let claim = claims.try_claim(BlockSet { first, mask: BlockMask::range(0..64) });
            claim.is_some() && self.dirty_from(first).next().is_none()
        };
        if !region.clone().step_by(64).all(is_clean) {
            regions.mark(region.start);
        }
    }
}
