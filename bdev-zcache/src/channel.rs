//! One thread's requests to a volume, each run as a task.
//!
//! Reads start a few at a time, with a poll of the devices in between. If a large burst started at once, its
//! index buckets, tasks and data would be evicted from the CPU cache before the checksums are verified.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use async_spdk::{Executor, Local, Request, RequestKind, Status, TaskSlab, Ticker};
use zcache_engine::VolumeChannel;

use crate::cache::ThreadChannel;
use crate::platform::{Host, Spdk};

/// The limit on each of: queued reads, running reads, and other running requests. A request beyond it
/// completes with `NoMemory`, and the bdev layer submits it again later.
const MOST_REQUESTS: usize = 1024;
/// The most reads that start in one poll.
const READS_AT_ONCE: usize = 16;

/// One thread's volume channel and queued reads, and a reference that keeps the thread's cache channel open.
/// Each running request holds a reference to this.
struct ThreadVolume {
    channel: VolumeChannel<Spdk>,
    waiting_reads: RefCell<VecDeque<Host>>,
    _cache_channel: Local<ThreadChannel>,
}

pub(crate) struct RequestQueue {
    thread: Rc<ThreadVolume>,
    tasks: TaskSlab,
    _reader: Ticker,
}

impl RequestQueue {
    pub(crate) fn new(channel: VolumeChannel<Spdk>, cache_channel: Local<ThreadChannel>) -> Self {
        let waiting_reads = RefCell::new(VecDeque::with_capacity(MOST_REQUESTS));
        let (thread, executor) = (
            Rc::new(ThreadVolume { channel, waiting_reads, _cache_channel: cache_channel }),
            Executor::current(),
        );
        let (reading, read_tasks) = (Rc::clone(&thread), TaskSlab::new(executor.clone(), MOST_REQUESTS));
        Self {
            thread,
            _reader: executor.every_poll(move || reading.start_reads(&read_tasks)),
            tasks: TaskSlab::new(executor, MOST_REQUESTS),
        }
    }

    #[inline]
    pub(crate) fn submit(&self, request: Request) {
        let host = Host(request);
        // Each kind of request has its own future type, which keeps the future small and free of a branch on
        // the kind.
        macro_rules! serve {
            ($call:ident($($argument:expr),*)) => {{
                let Some(vacancy) = self.tasks.reserve() else { return host.0.complete(Status::NoMemory) };
                let thread = Rc::clone(&self.thread);
                vacancy.spawn(|| async move {
                    let result = thread.channel.$call($($argument),*).await;
                    host.complete(result);
                })
            }};
        }
        match host.0.kind() {
            RequestKind::Read => self.thread.queue_read(host),
            RequestKind::Write => {
                self.thread.channel.prefetch_for_write(host.0.offset());
                let fua = host.0.fua();
                serve!(write(host.0.offset(), &host, fua));
            }
            RequestKind::Flush => serve!(flush()),
            RequestKind::Unmap => serve!(unmap(host.extent())),
            RequestKind::WriteZeroes => serve!(write_zeroes(host.extent())),
        }
    }
}

impl ThreadVolume {
    /// Queues a read. If it will start in the next poll, its part of the index is prefetched into the CPU
    /// cache.
    #[inline]
    fn queue_read(&self, host: Host) {
        let waiting = self.waiting_reads.borrow().len();
        if waiting == MOST_REQUESTS {
            return host.0.complete(Status::NoMemory);
        }
        if waiting < READS_AT_ONCE {
            self.channel.prefetch(host.0.offset());
        }
        self.waiting_reads.borrow_mut().push_back(host);
    }

    /// Makes tasks of the next reads, which run in this same poll. Returns whether there were any.
    fn start_reads(self: &Rc<Self>, tasks: &TaskSlab) -> bool {
        let mut waiting = self.waiting_reads.borrow_mut();
        let count = waiting.len().min(READS_AT_ONCE);
        for _ in 0..count {
            let Some(vacancy) = tasks.reserve() else { break };
            waiting.get(READS_AT_ONCE).inspect(|later| self.channel.prefetch(later.0.offset()));
            let Some(host) = waiting.pop_front() else { break };
            let (thread, plan) = (Rc::clone(self), self.channel.plan_read(host.extent()));
            vacancy.spawn(|| async move {
                let result = thread.channel.run_read(&plan, &host).await;
                host.complete(result);
            });
        }
        count > 0
    }
}
