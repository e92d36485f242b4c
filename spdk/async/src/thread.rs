//! State that belongs to one SPDK thread, and the ways to reach it.

use std::ffi::c_void;
use std::ptr;
use std::rc::Rc;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_channel::{mpsc, oneshot};
use futures_util::StreamExt;
use spdk_sys as sys;

use crate::Executor;
use crate::logging::c_text;

/// The number of reactors.
pub fn core_count() -> usize {
    // SAFETY: it only reads a count.
    unsafe { sys::spdk_env_get_core_count() as usize }
}

pub(crate) fn on_app_thread() -> bool {
    // SAFETY: both only read a pointer.
    unsafe {
        !sys::spdk_get_thread().is_null() && sys::spdk_get_thread() == sys::spdk_thread_get_app_thread()
    }
}

#[track_caller]
pub(crate) fn assert_app_thread() {
    assert!(on_app_thread(), "this belongs on SPDK's application thread");
}

/// Runs `work` on `thread`, later.
///
/// # Safety
/// `thread` must be an SPDK thread that has not exited.
pub(crate) unsafe fn send<W: FnOnce() + Send + 'static>(thread: *mut sys::spdk_thread, work: W) {
    unsafe extern "C" fn receive<W: FnOnce()>(work: *mut c_void) {
        // SAFETY: `send` boxed it, and a message is delivered once.
        let work = unsafe { Box::from_raw(work.cast::<W>()) };
        work();
    }
    // SAFETY: the caller vouches for the thread.
    unsafe { sys::spdk_thread_send_msg(thread, Some(receive::<W>), Box::into_raw(Box::new(work)).cast()) };
}

/// A static that only SPDK's application thread uses, so it needs no lock.
pub struct AppLocal<T>(LazyLock<T>);

// SAFETY: `get` admits only one SPDK thread, which stays on the main core.
unsafe impl<T> Sync for AppLocal<T> {}

impl<T> AppLocal<T> {
    /// A value that `make` builds on first use.
    pub const fn new(make: fn() -> T) -> Self {
        Self(LazyLock::new(make))
    }

    /// The value.
    ///
    /// # Panics
    /// On any other thread.
    #[track_caller]
    pub fn get(&self) -> &T {
        assert_app_thread();
        &self.0
    }
}

/// Keeps a [`Worker`]'s thread from exiting. SPDK itself waits only a few seconds for a thread's channels.
pub(crate) struct Reprieve(usize);

impl Reprieve {
    /// The thread of each. It is locked only when a busy channel closes, and when a worker ends.
    fn all() -> MutexGuard<'static, Vec<usize>> {
        static THREADS: Mutex<Vec<usize>> = Mutex::new(Vec::new());
        THREADS.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn this_thread() -> usize {
        // SAFETY: it only reads a pointer.
        unsafe { sys::spdk_get_thread() }.addr()
    }

    pub(crate) fn for_this_thread() -> Self {
        Self::all().push(Self::this_thread());
        Self(Self::this_thread())
    }
}

impl Drop for Reprieve {
    fn drop(&mut self) {
        Self::all().extract_if(.., |thread| *thread == self.0).next();
    }
}

type Job<S> = Box<dyn FnOnce(Rc<S>, &Executor) + Send>;

/// An SPDK thread of its own that holds an `S`. SPDK's scheduler picks its core.
///
/// The thread exits once this is dropped and its calls have ended, as have the operations of its closed channels.
pub struct Worker<S> {
    /// The queue is unbounded, but each caller awaits its job, so it holds at most one job for each task.
    jobs: mpsc::UnboundedSender<Job<S>>,
}

impl<S: 'static> Worker<S> {
    /// Starts a thread and builds its state there. `None` if SPDK cannot make a thread.
    pub async fn start<E, F>(name: &str, make: impl FnOnce() -> F + Send + 'static) -> Option<Result<Self, E>>
    where
        E: Send + 'static,
        F: Future<Output = Result<S, E>> + 'static,
    {
        // SAFETY: the name is terminated, and SPDK copies it.
        let thread = unsafe { sys::spdk_thread_create(c_text(name).as_ptr(), ptr::null()) };
        if thread.is_null() {
            return None;
        }
        // SAFETY: the thread is new, and only its worker makes it exit.
        unsafe { Self::start_on(thread, true, make) }.await
    }

    /// # Safety
    /// `thread` must not exit while the worker lives. If it `is_own`, the worker's end makes it exit.
    pub(crate) async unsafe fn start_on<E, F>(
        thread: *mut sys::spdk_thread,
        is_own: bool,
        make: impl FnOnce() -> F + Send + 'static,
    ) -> Option<Result<Self, E>>
    where
        E: Send + 'static,
        F: Future<Output = Result<S, E>> + 'static,
    {
        let (jobs, queue) = mpsc::unbounded();
        let (started, outcome) = oneshot::channel();
        let begin = move || {
            let state = make();
            Executor::current().spawn(async move {
                Self::serve(state, started, queue).await;
                if is_own {
                    Self::exit().await;
                }
            });
        };
        // SAFETY: the caller vouches for the thread.
        unsafe { send(thread, begin) };
        Some(outcome.await.ok()?.map(|()| Self { jobs }))
    }

    async fn serve<E>(
        state: impl Future<Output = Result<S, E>>,
        started: oneshot::Sender<Result<(), E>>,
        mut queue: mpsc::UnboundedReceiver<Job<S>>,
    ) {
        match state.await {
            Ok(state) => {
                drop(started.send(Ok(())));
                let (state, executor) = (Rc::new(state), Executor::current());
                while let Some(job) = queue.next().await {
                    job(Rc::clone(&state), &executor);
                }
            }
            Err(error) => drop(started.send(Err(error))),
        }
    }

    async fn exit() {
        while Reprieve::all().contains(&Reprieve::this_thread()) {
            crate::sleep(Duration::from_millis(10)).await;
        }
        // SAFETY: a thread may ask for its own exit, which waits for its pollers and channels.
        unsafe { sys::spdk_thread_exit(sys::spdk_get_thread()) };
    }

    /// Runs `work` as a task of the worker's thread. It runs to its end even if the caller gives up.
    pub async fn call<T, F>(&self, work: impl FnOnce(Rc<S>) -> F + Send + 'static) -> T
    where
        T: Send + 'static,
        F: Future<Output = T> + 'static,
    {
        let (reply, result) = oneshot::channel();
        let job: Job<S> = Box::new(move |state, executor| {
            let task = work(state);
            executor.spawn(async move { drop(reply.send(task.await)) });
        });
        drop(self.jobs.unbounded_send(job));
        result.await.expect("a worker serves while its handle lives, and never drops a task")
    }
}
