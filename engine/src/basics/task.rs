//! How a task gives way to the other tasks of its thread, and how one of them wakes another.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Poll, Waker};

/// The deadline of a wait that has none.
pub(crate) const NEVER: u64 = u64::MAX;

/// Lets the thread's other work run.
pub(crate) async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Works through `0..len` in slices of `step`, and lets the thread's other work run between them.
pub(crate) async fn in_slices(len: usize, step: usize, mut work: impl FnMut(std::ops::Range<usize>)) {
    for start in (0..len).step_by(step) {
        if start > 0 {
            yield_now().await;
        }
        work(start..len.min(start + step));
    }
}

/// Wakes one task of the same thread. A signal that is raised before the task waits is not lost.
#[derive(Default)]
pub(crate) struct Signal {
    raised: Cell<bool>,
    waker: Cell<Option<Waker>>,
}

impl Signal {
    #[inline]
    pub fn raise(&self) {
        self.raised.set(true);
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    #[inline]
    pub fn wait(&self) -> impl Future<Output = ()> {
        poll_fn(|context| {
            if self.raised.replace(false) {
                return Poll::Ready(());
            }
            self.waker.set(Some(context.waker().clone()));
            Poll::Pending
        })
    }
}
