//! One thread's requests to a volume, each run as a task.
//!
//! Reads start a few at a time, with a poll of the devices in between. If a large burst started at once, its
//! index buckets, tasks and data would be evicted from the CPU cache before the checksums are verified.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use async_spdk::dead_queues::{Deaths, HostQueue};
use async_spdk::{Executor, Local, Request, RequestKind, Status, TaskSlab, Ticker, rest};
use zcache_engine::{DeviceError, IoError, Lookup, VolumeChannel};

use crate::cache::ThreadChannel;
use crate::disk::Disk;
use crate::gate::{Gate, Pass};
use crate::latency::{Recorder, Timed};
use crate::limiter::Line;
use crate::platform::{Device, Host, Spdk};

/// The limit on each of: one queue's requests that wait for their turn, queued reads, other queued requests, running
/// reads, and other running requests. A request beyond it completes with `NoMemory`, and the bdev layer submits it
/// again later.
const MOST_REQUESTS: usize = 1024;
/// The most reads that start in one poll.
const READS_AT_ONCE: usize = 16;
/// A shortage may pass: after a move, the new cache's buffers may fit only once the old cache has closed. So requests
/// wait for this many tries to open a volume channel, with this pause between two, before they fail.
const MOST_TRIES: u32 = 200;
const RETRY_NS: u64 = 100_000_000;

/// One thread's volume channel, and references that keep the thread's cache channels open. Each running request
/// holds a reference to this.
struct ThreadVolume {
    channel: VolumeChannel<Spdk>,
    executor: Executor,
    recorder: Arc<Recorder>,
    _cache_channels: (Local<ThreadChannel>, Option<Local<ThreadChannel>>),
    _pass: Pass,
}

struct Requests {
    /// `None` from when the gate closes until a request finds it open.
    thread: RefCell<Option<Rc<ThreadVolume>>>,
    limited: RefCell<Line<Host>>,
    deaths: RefCell<Deaths>,
    waiting_reads: RefCell<VecDeque<Host>>,
    /// The other requests that have arrived without a volume channel, and all that have without a lease.
    held: RefCell<VecDeque<Host>>,
    /// The failed tries to open a volume channel, and when the next is due.
    retry: Cell<(u32, u64)>,
    read_tasks: TaskSlab,
    tasks: TaskSlab,
    gate: Arc<Gate>,
    disk: Arc<Disk>,
    /// The channel to the disk, once it could be opened.
    device: OnceCell<Device>,
    executor: Executor,
    recorder: Arc<Recorder>,
}

pub(crate) struct RequestQueue {
    requests: Rc<Requests>,
    _ticker: Ticker,
}

impl RequestQueue {
    /// It does not fail if the thread lacks resources, since SPDK's NVMe-oF target would then fail the whole subsystem.
    pub(crate) fn open(gate: Arc<Gate>, disk: Arc<Disk>, recorder: Arc<Recorder>) -> Self {
        let executor = Executor::current();
        let requests = Rc::new(Requests {
            thread: RefCell::default(),
            limited: RefCell::new(Line::new()),
            deaths: RefCell::default(),
            waiting_reads: RefCell::new(VecDeque::with_capacity(MOST_REQUESTS)),
            held: RefCell::default(),
            retry: Cell::default(),
            read_tasks: TaskSlab::new(executor.clone(), MOST_REQUESTS),
            tasks: TaskSlab::new(executor.clone(), MOST_REQUESTS),
            gate,
            disk,
            device: OnceCell::new(),
            executor: executor.clone(),
            recorder,
        });
        requests.try_to_connect();
        let polled = Rc::clone(&requests);
        Self { requests, _ticker: executor.every_poll(move || polled.poll()) }
    }

    #[inline]
    pub(crate) fn submit(&self, request: Request) {
        rest::note_io();
        if self.requests.gate.limits.are_set() {
            self.requests.submit_in_turn(Host(request));
        } else {
            self.requests.submit(Host(request));
        }
    }
}

impl Drop for RequestQueue {
    fn drop(&mut self) {
        self.requests.set_retry(0, 0);
    }
}

impl ThreadVolume {
    #[inline]
    fn complete(&self, host: Host, began_ns: u64, result: Result<Option<Timed>, IoError>) {
        if let Ok(Some(kind)) = result {
            self.recorder.record(kind, self.executor.now_ns() - began_ns);
        }
        host.complete(result.map(drop));
    }
}

