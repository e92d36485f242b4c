//! The engine's view of the simulation: its platform and device traits.

use std::cell::Cell;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use uuid::Uuid;
use zcache_engine::{
    Buffer, Command, Device, DeviceError, Halvings, Holder, Platform, ReclaimUnits, Standby, Stored, Task,
    Transfer,
};

use super::drive::{InFlight, SharedDrive};
use super::executor::{Event, Executor};
use super::host::Host;
use super::request::{Operation, Request};
use super::state_folder::StateFolder;

const NOTE_NS: u64 = 200_000;
const SEEK_NS: u64 = 8_000_000;

/// One simulated core.
#[derive(Clone)]
pub struct SimPlatform {
    /// The process.
    pub executor: Rc<Executor>,
    /// The core's number.
    pub core: usize,
    /// The state folder.
    pub notes: StateFolder,
}

impl SimPlatform {
    /// This core's handle to `drive`.
    pub fn open(&self, drive: &SharedDrive) -> Handle {
        Handle { executor: Rc::clone(&self.executor), core: self.core, drive: drive.clone() }
    }
}

impl Platform for SimPlatform {
    type Host = Host;
    type Device = Handle;

    fn now_ns(&self) -> u64 {
        self.executor.now_ns()
    }

    fn spawn(&self, task: Task) {
        self.executor.spawn_task(self.core, task);
    }

    fn allocate(&self, bytes: usize) -> Option<Buffer> {
        Some(super::buffers::allocate(bytes))
    }

    /// Only a load of a flash of over 1 GiB asks for one, so smaller simulations repeat exactly.
    fn spawn_thread(&self, work: Box<dyn FnOnce() + Send>) {
        std::thread::spawn(work);
    }

    fn halvings(&self) -> Halvings {
        self.executor.halvings.get()
    }

    fn note_outrun(&self, note: Uuid, outrun: bool) -> Task {
        let Self { executor, notes, .. } = self.clone();
        Box::pin(async move {
            executor.sleep(NOTE_NS).await;
            _ = if outrun { notes.lock().insert(note) } else { notes.lock().remove(&note) };
            executor.sleep(NOTE_NS).await;
        })
    }

    fn read_holder(&self, disk: &str) -> Stored<Option<Holder>> {
        let (Self { executor, notes, .. }, disk) = (self.clone(), disk.to_owned());
        Box::pin(async move {
            executor.sleep(NOTE_NS).await;
            Ok(notes.holders().by_disk.get(&disk).copied())
        })
    }

    fn write_holder(&self, disk: &str, holder: Holder) -> Stored<()> {
        self.write_standby(disk, holder, self.notes.standby_under(disk, holder))
    }

    fn read_standby(&self, disk: &str) -> Stored<Option<Standby>> {
        Box::pin(std::future::ready(Ok(self.notes.standbys().get(disk).copied())))
    }

    fn write_standby(&self, disk: &str, holder: Holder, standby: Option<Standby>) -> Stored<()> {
        let (Self { executor, notes, .. }, disk) = (self.clone(), disk.to_owned());
        Box::pin(async move {
            executor.sleep(NOTE_NS).await;
            let result = notes.write(disk, holder, standby);
            executor.sleep(NOTE_NS).await;
            result
        })
    }
}

/// One core's handle to a drive.
pub struct Handle {
    executor: Rc<Executor>,
    core: usize,
    drive: SharedDrive,
}

enum Memory {
    None,
    Host(Host, Range<usize>),
    Buffer(Buffer, Range<usize>),
}

impl Memory {
    fn with<T>(&mut self, work: impl FnOnce(&mut [u8]) -> T) -> T {
        match self {
            Self::None => work(&mut []),
            Self::Host(host, range) => work(&mut host.data_mut()[range.clone()]),
            Self::Buffer(buffer, range) => work(buffer.get_mut(range.clone())),
        }
    }
}

#[derive(Default)]
struct Completion {
    outcome: Cell<Option<(Memory, Result<u64, DeviceError>)>>,
    waker: Cell<Option<Waker>>,
}

impl Completion {
    fn poll(&self, context: &Context) -> Poll<(Memory, Result<u64, DeviceError>)> {
        self.outcome.take().map(Poll::Ready).unwrap_or_else(|| {
            self.waker.set(Some(context.waker().clone()));
            Poll::Pending
        })
    }
}

/// An operation in flight.
struct Flight {
    drive: SharedDrive,
    core: usize,
    request: Request,
    op: InFlight,
    memory: Memory,
    /// The time from its beginning to its end; `None` once it has begun.
    work_ns: Option<u64>,
    completion: Rc<Completion>,
}

impl Event for Flight {
    fn fire(mut self: Box<Self>, executor: &Executor) {
        if let Some(work_ns) = self.work_ns.take() {
            if let Err(rule) = self.memory.with(|memory| self.drive.lock().begin(&mut self.op, memory)) {
                executor.fail(format!("illegal {:?}: {rule}", self.request));
            }
            return executor.after(work_ns, self.core, self);
        }
        let Self { drive, request, op, mut memory, completion, .. } = *self;
        let result = memory.with(|memory| drive.lock().end(op, memory));
        log::trace!("{} ns: end of {request:?} on {}: {result:?}", executor.now_ns(), drive.name());
        if Rc::strong_count(&completion) == 1 {
            executor.fail(format!("{request:?} was dropped before it ended"));
        }
        completion.outcome.set(Some((memory, result)));
        if let Some(waker) = completion.waker.take() {
            waker.wake();
        }
    }

