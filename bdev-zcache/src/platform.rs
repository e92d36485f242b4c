//! The engine's platform traits, on SPDK. Everything here only forwards.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use async_spdk::{
    self as spdk, Cause, DmaMemory, Executor, IoError, Memory, Opener, Placement, Request, Status,
};
use futures_util::future::OptionFuture;
use uuid::Uuid;
use zcache_control::{Medium, Records, Refusal, Testament};
use zcache_engine::{
    Buffer, Command, DeviceError, Extent, Holder, HostBuffer, Platform, ReclaimUnits, Standby, Stored, Task,
    Transfer,
};

use crate::fence::Fence;
use crate::{memory_limit, records};

/// The engine's platform for one SPDK thread and one cache.
pub struct Spdk {
    executor: Executor,
    flash: Medium,
}

impl Spdk {
    pub(crate) fn on_this_thread(flash: &Medium) -> Self {
        Self { executor: Executor::current(), flash: flash.clone() }
    }

    fn on_record<T: Send + 'static>(
        &self,
        disk: &str,
        work: impl FnOnce(&mut Records, &str, &Medium) -> Result<T, Refusal> + Send + 'static,
    ) -> Stored<T> {
        let (disk, flash) = (disk.to_owned(), self.flash.clone());
        let done = records::in_state_folder(move |records| work(records, &disk, &flash));
        Box::pin(async { done.await.map_err(|error| error.to_string())?.map_err(|refusal| refusal.message) })
    }

    /// Changes a disk's record, after the same change to its key if it is fenced.
    fn change_record(
        &self,
        disk: &str,
        key: impl FnOnce(Testament) -> Testament + 'static,
        work: impl FnOnce(&mut Records, &str, &Medium) -> Result<(), Refusal> + Send + 'static,
    ) -> Stored<()> {
        let Some(changed) = Fence::change_key(disk, key) else { return self.on_record(disk, work) };
        let (this, disk) = (Self::on_this_thread(&self.flash), disk.to_owned());
        Box::pin(async move {
            changed.await?;
            this.on_record(&disk, work).await
        })
    }
}

impl Platform for Spdk {
    type Host = Host;
    type Device = Device;

    #[inline]
    fn now_ns(&self) -> u64 {
        self.executor.now_ns()
    }

    fn calendar_us(&self) -> u64 {
        std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
    }

    fn spawn(&self, task: Task) {
        self.executor.spawn(task);
    }

    fn allocate(&self, bytes: usize) -> Option<Buffer> {
        let memory = DmaMemory::zeroed(bytes)?;
        // SAFETY: the memory is zeroed, and its owner is used for nothing but to free it.
        Some(unsafe { Buffer::from_raw(memory.start(), bytes, Box::new(memory)) })
    }

    fn spawn_thread(&self, work: Box<dyn FnOnce() + Send>) {
        if let Err(error) = async_spdk::blocking::spawn_thread("zcache-load", work) {
            log::warn!("the load goes on with fewer threads: {error}");
        }
    }

    fn can_spare(&self, bytes: u64) -> Pin<Box<dyn Future<Output = bool>>> {
        Box::pin(memory_limit::has_room_for_read_buffer(bytes))
    }

    fn note_outrun(&self, note: Uuid, outrun: bool) -> Task {
        // The engine sets a note through `set_stale_note`.
        let cleared = (!outrun).then(|| records::in_state_folder(move |records| records.clear_note(note)));
        Box::pin(async { drop(OptionFuture::from(cleared).await) })
    }

    fn set_stale_note(&self, disk: &str, note: Uuid) -> Stored<()> {
        self.change_record(disk, Testament::revoked, move |records, disk, flash| {
            records.set_note(disk, flash, note)
        })
    }

    fn read_holder(&self, disk: &str) -> Stored<Option<Holder>> {
        self.on_record(disk, Records::holder)
    }

    fn write_holder(&self, disk: &str, holder: Holder) -> Stored<()> {
        self.change_record(
            disk,
            move |key| key.with_holder(holder),
            move |records, disk, flash| records.set_holder(disk, flash, holder),
        )
    }

    fn read_standby(&self, disk: &str) -> Stored<Option<Standby>> {
        self.on_record(disk, Records::standby)
    }

    fn write_standby(&self, disk: &str, holder: Holder, standby: Option<Standby>) -> Stored<()> {
        self.change_record(
            disk,
            move |key| key.with_standby(holder, standby),
            move |records, disk, flash| records.set_standby(disk, flash, holder, standby),
        )
    }
}

/// A host's request.
pub struct Host(pub Request);

impl Host {
    #[inline]
    pub(crate) fn extent(&self) -> Extent {
        Extent { offset: self.0.offset(), bytes: self.0.bytes() }
    }

    #[inline]
    pub(crate) fn complete(self, result: Result<(), zcache_engine::IoError>) {
        use zcache_engine::IoError::{DirtyUnreadable, Disk};
        match result {
            Ok(()) => return self.0.complete(Status::Success),
            // A device that timed out or was reset has given no cause, so the host may try again.
            Err(Disk(DeviceError::Failed) | DirtyUnreadable) => {}
            Err(_) => self.0.set_cause(None),
        }
        self.0.complete(Status::Failed);
    }
}

