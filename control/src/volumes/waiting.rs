//! How a task waits: for a condition, and for work that a hung device may never let end.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};

use super::Control;
use crate::machine::Machine;
use crate::refusal::{Refusal, RefusalKind};

/// A device counts as stalled once a request has waited this long. A hard disk spins up in less.
pub(crate) const STALL: Duration = Duration::from_secs(20);
const QUICK_CALL: Duration = Duration::from_secs(1);
/// Conditions on the time are checked this often.
const TICK: Duration = Duration::from_millis(250);

/// The cause of a fault or a refusal for a device that hangs.
pub(crate) fn no_answer() -> String {
    "it does not answer".to_owned()
}

struct Waiter<'a>(&'a Cell<usize>);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.update(|waiters| waiters - 1);
    }
}

impl<M: Machine> Control<M> {
    /// Makes every waiting task check its condition.
    pub(crate) fn ring(&self) {
        self.machine.bell().notify(usize::MAX);
    }

    /// Waits until `is_met`, which is checked at every change and every tick.
    pub async fn until(self: &Rc<Self>, is_met: impl Fn() -> bool) {
        self.waiters.update(|waiters| waiters + 1);
        let _waiter = Waiter(&self.waiters);
        while !is_met() {
            if !self.is_ticking.replace(true) {
                self.spawn(async |this| {
                    while this.waiters.get() > 0 {
                        this.machine.sleep(TICK).await;
                        this.ring();
                    }
                    this.is_ticking.set(false);
                });
            }
            self.machine.bell().listen().await;
        }
    }

    /// Waits for `duration`, unless `is_met` sooner.
    pub(crate) async fn pause(self: &Rc<Self>, duration: Duration, is_met: impl Fn() -> bool) {
        let end = self.machine.now() + duration;
        self.until(|| is_met() || self.machine.now() >= end).await;
    }

    /// Waits for `work`, and drops it if `gives_up` first.
    pub(crate) async fn unless<T>(
        self: &Rc<Self>,
        gives_up: impl Fn() -> bool,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        match select(pin!(work), pin!(self.until(gives_up))).await {
            Either::Left((done, _)) => Some(done),
            Either::Right(_) => None,
        }
    }

    pub(crate) fn spawn(self: &Rc<Self>, work: impl AsyncFnOnce(Rc<Self>) + 'static) {
        let this = Rc::clone(self);
        self.machine.spawn(Box::pin(async move { work(this).await }));
    }

    /// Runs `work` as a task of its own, which goes on if the result is dropped.
    pub(crate) fn start<T: 'static>(
        self: &Rc<Self>,
        work: impl AsyncFnOnce(Rc<Self>) -> Result<T, Refusal> + 'static,
    ) -> impl Future<Output = Result<T, Refusal>> + 'static {
        let (reply, outcome) = oneshot::channel();
        self.spawn(async move |this| drop(reply.send(work(this).await)));
        async { outcome.await.unwrap_or_else(|_| Err(Refusal::stopping())) }
    }

    /// Runs a call to its end, and answers early if one of `bdevs` stalls. The caller of a refused call finds its
    /// devices given up again.
    pub(super) async fn call<T: 'static>(
        self: &Rc<Self>,
        bdevs: &[String],
        work: impl AsyncFnOnce(Rc<Self>) -> Result<T, Refusal> + 'static,
    ) -> Result<T, Refusal> {
        let (done, stalled) = (self.start(work), || bdevs.iter().find(|bdev| self.waited(bdev) >= STALL));
        let freed = async {
            let outcome = done.await;
            self.until(|| !bdevs.iter().any(|bdev| self.is_freeing(bdev))).await;
            outcome
        };
        // The call may not need a device that has stalled before it.
        let earliest = self.machine.now() + QUICK_CALL;
        self.unless(|| stalled().is_some() && self.machine.now() >= earliest, freed).await.unwrap_or_else(
            || {
                Err(RefusalKind::Stalled.because(format_args!(
                    "'{}' has not answered for {} s; the call goes on once it does",
                    stalled().map_or("", String::as_str),
                    STALL.as_secs()
                )))
            },
        )
    }
}
