//! The engine's platform: bdevs that can go or hang, and the control plane's records.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use event_listener::Event;
use futures_util::future::LocalBoxFuture;
use uuid::Uuid;
use zcache_control::{Medium, Records, Refusal};
use zcache_engine::{
    BLOCK_BYTES, Buffer, Command, Device, DeviceError, Holder, Platform, Standby, Stored, Task, Transfer,
    ZoneStarts,
};
use zcache_sim::device::{Handle, Host, SimPlatform};

use crate::ledger::FIRST;
use crate::world::{Unit, World};

const RECORD_NS: u64 = 100_000;

/// What all parts of one process share.
pub struct Kernel {
    pub world: Rc<World>,
    pub platform: SimPlatform,
    pub records: RefCell<Records>,
    pub bell: Event,
    /// By their names.
    pub bdevs: RefCell<BTreeMap<String, Rc<Bdev>>>,
}

impl Kernel {
    pub fn fail(&self, cause: String) {
        self.platform.executor.fail(cause);
    }

    pub fn ring(&self) {
        self.bell.notify(usize::MAX);
    }

    pub async fn until(&self, is_met: impl Fn() -> bool) {
        while !is_met() {
            self.bell.listen().await;
        }
    }

    /// Does the work at once, which keeps such calls in their order, and answers later.
    pub fn on_record<T, W: FnOnce(&mut Records) -> T>(&self, work: W) -> impl Future<Output = T> + use<T, W> {
        let (done, executor) = (work(&mut self.records.borrow_mut()), Rc::clone(&self.platform.executor));
        if self.world.folder.lock().changes_left == Some(0) {
            executor.crash_after(0);
        }
        async move {
            executor.sleep(RECORD_NS).await;
            done
        }
    }
}

/// A unit, for as long as it stays.
pub struct Bdev {
    pub name: String,
    pub unit: Rc<Unit>,
    pub life: u32,
    pub is_claimed: Cell<bool>,
    pub starts: Cell<Option<ZoneStarts>>,
    /// Since when a request waits.
    pub waiting_ns: Cell<Option<u64>>,
    pub is_given_up: Cell<bool>,
}

impl Bdev {
    pub fn is_gone(&self) -> bool {
        self.life != self.unit.life.get()
    }

    pub fn takes_no_requests(&self) -> bool {
        self.is_gone() || self.is_given_up.get()
    }
}

/// The engine's platform for the cache on one flash.
#[derive(Clone)]
pub struct Core {
    pub kernel: Rc<Kernel>,
    pub flash: Medium,
}

fn stored<T: 'static>(done: impl Future<Output = Result<T, Refusal>> + 'static) -> Stored<T> {
    Box::pin(async { done.await.map_err(|refusal| refusal.message) })
}

impl Platform for Core {
    type Host = Host;
    type Device = Channel;

    fn now_ns(&self) -> u64 {
        self.kernel.platform.now_ns()
    }

    fn spawn(&self, task: Task) {
        self.kernel.platform.spawn(task);
    }

    fn allocate(&self, bytes: usize) -> Option<Buffer> {
        self.kernel.platform.allocate(bytes)
    }

    fn note_outrun(&self, note: Uuid, _: bool) -> Task {
        Box::pin(self.kernel.on_record(move |records| records.clear_note(note)))
    }

    fn set_stale_note(&self, disk: &str, note: Uuid) -> Stored<()> {
        let (disk, flash) = (disk.to_owned(), self.flash.clone());
        stored(self.kernel.on_record(move |records| records.set_note(&disk, &flash, note)))
    }

    fn read_holder(&self, disk: &str) -> Stored<Option<Holder>> {
        let (disk, flash) = (disk.to_owned(), self.flash.clone());
        stored(self.kernel.on_record(move |records| records.holder(&disk, &flash)))
    }

    fn write_holder(&self, disk: &str, holder: Holder) -> Stored<()> {
        let (disk, flash) = (disk.to_owned(), self.flash.clone());
        stored(self.kernel.on_record(move |records| records.set_holder(&disk, &flash, holder)))
    }

