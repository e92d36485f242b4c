//! The parts of a platform that runs on one thread and moves no data.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};

use zcache_engine::{HostBuffer, Task};

/// A host's request of this many bytes, with nothing in it.
pub struct NoData(pub usize);

impl HostBuffer for NoData {
    fn bytes(&self) -> usize {
        self.0
    }

    fn pieces(&self, _: Range<usize>, _: impl FnMut(&[u8])) {}

    fn pieces_mut(&self, _: Range<usize>, _: impl FnMut(&mut [u8])) {}
}

struct Signal {
    woken: AtomicBool,
    any_woken: Arc<AtomicBool>,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Relaxed);
        self.any_woken.store(true, Relaxed);
    }
}

/// A thread's tasks, and its clock.
#[derive(Default)]
pub struct Thread {
    /// The virtual time, which only the caller advances.
    pub now_ns: Cell<u64>,
    spawned: RefCell<Vec<Task>>,
    tasks: RefCell<Vec<(Task, Arc<Signal>, Waker)>>,
    any_woken: Arc<AtomicBool>,
}

impl Thread {
    /// Adds a task, which the next [`Self::poll_tasks`] starts.
    pub fn spawn(&self, task: Task) {
        self.spawned.borrow_mut().push(task);
        self.any_woken.store(true, Relaxed);
    }

    /// Polls each task that was woken or spawned, once. Returns whether there was any.
    pub fn poll_tasks(&self) -> bool {
        if !self.any_woken.load(Relaxed) {
            return false;
        }
        self.any_woken.store(false, Relaxed);
        let mut tasks = self.tasks.borrow_mut();
        tasks.extend(self.spawned.take().into_iter().map(|task| {
            let signal =
                Arc::new(Signal { woken: AtomicBool::new(true), any_woken: Arc::clone(&self.any_woken) });
            (task, Arc::clone(&signal), Waker::from(signal))
        }));
        tasks.retain_mut(|(task, signal, waker)| {
            let woken = signal.woken.load(Relaxed);
            signal.woken.store(false, Relaxed);
            !woken || task.as_mut().poll(&mut Context::from_waker(waker)).is_pending()
        });
        true
    }

    /// Drops the tasks, whose references to this thread would otherwise keep it from being freed.
    pub fn stop(&self) {
        drop((self.tasks.take(), self.spawned.take()));
    }
}
