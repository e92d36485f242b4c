//! The per-block S3-FIFO baseline (Yang and others, SOSP 2023), with the defaults of libCacheSim.
//!
//! A new block enters a small queue, and moves on to the main queue only if it is used again there. If not,
//! it leaves a ghost, which takes it straight to the main queue when it returns. The main queue gives a used
//! block another round. Moving a block costs no write here, although it would on a flash that holds queues.

use hashlink::{LinkedHashMap, LinkedHashSet};
use zcache_engine::Key;

use super::blocks::Store;

/// The uses that take a block from the small queue to the main one.
const PROMOTING_USES: u8 = 2;
const MOST_USES: u8 = 3;

/// All queues run from the oldest entry. Those of cached blocks count each block's uses.
pub(super) struct S3Fifo {
    small: LinkedHashMap<Key, u8>,
    main: LinkedHashMap<Key, u8>,
    ghosts: LinkedHashSet<Key>,
    capacity_blocks: usize,
    /// The small queue's share of the capacity. The rest is the main queue's, and bounds the ghosts too.
    small_blocks: usize,
    has_evicted: bool,
}

impl S3Fifo {
    pub fn new(capacity_blocks: u64) -> Self {
        Self {
            small: LinkedHashMap::new(),
            main: LinkedHashMap::new(),
            ghosts: LinkedHashSet::new(),
            capacity_blocks: capacity_blocks as usize,
            small_blocks: (capacity_blocks as usize / 10).max(1),
            has_evicted: false,
        }
    }

    fn main_blocks(&self) -> usize {
        self.capacity_blocks - self.small_blocks
    }

    /// Returns false if every block moved to the main queue instead.
    fn evict_small(&mut self) -> bool {
        while let Some((key, uses)) = self.small.pop_front() {
            if uses < PROMOTING_USES {
                self.ghosts.insert(key);
                if self.ghosts.len() > self.main_blocks() {
                    self.ghosts.pop_front();
                }
                return true;
            }
            self.main.insert(key, 0);
        }
        false
    }

    fn evict_main(&mut self) {
        while let Some((key, uses @ 1..)) = self.main.pop_front() {
            self.main.insert(key, uses - 1);
        }
    }
}

impl Store for S3Fifo {
    fn touch(&mut self, key: Key) -> bool {
        let uses = self.small.get_mut(&key).or_else(|| self.main.get_mut(&key));
        uses.map(|uses| *uses = MOST_USES.min(*uses + 1)).is_some()
    }

    fn put(&mut self, key: Key) {
        if self.touch(key) || self.capacity_blocks == 0 {
            return;
        }
        let has_returned = self.ghosts.remove(&key);
        if self.small.len() + self.main.len() == self.capacity_blocks {
            self.has_evicted = true;
            if self.main.len() > self.main_blocks() || !self.evict_small() {
                self.evict_main();
            }
        }
        // While the cache first fills, the main queue takes what the small one has no room for.
        let overflows = !self.has_evicted && self.small.len() >= self.small_blocks;
        if has_returned || overflows { &mut self.main } else { &mut self.small }.insert(key, 0);
    }

    /// The touch has counted this use.
    fn patch(&mut self, _key: Key) {}

    fn remove(&mut self, key: Key) {
        self.small.remove(&key);
        self.main.remove(&key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replay::DiskCosts;
    use crate::replay::blocks::{Access, WriteThrough};

    /// Of ten blocks, after blocks 0 to 9 have filled it and `blocks` were accessed.
    fn after(access: Access, blocks: impl IntoIterator<Item = u64>) -> S3Fifo {
        let mut cache = WriteThrough::new(S3Fifo::new(10), &DiskCosts::default());
        (0..10).for_each(|block| cache.access(Key::from_bits(block), Access::Read));
        blocks.into_iter().for_each(|block| cache.access(Key::from_bits(block), access));
        cache.store
    }

    fn blocks(queue: &LinkedHashMap<Key, u8>) -> Vec<u64> {
        queue.keys().map(|key| key.bits()).collect()
    }

    #[test]
    fn a_scan_passes_through_the_small_queue() {
        let store = after(Access::Read, 100..200);
        assert_eq!((blocks(&store.small), blocks(&store.main)), (vec![199], (1..10).collect()));
        assert!(store.ghosts.iter().map(|key| key.bits()).eq(190..199));
    }

    #[test]
    fn two_uses_or_a_ghost_lead_to_the_main_queue() {
        for (reads, is_promoted) in [(&[0, 20][..], false), (&[0, 0, 20], true), (&[20, 0], true)] {
            let store = after(Access::Read, reads.iter().copied());
            assert_eq!(blocks(&store.main).contains(&0), is_promoted, "{reads:?}");
            assert_eq!(store.small.len() + store.main.len(), 10);
        }
    }

    #[test]
    fn the_main_queue_gives_a_used_block_another_round() {
        let store = after(Access::Read, [1, 0, 0, 20]);
        assert_eq!(blocks(&store.main), [3, 4, 5, 6, 7, 8, 9, 0, 1]);
    }

    #[test]
    fn every_access_is_one_use_and_an_unmap_frees_room() {
        for access in [Access::Read, Access::Write, Access::Patch] {
            assert_eq!(after(access, [0]).small.front(), Some((&Key::from_bits(0), &1)), "{access:?}");
        }
        let store = after(Access::Unmap, 0..9);
        assert_eq!((blocks(&store.small), blocks(&store.main)), (vec![], vec![9]));
    }
}
