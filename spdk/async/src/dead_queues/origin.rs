//! Tells a bdev which of a host's queues a request has come on, and which queues have died.
//!
//! A queue is named by its address, which is never followed. SPDK reuses that only once the queue's requests have ended.
//! The state is that of a reactor, since the target's threads do not migrate.

use std::cell::Cell;

use super::Queue;

const REMEMBERED: usize = 256;

thread_local! {
    static CURRENT: Cell<HostQueue> = const { Cell::new(HostQueue(0)) };
    static DEATHS: Cell<usize> = const { Cell::new(0) };
    static DEAD: [Cell<HostQueue>; REMEMBERED] = const { [const { Cell::new(HostQueue(0)) }; REMEMBERED] };
}

/// One NVMe-oF queue of a host. The default stands for every other source of requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostQueue(usize);

impl HostQueue {
    /// The queue whose command this thread is starting.
    pub fn current() -> Self {
        CURRENT.get()
    }
}

/// Follows the queues of this thread that are disconnected while they have requests outstanding.
#[derive(Debug, Default)]
pub struct Deaths(usize);

impl Deaths {
    /// If any queue has died since the last call, returns a test for those that may have.
    pub fn take(&mut self) -> Option<impl Fn(HostQueue) -> bool + use<>> {
        let new = std::mem::replace(&mut self.0, DEATHS.get())..DEATHS.get();
        (!new.is_empty()).then_some(move |queue| {
            new.len() > REMEMBERED
                || DEAD.with(|dead| new.clone().any(|at| dead[at % REMEMBERED].get() == queue))
        })
    }
}

#[inline]
pub(super) fn on_behalf_of(queue: *mut Queue, work: impl FnOnce()) {
    let outer = CURRENT.replace(HostQueue(queue.addr()));
    work();
    CURRENT.set(outer);
}

pub(super) fn note_death(queue: *mut Queue) {
    DEAD.with(|dead| dead[DEATHS.replace(DEATHS.get() + 1) % REMEMBERED].set(HostQueue(queue.addr())));
}
