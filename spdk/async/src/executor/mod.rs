//! One poller for each SPDK thread, which runs that thread's tasks and tickers.
//!
//! Invariants:
//! - Schedulers and task headers are reused but never freed. A waker is therefore a bare pointer without a
//!   reference count, and one that outlives its task causes at worst a needless poll.
//! - Only the SPDK thread named in `Scheduler::thread` touches the cells of a scheduler and of its
//!   headers. Any other thread wakes a task through the two atomic flags.
//! - The poller stays registered while an [`Executor`] or a task exists, which delays the thread's
//!   exit until they are done.

mod slab;

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::marker::PhantomData;
use std::ptr;
use std::rc::{Rc, Weak};
use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, PoisonError};
use std::task::{Poll, RawWaker, RawWakerVTable, Waker};

use slab::Body;
pub use slab::{TaskSlab, Vacancy};
use spdk_sys as sys;

/// The value of `Scheduler::thread` while the scheduler has no thread and can be reused.
const DETACHED: usize = 1;
/// With more ready tasks than this, their futures are unlikely to be in the CPU cache, so each is prefetched.
const BURST_TASKS: usize = 24;

static SCHEDULERS: Mutex<Vec<&'static Scheduler>> = Mutex::new(Vec::new());

type Link = Cell<Option<&'static Header>>;

/// The part of a task that wakers point to.
#[repr(align(64))]
pub(crate) struct Header {
    scheduler: &'static Scheduler,
    next_ready: Link,
    queued: Cell<bool>,
    woken_remotely: AtomicBool,
    pub(crate) body: Body,
}

#[derive(Default)]
#[repr(align(64))]
struct Scheduler {
    thread: AtomicUsize,
    woken_remotely: AtomicBool,
    first_ready: Link,
    last_ready: Link,
    ready_tasks: Cell<usize>,
    now_ns: Cell<u64>,
    /// Nanoseconds for each tick, times 2^32.
    tick_scale: Cell<u64>,
    handles: Cell<usize>,
    tickers: RefCell<Vec<Weak<dyn Fn() -> bool>>>,
    headers: RefCell<Vec<&'static Header>>,
    spare_headers: RefCell<Vec<&'static Header>>,
    poller: Cell<*mut sys::spdk_poller>,
}

// SAFETY: other threads use only the atomics, and a scheduler changes hands under `SCHEDULERS`.
unsafe impl Sync for Scheduler {}

#[inline]
fn current_thread() -> *mut sys::spdk_thread {
    // SAFETY: it only reads a thread-local pointer.
    unsafe { sys::spdk_get_thread() }
}

static WAKER: RawWakerVTable =
    RawWakerVTable::new(|header| RawWaker::new(header, &WAKER), wake, wake, |_| {});

unsafe fn wake(header: *const ()) {
    // SAFETY: `Header::waker` made this pointer from a header, and headers are never freed.
    let header: &'static Header = unsafe { &*header.cast() };
    if header.scheduler.thread.load(Relaxed) == current_thread().addr() {
        header.enqueue();
    } else {
        header.woken_remotely.store(true, Release);
        header.scheduler.woken_remotely.store(true, Release);
        crate::rest::ring();
    }
}

impl Header {
    #[inline]
    pub(crate) fn waker(&'static self) -> Waker {
        // SAFETY: the functions of `WAKER` are sound on any thread, for as long as the process lives.
        unsafe { Waker::new(ptr::from_ref(self).cast(), &WAKER) }
    }

    #[inline]
    pub(crate) fn enqueue(&'static self) {
        if !self.queued.replace(true) {
            self.scheduler.ready_tasks.update(|tasks| tasks + 1);
            match self.scheduler.last_ready.replace(Some(self)) {
                Some(last) => last.next_ready.set(Some(self)),
                None => self.scheduler.first_ready.set(Some(self)),
            }
        }
    }
}

impl Scheduler {
    fn attach(&'static self, thread: usize) {
        self.thread.store(thread, Relaxed);
        // SAFETY: this is an SPDK thread, and the poller's argument lives for ever.
        unsafe {
            self.tick_scale.set((1_000_000_000 << 32) / sys::spdk_get_ticks_hz());
            self.set_clock(sys::spdk_get_ticks());
            let argument = ptr::from_ref(self).cast_mut().cast();
            self.poller.set(sys::spdk_poller_register_named(Some(poll), argument, 0, c"rust_tasks".as_ptr()));
        }
    }

    #[cold]
    fn detach(&self) {
        // SAFETY: the poller is this thread's, and may unregister itself.
        unsafe { sys::spdk_poller_unregister(self.poller.as_ptr()) };
        let _handing_over = SCHEDULERS.lock().unwrap_or_else(PoisonError::into_inner);
        self.thread.store(DETACHED, Relaxed);
    }

    fn set_clock(&self, ticks: u64) {
        let now_ns = ((u128::from(ticks) * u128::from(self.tick_scale.get())) >> 32) as u64;
        self.now_ns.set(now_ns.max(self.now_ns.get()));
    }

    #[cold]
    fn collect_remote_wakes(&self) {
        self.woken_remotely.swap(false, AcqRel);
        for header in self.headers.borrow().iter().filter(|header| header.woken_remotely.swap(false, AcqRel))
        {
            header.enqueue();
        }
    }

