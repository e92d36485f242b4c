//! Spreads one export's queues over the cores. Any thread may steer them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_spdk::{Executor, IoThread, Ticker, Worker, sleep};

use super::lane::Lane;
use super::link::Link;

/// The most cores that serve one export.
pub const MOST_LANES: usize = 4;
const DRAIN_PAUSE: Duration = Duration::from_millis(1);

/// Where an export's next lane goes.
static NEXT_THREAD: AtomicUsize = AtomicUsize::new(0);

/// A queue of requests. Each that runs holds a reference to it, and nothing else does.
pub trait Queue: 'static {
    /// Reports the requests that have ended, and starts new ones if it `may_start`. Returns whether it had work.
    fn poll(self: &Rc<Self>, may_start: bool) -> bool;
}

struct Polled<Q> {
    queue: Rc<Q>,
    is_stopping: Cell<bool>,
}

/// What one core has of an export.
struct Station<Q> {
    lane: Rc<Lane>,
    queues: Rc<RefCell<BTreeMap<u16, Polled<Q>>>>,
    _ticker: Ticker,
}

impl<Q: Queue> Station<Q> {
    fn new(lane: Lane) -> Self {
        let (lane, queues) = (Rc::new(lane), Rc::<RefCell<BTreeMap<u16, Polled<Q>>>>::default());
        let (tended, polled) = (Rc::clone(&lane), Rc::clone(&queues));
        let ticker = Executor::current().every_poll(move || {
            tended.tend();
            let is_open = !tended.link.is_held();
            polled
                .borrow()
                .values()
                .fold(false, |busy, it| busy | it.queue.poll(is_open && !it.is_stopping.get()))
        });
        Self { lane, queues, _ticker: ticker }
    }

    async fn drain(&self, is_meant: impl Fn(u16) -> bool) {
        while self.queues.borrow().iter().any(|(&at, it)| is_meant(at) && Rc::strong_count(&it.queue) > 1) {
            sleep(DRAIN_PAUSE).await;
        }
    }
}

/// SPDK's shutdown waits until this is dropped. Remove its queues first.
pub struct Lanes<Q>(Vec<Worker<Station<Q>>>);

impl<Q: Queue> Lanes<Q> {
    /// Await it on an SPDK thread.
    pub async fn start(link: &Arc<Link>) -> Result<Self> {
        let (threads, mut lanes) = (IoThread::all().await, Vec::new());
        ensure!(!threads.is_empty(), "the target is stopping");
        let first = NEXT_THREAD.fetch_add(1, Relaxed) % threads.len();
        for thread in threads.iter().cycle().skip(first).take(threads.len().min(MOST_LANES)) {
            let link = Arc::clone(link);
            let started = thread.host(|thread| Lane::new(link, thread).map(Station::new).ok_or(())).await;
            lanes.push(
                started.and_then(Result::ok).context("there is no room for its buffers; raise `memory`")?,
            );
        }
        Ok(Self(lanes))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    fn of(&self, index: u16) -> &Worker<Station<Q>> {
        &self.0[usize::from(index) % self.0.len()]
    }

    /// Starts to poll the queue that `make` builds on its core.
    pub async fn add(
        &self,
        index: u16,
        make: impl FnOnce(Rc<Lane>) -> io::Result<Q> + Send + 'static,
    ) -> io::Result<()> {
        let add = async move |station: Rc<Station<Q>>| {
            let queue = Rc::new(make(Rc::clone(&station.lane))?);
            station.queues.borrow_mut().insert(index, Polled { queue, is_stopping: Cell::new(false) });
            Ok(())
        };
        self.of(index).call(add).await
    }

    /// Runs `work` on a queue's core. `None` if there is no such queue.
    pub async fn visit<T: Send + 'static>(
        &self,
        index: u16,
        work: impl FnOnce(&Q) -> T + Send + 'static,
    ) -> Option<T> {
        let visit = async move |station: Rc<Station<Q>>| {
            station.queues.borrow().get(&index).map(|it| work(&it.queue))
        };
        self.of(index).call(visit).await
    }

    /// Lets a queue's running requests end, and gives it to `last` before it is dropped.
    pub async fn remove<T: Send + 'static>(
        &self,
        index: u16,
        last: impl FnOnce(&Q) -> T + Send + 'static,
    ) -> Option<T> {
        let remove = async move |station: Rc<Station<Q>>| {
            station.queues.borrow().get(&index)?.is_stopping.set(true);
            station.drain(|at| at == index).await;
            let Polled { queue, .. } = station.queues.borrow_mut().remove(&index)?;
            queue.poll(false);
            Some(last(&queue))
        };
        self.of(index).call(remove).await
    }

    /// Waits until the volume has answered a read at each of its ends, if only with an error.
    pub async fn read_ends(&self) {
        self.of(0).call(async |station: Rc<Station<Q>>| station.lane.read_ends().await).await;
    }

    /// Waits until no request runs. The link must be held.
    pub async fn drain(&self) {
        for lane in &self.0 {
            lane.call(async |station: Rc<Station<Q>>| station.drain(|_| true).await).await;
        }
    }
}
