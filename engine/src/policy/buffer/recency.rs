//! Sets of blocks in order of use, for the policies that are built on LRU.

use std::collections::BTreeMap;

/// Blocks by the time of their last use, each with a value.
pub(super) struct Recency<T> {
    blocks: BTreeMap<u64, (u64, T)>,
    order: BTreeMap<u64, u64>,
    clock: u64,
}

impl<T> Default for Recency<T> {
    fn default() -> Self {
        Self { blocks: BTreeMap::new(), order: BTreeMap::new(), clock: 0 }
    }
}

impl<T> Recency<T> {
    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    /// Makes `block` the most recent.
    pub fn push(&mut self, block: u64, value: T) {
        self.clock += 1;
        self.put(block, self.clock, value);
    }

    fn put(&mut self, block: u64, time: u64, value: T) {
        if let Some((earlier, _)) = self.blocks.insert(block, (time, value)) {
            self.order.remove(&earlier);
        }
        self.order.insert(time, block);
    }

    pub fn get_mut(&mut self, block: u64) -> Option<&mut T> {
        self.blocks.get_mut(&block).map(|(_, value)| value)
    }

    fn take(&mut self, block: u64) -> Option<(u64, T)> {
        self.blocks.remove(&block).inspect(|(time, _)| _ = self.order.remove(time))
    }

    pub fn remove(&mut self, block: u64) -> Option<T> {
        self.take(block).map(|(_, value)| value)
    }

    pub fn oldest_first(&self) -> impl Iterator<Item = u64> {
        self.order.values().copied()
    }

    pub fn pop_oldest(&mut self) -> Option<(u64, T)> {
        let block = self.oldest_first().next()?;
        Some((block, self.remove(block)?))
    }
}

/// Blocks that wait to leave: the oldest clean one goes first, and only then the oldest dirty one.
#[derive(Default)]
pub(super) struct CleanFirst {
    /// The clean blocks, then the dirty ones.
    sets: [Recency<()>; 2],
    clock: u64,
}

impl CleanFirst {
    pub fn push(&mut self, block: u64, dirty: bool) {
        self.clock += 1;
        self.sets[usize::from(dirty)].put(block, self.clock, ());
    }

    pub fn cleaned(&mut self, block: u64) {
        if let Some((time, ())) = self.sets[1].take(block) {
            self.sets[0].put(block, time, ());
        }
    }

    /// Returns whether the block was dirty.
    pub fn remove(&mut self, block: u64) -> Option<bool> {
        self.sets.iter_mut().position(|set| set.remove(block).is_some()).map(|set| set == 1)
    }

    pub fn pop(&mut self) -> Option<u64> {
        self.sets.iter_mut().find_map(Recency::pop_oldest).map(|(block, ())| block)
    }
}
