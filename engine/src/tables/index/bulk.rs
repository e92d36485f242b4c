//! How several threads fill the index during a load, without claims.
//!
//! The index is divided into stretches of neighbouring buckets. An insert touches only the stretch of its key's home
//! and the two beside it, since it moves at most one other key. So threads whose stretches are three or more apart
//! never meet.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::layout::REACH_BUCKETS;
use super::{BUCKET_WORDS, Choice, Index, Location};
use crate::basics::address::Key;
use crate::basics::cpu::find_words;

/// More stretches than this would make the sorting of keys into them slow.
const MOST_STRETCHES: usize = 512;

/// Which stretches of one index are taken.
pub(crate) struct Stretches {
    /// The buckets of a stretch, as a power of two. The last stretch also has the remainder.
    bits: u32,
    taken: Box<[AtomicBool]>,
}

/// The right to insert the keys whose home is in one stretch.
pub(crate) struct Stretch<'a>(&'a AtomicBool);

impl Drop for Stretch<'_> {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

impl Stretches {
    pub fn new(index: &Index) -> Self {
        let buckets = index.buckets().div_ceil(MOST_STRETCHES).max(2 * REACH_BUCKETS).next_power_of_two();
        let taken = (0..(index.buckets() / buckets).max(1)).map(|_| AtomicBool::new(false)).collect();
        Self { bits: buckets.ilog2(), taken }
    }

    pub fn count(&self) -> usize {
        self.taken.len()
    }

    #[inline(always)]
    pub fn of(&self, index: &Index, key: Key) -> usize {
        (index.layout.home(key).bucket >> self.bits).min(self.count() - 1)
    }

    /// Fails if another thread has this stretch or one near it.
    pub fn try_take(&self, number: usize) -> Option<Stretch<'_>> {
        if self.taken[number].swap(true, SeqCst) {
            return None;
        }
        let (stretch, count) = (Stretch(&self.taken[number]), self.count());
        let mut near = [2 * count - 2, 2 * count - 1, 1, 2].into_iter().map(|step| (number + step) % count);
        near.all(|other| other == number || !self.taken[other].load(SeqCst)).then_some(stretch)
    }
}

impl Index {
    /// Adds a key of the stretch, unless it has a copy already or finds no room. Other threads may do the same
    /// meanwhile, but nothing else.
    #[inline(always)]
    pub fn insert_if_absent(&self, _: &Stretch<'_>, key: Key, location: Location) -> bool {
        let [home, second] = self.layout.choices(key);
        // A load fills each bucket from its start, so the first empty word tells how full it is.
        let survey = |Choice { bucket, tag }| {
            let patterns = [(u32::MAX, 0), (self.layout.tag_mask as u32, tag as u32)];
            let [empty, rivals] = find_words(self.bucket(bucket), patterns);
            ((empty | 1 << BUCKET_WORDS).trailing_zeros() as usize, rivals)
        };
        let ((home_at, home_rivals), (second_at, second_rivals)) = (survey(home), survey(second));
        let (choice, at) =
            std::hint::select_unpredictable(second_at < home_at, (second, second_at), (home, home_at));
        if home_rivals | second_rivals == 0 && at < self.usable_words {
            let word = &self.bucket(choice.bucket)[at];
            if word.load(Relaxed) == 0 {
                word.store(self.encode(location) | choice.tag, Relaxed);
                return true;
            }
        }
        self.insert_with_care(key, location)
    }

    #[inline(never)]
    fn insert_with_care(&self, key: Key, location: Location) -> bool {
        self.get(key).is_none() && self.insert(key, location, |_| Some(())).is_some()
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::basics::address::{FlashBlock, Place, ZoneId};
    use crate::device::geometry::Geometry;

    fn index_of(zones: usize) -> Index {
        let geometry = Geometry::for_test(zones, 1 << 20, 1 << 20);
        Index::new(&geometry, Index::buckets_for(&geometry))
    }

    #[test]
    fn threads_keep_two_stretches_between_them_round_the_end_too() {
        let stretches = Stretches::new(&index_of(2000));
        let first = stretches.try_take(0).unwrap();
        let free: Vec<usize> =
            (0..stretches.count()).filter(|&at| stretches.try_take(at).is_some()).collect();
        assert_eq!((stretches.count(), free), (8, vec![3, 4, 5]));
        drop(first);
        assert!(stretches.try_take(7).is_some() && Stretches::new(&index_of(16)).try_take(0).is_some());
    }

    #[test]
    fn no_key_is_inserted_twice_whatever_its_tag() {
        let index = index_of(2000);
        let stretches = Stretches::new(&index);
        let insert = |key: Key| {
            let place = Place { block: FlashBlock { zone: ZoneId(0), offset: 0 }, generation: 0 };
            let stretch = stretches.try_take(stretches.of(&index, key)).unwrap();
            index.insert_if_absent(&stretch, key, Location::Flash { place, dirty: true })
        };
        let count = index.buckets() as u64 * 7;
        let untagged = index.layout.key(Choice { bucket: 0, tag: 0 });
        let keys = || [untagged].into_iter().chain((1..count).map(Key::from_bits));
        let inserted = keys().filter(|&key| insert(key)).count();
        assert!(inserted as u64 > count - count / 1000, "{inserted} of {count}");
        assert!(keys().filter(|&key| index.get(key).is_some()).all(|key| !insert(key)));
        assert_eq!(index.scan(0..index.buckets()).count(), inserted);
    }
}
