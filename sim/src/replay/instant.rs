//! A platform whose devices hold no data and complete at once, with its tasks on one thread.

use std::cell::{Cell, RefCell};
use std::future::{Ready, ready};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};

use uuid::Uuid;
use zcache_engine::{Buffer, Command, Device, DeviceError, HostBuffer, Platform, Task, Transfer};

use super::seek::Arm;

/// A host's request of this many bytes, with nothing in it.
pub(super) struct NoData(pub usize);

impl HostBuffer for NoData {
    fn bytes(&self) -> usize {
        self.0
    }

    fn pieces(&self, _: Range<usize>, _: impl FnMut(&[u8])) {}

    fn pieces_mut(&self, _: Range<usize>, _: impl FnMut(&mut [u8])) {}
}

/// A disk, or a zoned flash that keeps only its write pointers.
#[derive(Clone, Default)]
pub(super) struct Null {
    zone_bytes: u64,
    written_bytes: Rc<[Cell<u64>]>,
    /// For a disk: the model that adds up its busy time, and whether this handle serves host requests.
    arm: Option<(Rc<Arm>, bool)>,
}

impl Null {
    pub fn zoned(zones: u64, zone_bytes: u64) -> Self {
        Self { zone_bytes, written_bytes: (0..zones).map(|_| Cell::new(0)).collect(), arm: None }
    }

    pub fn disk(arm: &Rc<Arm>, for_host: bool) -> Self {
        Self { arm: Some((Rc::clone(arm), for_host)), ..Self::default() }
    }

    fn time(&self, offset: u64, range: &Range<usize>) {
        if let Some((arm, for_host)) = &self.arm {
            arm.transfer(offset, range.len() as u64, *for_host);
        }
    }

    fn zone(&self, offset: u64) -> &Cell<u64> {
        &self.written_bytes[(offset / self.zone_bytes) as usize]
    }
}

impl Device for Null {
    type Host = NoData;
    type Op = Ready<Result<(), DeviceError>>;
    type BufferOp = Ready<(Buffer, Result<u64, DeviceError>)>;

    fn read_host(&self, offset: u64, _: &NoData, range: Range<usize>) -> Self::Op {
        self.time(offset, &range);
        ready(Ok(()))
    }

    fn write_host(&self, offset: u64, _: &NoData, range: Range<usize>) -> Self::Op {
        self.time(offset, &range);
        ready(Ok(()))
    }

    fn transfer(&self, kind: Transfer, offset: u64, buffer: Buffer, range: Range<usize>) -> Self::BufferOp {
        if kind != Transfer::Append {
            self.time(offset, &range);
            return ready((buffer, Ok(offset)));
        }
        let zone = self.zone(offset);
        let start = zone.replace(zone.get() + range.len() as u64);
        ready((
            buffer,
            if zone.get() <= self.zone_bytes { Ok(offset + start) } else { Err(DeviceError::Failed) },
        ))
    }

    fn command(&self, command: Command) -> Self::Op {
        match command {
            Command::ResetZone(offset) => self.zone(offset).set(0),
            Command::FinishZone(offset) => self.zone(offset).set(self.zone_bytes),
            Command::Flush | Command::Unmap(_) | Command::WriteZeroes(_) => {}
        }
        ready(Ok(()))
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

#[derive(Default)]
pub(super) struct Thread {
    pub now_ns: Cell<u64>,
    spawned: RefCell<Vec<Task>>,
    tasks: RefCell<Vec<(Task, Arc<Signal>, Waker)>>,
    any_woken: Arc<AtomicBool>,
}

impl Thread {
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

#[derive(Clone, Default)]
pub(super) struct Instant(pub Rc<Thread>);

impl Platform for Instant {
    type Host = NoData;
    type Device = Null;

    fn now_ns(&self) -> u64 {
        self.0.now_ns.get()
    }

    fn spawn(&self, task: Task) {
        self.0.spawned.borrow_mut().push(task);
        self.0.any_woken.store(true, Relaxed);
    }

    fn allocate(&self, bytes: usize) -> Option<Buffer> {
        Some(Buffer::on_heap(bytes))
    }

    fn note_outrun(&self, _: Uuid, _: bool) -> Task {
        Box::pin(ready(()))
    }
}
