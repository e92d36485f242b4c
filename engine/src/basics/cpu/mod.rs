//! Processor instructions: prefetch, CRC32C, and the search of a cache line.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod block_crc;

use crc_fast::{CrcAlgorithm, Digest};

use crate::basics::sync::{AtomicU64, Relaxed};

/// Starts loading the cache line of `value`.
#[inline(always)]
pub(crate) fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch has no effect that a program can see.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

/// The CRC32C of `bytes`, on the widest instructions that this processor has.
#[inline]
pub(crate) fn crc32c(bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if let Ok(block) = bytes.try_into()
        && let Some(sum) = block_crc::sum(block)
    {
        return sum;
    }
    crc_fast::crc32_iscsi(bytes)
}

/// Copies `from` to `into`, which is as long, and returns its CRC32C.
#[inline]
pub(crate) fn copy_with_crc32c(from: &[u8], into: &mut [u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if let (Ok(from), Ok(into)) = (from.try_into(), into.try_into())
        && let Some(sum) = block_crc::copy_and_sum(from, into)
    {
        return sum;
    }
    into.copy_from_slice(from);
    crc32c(into)
}

/// For each pair of a mask and a value, returns a bit for each word whose low 32 bits, so masked, equal the value.
/// The loads are unordered, so the result only names candidates, which the caller must load again atomically.
#[inline(always)]
pub(crate) fn find_words<const N: usize>(words: &[AtomicU64], patterns: [(u32, u32); N]) -> [u64; N] {
    #[cfg(all(target_arch = "x86_64", not(loom)))]
    if words.len() == 8 {
        use std::arch::x86_64::*;
        let (mut low, mut high): (__m128i, __m128i);
        // SAFETY: SSE2 is part of x86-64. The loads stay within the eight words, and give what relaxed
        // loads would: each word is aligned, and so read whole.
        return unsafe {
            std::arch::asm!(
                "movups {low}, [{words}]",
                "movups {next}, [{words} + 16]",
                "shufps {low}, {next}, 0x88",
                "movups {high}, [{words} + 32]",
                "movups {next}, [{words} + 48]",
                "shufps {high}, {next}, 0x88",
                words = in(reg) words.as_ptr(),
                low = out(xmm_reg) low,
                high = out(xmm_reg) high,
                next = out(xmm_reg) _,
                options(nostack, readonly, preserves_flags),
            );
            patterns.map(|(mask, value)| {
                let (mask, value) = (_mm_set1_epi32(mask.cast_signed()), _mm_set1_epi32(value.cast_signed()));
                let [low, high] =
                    [low, high].map(|halves| _mm_cmpeq_epi32(_mm_and_si128(halves, mask), value));
                _mm_movemask_epi8(_mm_packs_epi16(_mm_packs_epi32(low, high), _mm_setzero_si128())) as u64
            })
        };
    }
    patterns.map(|(mask, value)| {
        let matches = words.iter().map(|word| word.load(Relaxed) as u32 & mask == value);
        matches.enumerate().fold(0, |found, (at, matches)| found | u64::from(matches) << at)
    })
}

/// A CRC32C over several pieces.
pub(crate) struct Crc32c(Digest);

impl Crc32c {
    pub fn new() -> Self {
        Self(Digest::new(CrcAlgorithm::Crc32Iscsi))
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(&self) -> u32 {
        self.0.finalize() as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_iscsi_check_value() {
        assert_eq!(crc32c(b"123456789"), 0xe306_9283);
    }

    #[test]
    fn pieces_give_the_same_sum() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let bytes: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(4096 + 63).collect();
            let block = &bytes[random.usize(..64)..][..4096];
            let mut sum = Crc32c::new();
            block.chunks(1000).for_each(|piece| sum.update(piece));
            assert_eq!(sum.finish(), crc32c(block));
            let mut copy = [0; 4096];
            assert_eq!((copy_with_crc32c(block, &mut copy), &copy[..]), (sum.finish(), block));
        }
    }

    #[cfg(not(loom))]
    #[test]
    fn finds_each_matching_word() {
        for wanted in 0..256 {
            let word =
                |at: u64| AtomicU64::new(at << 32 | at << 8 | if wanted >> at & 1 == 1 { 5 } else { 4 });
            let words: Vec<_> = (0..8).map(word).collect();
            assert_eq!(
                (find_words(&words, [(0xff, 5), (0xff, 4)]), find_words(&words[..7], [(0xff, 5)])),
                ([wanted, 255 - wanted], [wanted & 127])
            );
        }
    }
}
