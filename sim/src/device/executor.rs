//! One simulated process: tasks on several cores, in virtual time, on one real thread.
//!
//! Every choice comes from the seed. A step polls one task, advances one device operation or ticks;
//! when nothing can run, the clock jumps to the next event or deadline.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use fastrand::Rng;
use zcache_engine::{Halvings, Task};

const STEP_NS: u64 = 100;
const LONGEST_JUMP_NS: u64 = 1_000_000_000;
/// A wait that lasts this long in virtual time is a hang.
const HANG_NS: u64 = 300_000_000_000;
/// This many steps without an event, or this many reads of the clock within one step, are a hang too.
const HANG_COUNT: u64 = 5_000_000;
/// Tickers run at least once in this many steps, as a real reactor polls them even while tasks keep it busy.
const STEPS_PER_TICK: u64 = 256;

/// Why a simulated process stopped running.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Halt {
    /// It reached the step at which it was to crash.
    #[error("the planned crash came")]
    Crashed,
    /// The engine did something wrong.
    #[error("{0}")]
    Failed(String),
}

/// How the executor picks its next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Schedule {
    /// Like reactors: tasks in the order of their waking, then a tick.
    Orderly,
    /// Any order, and now and then a task or an operation stalls for long.
    Hostile,
}

/// Something that a core polls.
pub trait Ticker {
    /// Polls it; true if that woke something.
    fn tick(&self) -> bool;
    /// When it next has work without being woken.
    fn next_deadline_ns(&self) -> Option<u64>;
}

/// The result of a task, once it has ended.
pub struct Job<T>(Rc<RefCell<Option<T>>>);

impl<T> Job<T> {
    /// Whether the result is there to take.
    pub fn is_done(&self) -> bool {
        self.0.borrow().is_some()
    }

    /// Takes the result.
    pub fn take(&self) -> Option<T> {
        self.0.take()
    }
}

/// Something that happens at a set time.
pub(super) trait Event {
    /// Called when the event is due.
    fn fire(self: Box<Self>, executor: &Executor);
    /// Called instead of `fire` if the process is killed first.
    fn abandon(self: Box<Self>) {}
}

impl Event for Waker {
    fn fire(self: Box<Self>, _: &Executor) {
        self.wake();
    }
}

#[derive(Default)]
struct Queue {
    ready: Mutex<VecDeque<usize>>,
    running_core: AtomicUsize,
    woke_across_cores: AtomicBool,
}

impl Queue {
    fn ready(&self) -> MutexGuard<'_, VecDeque<usize>> {
        self.ready.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Signal {
    queue: Arc<Queue>,
    slot: usize,
    core: usize,
    /// Stays set once the task has ended, so a late wake does nothing.
    queued: AtomicBool,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.queue.running_core.load(Relaxed) != self.core {
            self.queue.woke_across_cores.store(true, Relaxed);
        }
        if !self.queued.swap(true, Relaxed) {
            self.queue.ready().push_back(self.slot);
        }
    }
}

/// Empty while its task runs, and after it has ended.
type Slot = Option<(Task, Arc<Signal>)>;

/// Events by their time and then their number, each with its core.
type Events = BTreeMap<(u64, u64), (usize, Box<dyn Event>)>;

/// A simulated process.
pub struct Executor {
    schedule: Schedule,
    clock_ns: Arc<AtomicU64>,
    rng: RefCell<Rng>,
    queue: Arc<Queue>,
    tasks: RefCell<Vec<Slot>>,
    free_slots: RefCell<Vec<usize>>,
    events: RefCell<Events>,
    event_count: Cell<u64>,
    tickers: RefCell<Vec<(usize, Rc<dyn Ticker>)>>,
    /// Rounds of ticks since the last event.
    idle_rounds: Cell<u32>,
    steps: Cell<u64>,
    last_event_step: Cell<u64>,
    clock_reads: Cell<u64>,
    crash_step: Cell<u64>,
    failure: RefCell<Option<String>>,
    /// The scaled-down sizes that this process's platforms report to the engine.
    pub(crate) halvings: Cell<Halvings>,
}

impl Executor {
    /// A process without tasks. Executors on several real threads may share a clock.
    pub fn new(seed: u64, schedule: Schedule, clock_ns: Arc<AtomicU64>) -> Rc<Self> {
        Rc::new(Self {
            schedule,
            clock_ns,
            rng: RefCell::new(Rng::with_seed(seed)),
            queue: Arc::default(),
            tasks: RefCell::default(),
            free_slots: RefCell::default(),
            events: RefCell::default(),
            event_count: Cell::new(0),
            tickers: RefCell::default(),
            idle_rounds: Cell::new(0),
            steps: Cell::new(0),
            last_event_step: Cell::new(0),
            clock_reads: Cell::new(0),
            crash_step: Cell::new(u64::MAX),
            failure: RefCell::default(),
            halvings: Cell::default(),
        })
    }

