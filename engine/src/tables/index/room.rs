//! Makes room for a key that a load must not lose.
//!
//! An insert on the I/O path moves at most one neighbour, and otherwise gives up. A load meets the keys in
//! another order than the hosts wrote them, so it may need a longer chain of moves. This finds the
//! shortest chain, if there is any.

use std::collections::BTreeSet;

use super::{Index, Location, Slot};
use crate::basics::address::Key;

/// A bucket that the search has reached.
struct Step {
    bucket: usize,
    /// The step before, and the word of its bucket that can move here. `None` for the key's own buckets.
    from: Option<(usize, Slot)>,
}

impl Index {
    /// Frees a word in one of the key's buckets, by moving other keys and if need be dropping a clean one. It
    /// frees none if every bucket that moves can reach is full of dirty blocks. `drop_clean` must remove the
    /// key that it is given. No other thread may use the index.
    pub fn make_room(&self, key: Key, drop_clean: impl Fn(Key)) {
        let own = self.layout.choices(key).map(|choice| choice.bucket);
        let mut steps = Vec::from(own.map(|bucket| Step { bucket, from: None }));
        let mut reached = BTreeSet::from(own);
        let mut next = 0;
        while let Some(&Step { bucket, .. }) = steps.get(next) {
            let entries = || self.scan(bucket..bucket + 1);
            if self.free_words(bucket) == 0
                && let Some(clean) =
                    entries().find(|entry| matches!(entry.location, Location::Flash { dirty: false, .. }))
            {
                drop_clean(self.key_of(clean.slot));
            }
            if self.free_words(bucket) != 0 {
                return self.move_along(&steps, next);
            }
            for entry in entries() {
                let bucket = self.layout.other(self.choice_of(entry.slot)).bucket;
                if reached.insert(bucket) {
                    steps.push(Step { bucket, from: Some((next, entry.slot)) });
                }
            }
            next += 1;
        }
    }

    /// Moves each word of the chain that ends at step `last`, whose bucket has a free word.
    fn move_along(&self, steps: &[Step], mut last: usize) {
        while let Some((before, slot)) = steps[last].from {
            let elsewhere = self.layout.other(self.choice_of(slot));
            let untagged = slot.word & !self.layout.tag_mask;
            if self.occupy(elsewhere, self.free_words(elsewhere.bucket), untagged).is_some() {
                self.remove(slot);
            }
            last = before;
        }
    }
}
