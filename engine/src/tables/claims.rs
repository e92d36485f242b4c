//! Exclusive claims on the blocks of one volume.
//!
//! A claim is a bit in a small table, so distant blocks sometimes share one. Taking a claim never
//! blocks: it succeeds whole or not at all, and a request that fails is parked and tried again.
//! To avoid deadlock, a request waits for a claim only while it holds none. The exception is the claim of a block's
//! twin in a mirror: whoever holds that without the block's own claim waits for no other.
//!
//! A [`WideClaim`] holds a range of any length without taking bits, so it delays no request outside that range.
//! It publishes the range, which makes later claims within it fail, and then waits for the earlier ones to end.

use std::ops::Range;

use crate::basics::address::Key;
use crate::basics::bits::BlockMask;
use crate::basics::planted::Bug;
use crate::basics::sync::{
    Acquire, AtomicBool, AtomicU64, Relaxed, Release, SeqCst, Words, write_before_read,
};

const WORD_BITS: u32 = if cfg!(loom) { 1 } else { 12 };
const WORDS: u64 = 1 << WORD_BITS;

/// Some of the 64 blocks from `first` on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BlockSet {
    pub first: u64,
    pub mask: BlockMask,
}

impl BlockSet {
    #[inline]
    pub fn one(block: u64) -> Self {
        Self { first: block, mask: BlockMask::FIRST }
    }

    /// The first 64 of `blocks`.
    pub fn run(blocks: Range<u64>) -> Self {
        Self { first: blocks.start, mask: BlockMask::range(0..(blocks.end - blocks.start).min(64) as usize) }
    }

    /// The two words of the table that it can touch, each with its bits.
    #[inline]
    fn parts(self) -> [(usize, u64); 2] {
        let bits = u128::from(self.mask.bits()) << (self.first % 64);
        // Each aligned GiB is rotated by a hash of its number. So no two blocks within it share a bit, and
        // accesses a GiB apart do not all fall on one word.
        let word = |group: u64| {
            let shuffle = (group >> WORD_BITS).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - WORD_BITS);
            ((group + shuffle) % WORDS) as usize
        };
        [(word(self.first / 64), bits as u64), (word(self.first / 64 + 1), (bits >> 64) as u64)]
    }
}

/// For simulations: a block of the disk's second GiB that shares the claim bit of block 0.
pub fn first_block_sharing_a_claim() -> u64 {
    let word = |block: u64| BlockSet::one(block).parts()[0].0;
    (WORDS * 64..).step_by(64).find(|&block| word(block) == word(0)).unwrap_or(0)
}

pub(crate) struct Claims {
    words: Words,
    wide_turn: AtomicBool,
    /// The range of the wide claim. Its end is 0 while there is none.
    wide_start: AtomicU64,
    wide_end: AtomicU64,
}

impl Claims {
    pub const MEMORY_BYTES: u64 = WORDS * 8;

    pub fn new() -> Self {
        Self {
            words: Words::new(WORDS as usize),
            wide_turn: AtomicBool::new(false),
            wide_start: AtomicU64::new(0),
            wide_end: AtomicU64::new(0),
        }
    }

    #[inline]
    pub fn prefetch(&self, block: u64) {
        crate::basics::cpu::prefetch(&self.words[BlockSet::one(block).parts()[0].0]);
    }

    #[inline]
    fn meets_wide_claim(&self, set: BlockSet) -> bool {
        let end = self.wide_end.load(SeqCst);
        end != 0
            && set.mask.span().is_some_and(|span| {
                set.first + (span.start as u64) < end
                    && set.first + span.end as u64 > self.wide_start.load(SeqCst)
            })
    }

    pub fn are_free(&self, set: BlockSet) -> bool {
        !self.meets_wide_claim(set)
            && set.parts().iter().all(|&(word, bits)| self.words[word].load(Relaxed) & bits == 0)
    }

    #[inline]
    fn take(&self, (word, bits): (usize, u64)) -> bool {
        bits == 0
            || self.words[word]
                .fetch_update(SeqCst, Relaxed, |held| (held & bits == 0).then_some(held | bits))
                .is_ok()
    }

    #[inline]
    fn give_back(&self, (word, bits): (usize, u64)) {
        if bits != 0 {
            self.words[word].fetch_and(!bits, Release);
        }
    }

