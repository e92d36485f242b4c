//! Where the channels find a cache's read buffer. The keeper makes it when a miss first asks for one, and replaces it
//! when its size changes.
//!
//! Writers drop guesses only from the current buffer. A read may still use the one before: it has held its blocks'
//! claims before it looked the buffer up, so every write that it must see had ended while that one was current.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use arc_swap::ArcSwapOption;

use super::ReadBuffer;
use crate::basics::status::Flag;

#[derive(Default)]
pub(crate) struct ReadBufferSlot {
    pub current: ArcSwapOption<ReadBuffer>,
    /// What the options ask for.
    pub pages: AtomicUsize,
    /// A miss has found no buffer, or no free arena.
    pub has_run_dry: Flag,
    /// The blocks that have been guessed. A guess lasts until about as many more have followed as there are pages.
    pub clock: AtomicU32,
}

impl ReadBufferSlot {
    /// Whether the buffer has another size than the options ask for.
    pub fn is_outdated(&self) -> bool {
        self.current.load().as_ref().is_some_and(|buffer| buffer.pages() != self.pages.load(Relaxed))
    }
}
