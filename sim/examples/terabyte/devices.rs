//! A zoned flash that keeps only metadata, and a hard disk, both in simulated time.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use uuid::Uuid;
use zcache_engine::{BLOCK_BYTES, Buffer, Command, Device, DeviceError, Platform, Task, Transfer};
use zcache_hdd::{Drive, Kind};
use zcache_sim::dataless::{NoData, Thread};

const FLASH_LATENCY_NS: u64 = 50_000;
/// The flash writes 2 GB/s, and reads twice as much.
const WRITE_BYTES_PER_NS: u64 = 2;
const READ_BYTES_PER_NS: u64 = 4;

#[derive(Default)]
struct Ending {
    has_come: Cell<bool>,
    waker: Cell<Option<Waker>>,
}

pub struct Operation<T>(Rc<Ending>, Option<T>);

impl<T: Unpin> Future for Operation<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        if self.0.has_come.get() {
            return Poll::Ready(self.1.take().expect("an operation ends once"));
        }
        self.0.waker.set(Some(context.waker().clone()));
        Poll::Pending
    }
}

#[derive(Default)]
struct Zone {
    written_bytes: u64,
    /// The blocks of headers and of the summary, by their offset and without their trailing zeroes.
    metadata: Vec<(u64, Box<[u8]>)>,
}

pub struct Machine {
    pub thread: Thread,
    zone_bytes: u64,
    zones: RefCell<Vec<Zone>>,
    flash_free_ns: Cell<u64>,
    flash_queue: RefCell<VecDeque<(u64, Rc<Ending>)>>,
    disk: RefCell<Drive<Rc<Ending>>>,
}

impl Machine {
    pub fn new(zones: u64, zone_bytes: u64, disk_bytes: u64) -> Self {
        Self {
            thread: Thread::default(),
            zone_bytes,
            zones: RefCell::new((0..zones).map(|_| Zone::default()).collect()),
            flash_free_ns: Cell::new(0),
            flash_queue: RefCell::default(),
            disk: RefCell::new(Drive::new(disk_bytes)),
        }
    }

