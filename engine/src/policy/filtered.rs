//! `admission: frequent` for the placements that keep no history of single blocks: a sketch beside
//! them decides what is admitted, and they decide only where it goes.

use super::sketch::Sketch;
use super::{Placement, Verdict};
use crate::address::Key;

pub(super) struct Filtered {
    sorter: Box<dyn Placement>,
    filter: Sketch,
}

impl Filtered {
    pub fn new(sorter: Box<dyn Placement>, filter: Sketch) -> Self {
        Self { sorter, filter }
    }
}

impl Placement for Filtered {
    fn prefetch(&self, key: Key) {
        self.filter.prefetch(key);
    }

    fn hit(&self, key: Key) {
        self.filter.hit(key);
        self.sorter.hit(key);
    }

    fn miss(&self, key: Key) -> Verdict {
        Verdict { frequent: self.filter.miss(key).frequent, ..self.sorter.miss(key) }
    }

    fn temperatures(&self) -> usize {
        self.sorter.temperatures()
    }

    fn age(&self, missed_blocks: u64) {
        self.filter.age(missed_blocks);
        self.sorter.age(missed_blocks);
    }

    fn memory_bytes(&self) -> usize {
        self.filter.memory_bytes() + self.sorter.memory_bytes()
    }
}