impl HostBuffer for Host {
    #[inline]
    fn bytes(&self) -> usize {
        self.0.bytes() as usize
    }

    #[inline]
    fn pieces(&self, range: Range<usize>, mut visit: impl FnMut(&[u8])) {
        // SAFETY: the request is alive, and the engine reads no range that a device is filling.
        self.0.pieces(range, |piece| visit(unsafe { &*piece }));
    }

    #[inline]
    fn pieces_mut(&self, range: Range<usize>, mut visit: impl FnMut(&mut [u8])) {
        // SAFETY: the request is alive, and the engine gives a range to one user at a time.
        self.0.pieces(range, |piece| visit(unsafe { &mut *piece }));
    }

    fn note_damage(&self) {
        self.0.set_cause(Some(Cause::Unreadable));
    }
}

/// A buffer of the engine, lent to a device.
pub struct Lent(Buffer);

// SAFETY: a buffer has one owner, and its address never changes.
unsafe impl Memory for Lent {
    #[inline]
    fn region(&self) -> *mut [u8] {
        std::ptr::slice_from_raw_parts_mut(self.0.as_ptr(), self.0.bytes())
    }
}

/// One thread's SPDK channel to the flash or to a disk.
#[derive(Clone)]
pub struct Device {
    pub(crate) channel: spdk::Channel<Lent>,
    /// Where the engine's offset 0 lies on the bdev. Only a disk has one that is not 0.
    start_bytes: u64,
    /// Only a flash has one.
    pub(crate) placement: Option<Arc<Placement>>,
}

impl Device {
    /// `None` if SPDK lacks the resources.
    pub(crate) fn open(bdev: &Opener, start_bytes: u64) -> Option<Self> {
        Some(Self { channel: bdev.channel()?, start_bytes, placement: None })
    }

    fn identifier_of(&self, handle: u8) -> Option<u16> {
        self.placement.as_ref()?.identifiers.get(usize::from(handle)).copied()
    }
}

impl zcache_engine::Device for Device {
    type Host = Host;
    type Op = Op;
    type BufferOp = BufferOp;

    #[inline]
    fn read_host(&self, offset: u64, host: &Host, range: Range<usize>) -> Op {
        Op(self.channel.read_request(self.start_bytes + offset, &host.0, range))
    }

    #[inline]
    fn write_host(&self, offset: u64, host: &Host, range: Range<usize>) -> Op {
        Op(self.channel.write_request(self.start_bytes + offset, &host.0, range))
    }

    fn transfer(&self, kind: Transfer, offset: u64, buffer: Buffer, range: Range<usize>) -> BufferOp {
        let kind = match kind {
            Transfer::Read => spdk::Transfer::Read,
            Transfer::Write => spdk::Transfer::Write,
            Transfer::Append => spdk::Transfer::Append,
        };
        BufferOp(self.channel.transfer(kind, self.start_bytes + offset, Lent(buffer), range))
    }

    fn command(&self, command: Command) -> Op {
        // A bdev that is being removed may still answer a flush, but what comes back in its place is not bound by it.
        self.channel.close_if_removed();
        let range = |Extent { offset, bytes }| {
            self.start_bytes + offset..(self.start_bytes + offset).saturating_add(bytes)
        };
        Op(self.channel.command(match command {
            Command::Flush => spdk::Command::Flush,
            Command::Unmap(extent) => spdk::Command::Unmap(range(extent)),
            Command::WriteZeroes(extent) => spdk::Command::WriteZeroes(range(extent)),
            Command::ResetZone(offset) => spdk::Command::ResetZone(offset),
            Command::FinishZone(offset) => spdk::Command::FinishZone(offset),
        }))
    }

    fn can_unmap(&self) -> bool {
        self.channel.can_unmap()
    }

    fn reclaim_units(&self) -> Option<ReclaimUnits> {
        let Placement { unit_bytes, identifiers, .. } = self.placement.as_deref()?;
        Some(ReclaimUnits::new(*unit_bytes, identifiers.len().try_into().unwrap_or(u8::MAX)))
    }

    fn write_placed(&self, handle: u8, offset: u64, buffer: Buffer, range: Range<usize>) -> BufferOp {
        match self.identifier_of(handle) {
            Some(identifier) => BufferOp(self.channel.write_placed(identifier, offset, Lent(buffer), range)),
            None => self.transfer(Transfer::Write, offset, buffer, range),
        }
    }

    fn renew_unit(&self, handle: u8) -> Task {
        let renewal = self.identifier_of(handle).map(|identifier| self.channel.renew_unit(identifier));
        Box::pin(async { _ = OptionFuture::from(renewal).await })
    }
}

#[inline]
pub(crate) fn device_error(error: IoError) -> DeviceError {
    match error {
        IoError::Failed => DeviceError::Failed,
        IoError::Removed => DeviceError::Removed,
    }
}

pub struct Op(spdk::Operation<Lent>);

impl Future for Op {
    type Output = Result<(), DeviceError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map_err(device_error)
    }
}

pub struct BufferOp(spdk::TransferOperation<Lent>);

impl Future for BufferOp {
    type Output = (Buffer, Result<u64, DeviceError>);

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map(|(lent, result)| (lent.0, result.map_err(device_error)))
    }
}
