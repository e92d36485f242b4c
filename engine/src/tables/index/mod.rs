//! The lock-free map from a key to its one cached copy.
//!
//! A key lives in one word, in either of two buckets of one cache line each.
//! - Only the holder of a key's claim inserts, replaces or moves its word. There are two exceptions. A cache
//!   channel replaces its own staged word with the copy's place on flash. And anyone may overwrite a void
//!   word: one whose zone has gone on to another generation.
//! - A lookup without the claim can miss a word that is being moved. So a miss is reliable only under the
//!   claim, while a hit always is.

mod bulk;
mod layout;
mod room;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use bulk::Stretches;
pub(crate) use layout::StagedAt;
use layout::{Choice, Layout, Stored};

use crate::basics::address::{Key, Place, ZoneId};
use crate::basics::bits::{mask, ones};
use crate::basics::cpu::{find_words, prefetch};
use crate::basics::sync::{Acquire, AtomicU32, AtomicU64, SeqCst, Words, write_before_read};
use crate::device::geometry::Geometry;

const BUCKET_WORDS: usize = if cfg!(loom) { 1 } else { 8 };
/// How full the index is when the cache is.
const LOAD_PERCENT: u64 = 90;

/// Where a block's copy is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    /// In a cache channel's staging buffer, on its way to the flash. Always clean.
    Staged(StagedAt),
    Flash {
        place: Place,
        dirty: bool,
    },
}

/// A word's position, and its value when it was read. An update through it fails if the word has changed
/// since.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Slot {
    position: usize,
    word: u64,
}

/// A key's word, and what it says.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub slot: Slot,
    pub location: Location,
}

pub(crate) struct Index {
    layout: Layout,
    words: Words,
    /// The words of each bucket that may be used: all of them, except in simulations.
    usable_words: usize,
    generations: Box<[AtomicU32]>,
}

impl Index {
    pub fn buckets_for(geometry: &Geometry) -> usize {
        let words = (geometry.capacity_blocks() * 100 / LOAD_PERCENT) as usize;
        // With at least 32 buckets the stored remainder is short enough that, even in a small cache, a word
        // has room for a staged location or a generation.
        words.max(geometry.positions()).div_ceil(BUCKET_WORDS).max(32)
    }

    pub fn memory_bytes(geometry: &Geometry) -> u64 {
        (Self::buckets_for(geometry) * BUCKET_WORDS * size_of::<u64>()) as u64 + u64::from(geometry.zones) * 4
    }

    pub fn new(geometry: &Geometry, buckets: usize) -> Self {
        let generations = geometry.zone_ids().map(|_| AtomicU32::new(0)).collect();
        Self {
            layout: Layout::new(geometry, buckets),
            usable_words: BUCKET_WORDS,
            words: Words::new(buckets * BUCKET_WORDS),
            generations,
        }
    }

    /// Makes an empty index use another hash function for each `number`.
    pub fn rehash(&mut self, number: u32) {
        self.layout.rehash(number);
    }

    /// Halves the room in each bucket of an empty index, so that a small simulation fills it.
    pub fn shrink_buckets(&mut self, halvings: u8) {
        self.usable_words = (BUCKET_WORDS >> halvings.min(3)).max(1);
    }

    pub fn words_mut(&mut self) -> &mut Words {
        &mut self.words
    }

    pub fn buckets(&self) -> usize {
        self.layout.buckets
    }

    /// How many generations of a zone a word can tell apart.
    pub fn generation_period(&self) -> u32 {
        self.layout.generation_mask + 1
    }

    #[inline]
    pub fn generation(&self, zone: ZoneId) -> u32 {
        self.generations[zone.index()].load(SeqCst)
    }

    /// Makes void every word of the zone's earlier generations.
    pub fn set_generation(&self, zone: ZoneId, generation: u32) {
        self.generations[zone.index()].store(generation, SeqCst);
    }

    #[inline]
    fn bucket(&self, bucket: usize) -> &[AtomicU64] {
        &self.words[bucket * BUCKET_WORDS..][..BUCKET_WORDS]
    }

    #[inline(always)]
    pub fn prefetch(&self, key: Key) {
        for choice in self.layout.choices(key) {
            prefetch(&self.bucket(choice.bucket)[0]);
        }
    }

    /// What a word says, unless it is empty or void.
    #[inline]
    fn resolve(&self, word: u64) -> Option<Location> {
        match self.layout.decode(word) {
            Stored::Nothing => None,
            Stored::Staged(at) => Some(Location::Staged(at)),
            Stored::Flash { block, generation: low_bits, dirty } => {
                let generation = self.generation(block.zone);
                let current = generation & self.layout.generation_mask == low_bits;
                current.then_some(Location::Flash { place: Place { block, generation }, dirty })
            }
        }
    }

    #[inline]
    fn encode(&self, location: Location) -> u64 {
        self.layout.encode(match location {
            Location::Staged(at) => Stored::Staged(at),
            Location::Flash { place, dirty } => {
                Stored::Flash { block: place.block, generation: place.generation, dirty }
            }
        })
    }

    #[inline]
    fn slot(&self, position: usize) -> Slot {
        Slot { position, word: self.words[position].load(Acquire) }
    }

    #[inline(always)]
    pub fn get(&self, key: Key) -> Option<Entry> {
        let choices = self.layout.choices(key);
        // Comparing every word without a branch is faster than stopping at a match that is hard to predict.
        let find = |choice: Choice| {
            find_words(self.bucket(choice.bucket), [(self.layout.tag_mask as u32, choice.tag as u32)])[0]
        };
        let matches = find(choices[0]) | find(choices[1]) << BUCKET_WORDS;
        for at in ones(matches) {
            let choice = choices[at / BUCKET_WORDS % 2];
            let slot = self.slot(choice.bucket * BUCKET_WORDS + at % BUCKET_WORDS);
            if slot.word & self.layout.tag_mask == choice.tag
                && let Some(location) = self.resolve(slot.word)
            {
                return Some(Entry { slot, location });
            }
        }
        None
    }

