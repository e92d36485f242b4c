//! The quick insert with which several threads fill the index during a load, without claims.

use super::{BUCKET_WORDS, Choice, Index, Location, Slot};
use crate::basics::address::Key;
use crate::basics::bits::{mask, ones};
use crate::basics::cpu::find_words;

impl Index {
    /// Adds a key if one of its buckets has an empty word and no other word has the key. Otherwise it leaves the
    /// index as it was. Other threads may do the same meanwhile, but nothing else.
    #[inline]
    pub fn insert_if_sole(&self, key: Key, location: Location) -> bool {
        let choices = self.layout.choices(key);
        let empty = choices
            .map(|choice| find_words(self.bucket(choice.bucket), u32::MAX, 0) & mask(0..self.usable_words));
        let emptier = usize::from(empty[1].count_ones() > empty[0].count_ones());
        let Some(own) = ones(empty[emptier]).next().and_then(|at| {
            let Choice { bucket, tag } = choices[emptier];
            self.swap(Slot { position: bucket * BUCKET_WORDS + at, word: 0 }, self.encode(location) | tag)
        }) else {
            return false;
        };
        // The search comes after the swap, so of two threads with the same key at least one sees the other. On
        // x86-64 the swap is a fence already.
        #[cfg(not(target_arch = "x86_64"))]
        std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
        let find = |choice: Choice| {
            find_words(self.bucket(choice.bucket), self.layout.tag_mask as u32, choice.tag as u32)
        };
        let own_bit = 1 << (emptier * BUCKET_WORDS + own.position % BUCKET_WORDS);
        let has_rival = ones((find(choices[0]) | find(choices[1]) << BUCKET_WORDS) & !own_bit).any(|at| {
            let choice = choices[at / BUCKET_WORDS % 2];
            let word = self.slot(choice.bucket * BUCKET_WORDS + at % BUCKET_WORDS).word;
            word != 0 && word & self.layout.tag_mask == choice.tag
        });
        if has_rival {
            self.remove(own);
        }
        !has_rival
    }
}
