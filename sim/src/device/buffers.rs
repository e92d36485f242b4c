//! The engine's I/O buffers, reused from one simulated process to the next.
//!
//! Zeroing new ones would take a third of the crash simulation's time, and the engine may not assume that a
//! new buffer is zeroed.

use std::cell::RefCell;
use std::collections::BTreeMap;

use zcache_engine::Buffer;

thread_local! {
    /// The idle buffers, by length. There are never more than were once in use at the same time.
    static IDLE: RefCell<BTreeMap<usize, Vec<Vec<u8>>>> = RefCell::default();
}

pub(super) fn allocate(bytes: usize) -> Buffer {
    let idle = IDLE.with_borrow_mut(|idle| idle.get_mut(&bytes)?.pop());
    Buffer::lend(idle.unwrap_or_else(|| vec![0; bytes]), |memory| {
        // If the thread is exiting and `IDLE` is already destroyed, the buffer is simply freed.
        let _ = IDLE.try_with(|idle| idle.borrow_mut().entry(memory.len()).or_default().push(memory));
    })
}
