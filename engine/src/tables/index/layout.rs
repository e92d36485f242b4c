//! How a key and its location share one 64-bit word.
//!
//! A key is mixed by a bijection. The high part of the result picks its home bucket and so need not
//! be stored; the word keeps only the remainder. A larger cache has longer flash addresses but also
//! more buckets, so the word has room for about ten bits of generation at every size.
//!
//! The blocks of an aligned group of 32 get neighbouring buckets, so a large request touches two stretches of memory
//! and not 64 scattered lines. Each lands in a bucket of its own, so buckets fill as evenly as with single blocks.
//!
//! From the low bit up: remainder, one bit for "in its second bucket", location, two bits of kind.

use crate::basics::address::{FlashBlock, Key, ZoneId};
use crate::device::geometry::Geometry;

/// The low bits of a key, which are its position in its group. The others are hashed.
const GROUP_BITS: u32 = 5;
const GROUP_MASK: u64 = (1 << GROUP_BITS) - 1;
const HASH_BITS: u32 = Key::BITS - GROUP_BITS;
const HASH_MASK: u64 = (1 << HASH_BITS) - 1;
const FACTORS: [u64; 2] = [0x9e37_79b9_7f4a_7c15, 0xbf58_476d_1ce4_e5b9];
const INVERSES: [u64; 2] = [inverse(FACTORS[0]), inverse(FACTORS[1])];
/// A key's second bucket is at most this far past its home. That is far enough to even out the load, and near enough
/// that the keys of one stretch of home buckets touch few pages of memory.
pub(super) const REACH_BUCKETS: usize = 4096;
const KIND_SHIFT: u32 = 62;
const STAGED: u64 = 1;
const CLEAN: u64 = 2;
const DIRTY: u64 = 3;

/// The inverse of an odd number modulo 2^64, by Newton's method.
const fn inverse(factor: u64) -> u64 {
    let mut inverse = factor;
    while inverse.wrapping_mul(factor) != 1 {
        inverse = inverse.wrapping_mul(2u64.wrapping_sub(factor.wrapping_mul(inverse)));
    }
    inverse
}

/// Mixes the high half of a hash's bits into the low half. Applying it twice gives the input back.
#[inline]
fn fold(bits: u64) -> u64 {
    bits ^ (bits >> HASH_BITS.div_ceil(2))
}

/// Maps `fraction / 2^64` onto `0..range`.
#[inline]
fn scale(fraction: u64, range: usize) -> usize {
    ((u128::from(fraction) * range as u128) >> 64) as usize
}

/// A slot of a cache channel's staging buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StagedAt {
    pub channel: u8,
    pub batch: u8,
    pub slot: u8,
}

/// A location as a word holds it, with only the low bits of the generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stored {
    Nothing,
    Staged(StagedAt),
    Flash { block: FlashBlock, generation: u32, dirty: bool },
}

/// One of a key's two buckets, and the low bits that the key's word has there.
#[derive(Clone, Copy, Debug)]
pub(super) struct Choice {
    pub bucket: usize,
    pub tag: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Layout {
    pub buckets: usize,
    pub tag_mask: u64,
    pub generation_mask: u32,
    /// Selects the hash function.
    seed: u64,
    /// How many buckets after a key's home can be its second.
    reach: usize,
    remainder_bits: u32,
    offset_bits: u32,
    zone_bits: u32,
}

impl Layout {
    pub fn new(geometry: &Geometry, buckets: usize) -> Self {
        let width = |count: u32| count.next_power_of_two().ilog2();
        let remainder_bits = Key::BITS - buckets.ilog2();
        let (offset_bits, zone_bits) = (width(geometry.data_blocks), width(geometry.zones));
        let generation_bits = (KIND_SHIFT - remainder_bits - 1 - offset_bits - zone_bits).min(16);
        let (tag_mask, generation_mask) = ((2 << remainder_bits) - 1, (1 << generation_bits) - 1);
        let reach = (buckets - 1).min(REACH_BUCKETS);
        Self { buckets, tag_mask, generation_mask, seed: 0, reach, remainder_bits, offset_bits, zone_bits }
    }

    pub fn rehash(&mut self, number: u32) {
        self.seed = u64::from(number).wrapping_mul(FACTORS[1]) & HASH_MASK;
    }

    #[inline]
    pub fn home(&self, key: Key) -> Choice {
        let group = key.bits() >> GROUP_BITS ^ self.seed;
        let hash = FACTORS.iter().fold(group, |bits, &factor| fold(bits.wrapping_mul(factor) & HASH_MASK));
        // The position goes just above the remainder. It is rotated, since a host may use the same one in every group.
        let (position, tag) = (key.bits().wrapping_add(hash) & GROUP_MASK, hash & (self.tag_mask >> 1));
        let mixed = (hash - tag) << GROUP_BITS | position << self.remainder_bits | tag;
        Choice { bucket: scale(mixed << (64 - Key::BITS), self.buckets), tag }
    }

    #[inline]
    pub fn choices(&self, key: Key) -> [Choice; 2] {
        let home = self.home(key);
        [home, self.other(home)]
    }