    /// Whether the word still is what it was.
    pub fn holds(&self, slot: Slot) -> bool {
        write_before_read();
        self.words[slot.position].load(SeqCst) == slot.word
    }

    #[inline]
    fn swap(&self, slot: Slot, word: u64) -> Option<Slot> {
        let swapped = self.words[slot.position].compare_exchange(slot.word, word, SeqCst, SeqCst);
        swapped.ok().map(|_| Slot { position: slot.position, word })
    }

    /// Points the word at another copy of its key.
    #[inline]
    pub fn replace(&self, slot: Slot, location: Location) -> bool {
        self.swap(slot, self.encode(location) | slot.word & self.layout.tag_mask).is_some()
    }

    #[inline]
    pub fn remove(&self, slot: Slot) -> bool {
        self.swap(slot, 0).is_some()
    }

    /// The words of a bucket that are empty or void.
    #[inline]
    fn free_words(&self, bucket: usize) -> u64 {
        let words = self.bucket(bucket).iter().enumerate();
        let free = words
            .fold(0, |free, (at, word)| free | u64::from(self.resolve(word.load(Acquire)).is_none()) << at);
        free & mask(0..self.usable_words)
    }

    #[inline]
    fn occupy(&self, choice: Choice, free_words: u64, untagged: u64) -> Option<Slot> {
        ones(free_words).find_map(|at| {
            let slot = self.slot(choice.bucket * BUCKET_WORDS + at);
            if self.resolve(slot.word).is_some() { None } else { self.swap(slot, untagged | choice.tag) }
        })
    }

    /// Adds a key that is absent. If both its buckets are full, moves a neighbour that `try_claim`
    /// can claim to that neighbour's other bucket. Fails, rarely, if none can move.
    #[inline]
    pub fn insert<G>(
        &self,
        key: Key,
        location: Location,
        try_claim: impl Fn(Key) -> Option<G>,
    ) -> Option<Slot> {
        let (choices, untagged) = (self.layout.choices(key), self.encode(location));
        let free = choices.map(|choice| self.free_words(choice.bucket));
        let emptier = usize::from(free[1].count_ones() > free[0].count_ones());
        self.occupy(choices[emptier], free[emptier], untagged)
            .or_else(|| self.occupy(choices[1 - emptier], free[1 - emptier], untagged))
            .or_else(|| choices.into_iter().find_map(|choice| self.displace(choice, untagged, &try_claim)))
    }

    #[inline(never)]
    fn displace<G>(
        &self,
        choice: Choice,
        untagged: u64,
        try_claim: impl Fn(Key) -> Option<G>,
    ) -> Option<Slot> {
        let neighbours: [_; BUCKET_WORDS] = std::array::from_fn(|at| {
            let slot = self.slot(choice.bucket * BUCKET_WORDS + at);
            let elsewhere = self.layout.other(self.choice_of(slot));
            prefetch(&self.bucket(elsewhere.bucket)[0]);
            (slot, elsewhere)
        });
        neighbours.into_iter().take(self.usable_words).find_map(|(slot, elsewhere)| {
            match self.resolve(slot.word) {
                None => self.swap(slot, untagged | choice.tag),
                // A staged word must not move: its cache channel will replace it at this position after the
                // append.
                Some(Location::Staged(_)) => None,
                Some(Location::Flash { .. }) => {
                    let free = Some(self.free_words(elsewhere.bucket)).filter(|&free| free != 0)?;
                    let _claim = try_claim(self.key_of(slot)).filter(|_| self.holds(slot))?;
                    self.occupy(elsewhere, free, slot.word & !self.layout.tag_mask)?;
                    // This fails only if the word became void meanwhile. Then the duplicate just made in the
                    // other bucket is void too.
                    self.swap(slot, untagged | choice.tag)
                }
            }
        })
    }

    fn choice_of(&self, slot: Slot) -> Choice {
        Choice { bucket: slot.position / BUCKET_WORDS, tag: slot.word & self.layout.tag_mask }
    }

    pub fn key_of(&self, slot: Slot) -> Key {
        self.layout.key(self.choice_of(slot))
    }

    fn slots(&self, buckets: Range<usize>) -> impl Iterator<Item = Slot> {
        let positions = buckets.start * BUCKET_WORDS..buckets.end.min(self.buckets()) * BUCKET_WORDS;
        let words = self.words[positions.clone()].iter();
        positions.zip(words).map(|(position, word)| Slot { position, word: word.load(Acquire) })
    }

    fn entry(&self, slot: Slot) -> Option<Entry> {
        Some(Entry { slot, location: self.resolve(slot.word)? })
    }

    /// The entries of some buckets. One that moves during a scan may be missed, or seen twice.
    pub fn scan(&self, buckets: Range<usize>) -> impl Iterator<Item = Entry> {
        self.slots(buckets).filter_map(|slot| self.entry(slot))
    }

    /// Like [`Self::scan`], for dirty entries only.
    pub fn scan_dirty(&self, buckets: Range<usize>) -> impl Iterator<Item = Entry> {
        self.slots(buckets).filter(|slot| Layout::is_dirty(slot.word)).filter_map(|slot| self.entry(slot))
    }

    /// Clears the void words of some buckets, before the stored generation bits wrap and make them look valid
    /// again.
    pub fn sweep(&self, buckets: Range<usize>) {
        for slot in self.slots(buckets).filter(|slot| slot.word != 0 && self.resolve(slot.word).is_none()) {
            self.remove(slot);
        }
    }
}