/// Queues a request, unless the queue is full.
#[inline]
fn enqueue(queue: &RefCell<VecDeque<Host>>, host: Host) {
    if queue.borrow().len() == MOST_REQUESTS {
        return host.0.complete(Status::NoMemory);
    }
    queue.borrow_mut().push_back(host);
}

impl Requests {
    /// The limits count reads and writes only.
    #[cold]
    fn submit_in_turn(&self, host: Host) {
        if !matches!(host.0.kind(), RequestKind::Read | RequestKind::Write) {
            return self.submit(host);
        }
        self.release_dead_queues();
        // A bound on all queues together would let deep ones shut a shallow one out. SPDK's pool bounds their sum.
        if self.limited.borrow().len_of(HostQueue::current()) == MOST_REQUESTS {
            return host.0.complete(Status::NoMemory);
        }
        let (bytes, now_ns) = (host.extent().bytes, self.executor.now_ns());
        let passed =
            self.limited.borrow_mut().join(&self.gate.limits, HostQueue::current(), (host, bytes), now_ns);
        passed.into_iter().for_each(|host| self.submit(host));
    }

    /// A stop, and the writes of a host that has reconnected, wait for the requests of a dead queue. So those wait for
    /// no turn.
    fn release_dead_queues(&self) {
        let has_died = self.deaths.borrow_mut().take();
        let released = has_died.map(|has_died| self.limited.borrow_mut().take(has_died));
        released.into_iter().flatten().for_each(|host| self.submit(host));
    }

    /// Submits the requests whose turn has come. Returns whether there were any.
    #[cold]
    fn follow_turns(&self) -> bool {
        rest::note_io();
        self.release_dead_queues();
        if self.gate.is_failing.load(SeqCst) {
            // Dropping a request fails it.
            let failed = self.limited.borrow_mut().take(|_| true);
            return !failed.is_empty();
        }
        let next = || self.limited.borrow_mut().next(&self.gate.limits, self.executor.now_ns());
        std::iter::from_fn(next).map(|host| self.submit(host)).count() > 0
    }

    #[inline]
    fn submit(&self, host: Host) {
        if self.disk.may_be_taken() {
            return enqueue(&self.held, host);
        }
        let thread = self.thread.borrow();
        // Each kind of request has its own future type, which keeps the future small and free of a branch on
        // the kind.
        macro_rules! serve {
            ($timed:expr, |$channel:ident| $call:expr) => {{
                let Some(thread) = thread.clone() else { return enqueue(&self.held, host) };
                let Some(vacancy) = self.tasks.reserve() else { return host.0.complete(Status::NoMemory) };
                vacancy.spawn(|| async move {
                    let ($channel, began_ns) = (&thread.channel, thread.executor.now_ns());
                    let result = $call;
                    thread.complete(host, began_ns, result.map(|()| $timed));
                })
            }};
        }
        match host.0.kind() {
            RequestKind::Read => {
                // If it will start in the next poll, its part of the index is prefetched into the CPU cache.
                if let Some(thread) = &*thread
                    && self.waiting_reads.borrow().len() < READS_AT_ONCE
                {
                    thread.channel.prefetch(host.0.offset());
                }
                enqueue(&self.waiting_reads, host);
            }
            RequestKind::Write => {
                thread.iter().for_each(|thread| thread.channel.prefetch_for_write(host.0.offset()));
                let fua = host.0.fua();
                serve!(Some(Timed::Write), |channel| channel.write(host.0.offset(), &host, fua).await);
            }
            RequestKind::Flush => {
                let gate = Arc::clone(&self.gate);
                serve!(Some(Timed::Flush), |channel| match channel.flush().await {
                    _ if gate.owes_flush_error.swap(false, SeqCst) => Err(DeviceError::Failed.into()),
                    flushed => flushed,
                });
            }
            kind @ (RequestKind::Unmap | RequestKind::WriteZeroes) => serve!(None, |channel| {
                let changed = match kind {
                    RequestKind::Unmap => channel.unmap(host.extent()).await,
                    _ => channel.write_zeroes(host.extent()).await,
                };
                if changed.is_ok() && host.0.fua() { channel.flush().await } else { changed }
            }),
        }
    }

