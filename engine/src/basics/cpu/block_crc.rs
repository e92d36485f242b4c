//! The CRC32C of one block, on the vector unit and the CRC unit at once.
//!
//! The block's length is fixed, so it is split in advance into four stretches for the `crc32` instruction and
//! one for carry-less multiplication. Both execution units then run at full throughput. Each partial CRC is
//! shifted to the block's end, and all are combined by XOR. A routine for any length takes about 50% longer.

use std::arch::x86_64::*;

use crate::basics::address::BLOCK_BYTES;

type Line = [u8; 64];

const LANES: usize = 4;
const ROUNDS: usize = 12;
const STRETCHES: usize = 4;
const WORDS_PER_ROUND: usize = 2;
const STRETCH_BYTES: usize = ROUNDS * WORDS_PER_ROUND * 8;
const _: () = assert!(STRETCHES * STRETCH_BYTES + (ROUNDS + 1) * LANES * 64 == BLOCK_BYTES);

/// x to the power of `exponent`, modulo the Castagnoli polynomial, with the bits reflected.
const fn power(mut exponent: usize) -> i64 {
    let mut value = 1 << 31;
    while exponent > 0 {
        value = (value >> 1) ^ (0x82f6_3b78 * (value & 1));
        exponent -= 1;
    }
    value
}

/// The factors that fold the two 8-byte halves of a 16-byte value forward by `bytes`. The exponents are 33
/// lower, because multiplying bit-reflected values and reducing them with `crc32` adds a factor of x^33.
const fn factors(bytes: usize) -> [i64; 2] {
    [power(bytes * 8 + 64 - 33), power(bytes * 8 - 33)]
}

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
pub(super) fn sum(block: &[u8; BLOCK_BYTES]) -> u32 {
    let (words, lines) = block.split_at(STRETCHES * STRETCH_BYTES);
    sum_parts(words, |at| load(&lines.as_chunks().0[at]))
}

/// Like [`sum`], and also copies the block. The stores overlap with the latency of the arithmetic.
#[target_feature(enable = "avx512f,vpclmulqdq")]
pub(super) fn copy_and_sum(from: &[u8; BLOCK_BYTES], into: &mut [u8; BLOCK_BYTES]) -> u32 {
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
    let words = words[..STRETCHES * STRETCH_BYTES].as_chunks::<8>().0;
    let everywhere = |[low, high]: [i64; 2]| _mm512_broadcast_i32x4(_mm_set_epi64x(high, low));

    let mut lanes = [line(0), line(1), line(2), line(3)];
    let mut sums = [u64::from(u32::MAX), 0, 0, 0];
    for round in 0..ROUNDS {
        for (at, lane) in lanes.iter_mut().enumerate() {
            *lane = fold(*lane, everywhere(const { factors(LANES * 64) }), line((round + 1) * LANES + at));
        }
        for word in round * WORDS_PER_ROUND..(round + 1) * WORDS_PER_ROUND {
            for (stretch, sum) in sums.iter_mut().enumerate() {
                *sum = _mm_crc32_u64(*sum, u64::from_le_bytes(words[stretch * STRETCH_BYTES / 8 + word]));
            }
        }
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

    const fn to_end(stretches: usize) -> i64 {
        factors(BLOCK_BYTES - stretches * STRETCH_BYTES)[1]
    }
    let mut last_word = _mm_extract_epi64::<1>(end);
    for (sum, factor) in sums.into_iter().zip(const { [to_end(1), to_end(2), to_end(3), to_end(4)] }) {
        last_word ^= _mm_cvtsi128_si64(_mm_clmulepi64_si128::<0>(
            _mm_cvtsi64_si128(sum.cast_signed()),
            _mm_cvtsi64_si128(factor),
        ));
    }
    !(_mm_crc32_u64(_mm_crc32_u64(0, _mm_cvtsi128_si64(end).cast_unsigned()), last_word.cast_unsigned())
        as u32)
}
