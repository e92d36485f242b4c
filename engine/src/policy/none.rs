//! `placement: none`: zones fill in the order of the misses.

use super::{Placement, Verdict};
use crate::basics::address::Key;

pub(super) struct OneClass;

impl Placement for OneClass {
    fn hit(&self, _key: Key) {}

    fn miss(&self, _key: Key) -> Verdict {
        Verdict { temperature: 0, frequent: true }
    }

    fn temperatures(&self) -> usize {
        1
    }

    fn memory_bytes(&self) -> usize {
        0
    }
}