    /// Returns whether it started any request.
    #[inline]
    fn poll(&self) -> bool {
        let is_limited = self.limited.borrow().len() > 0;
        let had_turns = is_limited && self.follow_turns();
        match &*self.thread.borrow() {
            Some(thread)
                if !self.gate.is_closed() && !self.disk.may_be_taken() && self.held.borrow().is_empty() =>
            {
                return self.start_reads(thread) | had_turns;
            }
            _ => {}
        }
        self.follow_gate() | had_turns
    }

    /// Makes tasks of the next reads, which run in this same poll. Returns whether there were any.
    #[inline]
    fn start_reads(&self, thread: &Rc<ThreadVolume>) -> bool {
        if Rc::strong_count(thread) > 1 {
            rest::note_io();
        }
        let mut waiting = self.waiting_reads.borrow_mut();
        let count = waiting.len().min(READS_AT_ONCE);
        for _ in 0..count {
            let Some(vacancy) = self.read_tasks.reserve() else { break };
            waiting.get(READS_AT_ONCE).inspect(|later| thread.channel.prefetch(later.0.offset()));
            let Some(host) = waiting.pop_front() else { break };
            let (thread, plan) = (Rc::clone(thread), thread.channel.plan_read(host.extent()));
            vacancy.spawn(|| async move {
                let began_ns = thread.executor.now_ns();
                let result = thread.channel.serve_read(&plan, &host).await;
                let timed = |lookup| Some(if lookup == Lookup::Hit { Timed::Hit } else { Timed::Miss });
                thread.complete(host, began_ns, result.map(timed));
            });
        }
        count > 0
    }

    /// Gives up the volume channel of a gate that has closed, and opens another once requests can go on.
    #[cold]
    fn follow_gate(&self) -> bool {
        drop(self.thread.take());
        let is_waited_for = !self.held.borrow().is_empty() || !self.waiting_reads.borrow().is_empty();
        if is_waited_for || self.retry.get().0 > 0 {
            self.try_to_connect();
        }
        if !is_waited_for {
            return false;
        }
        rest::note_io();
        if self.thread.borrow().is_some() {
            self.held.take().into_iter().for_each(|host| self.submit(host));
        } else if self.gate.is_failing.load(SeqCst)
            || self.retry.get().0 > MOST_TRIES && !self.gate.is_closed()
        {
            // Dropping a request fails it.
            self.held.borrow_mut().clear();
            self.waiting_reads.borrow_mut().clear();
        } else {
            return false;
        }
        true
    }

    fn try_to_connect(&self) {
        let ((tries, due_ns), now_ns) = (self.retry.get(), self.executor.now_ns());
        if now_ns >= due_ns
            && !self.disk.may_be_taken()
            && let Some(pass) = self.gate.pass()
        {
            match self.connect(pass) {
                Some(()) => self.set_retry(0, 0),
                None => self.set_retry(tries.saturating_add(1), now_ns + RETRY_NS),
            }
        }
    }

    fn set_retry(&self, tries: u32, due_ns: u64) {
        match (self.retry.replace((tries, due_ns)).0, tries) {
            (0, 1..) => _ = self.gate.short_threads.fetch_add(1, SeqCst),
            (1.., 0) => _ = self.gate.short_threads.fetch_sub(1, SeqCst),
            _ => {}
        }
    }

    fn connect(&self, pass: Pass) -> Option<()> {
        let (route, disk) = (self.gate.route(), self.device.get().cloned().or_else(|| self.disk.device())?);
        let (disk, cache_channel) = (self.device.get_or_init(|| disk), route.channels.local()?);
        let mirror_channel = match &route.mirror_channels {
            Some(channels) => Some(channels.local()?),
            None => None,
        };
        let (mirror, volume) =
            (mirror_channel.as_deref().map(ThreadChannel::channel), Arc::clone(&route.volume));
        self.thread.replace(Some(Rc::new(ThreadVolume {
            channel: VolumeChannel::with_mirror(cache_channel.channel(), mirror, volume, disk.clone()),
            executor: self.executor.clone(),
            recorder: Arc::clone(&self.recorder),
            _cache_channels: (cache_channel, mirror_channel),
            _pass: pass,
        })));
        Some(())
    }
}
