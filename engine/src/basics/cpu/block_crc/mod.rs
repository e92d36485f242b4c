//! The CRC32C of one block, on the vector unit and the CRC unit at once.
//!
//! The block's length is fixed, so it is split in advance into four stretches for the `crc32` instruction and
//! one for carry-less multiplication. Both execution units then run at full throughput. Each partial CRC is
//! shifted to the block's end, and all are combined by XOR. The best split depends on the width of the vectors.

mod avx2;
mod avx512;

use std::arch::x86_64::*;

use crate::basics::address::BLOCK_BYTES;

type Block = [u8; BLOCK_BYTES];

const LANES: usize = 4;
const STRETCHES: usize = 4;
/// The sums of the stretches before their first word.
const FIRST_SUMS: [u64; STRETCHES] = [u32::MAX as u64, 0, 0, 0];

/// `None` if this processor cannot multiply vectors without carry.
#[inline]
pub(super) fn sum(block: &Block) -> Option<u32> {
    if avx512::is_supported() {
        // SAFETY: the processor has the instructions.
        return Some(unsafe { avx512::sum(block) });
    }
    // SAFETY: as above.
    avx2::is_supported().then(|| unsafe { avx2::sum(block) })
}

/// Like [`sum`], and also copies the block unless it returns `None`. The stores overlap with the latency of the
/// arithmetic.
#[inline]
pub(super) fn copy_and_sum(from: &Block, into: &mut Block) -> Option<u32> {
    if avx512::is_supported() {
        // SAFETY: the processor has the instructions.
        return Some(unsafe { avx512::copy_and_sum(from, into) });
    }
    // SAFETY: as above.
    avx2::is_supported().then(|| unsafe { avx2::copy_and_sum(from, into) })
}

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

/// Takes `count` words of each stretch, from its word `first` on, into its sum.
#[inline]
#[target_feature(enable = "sse4.2")]
fn add_words<const STRETCH_BYTES: usize>(
    sums: &mut [u64; STRETCHES],
    stretches: &[u8],
    first: usize,
    count: usize,
) {
    let words = stretches[..STRETCHES * STRETCH_BYTES].as_chunks::<8>().0;
    for word in first..first + count {
        for (stretch, sum) in sums.iter_mut().enumerate() {
            *sum = _mm_crc32_u64(*sum, u64::from_le_bytes(words[stretch * STRETCH_BYTES / 8 + word]));
        }
    }
}

/// The block's CRC, from the sums of its stretches and the rest of it, folded onto its last 16 bytes.
#[inline]
#[target_feature(enable = "sse4.2,pclmulqdq")]
fn combine<const STRETCH_BYTES: usize>(sums: [u64; STRETCHES], end: __m128i) -> u32 {
    const fn to_end(offset: usize) -> i64 {
        factors(BLOCK_BYTES - offset)[1]
    }
    let factors = const {
        [
            to_end(STRETCH_BYTES),
            to_end(2 * STRETCH_BYTES),
            to_end(3 * STRETCH_BYTES),
            to_end(4 * STRETCH_BYTES),
        ]
    };
    let mut last_word = _mm_extract_epi64::<1>(end);
    for (sum, factor) in sums.into_iter().zip(factors) {
        last_word ^= _mm_cvtsi128_si64(_mm_clmulepi64_si128::<0>(
            _mm_cvtsi64_si128(sum.cast_signed()),
            _mm_cvtsi64_si128(factor),
        ));
    }
    !(_mm_crc32_u64(_mm_crc32_u64(0, _mm_cvtsi128_si64(end).cast_unsigned()), last_word.cast_unsigned())
        as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tests of [`crate::basics::cpu`] reach only the widest routine that the processor has.
    #[test]
    fn the_narrow_routine_agrees_with_the_general_one() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in (0..200).filter(|_| avx2::is_supported()) {
            let (block, mut copy) = (std::array::from_fn(|_| random.u8(..)), [0; BLOCK_BYTES]);
            // SAFETY: the processor has the instructions.
            let sums = unsafe { [avx2::sum(&block), avx2::copy_and_sum(&block, &mut copy)] };
            assert_eq!((sums, copy), ([crc_fast::crc32_iscsi(&block); 2], block));
        }
    }
}
