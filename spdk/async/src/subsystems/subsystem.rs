//! One subsystem, and the order of its changes.
//!
//! Invariants:
//! - Only the holder of the turn pauses or stops it. A pause keeps the turn until its resume has ended.
//! - SPDK's subsystem lives while this is listed, and it is not destroyed while a [`Use`] exists.
//! - A change that was accepted is always made, because SPDK's callbacks ignore a failure. If a stop overtakes
//!   it, it is made on the stopped subsystem, which SPDK allows.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::ops::Deref;
use std::ptr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use spdk_sys as sys;

use super::calls::{Calls, Change, Raw, change};
use super::stuck::{has_request_older_than, name_of};
use super::turn::{Turn, Turns};
use crate::holds::{Hold, Scope};
use crate::thread::on_app_thread;
use crate::{AppLocal, Executor, sleep};

/// A subsystem refuses further changes while this many are under way.
const MOST_USES: usize = 1024;
/// A request of this age is stuck, and a pause would wait for it with all admin commands held.
const STUCK_AGE: Duration = Duration::from_secs(1);
/// How soon a change that cannot be made yet looks again.
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(2);
/// The number that stands for every namespace.
const ALL_NAMESPACES: u32 = u32::MAX;

/// The subsystems that were started, and are not yet freed.
static LISTED: AppLocal<RefCell<BTreeMap<Raw, Rc<Subsystem>>>> = AppLocal::new(RefCell::default);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Running,
    /// A stop waits for its turn, or is under way.
    Stopping,
    Stopped,
    /// SPDK may free it at any time.
    Destroying,
}

struct Namespace {
    raw: *mut sys::spdk_nvmf_ns,
    number: u32,
    bdev: *mut sys::spdk_bdev,
}

pub(super) struct Subsystem {
    raw: Raw,
    calls: &'static Calls,
    phase: Cell<Phase>,
    uses: Cell<usize>,
    turns: Rc<Turns>,
    /// What a pause holds until its resume.
    paused: Cell<Option<(Turn, Use)>>,
    /// Those who wait for it to be freed. Each has stopped it first.
    destroyers: RefCell<Vec<Box<dyn FnOnce()>>>,
}

/// Keeps a subsystem from being destroyed.
pub(super) struct Use(Rc<Subsystem>);

impl Deref for Use {
    type Target = Rc<Subsystem>;

    fn deref(&self) -> &Rc<Subsystem> {
        &self.0
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        self.uses.update(|uses| uses - 1);
    }
}

impl Subsystem {
    /// Lists a subsystem that is being started, for the first time or after a stop.
    ///
    /// # Safety
    /// The subsystem must live until [`Self::destroy`] frees it.
    pub unsafe fn note_start(raw: Raw, calls: &'static Calls) {
        let new = || Self {
            raw,
            calls,
            phase: Cell::new(Phase::Running),
            uses: Cell::new(0),
            turns: Rc::default(),
            paused: Cell::new(None),
            destroyers: RefCell::default(),
        };
        LISTED.get().borrow_mut().entry(raw).or_insert_with(|| Rc::new(new())).phase.set(Phase::Running);
    }

    /// `None` on any thread but the application's.
    pub fn find(raw: Raw) -> Option<Rc<Self>> {
        on_app_thread().then(|| LISTED.get().borrow().get(&raw).cloned())?
    }

    pub fn any_is_listed() -> bool {
        !LISTED.get().borrow().is_empty()
    }

    /// The subsystem that exports a bdev, and the number of the namespace. A namespace claims its bdev, so there
    /// is at most one.
    pub fn exporting(bdev: *mut sys::spdk_bdev) -> Option<(Rc<Self>, u32)> {
        LISTED.get().borrow().values().find_map(|subsystem| {
            let namespace = subsystem.namespaces().into_iter().find(|namespace| namespace.bdev == bdev)?;
            Some((Rc::clone(subsystem), namespace.number))
        })
    }

    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    /// Whether it runs, with no change under way.
    pub fn is_idle(&self) -> bool {
        self.phase() == Phase::Running && self.uses.get() == 0
    }

    /// `None` if it is being destroyed, or has too many changes under way.
    pub fn enter(self: &Rc<Self>) -> Option<Use> {
        (self.phase() != Phase::Destroying && self.uses.get() < MOST_USES).then(|| {
            self.uses.update(|uses| uses + 1);
            Use(Rc::clone(self))
        })
    }

    /// The subsystem must be listed.
    fn namespaces(&self) -> Vec<Namespace> {
        let (calls, mut all) = (&self.calls.namespaces, Vec::new());
        // SAFETY: a listed subsystem lives, and its namespaces change only on this thread.
        unsafe {
            let mut raw = (calls.first)(self.raw);
            while !raw.is_null() {
                all.push(Namespace { raw, number: (calls.number)(raw), bdev: (calls.bdev)(raw) });
                raw = (calls.next)(self.raw, raw);
            }
        }
        all
    }

    /// Ends a pause, and calls `then` with the status.
    pub fn resume(&self, then: impl FnOnce(c_int) + 'static) {
        let paused = self.paused.take();
        let is_overtaken = paused.is_some() && self.phase() == Phase::Stopped;
        // After a failure, `then` may undo its change and resume again, so the turn is kept until it returns.
        let then = move |status| {
            then(status);
            drop(paused);
        };
        if is_overtaken {
            then(0);
        } else {
            // SAFETY: the subsystem is listed, and SPDK calls back once unless it refuses.
            unsafe { change(|done, argument| (self.calls.resume)(self.raw, done, argument), then) };
        }
    }

