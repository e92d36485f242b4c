//! The CRC32C of a block, with vectors of 32 bytes. They are no faster than the CRC unit, so each takes half.

use std::arch::x86_64::*;

use super::{Block, FIRST_SUMS, LANES, STRETCHES, add_words, combine, factors};

type Part = [u8; 32];

const ROUNDS: usize = 16;
const WORDS_PER_ROUND: usize = 4;
const STRETCH_BYTES: usize = ROUNDS * WORDS_PER_ROUND * 8;
const _: () = assert!(STRETCHES * STRETCH_BYTES + ROUNDS * LANES * 32 == size_of::<Block>());

/// Whether this processor can run [`sum`].
#[inline]
pub(super) fn is_supported() -> bool {
    is_x86_feature_detected!("vpclmulqdq") && is_x86_feature_detected!("avx2")
}

#[inline]
#[target_feature(enable = "avx2,vpclmulqdq")]
fn fold(value: __m256i, [low, high]: [i64; 2], onto: __m256i) -> __m256i {
    let factors = _mm256_set_epi64x(high, low, high, low);
    let onto = _mm256_xor_si256(_mm256_clmulepi64_epi128::<0>(value, factors), onto);
    _mm256_xor_si256(_mm256_clmulepi64_epi128::<0x11>(value, factors), onto)
}

#[inline]
#[target_feature(enable = "avx2")]
fn load(part: &Part) -> __m256i {
    // SAFETY: a part is 32 bytes, and the load needs no alignment.
    unsafe { _mm256_loadu_si256(part.as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx2")]
fn copy(from: &Part, into: &mut Part) -> __m256i {
    let part = load(from);
    // SAFETY: as for the load.
    unsafe { _mm256_storeu_si256(into.as_mut_ptr().cast(), part) };
    part
}

#[target_feature(enable = "avx2,vpclmulqdq")]
pub(super) fn sum(block: &Block) -> u32 {
    let (words, parts) = block.split_at(STRETCHES * STRETCH_BYTES);
    sum_parts(words, |at| load(&parts.as_chunks().0[at]))
}

#[target_feature(enable = "avx2,vpclmulqdq")]
pub(super) fn copy_and_sum(from: &Block, into: &mut Block) -> u32 {
    let (from_words, from_parts) = from.as_chunks().0.split_at(STRETCHES * STRETCH_BYTES / 32);
    let (words, parts) = into.as_chunks_mut().0.split_at_mut(from_words.len());
    from_words.iter().zip(&mut *words).for_each(|(from, into)| _ = copy(from, into));
    sum_parts(words.as_flattened(), |at| copy(&from_parts[at], &mut parts[at]))
}

/// The CRC32C of the stretches in `words` followed by the parts that `part` returns. It calls `part` once for each.
#[inline]
#[target_feature(enable = "avx2,vpclmulqdq")]
fn sum_parts(words: &[u8], mut part: impl FnMut(usize) -> __m256i) -> u32 {
    let (mut lanes, mut sums) = ([part(0), part(1), part(2), part(3)], FIRST_SUMS);
    add_words::<STRETCH_BYTES>(&mut sums, words, 0, WORDS_PER_ROUND);
    for round in 1..ROUNDS {
        for (at, lane) in lanes.iter_mut().enumerate() {
            *lane = fold(*lane, const { factors(LANES * 32) }, part(round * LANES + at));
        }
        add_words::<STRETCH_BYTES>(&mut sums, words, round * WORDS_PER_ROUND, WORDS_PER_ROUND);
    }

    let mut last = lanes[3];
    for (lane, factors) in lanes.into_iter().zip(const { [factors(96), factors(64), factors(32)] }) {
        last = fold(lane, factors, last);
    }
    let last_half = _mm256_zextsi128_si256(_mm256_extracti128_si256::<1>(last));
    combine::<STRETCH_BYTES>(sums, _mm256_castsi256_si128(fold(last, const { factors(16) }, last_half)))
}
