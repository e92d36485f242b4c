//! Clean-first LRU: among the least recently used quarter, clean blocks leave before dirty ones.

use std::ops::Range;

use super::recency::{CleanFirst, Recency};
use super::{BufferPolicy, alone};

pub(super) struct Cflru {
    /// The recently used blocks, each with whether it is dirty.
    working: Recency<bool>,
    working_blocks: usize,
    window: CleanFirst,
}

impl Cflru {
    pub fn new(blocks: usize) -> Self {
        Self {
            working: Recency::default(),
            working_blocks: blocks - blocks / 4,
            window: CleanFirst::default(),
        }
    }

    fn take(&mut self, block: u64) -> Option<bool> {
        self.working.remove(block).or_else(|| self.window.remove(block))
    }
}

impl BufferPolicy for Cflru {
    fn insert(&mut self, block: u64, dirty: bool) {
        self.take(block);
        self.working.push(block, dirty);
        if self.working.len() > self.working_blocks
            && let Some((oldest, dirty)) = self.working.pop_oldest()
        {
            self.window.push(oldest, dirty);
        }
    }

    fn hit(&mut self, block: u64, write: bool) {
        if let Some(dirty) = self.take(block) {
            self.insert(block, dirty || write);
        }
    }

    fn cleaned(&mut self, block: u64) {
        match self.working.get_mut(block) {
            Some(dirty) => *dirty = false,
            None => self.window.cleaned(block),
        }
    }

    fn remove(&mut self, block: u64) {
        self.take(block);
    }

    fn victim(&mut self) -> Option<Range<u64>> {
        self.window.pop().or_else(|| self.working.pop_oldest().map(|(block, _)| block)).map(alone)
    }
}