    /// Frees it once nobody uses it, and then calls `then`.
    pub fn destroy(self: Rc<Self>, then: impl FnOnce() + 'static) {
        unsafe extern "C" fn freed(raw: *mut c_void) {
            let subsystem = LISTED.get().borrow_mut().remove(&raw.cast());
            subsystem.into_iter().flat_map(|subsystem| subsystem.destroyers.take()).for_each(|then| then());
        }

        self.destroyers.borrow_mut().push(Box::new(then));
        if self.destroyers.borrow().len() > 1 {
            return;
        }
        Executor::current().spawn(async move {
            while self.uses.get() > 0 {
                sleep(RETRY_PAUSE).await;
            }
            let before = self.phase.replace(Phase::Destroying);
            // SAFETY: the subsystem is listed, and nothing uses it. SPDK calls back only if it ends later.
            unsafe {
                match -(self.calls.destroy)(self.raw, Some(freed), self.raw.cast()) {
                    0 => freed(self.raw.cast()),
                    libc::EINPROGRESS => {}
                    // SPDK has logged the cause.
                    _ => {
                        self.phase.set(before);
                        self.destroyers.take().into_iter().for_each(|then| then());
                    }
                }
            }
        });
    }

    /// Takes it off the list, once SPDK has begun to free it without [`Self::destroy`].
    pub fn forget(&self) {
        self.phase.set(Phase::Destroying);
        LISTED.get().borrow_mut().remove(&self.raw);
    }
}

impl Use {
    pub fn turn(&self) -> impl Future<Output = Turn> + use<> {
        self.turns.take()
    }

    /// Pauses the subsystem with one namespace drained, or none for the number 0. Then it calls `then`, which
    /// must lead to [`Subsystem::resume`].
    pub fn pause(self, number: u32, then: impl FnOnce(c_int) + 'static) {
        Executor::current().spawn(async move {
            // New commands wait meanwhile, or a namespace that is slow and busy would never be ready.
            let holds: Vec<_> =
                self.numbered(number).map(|namespace| Hold::new(namespace.raw, Scope::Everything)).collect();
            let then = move |status| {
                drop(holds);
                then(status);
            };
            let asked = Instant::now();
            // A request that began just before may hang too, so those from before this call must all end.
            while self.phase() == Phase::Running
                && self.is_stuck(number, asked.elapsed().min(STUCK_AGE)).await
            {
                sleep(RETRY_PAUSE).await;
            }
            let (turn, subsystem) = (self.turn().await, Rc::clone(&self));
            subsystem.paused.set(Some((turn, self)));
            if subsystem.phase() == Phase::Stopped {
                return then(0);
            }
            let Subsystem { raw, calls, .. } = *subsystem;
            // SAFETY: the subsystem is in use, and SPDK calls back once unless it refuses.
            unsafe {
                // SPDK may have queued a pause of its own, and a pause straight after that would not drain.
                (calls.resume)(raw, None, ptr::null_mut());
                change(|done, argument| (calls.pause)(raw, number, done, argument), then);
            }
        });
    }

    fn numbered(&self, number: u32) -> impl Iterator<Item = Namespace> {
        self.namespaces().into_iter().filter(move |each| [each.number, ALL_NAMESPACES].contains(&number))
    }

    async fn is_stuck(&self, number: u32, age: Duration) -> bool {
        // SAFETY: a namespace has its bdev open.
        let names: Vec<_> = self.numbered(number).map(|each| unsafe { name_of(each.bdev) }).collect();
        for name in names {
            if has_request_older_than(&name, age).await {
                return true;
            }
        }
        false
    }

    /// Removes a namespace of the paused subsystem, if it still has this bdev.
    pub fn remove(&self, number: u32, bdev: *mut sys::spdk_bdev) {
        if self.numbered(number).any(|namespace| namespace.bdev == bdev) {
            // SAFETY: the subsystem is in use, and SPDK checks its state.
            unsafe { (self.calls.namespaces.remove)(self.raw, number) };
        }
    }

    /// Waits until each pause that SPDK has queued by itself has ended, and its resume is queued.
    pub async fn settle(&self, _: &Turn) {
        self.await_change(self.calls.resume).await;
    }

    /// Stops the subsystem in its turn, unless an earlier stop has. Then it calls `then`.
    pub fn stop(self, then: impl FnOnce(c_int) + 'static) {
        if self.phase() == Phase::Running {
            self.phase.set(Phase::Stopping);
        }
        let turn = self.turn();
        Executor::current().spawn(async move {
            let (turn, mut status) = (turn.await, 0);
            if self.phase() != Phase::Stopped {
                self.settle(&turn).await;
                status = self.await_change(self.calls.stop).await;
                self.phase.set(if status == 0 { Phase::Stopped } else { Phase::Running });
            }
            then(status);
        });
    }

    async fn await_change(&self, ask: Change) -> c_int {
        let (reply, status) = oneshot::channel();
        // SAFETY: the subsystem is in use, and SPDK calls back once unless it refuses.
        unsafe { change(|done, argument| ask(self.raw, done, argument), |status| _ = reply.send(status)) };
        status.await.unwrap_or(-libc::ECANCELED)
    }
}
