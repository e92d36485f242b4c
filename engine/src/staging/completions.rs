//! How a write-back write learns that its blocks, which may be in several batches, are on the flash.

use std::cell::{Cell, RefCell};

use super::CacheChannel;
use crate::basics::status::Outcome;
use crate::basics::task::Signal;
use crate::device::format::record::MAX_BLOCKS;
use crate::device::platform::Platform;

#[derive(Default)]
struct State {
    pending_blocks: Cell<u32>,
    failed: Cell<bool>,
    rewritten_blocks: Cell<u64>,
    signal: Signal,
}

/// A handle on the outcome of one write. It must be passed to [`CacheChannel::await_completion`], which frees
/// it.
#[must_use]
pub(crate) struct WriteCompletion(pub(super) u16);

pub(super) struct WriteCompletions {
    states: Box<[State]>,
    free: RefCell<Vec<u16>>,
}

impl WriteCompletions {
    /// Enough for a different writer in every slot of every batch.
    pub fn new(batches: usize) -> Self {
        let completions = batches * MAX_BLOCKS;
        let states = (0..completions).map(|_| State::default()).collect();
        Self { states, free: RefCell::new((0..completions as u16).rev().collect()) }
    }

    #[inline]
    pub fn add_block(&self, completion: &WriteCompletion) {
        self.states[usize::from(completion.0)].pending_blocks.update(|blocks| blocks + 1);
    }

    #[inline]
    pub fn note_rewrite(&self, number: u16, replaces_dirty_copy: bool) {
        self.states[usize::from(number)]
            .rewritten_blocks
            .update(|blocks| blocks + u64::from(replaces_dirty_copy));
    }

    #[inline]
    pub fn end_block(&self, number: u16, outcome: Outcome) {
        let state = &self.states[usize::from(number)];
        state.failed.update(|failed| failed | (outcome == Outcome::Failed));
        state.pending_blocks.update(|blocks| blocks - 1);
        if state.pending_blocks.get() == 0 {
            state.signal.raise();
        }
    }
}

impl<P: Platform> CacheChannel<P> {
    #[inline]
    pub(crate) fn try_completion(&self) -> Option<WriteCompletion> {
        self.completions.free.borrow_mut().pop().map(WriteCompletion)
    }

    /// Waits for the completion's blocks. Returns how many of them replaced a dirty copy, or `None` unless all are
    /// on the flash and in the index.
    #[inline]
    pub(crate) async fn await_completion(&self, completion: WriteCompletion) -> Option<u64> {
        let state = &self.completions.states[usize::from(completion.0)];
        while state.pending_blocks.get() > 0 {
            state.signal.wait().await;
        }
        self.completions.free.borrow_mut().push(completion.0);
        self.parking.notify();
        Some(state.rewritten_blocks.take()).filter(|_| !state.failed.take())
    }
}
