//! The per-block LRU baseline. Its memory grows with the blocks that it holds.

use hashlink::LinkedHashSet;
use zcache_engine::Key;

use super::blocks::Store;

pub(super) struct Lru {
    /// From the least recently used.
    blocks: LinkedHashSet<Key>,
    capacity_blocks: u64,
}

impl Lru {
    pub fn new(capacity_blocks: u64) -> Self {
        Self { blocks: LinkedHashSet::new(), capacity_blocks }
    }
}

impl Store for Lru {
    fn touch(&mut self, key: Key) -> bool {
        self.blocks.to_back(&key)
    }

    fn put(&mut self, key: Key) {
        self.blocks.insert(key);
        if self.blocks.len() as u64 > self.capacity_blocks {
            self.blocks.pop_front();
        }
    }

    fn remove(&mut self, key: Key) {
        self.blocks.remove(&key);
    }
}
