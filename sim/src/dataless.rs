//! The parts of a platform that runs on one thread and moves no data.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};

use zcache_engine::{BLOCK_BYTES, HostBuffer, Task};

/// A host's request of this many bytes, with nothing in it.
pub struct NoData(pub usize);

impl HostBuffer for NoData {
    fn bytes(&self) -> usize {
        self.0
    }

    fn pieces(&self, _: Range<usize>, _: impl FnMut(&[u8])) {}

    fn pieces_mut(&self, _: Range<usize>, _: impl FnMut(&mut [u8])) {}
}

/// What the engine reads back from a zone: the blocks of its headers, its summary and the journal. Each is kept with
/// its offset in the zone, and without its trailing zeroes.
#[derive(Default)]
pub struct ZoneMetadata(Vec<(u64, Box<[u8]>)>);

impl ZoneMetadata {
    /// Whether an append belongs to the journal.
    pub fn is_journal(blocks: &[u8]) -> bool {
        blocks.starts_with(b"ZCACHHED") || blocks.starts_with(b"ZCACHJNL")
    }

    /// Takes in an append at `start`. Only the first block of a record is metadata.
    pub fn append(&mut self, start: u64, blocks: &[u8]) {
        let is_summary = blocks.starts_with(b"ZCACHSUM");
        if is_summary && self.0.first().is_some_and(|(_, block)| block.starts_with(b"ZCACHREC")) {
            // Headers are read to write the summary, and never after it. Those before this part are done with.
            let summaries = self.0.iter().filter(|(_, block)| block.starts_with(b"ZCACHSUM")).count();
            if (summaries + blocks.len() / BLOCK_BYTES) as u64 * 339 >= start / BLOCK_BYTES as u64 {
                self.0.retain(|(_, block)| block.starts_with(b"ZCACHSUM"));
                self.0.shrink_to_fit();
            }
        }
        let is_whole = is_summary || Self::is_journal(blocks);
        let kept = if is_whole { usize::MAX } else { usize::from(blocks.starts_with(b"ZCACHREC")) };
        for (offset, block) in (start..).step_by(BLOCK_BYTES).zip(blocks.chunks(BLOCK_BYTES).take(kept)) {
            let unused = block.rchunks(64).take_while(|part| *part == [0; 64]).count() * 64;
            self.0.push((offset, block[..BLOCK_BYTES - unused].into()));
        }
    }

    /// Fills those of `blocks` that are metadata, and makes sure that no other looks like it.
    pub fn read(&self, start: u64, blocks: &mut [u8]) {
        blocks.chunks_mut(BLOCK_BYTES).for_each(|block| block[..8].fill(0));
        let (from, end) =
            (self.0.partition_point(|(offset, _)| *offset < start), start + blocks.len() as u64);
        for (offset, kept) in self.0[from..].iter().take_while(|(offset, _)| *offset < end) {
            let block = &mut blocks[(offset - start) as usize..][..BLOCK_BYTES];
            block.fill(0);
            block[..kept.len()].copy_from_slice(kept);
        }
    }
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
