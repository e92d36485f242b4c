//! A zoned flash that keeps only metadata, and hard disks, all in simulated time.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Instant;

use uuid::Uuid;
use zcache_engine::{
    BLOCK_BYTES, Buffer, Command, Device, DeviceError, FlashInfo, Platform, Task, Transfer, ZoneCondition,
    ZoneReport, ZonedInfo,
};
use zcache_hdd::{Drive, Kind};
use zcache_sim::dataless::{NoData, Thread, ZoneMetadata};

const FLASH_LATENCY_NS: u64 = 50_000;
/// The flash writes 2 GB/s, and reads twice as much.
const WRITE_BYTES_PER_NS: u64 = 2;
const READ_BYTES_PER_NS: u64 = 4;

/// The time of a poll that found work, and the longest jump of the clock after one that found none.
const BUSY_NS: u64 = 2000;
const IDLE_NS: u64 = 1_000_000;

/// The shape of a zoned flash, and what its zones cost.
#[derive(Clone, Copy)]
pub struct Model {
    pub zones: u64,
    pub zone_bytes: u64,
    pub capacity_bytes: u64,
    pub active_zones: u32,
    /// What one zone takes to write a block, beside the limit of the whole flash.
    pub zone_block_ns: u64,
    pub reset_ns: u64,
    /// What it takes to finish an empty zone. A fuller one takes less in proportion.
    pub finish_ns: u64,
}

impl Model {
    /// One with 14 active zones, which are as quick as the whole flash and cost nothing to reset or finish.
    pub fn ideal(zones: u64, zone_bytes: u64) -> Self {
        let (capacity_bytes, active_zones) = (zone_bytes, 14);
        Self { zones, zone_bytes, capacity_bytes, active_zones, zone_block_ns: 0, reset_ns: 0, finish_ns: 0 }
    }
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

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
    /// When it has written all that it was sent.
    free_ns: u64,
    metadata: ZoneMetadata,
}

pub struct Machine {
    pub thread: Thread,
    pub model: Model,
    /// Whether a poll takes as long as it really does. Otherwise the processor is all but free.
    pub counts_processor: Cell<bool>,
    pub journal_bytes: Cell<u64>,
    zones: RefCell<Vec<Zone>>,
    /// What resets have erased. It is freed between polls, since that is the simulation's work.
    erased: RefCell<Vec<Zone>>,
    /// How long this poll has spent storing appends, which is the simulation's work too.
    storing_ns: Cell<u64>,
    flash_free_ns: Cell<u64>,
    /// By the time of their end, and then in the order of their start.
    flash_queue: RefCell<BTreeMap<(u64, u64), Rc<Ending>>>,
    flash_operations: Cell<u64>,
    disks: RefCell<Vec<Drive<Rc<Ending>>>>,
    /// The first disk gives no answer while this is set.
    pub is_stalled: Cell<bool>,
}

impl Machine {
    pub fn new(model: Model, disk_bytes: u64) -> Self {
        Self::with_disks(model, 1, disk_bytes)
    }

    pub fn with_disks(model: Model, disks: usize, disk_bytes: u64) -> Self {
        Self {
            thread: Thread::default(),
            model,
            counts_processor: Cell::new(false),
            journal_bytes: Cell::new(0),
            zones: RefCell::new((0..model.zones).map(|_| Zone::default()).collect()),
            erased: RefCell::default(),
            storing_ns: Cell::new(0),
            flash_free_ns: Cell::new(0),
            flash_queue: RefCell::default(),
            flash_operations: Cell::new(0),
            disks: RefCell::new((0..disks).map(|_| Drive::new(disk_bytes)).collect()),
            is_stalled: Cell::new(false),
        }
    }

    pub fn flash_info(&self) -> FlashInfo {
        let Model { zones, zone_bytes, capacity_bytes, active_zones, .. } = self.model;
        let report = |zone: &Zone| {
            let condition = match zone.written_bytes {
                0 => ZoneCondition::Empty,
                written_bytes if written_bytes < capacity_bytes => ZoneCondition::Active { written_bytes },
                _ => ZoneCondition::Full,
            };
            ZoneReport { capacity_bytes, condition }
        };
        let reports = self.zones.borrow().iter().map(report).collect();
        FlashInfo {
            block_bytes: BLOCK_BYTES as u32,
            size_bytes: zones * zone_bytes,
            can_flush: true,
            can_unmap: false,
            max_write_bytes: None,
            zoned: Some(ZonedInfo { zone_bytes, max_active_zones: Some(active_zones), zones: reports }),
        }
    }