    /// The key's other bucket.
    #[inline]
    pub fn other(&self, choice: Choice) -> Choice {
        let second = 1 << self.remainder_bits;
        let step = 1 + scale((choice.tag & !second).wrapping_mul(FACTORS[0]), self.reach);
        let bucket = choice.bucket + if choice.tag & second == 0 { step } else { self.buckets - step };
        Choice {
            bucket: if bucket < self.buckets { bucket } else { bucket - self.buckets },
            tag: choice.tag ^ second,
        }
    }

    pub fn key(&self, choice: Choice) -> Key {
        let home = if choice.tag >> self.remainder_bits == 0 { choice } else { self.other(choice) };
        // The hashes of one home bucket form an interval, which is short enough that the remainder identifies
        // one of them.
        let lowest = ((home.bucket as u128) << Key::BITS).div_ceil(self.buckets as u128) as u64;
        let mixed = lowest + (home.tag.wrapping_sub(lowest) & (self.tag_mask >> 1));
        let hash = mixed >> GROUP_BITS & !(self.tag_mask >> 1) | home.tag;
        let group =
            INVERSES.iter().rfold(hash, |bits, &inverse| fold(bits).wrapping_mul(inverse) & HASH_MASK);
        let position = (mixed >> self.remainder_bits).wrapping_sub(hash) & GROUP_MASK;
        Key::from_bits((group ^ self.seed) << GROUP_BITS | position)
    }

    /// A word without its tag.
    #[inline]
    pub fn encode(&self, stored: Stored) -> u64 {
        let (kind, location) = match stored {
            Stored::Nothing => (0, 0),
            Stored::Staged(at) => {
                (STAGED, u64::from(at.channel) << 12 | u64::from(at.batch) << 6 | u64::from(at.slot))
            }
            Stored::Flash { block, generation, dirty } => {
                let zone =
                    u64::from(generation & self.generation_mask) << self.zone_bits | u64::from(block.zone.0);
                (if dirty { DIRTY } else { CLEAN }, zone << self.offset_bits | u64::from(block.offset))
            }
        };
        kind << KIND_SHIFT | location << (self.remainder_bits + 1)
    }

    #[inline]
    pub fn decode(&self, word: u64) -> Stored {
        let location = (word & ((1 << KIND_SHIFT) - 1)) >> (self.remainder_bits + 1);
        match word >> KIND_SHIFT {
            0 => Stored::Nothing,
            STAGED => Stored::Staged(StagedAt {
                channel: (location >> 12) as u8,
                batch: (location >> 6) as u8 & 63,
                slot: location as u8 & 63,
            }),
            kind => {
                let zone = ZoneId((location >> self.offset_bits) as u32 & ((1 << self.zone_bits) - 1));
                let block = FlashBlock { zone, offset: location as u32 & ((1 << self.offset_bits) - 1) };
                let generation = (location >> (self.offset_bits + self.zone_bits)) as u32;
                Stored::Flash { block, generation, dirty: kind == DIRTY }
            }
        }
    }

    #[inline]
    pub fn is_dirty(word: u64) -> bool {
        word >> KIND_SHIFT == DIRTY
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::tables::index::Index;

    #[test]
    fn keys_and_places_round_trip_from_the_smallest_cache_to_8_tib() {
        let mut random = fastrand::Rng::with_seed(7);
        let sizes =
            [(16, 64 << 10), (17, 516 << 10), (904, 1077 << 20), (40_704, 96 << 20), (40_704, 207 << 20)];
        for (zones, zone_bytes) in sizes.into_iter().chain([(2049, 4 << 30), (1 << 20, 8 << 20)]) {
            let geometry = Geometry::for_test(zones, zone_bytes, zone_bytes);
            let mut layout = Layout::new(&geometry, Index::buckets_for(&geometry));
            layout.rehash(zones as u32 % 3);
            assert!(layout.generation_mask >= 1023, "{zones} zones");
            for round in 0..20_000 {
                let key = Key::from_bits(if round < 2 { 0u64.wrapping_sub(round) } else { random.u64(..) });
                let zone = ZoneId(random.u32(..geometry.zones));
                let block = FlashBlock { zone, offset: random.u32(..geometry.data_blocks) };
                let generation = random.u32(..=layout.generation_mask);
                let staged =
                    StagedAt { channel: random.u8(..128), batch: random.u8(..64), slot: random.u8(..64) };
                let [home, second] = layout.choices(key);
                assert_ne!(home.bucket, second.bucket);
                for (choice, stored) in [
                    (home, Stored::Flash { block, generation, dirty: random.bool() }),
                    (second, Stored::Staged(staged)),
                ] {
                    let word = layout.encode(stored) | choice.tag;
                    assert!(choice.bucket < layout.buckets);
                    assert_eq!(layout.decode(word), stored);
                    assert_eq!(
                        layout.key(Choice { bucket: choice.bucket, tag: word & layout.tag_mask }),
                        key
                    );
                }
            }
        }
    }
}