    /// The virtual time.
    pub fn now_ns(&self) -> u64 {
        assert!(
            self.clock_reads.replace(self.clock_reads.get() + 1) < HANG_COUNT,
            "hang: a task never yields"
        );
        self.clock_ns.load(Relaxed)
    }

    /// The steps taken so far.
    pub fn steps(&self) -> u64 {
        self.steps.get()
    }

    /// Makes every step after the next `steps` end in [`Halt::Crashed`].
    pub fn crash_after(&self, steps: u64) {
        self.crash_step.set(self.steps.get().saturating_add(steps));
    }

    /// Makes every further step end in [`Halt::Failed`]. The first cause wins.
    pub fn fail(&self, cause: String) {
        self.failure.borrow_mut().get_or_insert(cause);
    }

    /// Has `core` poll `ticker`.
    pub fn add_ticker(&self, core: usize, ticker: Rc<dyn Ticker>) {
        self.tickers.borrow_mut().push((core, ticker));
    }

    /// Ends the polling on `core`.
    pub fn remove_tickers(&self, core: usize) {
        self.tickers.borrow_mut().retain(|(owner, _)| *owner != core);
    }

    /// Calls `work` as code of `core`. Code outside any step counts as core 0's.
    pub fn on_core<T>(&self, core: usize, work: impl FnOnce() -> T) -> T {
        self.queue.running_core.store(core, Relaxed);
        let result = work();
        self.queue.running_core.store(0, Relaxed);
        result
    }

