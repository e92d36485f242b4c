//! A bounded set of tasks whose memory is reused, so that starting one allocates nothing.
//!
//! Invariants: a header holds a future exactly while `Body::poll` is set; the future is never moved,
//! and is dropped only when it ends; a running task keeps its slab alive.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Context;

use super::{Executor, Header};

/// The alignment of every future's memory.
const ALIGN_BYTES: usize = 128;

/// The part of a task that its slab manages.
#[derive(Default)]
pub(crate) struct Body {
    poll: Cell<Option<unsafe fn(&'static Header)>>,
    memory: Cell<*mut u8>,
    memory_bytes: Cell<u32>,
    future_bytes: Cell<u32>,
    next_free: Cell<Option<&'static Header>>,
    slab: Cell<Option<Rc<Slab>>>,
}

impl Body {
    /// Polls the future of `header`, if it has one. Only the scheduler calls this, never nested.
    #[inline]
    pub(crate) fn poll(header: &'static Header) {
        if let Some(poll) = header.body.poll.get() {
            // SAFETY: `Vacancy::spawn` set the function along with a future of its type.
            unsafe { poll(header) };
        }
    }

    /// Prefetches the future into the CPU cache: its start, where the compiler puts the data of its first
    /// stages, and its last byte, where the compiler puts its state.
    #[inline]
    pub(crate) fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        for offset in
            [0, 64, 128, 192, 256, 320, 384, 448, (self.future_bytes.get() as usize).wrapping_sub(1)]
        {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: SSE is part of x86-64, and a prefetch of any address has no visible effect.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(self.memory.get().wrapping_add(offset).cast()) };
        }
    }

    /// Replaces the memory, which must hold no future.
    #[cold]
    fn resize(&self, bytes: usize) {
        let layout = |bytes| Layout::from_size_align(bytes, ALIGN_BYTES).expect("the size of a type");
        let old_bytes = self.memory_bytes.replace(bytes as u32) as usize;
        if old_bytes > 0 {
            // SAFETY: it was allocated below, with this layout.
            unsafe { alloc::dealloc(self.memory.take(), layout(old_bytes)) };
        }
        if bytes > 0 {
            // SAFETY: the size is not zero.
            self.memory.set(unsafe { alloc::alloc(layout(bytes)) });
            if self.memory.get().is_null() {
                alloc::handle_alloc_error(layout(bytes));
            }
        }
    }
}

/// # Safety
/// The memory of `header` must hold an `F` that is not being polled.
unsafe fn poll_future<F: Future<Output = ()>>(header: &'static Header) {
    let body = &header.body;
    let future = body.memory.get().cast::<F>();
    let waker = std::mem::ManuallyDrop::new(header.waker());
    // SAFETY: the caller vouches for the future, which stays in place until it is dropped below.
    if unsafe { Pin::new_unchecked(&mut *future) }.poll(&mut Context::from_waker(&waker)).is_ready() {
        body.poll.set(None);
        // SAFETY: with `poll` cleared, nothing uses the future again.
        unsafe { future.drop_in_place() };
        if let Some(slab) = body.slab.take() {
            slab.free(header);
        }
    }
}

struct Slab {
    first_free: Cell<Option<&'static Header>>,
    /// How many more headers it may take from the executor.
    room: Cell<usize>,
    executor: Executor,
}

impl Slab {
    #[inline]
    fn free(&self, header: &'static Header) {
        header.body.next_free.set(self.first_free.replace(Some(header)));
    }

    #[cold]
    fn grow(&self) -> Option<&'static Header> {
        self.room.set(self.room.get().checked_sub(1)?);
        Some(self.executor.take_header())
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        while let Some(header) = self.first_free.get() {
            self.first_free.set(header.body.next_free.take());
            header.body.resize(0);
            self.executor.return_header(header);
        }
    }
}

/// A bounded set of tasks. Its memory grows with the most tasks that ever ran at once.
pub struct TaskSlab(Rc<Slab>);

impl TaskSlab {
    /// A slab for at most `capacity` tasks at once.
    pub fn new(executor: Executor, capacity: usize) -> Self {
        Self(Rc::new(Slab { first_free: Cell::new(None), room: Cell::new(capacity), executor }))
    }

    /// Room for one task, or `None` if the slab is full.
    #[inline]
    pub fn reserve(&self) -> Option<Vacancy<'_>> {
        let header = match self.0.first_free.get() {
            Some(header) => {
                self.0.first_free.set(header.body.next_free.get());
                header
            }
            None => self.0.grow()?,
        };
        Some(Vacancy { slab: &self.0, header })
    }
}

/// Room for one task in a [`TaskSlab`].
pub struct Vacancy<'a> {
    slab: &'a Rc<Slab>,
    header: &'static Header,
}

impl Vacancy<'_> {
    /// Builds a future in place, and runs it to its end, starting after the caller returns.
    #[inline]
    pub fn spawn<F: Future<Output = ()> + 'static>(self, make: impl FnOnce() -> F) {
        const { assert!(align_of::<F>() <= ALIGN_BYTES && size_of::<F>() <= u32::MAX as usize) };
        let body = &self.header.body;
        let bytes = size_of::<F>().max(1);
        body.future_bytes.set(bytes as u32);
        if (body.memory_bytes.get() as usize) < bytes {
            body.resize(bytes);
        }
        // SAFETY: the memory is vacant, and large and aligned enough.
        unsafe { body.memory.get().cast::<F>().write(make()) };
        body.poll.set(Some(poll_future::<F>));
        body.slab.set(Some(Rc::clone(self.slab)));
        self.header.enqueue();
        std::mem::forget(self);
    }
}

impl Drop for Vacancy<'_> {
    fn drop(&mut self) {
        self.slab.free(self.header);
    }
}
