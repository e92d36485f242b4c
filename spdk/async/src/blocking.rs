//! Keeps blocking work, such as file access, off the reactors.

use std::io;
use std::sync::{LazyLock, mpsc};
use std::thread::{Builder, JoinHandle};

use futures_channel::oneshot;
use spdk_sys as sys;

type Job = Box<dyn FnOnce() + Send>;

/// The queue is unbounded, but each caller awaits its job, so it holds at most one job for each task.
static JOBS: LazyLock<mpsc::Sender<Job>> = LazyLock::new(|| {
    let (sender, jobs) = mpsc::channel::<Job>();
    if let Err(error) = spawn_thread("blocking", move || jobs.into_iter().for_each(|job| job())) {
        log::error!("cannot start a thread for file access: {error}");
    }
    sender
});

/// Starts a system thread that is not tied to the core of the reactor that starts it.
pub fn spawn_thread<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    Builder::new().name(name.to_owned()).spawn(|| {
        // SAFETY: it only changes this thread's affinity.
        unsafe { sys::spdk_unaffinitize_thread() };
        work()
    })
}

/// Runs `work` on the one thread for blocking jobs. Jobs run in the order of these calls.
pub fn run<T, W>(work: W) -> impl Future<Output = io::Result<T>> + use<T, W>
where
    T: Send + 'static,
    W: FnOnce() -> io::Result<T> + Send + 'static,
{
    let (reply, result) = oneshot::channel();
    // A job that cannot be sent drops `reply`, which is reported below.
    let _ = JOBS.send(Box::new(move || drop(reply.send(work()))));
    async { result.await.unwrap_or_else(|_| Err(io::Error::other("the thread for file access is gone"))) }
}

/// Runs `work` on a thread of a pool, so that it holds up no other job if it hangs. Jobs run in any order.
///
/// The job runs even if the future is dropped. Its result is then dropped on the pool too, so it may hold a
/// file. The pool has up to 500 threads, and a job that hangs keeps one: do not repeat a job that has not ended.
pub fn run_apart<T, W>(work: W) -> impl Future<Output = io::Result<T>> + use<T, W>
where
    T: Send + 'static,
    W: FnOnce() -> io::Result<T> + Send + 'static,
{
    let (reply, result) = oneshot::channel();
    start_apart(move || drop(reply.send(work())));
    let mut result = Awaited(result);
    async move { result.take().await.unwrap_or_else(|_| Err(io::Error::other("a blocking job has panicked"))) }
}

/// As [`run_apart`], for a job that nothing waits for.
pub(crate) fn start_apart(work: impl FnOnce() + Send + 'static) {
    let job = || {
        // SAFETY: it only changes this thread's affinity, which may have come from a reactor.
        unsafe { sys::spdk_unaffinitize_thread() };
        work();
    };
    thread_pool::unblock(job).detach();
}

/// The result of a job. If it has arrived but is not taken, it goes back to the pool to be dropped.
struct Awaited<T: Send + 'static>(oneshot::Receiver<T>);

impl<T: Send + 'static> Awaited<T> {
    async fn take(&mut self) -> Result<T, oneshot::Canceled> {
        (&mut self.0).await
    }
}

impl<T: Send + 'static> Drop for Awaited<T> {
    fn drop(&mut self) {
        self.0.close();
        if let Ok(Some(result)) = self.0.try_recv() {
            start_apart(move || drop(result));
        }
    }
}