    fn read_standby(&self, disk: &str) -> Stored<Option<Standby>> {
        let (disk, flash) = (disk.to_owned(), self.flash.clone());
        stored(self.kernel.on_record(move |records| records.standby(&disk, &flash)))
    }

    fn write_standby(&self, disk: &str, holder: Holder, standby: Option<Standby>) -> Stored<()> {
        let (disk, flash) = (disk.to_owned(), self.flash.clone());
        stored(self.kernel.on_record(move |records| records.set_standby(&disk, &flash, holder, standby)))
    }
}

#[derive(Clone)]
pub struct Channel {
    kernel: Rc<Kernel>,
    bdev: Rc<Bdev>,
    handle: Rc<Handle>,
}

impl Channel {
    pub fn open(kernel: &Rc<Kernel>, bdev: &Rc<Bdev>) -> Self {
        let handle = Rc::new(kernel.platform.open(&bdev.unit.drive));
        Self { kernel: Rc::clone(kernel), bdev: Rc::clone(bdev), handle }
    }

    /// Nothing but its own blocks may ever be written to a disk.
    fn check_write(&self, offset: u64, data: &[u8]) {
        let (unit, first) = (&self.bdev.unit, offset as usize / BLOCK_BYTES);
        if let Some(ledger) = &unit.ledger
            && !data
                .chunks(BLOCK_BYTES)
                .zip(first..)
                .all(|(data, block)| block >= FIRST && ledger.owns(block - FIRST, data))
        {
            self.kernel.fail(format!("{} got a write of {:?} at block {first}", unit.name(), &data[..4]));
        }
    }

    /// Calls `submit` once the unit does not hang, with no handle if it has gone.
    fn send<T>(
        &self,
        submit: impl AsyncFnOnce(Option<&Handle>) -> T + 'static,
    ) -> LocalBoxFuture<'static, T> {
        let Self { kernel, bdev, handle } = self.clone();
        Box::pin(async move {
            let unit = &bdev.unit;
            if unit.hangs.get() {
                bdev.waiting_ns.set(bdev.waiting_ns.get().or(Some(kernel.platform.now_ns())));
                kernel.until(|| !unit.hangs.get() || bdev.takes_no_requests()).await;
                bdev.waiting_ns.update(|since_ns| since_ns.filter(|_| bdev.is_given_up.get()));
            }
            if bdev.takes_no_requests() {
                kernel.platform.executor.sleep(1000).await;
                return submit(None).await;
            }
            unit.requests.update(|requests| requests + 1);
            let done = submit(Some(&handle)).await;
            unit.requests.update(|requests| requests - 1);
            done
        })
    }
}

impl Device for Channel {
    type Host = Host;
    type Op = LocalBoxFuture<'static, Result<(), DeviceError>>;
    type BufferOp = LocalBoxFuture<'static, (Buffer, Result<u64, DeviceError>)>;

    fn read_host(&self, offset: u64, host: &Host, range: Range<usize>) -> Self::Op {
        let host = host.clone();
        self.send(async move |it| it.ok_or(DeviceError::Removed)?.read_host(offset, &host, range).await)
    }

    fn write_host(&self, offset: u64, host: &Host, range: Range<usize>) -> Self::Op {
        self.check_write(offset, &host.data()[range.clone()]);
        let host = host.clone();
        self.send(async move |it| it.ok_or(DeviceError::Removed)?.write_host(offset, &host, range).await)
    }

    fn transfer(&self, kind: Transfer, offset: u64, buffer: Buffer, range: Range<usize>) -> Self::BufferOp {
        if kind != Transfer::Read {
            self.check_write(offset, buffer.get(range.clone()));
        }
        self.send(async move |handle| match handle {
            Some(handle) => handle.transfer(kind, offset, buffer, range).await,
            None => (buffer, Err(DeviceError::Removed)),
        })
    }

    fn command(&self, command: Command) -> Self::Op {
        if command != Command::Flush && self.bdev.unit.ledger.is_some() {
            self.kernel.fail(format!("{} got {command:?}", self.bdev.unit.name()));
        }
        self.send(async move |it| it.ok_or(DeviceError::Removed)?.command(command).await)
    }
}
