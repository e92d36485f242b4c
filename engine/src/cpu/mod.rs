//! Processor instructions: prefetch and CRC32C.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod block_crc;

use crc_fast::{CrcAlgorithm, Digest};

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
        && block_crc::is_supported()
    {
        // SAFETY: the processor has the instructions.
        return unsafe { block_crc::sum(block) };
    }
    crc_fast::crc32_iscsi(bytes)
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
        }
    }
}