    #[inline(always)]
    pub fn try_claim(&self, set: BlockSet) -> Option<Claim<'_>> {
        let [low, high] = set.parts();
        if !self.take(low) {
            return None;
        }
        if !self.take(high) {
            self.give_back(low);
            return None;
        }
        write_before_read();
        Some(Claim { claims: self, set }).filter(|_| !self.meets_wide_claim(set))
    }

    pub fn has_wide_claim(&self) -> bool {
        self.wide_end.load(SeqCst) != 0
    }

    /// Starts claiming a range. Returns `None` if another request has a wide claim: a volume allows one at a time.
    pub fn try_wide(&self, blocks: Range<u64>) -> Option<WideClaim<'_>> {
        if self.wide_turn.swap(true, Acquire) {
            return None;
        }
        self.wide_start.store(blocks.start, SeqCst);
        self.wide_end.store(blocks.end, SeqCst);
        write_before_read();
        // A range that is longer than the table touches every bit, as the table's first blocks do.
        let unchecked = if blocks.end - blocks.start < WORDS * 64 { blocks.clone() } else { 0..WORDS * 64 };
        Some(WideClaim { claims: self, blocks, unchecked, seen_free: [0; 2] })
    }
}

/// Proof that the caller holds the claims of some blocks. Every function that changes where a block lives
/// takes one.
pub(crate) trait Claimed {
    fn covers(&self, block: u64) -> bool;

    /// Checks, where debug assertions are on, that this is the claim for `key`.
    #[inline]
    #[track_caller]
    fn check(&self, key: Key) {
        debug_assert!(self.covers(key.block()) || Bug::UnclaimedFill.is_planted(), "{key:?} is not claimed");
    }
}

/// Stands for a claim on every block while a cache loads, when no other thread can reach it.
pub(crate) struct Loading;

impl Claimed for Loading {
    fn covers(&self, _: u64) -> bool {
        true
    }
}

/// Stands for the claim of a writer that waits while another task appends its blocks. The function returns
/// the volume's claims, and is called only by debug assertions.
pub(crate) struct HeldByWriter<F>(pub F);

impl<'a, F: Fn() -> Option<&'a Claims>> Claimed for HeldByWriter<F> {
    fn covers(&self, block: u64) -> bool {
        self.0().is_some_and(|claims| !claims.are_free(BlockSet::one(block)))
    }
}

/// Holds some blocks until it is dropped.
pub(crate) struct Claim<'a> {
    claims: &'a Claims,
    set: BlockSet,
}

impl Claim<'_> {
    /// Gives the blocks back before the claim is dropped.
    #[inline]
    pub fn release(&mut self) {
        self.set.parts().into_iter().for_each(|part| self.claims.give_back(part));
        self.set.mask = BlockMask::NONE;
    }
}

impl Claimed for Claim<'_> {
    #[inline]
    fn covers(&self, block: u64) -> bool {
        block.checked_sub(self.set.first).is_some_and(|at| at < 64 && self.set.mask.contains(at as usize))
    }
}

impl Claimed for [&Claim<'_>] {
    fn covers(&self, block: u64) -> bool {
        self.iter().any(|claim| claim.covers(block))
    }
}

impl Drop for Claim<'_> {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}

/// Holds the first blocks of a list, which may lie anywhere.
pub(crate) struct ListClaim<'a, I: Iterator<Item = u64> + Clone> {
    claims: &'a Claims,
    blocks: I,
    held: usize,
}

impl<'a, I: Iterator<Item = u64> + Clone> ListClaim<'a, I> {
    /// It holds none of them yet.
    pub fn new(claims: &'a Claims, blocks: I) -> Self {
        Self { claims, blocks, held: 0 }
    }

    /// Takes over the claim of the list's next block.
    #[inline]
    pub fn add(&mut self, next: Claim<'a>) {
        std::mem::forget(next);
        self.held += 1;
    }
}

impl<I: Iterator<Item = u64> + Clone> Claimed for ListClaim<'_, I> {
    fn covers(&self, block: u64) -> bool {
        self.blocks.clone().take(self.held).any(|held| held == block)
    }
}

impl<I: Iterator<Item = u64> + Clone> Drop for ListClaim<'_, I> {
    fn drop(&mut self) {
        for block in self.blocks.clone().take(self.held) {
            drop(Claim { claims: self.claims, set: BlockSet::one(block) });
        }
    }
}