    /// Runs the thread's tasks and the clock until `future` ends. `tick` returns whether it found work.
    pub fn drive<T>(&self, tick: impl Fn() -> bool, future: impl Future<Output = T>) -> T {
        let (mut future, woken) = (pin!(future), Arc::new(Woken::default()));
        let waker = Waker::from(Arc::clone(&woken));
        loop {
            let began = self.counts_processor.get().then(Instant::now);
            if let Poll::Ready(result) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
                return result;
            }
            let is_busy = tick() | self.thread.poll_tasks() | woken.0.swap(false, Relaxed);
            if let Some(began) = began {
                let took_ns = began.elapsed().as_nanos() as u64;
                self.thread.now_ns.update(|now_ns| now_ns + took_ns.saturating_sub(self.storing_ns.take()));
            }
            self.erased.borrow_mut().clear();
            self.advance(match (is_busy, began) {
                (true, Some(_)) => 0,
                (true, None) => BUSY_NS,
                (false, _) => IDLE_NS,
            });
        }
    }

    /// Lets up to `most_ns` pass, but stops at the end of an operation.
    fn advance(&self, most_ns: u64) {
        let (mut flash, mut disks) = (self.flash_queue.borrow_mut(), self.disks.borrow_mut());
        let disks = &mut disks[usize::from(self.is_stalled.get())..];
        let ends_ns = flash
            .keys()
            .next()
            .map(|&(end_ns, _)| end_ns)
            .into_iter()
            .chain(disks.iter().filter_map(Drive::next_end_ns));
        let before_ns = self.thread.now_ns.get();
        let limit_ns = if disks.iter().all(|disk| disk.answers.is_empty()) {
            ends_ns.fold(before_ns + most_ns, u64::min)
        } else {
            0
        };
        // One poll of a reactor finds all that has ended since the last.
        let now_ns = limit_ns.max(before_ns + most_ns.min(FLASH_LATENCY_NS / 5));
        self.thread.now_ns.set(now_ns);
        disks.iter_mut().for_each(|disk| disk.advance(now_ns));
        let due = std::iter::from_fn(|| {
            Some(flash.first_entry().filter(|first| first.key().0 <= now_ns)?.remove())
        });
        for ending in due.chain(disks.iter_mut().flat_map(|disk| disk.answers.drain(..))) {
            ending.has_come.set(true);
            ending.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    fn end_at(&self, end_ns: u64, ending: &Rc<Ending>) {
        self.flash_operations.update(|count| count + 1);
        self.flash_queue
            .borrow_mut()
            .insert((end_ns + FLASH_LATENCY_NS, self.flash_operations.get()), Rc::clone(ending));
    }

    /// Returns where the blocks landed.
    fn append(&self, zone_offset: u64, blocks: &[u8]) -> u64 {
        let zone = &mut self.zones.borrow_mut()[(zone_offset / self.model.zone_bytes) as usize];
        let start = zone_offset + zone.written_bytes;
        zone.metadata.append(zone.written_bytes, blocks);
        zone.written_bytes += blocks.len() as u64;
        self.journal_bytes
            .update(|bytes| bytes + if ZoneMetadata::is_journal(blocks) { blocks.len() as u64 } else { 0 });
        start
    }

    fn read(&self, start: u64, blocks: &mut [u8]) {
        let zone_bytes = self.model.zone_bytes;
        self.zones.borrow()[(start / zone_bytes) as usize].metadata.read(start % zone_bytes, blocks);
    }
}

/// The platform, and each of its devices.
#[derive(Clone)]
pub struct Handle {
    pub machine: Rc<Machine>,
    /// `None` for the flash.
    pub disk: Option<usize>,
}

impl Handle {
    fn start<T>(&self, kind: Kind, offset: u64, bytes: usize, result: T) -> Operation<T> {
        let (machine, ending, now_ns) = (&self.machine, Rc::<Ending>::default(), self.now_ns());
        if let Some(disk) = self.disk {
            machine.disks.borrow_mut()[disk].submit(
                kind,
                offset..offset + bytes as u64,
                Rc::clone(&ending),
                now_ns,
            );
        } else {
            let rate = if kind == Kind::Read { READ_BYTES_PER_NS } else { WRITE_BYTES_PER_NS };
            machine.flash_free_ns.update(|free_ns| free_ns.max(now_ns) + bytes as u64 / rate);
            let mut end_ns = machine.flash_free_ns.get();
            if kind == Kind::Write {
                let zone = &mut machine.zones.borrow_mut()[(offset / machine.model.zone_bytes) as usize];
                zone.free_ns =
                    zone.free_ns.max(now_ns) + (bytes / BLOCK_BYTES) as u64 * machine.model.zone_block_ns;
                end_ns = end_ns.max(zone.free_ns);
            }
            machine.end_at(end_ns, &ending);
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
            Transfer::Append => {
                let began = self.machine.counts_processor.get().then(Instant::now);
                offset = self.machine.append(offset, buffer.get(range.clone()));
                self.machine
                    .storing_ns
                    .update(|ns| ns + began.map_or(0, |began| began.elapsed().as_nanos() as u64));
            }
            Transfer::Read if self.disk.is_none() => self.machine.read(offset, buffer.get_mut(range.clone())),
            _ => {}
        }
        let kind = if kind == Transfer::Read { Kind::Read } else { Kind::Write };
        self.start(kind, offset, range.len(), (buffer, Ok(offset)))
    }

    fn command(&self, command: Command) -> Self::Op {
        let (Command::ResetZone(offset) | Command::FinishZone(offset)) = command else {
            return self.start(Kind::Flush, 0, 0, Ok(()));
        };
        let (machine, model, ending) = (&self.machine, self.machine.model, Rc::default());
        let zone = &mut machine.zones.borrow_mut()[(offset / model.zone_bytes) as usize];
        let takes_ns = if command == Command::ResetZone(offset) {
            machine.erased.borrow_mut().push(std::mem::take(zone));
            model.reset_ns
        } else {
            let unwritten =
                model.capacity_bytes - std::mem::replace(&mut zone.written_bytes, model.capacity_bytes);
            model.finish_ns * unwritten / model.capacity_bytes
        };
        machine.end_at(machine.flash_free_ns.get().max(self.now_ns()) + takes_ns, &ending);
        Operation(ending, Some(Ok(())))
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

    fn spawn_thread(&self, work: Box<dyn FnOnce() + Send>) {
        std::thread::spawn(work);
    }

    fn note_outrun(&self, _: Uuid, _: bool) -> Task {
        Box::pin(async {})
    }
}