    /// Polls the tasks that are ready now. Those that they wake wait for the next call.
    fn run_ready(&self) -> bool {
        self.last_ready.set(None);
        let mut next = self.first_ready.take();
        let (busy, is_burst) = (next.is_some(), self.ready_tasks.take() > BURST_TASKS);
        while let Some(header) = next {
            next = header.next_ready.take();
            header.queued.set(false);
            next.filter(|_| is_burst).inspect(|next| next.body.prefetch());
            Body::poll(header);
        }
        busy
    }

    fn run_tickers(&self) -> bool {
        let (mut busy, mut index) = (false, 0);
        // The list is not borrowed while a ticker runs, so a ticker may add another.
        let ticker_at = |index: usize| self.tickers.borrow().get(index).map(Weak::upgrade);
        while let Some(ticker) = ticker_at(index) {
            match ticker {
                Some(tick) => {
                    busy |= tick();
                    index += 1;
                }
                None => drop(self.tickers.borrow_mut().remove(index)),
            }
        }
        busy
    }
}

unsafe extern "C" fn poll(scheduler: *mut c_void) -> c_int {
    // SAFETY: `attach` passed a scheduler, and SPDK runs the poller on the thread that it belongs to.
    let (scheduler, ticks) =
        unsafe { (&*scheduler.cast::<Scheduler>(), sys::spdk_thread_get_last_tsc(current_thread())) };
    scheduler.set_clock(ticks);
    if scheduler.woken_remotely.load(Relaxed) {
        scheduler.collect_remote_wakes();
    }
    // Tasks run before and after the tickers. A task that completes a request often causes the next to be
    // submitted, which a ticker may start, and tickers wake tasks. Neither should wait for the next poll.
    let busy = scheduler.run_ready() | scheduler.run_tickers() | scheduler.run_ready();
    if scheduler.handles.get() == 0 {
        scheduler.detach();
    }
    (if busy { sys::SPDK_POLLER_BUSY } else { sys::SPDK_POLLER_IDLE }) as c_int
}

/// Runs futures on one SPDK thread. Any thread may wake them.
pub struct Executor {
    scheduler: &'static Scheduler,
    _on_one_thread: PhantomData<*const ()>,
}

impl Executor {
    /// The executor of the calling SPDK thread. It takes a lock, so keep the result for the I/O path.
    ///
    /// # Panics
    /// If the caller is no SPDK thread.
    pub fn current() -> Self {
        let thread = current_thread().addr();
        assert_ne!(thread, 0, "an executor needs an SPDK thread");
        let mut all = SCHEDULERS.lock().unwrap_or_else(PoisonError::into_inner);
        let find = |thread| all.iter().copied().find(|scheduler| scheduler.thread.load(Relaxed) == thread);
        if let Some(scheduler) = find(thread) {
            return Self::of(scheduler);
        }
        let scheduler = find(DETACHED).unwrap_or_else(|| {
            let new: &'static Scheduler = Box::leak(Box::default());
            all.push(new);
            new
        });
        scheduler.attach(thread);
        Self::of(scheduler)
    }

    fn of(scheduler: &'static Scheduler) -> Self {
        scheduler.handles.update(|handles| handles + 1);
        Self { scheduler, _on_one_thread: PhantomData }
    }

    /// A monotonic clock, shared by all threads, as read at the start of this poll.
    #[inline]
    pub fn now_ns(&self) -> u64 {
        self.scheduler.now_ns.get()
    }

    /// Runs `task` to its end, starting after the caller returns. It allocates; see [`TaskSlab`].
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        if let Some(vacancy) = TaskSlab::new(self.clone(), 1).reserve() {
            vacancy.spawn(|| task);
        }
    }

    /// Calls `tick` on every poll while the result lives. `tick` says whether it found work.
    pub fn every_poll(&self, tick: impl Fn() -> bool + 'static) -> Ticker {
        let tick: Rc<dyn Fn() -> bool> = Rc::new(tick);
        self.scheduler.tickers.borrow_mut().push(Rc::downgrade(&tick));
        Ticker { _tick: tick, _executor: self.clone() }
    }

    pub(crate) fn take_header(&self) -> &'static Header {
        let scheduler = self.scheduler;
        scheduler.spare_headers.borrow_mut().pop().unwrap_or_else(|| {
            let header: &'static Header = Box::leak(Box::new(Header {
                scheduler,
                next_ready: Link::default(),
                queued: Cell::new(false),
                woken_remotely: AtomicBool::new(false),
                body: Body::default(),
            }));
            scheduler.headers.borrow_mut().push(header);
            header
        })
    }

    pub(crate) fn return_header(&self, header: &'static Header) {
        self.scheduler.spare_headers.borrow_mut().push(header);
    }
}

impl Clone for Executor {
    fn clone(&self) -> Self {
        Self::of(self.scheduler)
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.scheduler.handles.update(|handles| handles - 1);
    }
}

/// Keeps a function of [`Executor::every_poll`] running.
#[must_use = "the function is called only while this lives"]
pub struct Ticker {
    _tick: Rc<dyn Fn() -> bool>,
    _executor: Executor,
}

/// Lets the thread's other tasks run.
pub async fn yield_now() {
    let mut yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
