//! The least recently used block leaves.

use std::ops::Range;

use super::recency::Recency;
use super::{BufferPolicy, alone};

#[derive(Default)]
pub(super) struct Lru(Recency<()>);

impl BufferPolicy for Lru {
    fn insert(&mut self, block: u64, _dirty: bool) {
        self.0.push(block, ());
    }

    fn hit(&mut self, block: u64, _write: bool) {
        if self.0.get_mut(block).is_some() {
            self.0.push(block, ());
        }
    }

    fn cleaned(&mut self, _block: u64) {}

    fn remove(&mut self, block: u64) {
        self.0.remove(block);
    }

    fn victim(&mut self) -> Option<Range<u64>> {
        self.0.pop_oldest().map(|(block, ())| alone(block))
    }
}