    /// Lets up to `most_ns` pass, but stops at the end of an operation.
    pub fn advance(&self, most_ns: u64) {
        let (mut flash, mut disk) = (self.flash_queue.borrow_mut(), self.disk.borrow_mut());
        let ends_ns = flash.front().map(|(end_ns, _)| *end_ns).into_iter().chain(disk.next_end_ns());
        let before_ns = self.thread.now_ns.get();
        let limit_ns = if disk.answers.is_empty() { ends_ns.fold(before_ns + most_ns, u64::min) } else { 0 };
        // One poll of a reactor finds all that has ended since the last.
        let now_ns = limit_ns.max(before_ns + most_ns.min(FLASH_LATENCY_NS / 5));
        self.thread.now_ns.set(now_ns);
        disk.advance(now_ns);
        let due = flash.partition_point(|(end_ns, _)| *end_ns <= now_ns);
        for ending in flash.drain(..due).map(|(_, ending)| ending).chain(disk.answers.drain(..)) {
            ending.has_come.set(true);
            ending.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Returns where the blocks landed. Only the first block of a record is metadata.
    fn append(&self, zone_offset: u64, blocks: &[u8]) -> u64 {
        let zone = &mut self.zones.borrow_mut()[(zone_offset / self.zone_bytes) as usize];
        let start = zone_offset + zone.written_bytes;
        zone.written_bytes += blocks.len() as u64;
        let is_summary = blocks.starts_with(b"ZCACHSUM");
        if is_summary && zone.metadata.first().is_some_and(|(_, block)| block.starts_with(b"ZCACHREC")) {
            // Headers are read to write the summary, and never after it. Those before this part are done with.
            let summaries = zone.metadata.iter().filter(|(_, block)| block.starts_with(b"ZCACHSUM")).count();
            if (summaries + blocks.len() / BLOCK_BYTES) as u64 * 339
                >= (start - zone_offset) / BLOCK_BYTES as u64
            {
                zone.metadata.retain(|(_, block)| block.starts_with(b"ZCACHSUM"));
            }
        }
        let kept = if is_summary { usize::MAX } else { usize::from(blocks.starts_with(b"ZCACHREC")) };
        for (offset, block) in (start..).step_by(BLOCK_BYTES).zip(blocks.chunks(BLOCK_BYTES).take(kept)) {
            let unused = block.rchunks(64).take_while(|part| *part == [0; 64]).count() * 64;
            zone.metadata.push((offset, block[..BLOCK_BYTES - unused].into()));
        }
        start
    }

    fn read(&self, start: u64, blocks: &mut [u8]) {
        let metadata = &self.zones.borrow()[(start / self.zone_bytes) as usize].metadata;
        blocks.chunks_mut(BLOCK_BYTES).for_each(|block| block[..8].fill(0));
        let (from, end) =
            (metadata.partition_point(|(offset, _)| *offset < start), start + blocks.len() as u64);
        for (offset, kept) in metadata[from..].iter().take_while(|(offset, _)| *offset < end) {
            let block = &mut blocks[(offset - start) as usize..][..BLOCK_BYTES];
            block.fill(0);
            block[..kept.len()].copy_from_slice(kept);
        }
    }
}

/// The platform, and each of its two devices.
#[derive(Clone)]
pub struct Handle {
    pub machine: Rc<Machine>,
    pub is_flash: bool,
}

impl Handle {
    fn start<T>(&self, kind: Kind, offset: u64, bytes: usize, result: T) -> Operation<T> {
        let (machine, ending, now_ns) = (&self.machine, Rc::<Ending>::default(), self.now_ns());
        if self.is_flash {
            let rate = if kind == Kind::Read { READ_BYTES_PER_NS } else { WRITE_BYTES_PER_NS };
            machine.flash_free_ns.update(|free_ns| free_ns.max(now_ns) + bytes as u64 / rate);
            let end_ns = machine.flash_free_ns.get() + FLASH_LATENCY_NS;
            machine.flash_queue.borrow_mut().push_back((end_ns, Rc::clone(&ending)));
        } else {
            machine.disk.borrow_mut().submit(kind, offset..offset + bytes as u64, Rc::clone(&ending), now_ns);
        }
        Operation(ending, Some(result))
    }
}

impl Device for Handle {
    type Host = NoData;
    type Op = Operation<Result<(), DeviceError>>;
    type BufferOp = Operation<(Buffer, Result<u64, DeviceError>)>;

    fn read_host(&self, offset: u64, _: &NoData, range: Range<usize>) -> Self::Op {
        self.start(Kind::Read, offset, range.len(), Ok(()))
    }

    fn write_host(&self, offset: u64, _: &NoData, range: Range<usize>) -> Self::Op {
        self.start(Kind::Write, offset, range.len(), Ok(()))
    }

    fn transfer(
        &self,
        kind: Transfer,
        mut offset: u64,
        mut buffer: Buffer,
        range: Range<usize>,
    ) -> Self::BufferOp {
        match kind {
            Transfer::Append => offset = self.machine.append(offset, buffer.get(range.clone())),
            Transfer::Read if self.is_flash => self.machine.read(offset, buffer.get_mut(range.clone())),
            _ => {}
        }
        let kind = if kind == Transfer::Read { Kind::Read } else { Kind::Write };
        self.start(kind, offset, range.len(), (buffer, Ok(offset)))
    }

    fn command(&self, command: Command) -> Self::Op {
        if let Command::ResetZone(offset) = command {
            self.machine.zones.borrow_mut()[(offset / self.machine.zone_bytes) as usize] = Zone::default();
        }
        self.start(Kind::Flush, 0, 0, Ok(()))
    }
}

impl Platform for Handle {
    type Host = NoData;
    type Device = Self;

    fn now_ns(&self) -> u64 {
        self.machine.thread.now_ns.get()
    }

    fn spawn(&self, task: Task) {
        self.machine.thread.spawn(task);
    }

    fn allocate(&self, bytes: usize) -> Option<Buffer> {
        Some(Buffer::on_heap(bytes))
    }

    fn note_outrun(&self, _: Uuid, _: bool) -> Task {
        Box::pin(async {})
    }
}
