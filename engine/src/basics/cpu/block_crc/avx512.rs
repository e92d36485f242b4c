//! The CRC32C of a block, with vectors of 64 bytes.

use std::arch::x86_64::*;

use super::{Block, FIRST_SUMS, LANES, STRETCHES, add_words, combine, factors};

type Line = [u8; 64];

const ROUNDS: usize = 12;
const WORDS_PER_ROUND: usize = 2;
const STRETCH_BYTES: usize = ROUNDS * WORDS_PER_ROUND * 8;
const _: () = assert!(STRETCHES * STRETCH_BYTES + (ROUNDS + 1) * LANES * 64 == size_of::<Block>());

/// Whether this processor can run [`sum`].
#[inline]
pub(super) fn is_supported() -> bool {
    is_x86_feature_detected!("vpclmulqdq") && is_x86_feature_detected!("avx512f")
}

#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
fn fold(value: __m512i, factors: __m512i, onto: __m512i) -> __m512i {
    const XOR_OF_THREE: i32 = 0x96;
    let (low, high) =
        (_mm512_clmulepi64_epi128::<0>(value, factors), _mm512_clmulepi64_epi128::<0x11>(value, factors));
    _mm512_ternarylogic_epi64::<XOR_OF_THREE>(low, high, onto)
}

#[inline]
#[target_feature(enable = "avx512f")]
fn load(line: &Line) -> __m512i {
    // SAFETY: a line is 64 bytes, and the load needs no alignment.
    unsafe { _mm512_loadu_si512(line.as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn copy(from: &Line, into: &mut Line) -> __m512i {
    let line = load(from);
    // SAFETY: as for the load.
    unsafe { _mm512_storeu_si512(into.as_mut_ptr().cast(), line) };
    line
}

#[target_feature(enable = "avx512f,vpclmulqdq")]
pub(super) fn sum(block: &Block) -> u32 {
    let (words, lines) = block.split_at(STRETCHES * STRETCH_BYTES);
    sum_parts(words, |at| load(&lines.as_chunks().0[at]))
}

#[target_feature(enable = "avx512f,vpclmulqdq")]
pub(super) fn copy_and_sum(from: &Block, into: &mut Block) -> u32 {
    let (from_words, from_lines) = from.as_chunks().0.split_at(STRETCHES * STRETCH_BYTES / 64);
    let (words, lines) = into.as_chunks_mut().0.split_at_mut(from_words.len());
    from_words.iter().zip(&mut *words).for_each(|(from, into)| _ = copy(from, into));
    sum_parts(words.as_flattened(), |at| copy(&from_lines[at], &mut lines[at]))
}

/// The CRC32C of the stretches in `words` followed by the 64-byte lines that `line` returns. It calls `line`
/// once for each.
#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
fn sum_parts(words: &[u8], mut line: impl FnMut(usize) -> __m512i) -> u32 {
    let everywhere = |[low, high]: [i64; 2]| _mm512_broadcast_i32x4(_mm_set_epi64x(high, low));

    let mut lanes = [line(0), line(1), line(2), line(3)];
    let mut sums = FIRST_SUMS;
    for round in 0..ROUNDS {
        for (at, lane) in lanes.iter_mut().enumerate() {
            *lane = fold(*lane, everywhere(const { factors(LANES * 64) }), line((round + 1) * LANES + at));
        }
        add_words::<STRETCH_BYTES>(&mut sums, words, round * WORDS_PER_ROUND, WORDS_PER_ROUND);
    }

    let mut last_line = lanes[3];
    for (lane, factors) in lanes.into_iter().zip(const { [factors(192), factors(128), factors(64)] }) {
        last_line = fold(lane, everywhere(factors), last_line);
    }
    let [[a, b], [c, d], [e, f]] = const { [factors(48), factors(32), factors(16)] };
    let quarters =
        fold(last_line, _mm512_set_epi64(0, 0, f, e, d, c, b, a), _mm512_maskz_mov_epi64(0xc0, last_line));
    let halves = _mm256_xor_si256(_mm512_castsi512_si256(quarters), _mm512_extracti64x4_epi64::<1>(quarters));
    let end = _mm_xor_si128(_mm256_castsi256_si128(halves), _mm256_extracti128_si256::<1>(halves));
    combine::<STRETCH_BYTES>(sums, end)
}
