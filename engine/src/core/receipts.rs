//! How a write-back write learns that its blocks, which may be in several batches, are on the flash.

use std::cell::{Cell, RefCell};

use super::{BATCHES, Core};
use crate::format::record::MAX_BLOCKS;
use crate::platform::Platform;
use crate::wait::Signal;

/// Enough for a different writer in every slot of every batch.
const RECEIPTS: usize = BATCHES * MAX_BLOCKS;

#[derive(Default)]
struct State {
    pending_blocks: Cell<u32>,
    failed: Cell<bool>,
    signal: Signal,
}

/// One write's claim to an answer. It must go to [`Core::redeem`].
#[must_use]
pub(crate) struct Receipt(pub(super) u16);

pub(super) struct Receipts {
    states: Box<[State]>,
    free: RefCell<Vec<u16>>,
}

impl Receipts {
    pub fn new() -> Self {
        let states = (0..RECEIPTS).map(|_| State::default()).collect();
        Self { states, free: RefCell::new((0..RECEIPTS as u16).rev().collect()) }
    }

    #[inline]
    pub fn add_block(&self, receipt: &Receipt) {
        self.states[usize::from(receipt.0)].pending_blocks.update(|blocks| blocks + 1);
    }

    #[inline]
    pub fn end_block(&self, number: u16, stored: bool) {
        let state = &self.states[usize::from(number)];
        state.failed.update(|failed| failed | !stored);
        state.pending_blocks.update(|blocks| blocks - 1);
        if state.pending_blocks.get() == 0 {
            state.signal.raise();
        }
    }
}

impl<P: Platform> Core<P> {
    #[inline]
    pub(crate) fn try_receipt(&self) -> Option<Receipt> {
        self.receipts.free.borrow_mut().pop().map(Receipt)
    }

    /// Waits for the receipt's blocks, and returns whether all are on the flash and in the index.
    #[inline]
    pub(crate) async fn redeem(&self, receipt: Receipt) -> bool {
        let state = &self.receipts.states[usize::from(receipt.0)];
        while state.pending_blocks.get() > 0 {
            state.signal.wait().await;
        }
        self.receipts.free.borrow_mut().push(receipt.0);
        self.parking.notify();
        !state.failed.take()
    }
}
