//! Lists of chunks without a lock: one long list becomes many short ones, each in a cache line.
//!
//! A set is copied, changed and stored back word by word. A race may drop or repeat an entry, so its
//! users must cope with any content.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::{mix, reduce};
use crate::basics::memory::Table;

pub(super) const WAYS: usize = 16;
/// The low bits of an entry that a tag leaves clear.
pub(super) const SPARE_MASK: u32 = 0b11;

pub(super) struct Sets(Table<[AtomicU32; WAYS]>);

impl Sets {
    pub fn new(bytes: usize) -> Self {
        Self(Table::new((bytes / size_of::<[AtomicU32; WAYS]>()).max(1)))
    }

    /// Lets `change` edit the set of `chunk`, given the chunk's tag. A tag is never 0, the empty entry.
    pub fn update<R>(&self, chunk: u64, change: impl FnOnce(&mut [u32; WAYS], u32) -> R) -> R {
        let hash = mix(chunk);
        let set = &self.0[reduce(hash, self.0.len())];
        let before = std::array::from_fn(|way| set[way].load(Relaxed));
        let mut after = before;
        let result = change(&mut after, (hash as u32 | 1 << 31) & !SPARE_MASK);
        for way in (0..WAYS).filter(|&way| after[way] != before[way]) {
            set[way].store(after[way], Relaxed);
        }
        result
    }

    pub fn memory_bytes(&self) -> usize {
        self.0.memory_bytes()
    }
}

/// Drops the last of `entries`, and puts `entry` before the others.
pub(super) fn push_front(entries: &mut [u32], entry: u32) {
    if let Some(last) = entries.len().checked_sub(1) {
        entries.copy_within(..last, 1);
        entries[0] = entry;
    }
}