/// Holds a range of blocks, once [`Self::is_exclusive`] has returned true.
pub(crate) struct WideClaim<'a> {
    claims: &'a Claims,
    blocks: Range<u64>,
    /// The blocks whose bits an earlier claim may still hold.
    unchecked: Range<u64>,
    /// Those bits of the first 64 of them that have been seen free.
    seen_free: [u64; 2],
}

impl WideClaim<'_> {
    /// Whether every earlier claim within the range has ended. Each bit need be seen free only once, since no
    /// later claim within the range can succeed.
    pub fn is_exclusive(&mut self) -> bool {
        while !self.unchecked.is_empty() {
            let set = BlockSet::run(self.unchecked.clone());
            let mut held = 0;
            for (seen_free, (word, bits)) in self.seen_free.iter_mut().zip(set.parts()) {
                *seen_free |= !self.claims.words[word].load(SeqCst);
                held |= bits & !*seen_free;
            }
            if held != 0 {
                return false;
            }
            (self.unchecked.start, self.seen_free) = (self.unchecked.start + set.mask.count(), [0; 2]);
        }
        true
    }
}

impl Claimed for WideClaim<'_> {
    fn covers(&self, block: u64) -> bool {
        self.unchecked.is_empty() && self.blocks.contains(&block)
    }
}

impl Drop for WideClaim<'_> {
    fn drop(&mut self) {
        self.claims.wide_end.store(0, SeqCst);
        self.claims.wide_turn.store(false, Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[cfg(not(loom))]
    #[test]
    fn a_failed_claim_holds_nothing() {
        let claims = Claims::new();
        let held = claims.try_claim(BlockSet::one(70)).unwrap();
        assert!(claims.try_claim(BlockSet { first: 10, mask: BlockMask::range(0..64) }).is_none());
        assert!(claims.are_free(BlockSet { first: 6, mask: BlockMask::range(0..64) }));
        drop(held);
        assert!(claims.try_claim(BlockSet { first: 10, mask: BlockMask::range(0..64) }).is_some());
    }

    #[cfg(not(loom))]
    #[test]
    fn a_wide_claim_waits_for_claims_within_it_and_delays_none_outside() {
        for end in [1000, 1 << 33] {
            let claims = Claims::new();
            let earlier = claims.try_claim(BlockSet::one(end - 1)).unwrap();
            let mut wide = claims.try_wide(100..end).unwrap();
            assert!(!wide.is_exclusive() && claims.try_wide(0..1).is_none());
            drop(earlier);
            assert!(wide.is_exclusive());
            let claimable =
                [99, 100, end - 1, end].map(|block| claims.try_claim(BlockSet::one(block)).is_some());
            assert_eq!(claimable, [true, false, false, true]);
            drop(wide);
            assert!(claims.are_free(BlockSet::one(100)));
        }
    }

    #[cfg(loom)]
    #[test]
    fn loom_a_wide_claim_and_a_claim_within_it_exclude_each_other() {
        loom::model(|| {
            let claims = loom::sync::Arc::new(Claims::new());
            let theirs = loom::sync::Arc::clone(&claims);
            let other = loom::thread::spawn(move || {
                theirs.try_claim(BlockSet::one(5)).map(std::mem::forget).is_some()
            });
            let mut wide = claims.try_wide(0..10).unwrap();
            let is_exclusive = wide.is_exclusive();
            assert!(!(other.join().unwrap() && is_exclusive));
        });
    }

    #[cfg(loom)]
    #[test]
    fn loom_overlapping_claims_exclude_each_other() {
        use loom::sync::Arc;
        loom::model(|| {
            // The load and the store lose an update unless the claim orders them.
            let shared = Arc::new((Claims::new(), crate::basics::sync::AtomicU32::new(0)));
            let add = |shared: &(Claims, crate::basics::sync::AtomicU32), set| {
                let claim = shared.0.try_claim(set);
                claim.map(|_claim| shared.1.store(shared.1.load(Relaxed) + 1, Relaxed)).is_some()
            };
            let theirs = Arc::clone(&shared);
            let other = loom::thread::spawn(move || {
                add(&theirs, BlockSet { first: 63, mask: BlockMask::range(0..2) })
            });
            let added = u32::from(add(&shared, BlockSet::one(64))) + u32::from(other.join().unwrap());
            assert!(added >= 1);
            assert_eq!(shared.1.load(Relaxed), added);
            assert!(shared.0.are_free(BlockSet { first: 63, mask: BlockMask::range(0..2) }));
        });
    }
}