    /// Runs `future` on `core`, from a later step on.
    pub fn spawn<T: 'static>(&self, core: usize, future: impl Future<Output = T> + 'static) -> Job<T> {
        let result = Rc::new(RefCell::new(None));
        let job = Job(Rc::clone(&result));
        self.spawn_task(core, Box::pin(async move { _ = result.replace(Some(future.await)) }));
        job
    }

    pub(super) fn spawn_task(&self, core: usize, task: Task) {
        let mut tasks = self.tasks.borrow_mut();
        let slot = self.free_slots.borrow_mut().pop().unwrap_or_else(|| {
            tasks.push(None);
            tasks.len() - 1
        });
        let signal = Signal { queue: Arc::clone(&self.queue), slot, core, queued: AtomicBool::new(true) };
        tasks[slot] = Some((task, Arc::new(signal)));
        self.queue.ready().push_back(slot);
    }

    /// The tasks that have not ended.
    pub fn live_tasks(&self) -> usize {
        self.tasks.borrow().iter().flatten().count()
    }

    /// Lets the calling task sleep.
    pub async fn sleep(&self, duration_ns: u64) {
        let until_ns = self.now_ns() + duration_ns;
        std::future::poll_fn(|context| {
            let Some(left_ns @ 1..) = until_ns.checked_sub(self.now_ns()) else { return Poll::Ready(()) };
            self.after(left_ns, self.queue.running_core.load(Relaxed), Box::new(context.waker().clone()));
            Poll::Pending
        })
        .await;
    }

    pub(super) fn after(&self, delay_ns: u64, core: usize, event: Box<dyn Event>) {
        let number = self.event_count.replace(self.event_count.get() + 1);
        self.events.borrow_mut().insert((self.now_ns() + delay_ns, number), (core, event));
    }

    /// Splits an operation's time into the waits before and after it begins.
    pub(super) fn split_latency(&self, takes_ns: u64) -> (u64, u64) {
        let takes_ns =
            if self.by_chance(24) { takes_ns * self.rng.borrow_mut().u64(2..60) } else { takes_ns };
        let before_ns = self.rng.borrow_mut().u64(..=takes_ns);
        (before_ns, takes_ns - before_ns)
    }

    /// True once in `odds` times, and only under a hostile schedule.
    fn by_chance(&self, odds: u32) -> bool {
        self.schedule == Schedule::Hostile && self.rng.borrow_mut().u32(..odds) == 0
    }

    /// Takes one step.
    pub fn step(&self) -> Result<(), Halt> {
        if self.steps.get() >= self.crash_step.get() {
            return Err(Halt::Crashed);
        }
        self.steps.set(self.steps.get() + 1);
        self.clock_ns.fetch_add(STEP_NS, Relaxed);
        self.clock_reads.set(0);
        if self.steps.get().is_multiple_of(STEPS_PER_TICK) {
            self.tick_each();
        } else if self.by_chance(12) {
            self.tick_one();
        } else if !(self.by_chance(2) && self.poll_task() || self.fire_event() || self.poll_task()) {
            self.tick_and_wait();
        }
        if self.queue.woke_across_cores.load(Relaxed) {
            self.fail("a task was woken from another core".into());
        }
        self.failure.borrow().clone().map_or(Ok(()), |cause| Err(Halt::Failed(cause)))
    }

    /// Steps until `done`. If that never comes, the failure names `what`.
    pub fn run_until(&self, what: &str, mut done: impl FnMut() -> bool) -> Result<(), Halt> {
        let hang_ns = self.now_ns() + HANG_NS;
        while !done() {
            if self.now_ns() > hang_ns || self.steps.get() > self.last_event_step.get() + HANG_COUNT {
                return Err(Halt::Failed(format!("hang: {what} never ended")));
            }
            self.step()?;
        }
        Ok(())
    }

    /// Steps until `job` has ended, and takes its result.
    pub fn join<T>(&self, what: &str, job: &Job<T>) -> Result<T, Halt> {
        self.run_until(what, || job.is_done())?;
        job.take().ok_or_else(|| Halt::Failed(format!("{what} has no result")))
    }

    /// Lets time pass.
    pub fn run_for(&self, duration_ns: u64) -> Result<(), Halt> {
        let until_ns = self.now_ns() + duration_ns;
        self.after(duration_ns, 0, Box::new(Waker::noop().clone()));
        self.run_until("a pause", || self.now_ns() >= until_ns)
    }

    /// Ends the process. Operations in flight land wholly, partly or not at all.
    pub fn kill(&self) {
        self.crash_step.set(0);
        self.events.take().into_values().for_each(|(_, event)| event.abandon());
        drop(self.tickers.take());
        self.free_slots.take();
        drop(self.tasks.take());
    }

    fn fire_event(&self) -> bool {
        let now_ns = self.now_ns();
        let due = self
            .events
            .borrow_mut()
            .first_entry()
            .filter(|first| first.key().0 <= now_ns)
            .map(|due| due.remove());
        let Some((core, event)) = due else { return false };
        self.idle_rounds.set(0);
        self.last_event_step.set(self.steps.get());
        self.on_core(core, || event.fire(self));
        true
    }

    fn poll_task(&self) -> bool {
        let slot = {
            let mut ready = self.queue.ready();
            match self.schedule {
                Schedule::Hostile if ready.len() > 1 => {
                    let position = self.rng.borrow_mut().usize(..ready.len());
                    ready.swap_remove_front(position)
                }
                _ => ready.pop_front(),
            }
        };
        let Some(slot) = slot else { return false };
        let Some((mut task, signal)) = self.tasks.borrow_mut()[slot].take() else { return true };
        let waker = Waker::from(Arc::clone(&signal));
        signal.queued.store(false, Relaxed);
        if self.by_chance(64) {
            let stall_ns = 1 << self.rng.borrow_mut().u32(10..23);
            self.after(stall_ns, signal.core, Box::new(waker));
        } else if self
            .on_core(signal.core, || task.as_mut().poll(&mut Context::from_waker(&waker)))
            .is_ready()
        {
            signal.queued.store(true, Relaxed);
            self.queue.ready().retain(|other| *other != slot);
            self.free_slots.borrow_mut().push(slot);
            self.idle_rounds.set(0);
            return true;
        }
        self.tasks.borrow_mut()[slot] = Some((task, signal));
        true
    }

    fn tick_one(&self) {
        if let Some((core, ticker)) = self.rng.borrow_mut().fork().choice(self.tickers.borrow().iter()) {
            self.on_core(*core, || ticker.tick());
        }
    }

    fn tick_each(&self) -> bool {
        let tickers = self.tickers.borrow();
        tickers.iter().fold(false, |woke, (core, ticker)| self.on_core(*core, || ticker.tick()) | woke)
    }

    fn tick_and_wait(&self) {
        let (woke, tickers) = (self.tick_each(), self.tickers.borrow());
        let rounds = self.idle_rounds.replace(self.idle_rounds.get() + 1);
        // The jump doubles with each idle round, so that tasks that wake at every tick cannot keep the clock
        // from advancing.
        let jump_ns = if woke || !self.queue.ready().is_empty() {
            (STEP_NS << rounds.min(30)).min(LONGEST_JUMP_NS)
        } else {
            LONGEST_JUMP_NS
        };
        let next_event_ns = self.events.borrow().first_key_value().map(|((at_ns, _), _)| *at_ns);
        let deadlines_ns = tickers.iter().filter_map(|(_, ticker)| ticker.next_deadline_ns());
        let soonest_ns = self.now_ns() + (STEP_NS << (rounds / 4).min(13));
        let deadline_ns = deadlines_ns.fold(self.now_ns() + jump_ns, u64::min).max(soonest_ns);
        self.clock_ns.fetch_max(deadline_ns.min(next_event_ns.unwrap_or(u64::MAX)), Relaxed);
    }
}
