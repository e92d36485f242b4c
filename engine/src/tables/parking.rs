//! How a task waits without blocking its thread.
//!
//! A task that waits for another thread is parked with a condition, which its own thread polls.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

use crate::basics::address::VolumeId;
use crate::basics::status::Ticket;
use crate::basics::task::NEVER;
use crate::tables::cache::Cache;
use crate::tables::claims::{BlockSet, Claim, Claims};

/// Past this many parked tasks on one thread, the rest stay runnable and check for themselves.
const MAX_PARKED: usize = 4096;

/// What ends a wait before its deadline.
#[derive(Clone, Copy)]
pub(crate) enum Until {
    Deadline,
    /// [`Parking::notify`] was called on this thread since it had this count.
    Notified(u64),
    /// The keeper announced something since its pulse had this count.
    Announced(u64),
    Committed(Ticket),
    Unclaimed(VolumeId, BlockSet),
}

struct Parked {
    until: Until,
    deadline_ns: u64,
    waker: Waker,
}

/// One thread's parked tasks, in order of arrival.
pub(crate) struct Parking {
    parked: RefCell<Vec<Parked>>,
    notifications: Cell<u64>,
}

impl Parking {
    pub fn new() -> Self {
        Self { parked: RefCell::new(Vec::with_capacity(MAX_PARKED)), notifications: Cell::new(0) }
    }

    /// Wakes, at the next tick, the tasks that wait for a resource or an operation of this thread.
    #[inline]
    pub fn notify(&self) {
        self.notifications.set(self.notifications.get() + 1);
    }

    pub fn notifications(&self) -> u64 {
        self.notifications.get()
    }

    /// Parks the task once. It may be woken early, so the caller checks what it waits for in a loop.
    pub fn park(&self, until: Until, deadline_ns: u64) -> impl Future<Output = ()> {
        let mut parked_once = false;
        poll_fn(move |context| {
            if std::mem::replace(&mut parked_once, true) {
                return Poll::Ready(());
            }
            let mut parked = self.parked.borrow_mut();
            if parked.len() < MAX_PARKED {
                parked.push(Parked { until, deadline_ns, waker: context.waker().clone() });
            } else {
                context.waker().wake_by_ref();
            }
            Poll::Pending
        })
    }

    /// Waits for `attempt` to succeed, trying again after each [`Self::notify`].
    #[inline]
    pub async fn until<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        loop {
            if let Some(value) = attempt() {
                return value;
            }
            self.park(Until::Notified(self.notifications.get()), NEVER).await;
        }
    }

    pub async fn sleep_until(&self, deadline_ns: u64, now_ns: impl Fn() -> u64) {
        while now_ns() < deadline_ns {
            self.park(Until::Deadline, deadline_ns).await;
        }
    }

    /// Waits for the claim on some blocks of a volume.
    #[inline]
    pub async fn claim<'a>(&self, volume: VolumeId, claims: &'a Claims, set: BlockSet) -> Claim<'a> {
        loop {
            if let Some(claim) = claims.try_claim(set) {
                return claim;
            }
            self.park(Until::Unclaimed(volume, set), NEVER).await;
        }
    }

    /// Waits for the ticket's commit, which someone must request. Returns whether it succeeded.
    pub async fn committed(&self, cache: &Cache, ticket: Ticket) -> bool {
        loop {
            if let Some(succeeded) = cache.status.outcome(ticket) {
                return succeeded;
            }
            self.park(Until::Committed(ticket), NEVER).await;
        }
    }

    /// Makes every change so far durable. Returns whether that succeeded.
    pub async fn commit(&self, cache: &Cache) -> bool {
        let ticket = cache.status.ticket();
        cache.status.request_commit(ticket);
        self.committed(cache, ticket).await
    }

    /// Wakes the tasks whose wait is over, and returns whether there were any.
    #[inline]
    pub fn tick(&self, cache: &Cache, now_ns: impl Fn() -> u64) -> bool {
        let mut parked = self.parked.borrow_mut();
        if parked.is_empty() {
            return false;
        }
        let (now_ns, before) = (now_ns(), parked.len());
        let over = |task: &mut Parked| {
            task.deadline_ns <= now_ns
                || match task.until {
                    Until::Deadline => false,
                    Until::Notified(seen) => self.notifications.get() != seen,
                    Until::Announced(seen) => cache.status.pulse() != seen,
                    Until::Committed(ticket) => cache.status.outcome(ticket).is_some(),
                    Until::Unclaimed(volume, set) => {
                        cache.volume_tables(volume).is_none_or(|tables| tables.claims.are_free(set))
                    }
                }
        };
        parked.extract_if(.., over).for_each(|task| task.waker.wake());
        parked.len() < before
    }

    pub fn next_deadline_ns(&self) -> u64 {
        self.parked.borrow().iter().map(|task| task.deadline_ns).min().unwrap_or(NEVER)
    }
}
