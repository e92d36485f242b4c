//! Gives the cache its read buffer once a miss asks for one, so that a cache of quick disks pays nothing for it.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::context::Context;
use crate::basics::address::BLOCK_BYTES_U64;
use crate::basics::task::Signal;
use crate::device::platform::Platform;
use crate::tables::read_buffer::ReadBuffer;

/// The pause after memory was refused, unless the buffer's size is changed meanwhile.
const RETRY_NS: u64 = 60_000_000_000;

pub(super) async fn run<P: Platform>(context: Rc<Context<P>>, signal: Rc<Signal>) {
    let (slot, mut refused) = (&context.cache.read_buffer, None);
    while context.is_running() {
        let pages = slot.pages.load(Relaxed);
        if slot.is_outdated() {
            slot.current.store(None);
        }
        let must_pause =
            refused.is_some_and(|(size, at_ns)| size == pages && context.now_ns() < at_ns + RETRY_NS);
        if pages > 0 && slot.has_run_dry.get() && !must_pause && provide(&context, pages).await.is_none() {
            refused = Some((pages, context.now_ns()));
        }
        slot.has_run_dry.set(false);
        if !slot.is_outdated() && context.is_running() {
            signal.wait().await;
        }
    }
    slot.current.store(None);
}

/// Adds an arena to the buffer, which it makes unless there is one. Returns `None` if memory is short.
async fn provide<P: Platform>(context: &Context<P>, pages: usize) -> Option<()> {
    let (slot, allocate) = (&context.cache.read_buffer, |bytes| context.platform.allocate(bytes));
    if let Some(buffer) = slot.current.load_full() {
        return buffer.arenas.grow(allocate).then_some(());
    }
    context.platform.can_spare(pages as u64 * BLOCK_BYTES_U64).await.then_some(())?;
    let mut buffer = ReadBuffer::new(pages);
    if !buffer.arenas.grow(allocate) {
        log::warn!("the target's `memory` is used up, so a cache does not read around its misses");
        return None;
    }
    let is_wanted = || context.is_running() && slot.pages.load(Relaxed) == pages;
    if buffer.populate(is_wanted).await {
        slot.current.store(Some(Arc::new(buffer)));
    }
    Some(())
}