    fn abandon(self: Box<Self>) {
        let Self { drive, op, mut memory, .. } = *self;
        memory.with(|memory| drive.lock().abandon(op, memory));
    }
}

impl Handle {
    fn submit(&self, operation: Operation, offset: u64, bytes: u64, memory: Memory) -> Rc<Completion> {
        self.submit_through(0, Request { operation, offset, bytes }, memory)
    }

    fn submit_through(&self, handle: u8, request: Request, memory: Memory) -> Rc<Completion> {
        self.drive.lock().firmware.iter_mut().for_each(|firmware| firmware.note(request, handle));
        let completion = Rc::<Completion>::default();
        let (drive, core, now_ns) = (self.drive.clone(), self.core, self.executor.now_ns());
        log::trace!("{now_ns} ns: core {core} submits {request:?} to {}", drive.name());
        match self.drive.lock().submit(request, now_ns) {
            Ok((op, takes_ns)) => {
                let (wait_ns, work_ns) = self.executor.split_latency(takes_ns);
                let completion = Rc::clone(&completion);
                let flight = Flight { drive, core, request, op, memory, work_ns: Some(work_ns), completion };
                self.executor.after(wait_ns, core, Box::new(flight));
            }
            Err(rule) => self.executor.fail(format!("illegal {request:?}: {rule}")),
        }
        completion
    }

    fn submit_host(&self, operation: Operation, offset: u64, host: &Host, range: Range<usize>) -> Op {
        Op(self.submit(operation, offset, range.len() as u64, Memory::Host(host.clone(), range)))
    }
}

/// An operation that yields only success or failure.
pub struct Op(Rc<Completion>);

impl Future for Op {
    type Output = Result<(), DeviceError>;

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        self.0.poll(context).map(|(_, result)| result.map(drop))
    }
}

/// An operation that gives its buffer back.
pub struct BufferOp(Rc<Completion>);

impl Future for BufferOp {
    type Output = (Buffer, Result<u64, DeviceError>);

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<Self::Output> {
        self.0.poll(context).map(|outcome| match outcome {
            (Memory::Buffer(buffer, _), result) => (buffer, result),
            _ => unreachable!("a transfer is made with a buffer"),
        })
    }
}

impl Device for Handle {
    type Host = Host;
    type Op = Op;
    type BufferOp = BufferOp;

    fn read_host(&self, offset: u64, host: &Host, range: Range<usize>) -> Op {
        self.submit_host(Operation::Read, offset, host, range)
    }

    fn write_host(&self, offset: u64, host: &Host, range: Range<usize>) -> Op {
        self.submit_host(Operation::Write, offset, host, range)
    }

    fn transfer(&self, kind: Transfer, offset: u64, buffer: Buffer, range: Range<usize>) -> BufferOp {
        let operation = match kind {
            Transfer::Read => Operation::Read,
            Transfer::Write => Operation::Write,
            Transfer::Append => Operation::Append,
        };
        BufferOp(self.submit(operation, offset, range.len() as u64, Memory::Buffer(buffer, range)))
    }

    fn command(&self, command: Command) -> Op {
        let (operation, offset, bytes) = match command {
            Command::Flush => (Operation::Flush, 0, 0),
            Command::Unmap(extent) => (Operation::Unmap, extent.offset, extent.bytes),
            Command::WriteZeroes(extent) => (Operation::WriteZeroes, extent.offset, extent.bytes),
            Command::ResetZone(offset) => (Operation::Reset, offset, 0),
            Command::FinishZone(offset) => (Operation::Finish, offset, 0),
        };
        Op(self.submit(operation, offset, bytes, Memory::None))
    }

    /// A short life would end before the engine has measured its disk.
    fn is_known_to_seek(&self) -> bool {
        self.drive.lock().shape().latency.mean_ns >= SEEK_NS
    }

    fn can_unmap(&self) -> bool {
        self.drive.lock().shape().can_unmap
    }

    fn reclaim_units(&self) -> Option<ReclaimUnits> {
        self.drive.lock().firmware.as_ref().map(|firmware| firmware.units)
    }

    fn write_placed(&self, handle: u8, offset: u64, buffer: Buffer, range: Range<usize>) -> BufferOp {
        let request = Request { operation: Operation::Write, offset, bytes: range.len() as u64 };
        BufferOp(self.submit_through(handle, request, Memory::Buffer(buffer, range)))
    }

    fn renew_unit(&self, handle: u8) -> Task {
        self.drive.lock().firmware.iter_mut().for_each(|firmware| firmware.pages.renew(handle.into()));
        let executor = Rc::clone(&self.executor);
        Box::pin(async move { executor.sleep(NOTE_NS).await })
    }
}
