//! Which flash blocks are partial copies: a bit for each, by its position on the flash.
//!
//! A bit is set or cleared before the index shows the copy. Most caches never have a partial copy, and their
//! table is neither read nor written.

use crate::basics::status::Flag;
use crate::basics::sync::{SeqCst, Words};
use crate::device::geometry::Geometry;

pub(crate) struct PartialCopies {
    bits: Words,
    in_use: Flag,
}

impl PartialCopies {
    pub fn memory_bytes(geometry: &Geometry) -> u64 {
        geometry.positions().div_ceil(64) as u64 * 8
    }

    pub fn new(geometry: &Geometry) -> Self {
        Self { bits: Words::new(geometry.positions().div_ceil(64)), in_use: Flag::default() }
    }

    /// Whether the cache has had any partial copy since it was loaded.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.in_use.get()
    }

    #[inline]
    pub fn contains(&self, position: usize) -> bool {
        self.is_in_use() && self.bits[position / 64].load(SeqCst) >> (position % 64) & 1 != 0
    }

    /// Only the thread that has just stored the block calls this.
    #[inline]
    pub fn set(&self, position: usize, is_partial: bool) {
        if self.contains(position) != is_partial {
            self.in_use.set(true);
            self.bits[position / 64].fetch_xor(1 << (position % 64), SeqCst);
        }
    }
}
