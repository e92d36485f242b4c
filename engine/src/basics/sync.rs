//! The atomics of the lock-free structures, which loom replaces when it checks them.

pub(crate) use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
#[cfg(not(loom))]
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

#[cfg(loom)]
pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

/// A zeroed array of words.
#[cfg(not(loom))]
pub(crate) type Words = crate::basics::memory::Table<AtomicU64>;

#[cfg(loom)]
pub(crate) struct Words(Vec<AtomicU64>);

#[cfg(loom)]
impl Words {
    pub fn new(len: usize) -> Self {
        Self((0..len).map(|_| AtomicU64::new(0)).collect())
    }

    pub fn populate(&mut self, _range: std::ops::Range<usize>) {}
}

#[cfg(loom)]
impl std::ops::Deref for Words {
    type Target = [AtomicU64];

    fn deref(&self) -> &[AtomicU64] {
        &self.0
    }
}

/// Goes between a `SeqCst` write and a `SeqCst` read that must not be reordered with it. `SeqCst` already
/// guarantees that, but loom models the guarantee only for fences, so this is a fence under loom only.
#[inline(always)]
pub(crate) fn write_before_read() {
    #[cfg(loom)]
    loom::sync::atomic::fence(SeqCst);
}
