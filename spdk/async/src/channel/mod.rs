//! One thread's I/O channel to a bdev.
//!
//! Invariant: SPDK's channel and the descriptor are held until the channel is closed or dropped and
//! its last operation has completed.

mod bounce;
mod nvme;
mod operation;

use std::cell::Cell;
use std::ops::Range;
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;

pub(crate) use nvme::NvmeCommand;
pub(crate) use operation::Verb;
pub use operation::{IoError, Operation, TransferOperation};
use operation::{Order, Pool};
use spdk_sys as sys;

use crate::descriptor::Open;
use crate::thread::Reprieve;
use crate::waits::Watch;
use crate::{Memory, Opener, Request};

/// The direction of a [`Channel::transfer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// From the bdev.
    Read,
    /// To the bdev.
    Write,
    /// To the zone that starts at the offset.
    Append,
}

/// A command without data. Offsets and lengths are in bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    /// Flushes the whole bdev. Succeeds on one that takes no FLUSH.
    Flush,
    /// Deallocates a range.
    Unmap(Range<u64>),
    /// Zeroes a range.
    WriteZeroes(Range<u64>),
    /// Empties the zone that starts here.
    ResetZone(u64),
    /// Makes the zone that starts here full.
    FinishZone(u64),
}

/// What a channel shares with its operations.
pub(crate) struct Shared<M: Memory> {
    pub(crate) descriptor: *mut sys::spdk_bdev_desc,
    /// SPDK's channel; null once it has been released.
    pub(crate) raw: Cell<*mut sys::spdk_io_channel>,
    pub(crate) block_shift: u32,
    pub(crate) closed: Cell<bool>,
    pub(crate) in_flight: Cell<usize>,
    pub(crate) pool: Pool<M>,
    pub(crate) opener: Opener,
    open: Cell<Option<Arc<Open>>>,
    /// It ends with SPDK's channel, so a thread's exit never waits for it alone.
    watch: Cell<Option<Watch>>,
    /// Held from its close until its last operation has completed.
    reprieve: Cell<Option<Reprieve>>,
}

impl<M: Memory> Shared<M> {
    /// Releases SPDK's channel and the reference to the descriptor, unless an operation is in flight.
    #[cold]
    pub(crate) fn let_go_if_idle(&self) {
        if self.in_flight.get() == 0 && !self.raw.get().is_null() {
            // SAFETY: this is the channel's thread, and the reference is given up once.
            unsafe { sys::spdk_put_io_channel(self.raw.take()) };
            self.watch.take();
            self.open.take();
            self.reprieve.take();
        }
    }

    fn close(&self) {
        if !self.closed.replace(true) && self.in_flight.get() > 0 {
            self.reprieve.set(Some(Reprieve::for_this_thread()));
        }
        self.let_go_if_idle();
    }

    /// How long its oldest operation has waited. It also ends the wait for a bdev that is gone, where it can.
    fn look(&self, now: u64) -> u64 {
        if self.opener.bounces() && self.opener.is_removed() {
            self.close();
            self.pool.give_up();
        }
        self.pool.longest_ticks_at(now)
    }
}

impl<M: Memory> Drop for Shared<M> {
    fn drop(&mut self) {
        self.let_go_if_idle();
    }
}

/// One thread's I/O channel to a bdev, for buffers of type `M`.
///
/// An operation is submitted when it is created, not when it is first polled. If SPDK has no free
/// `spdk_bdev_io`, the operation waits for one. Offsets and lengths are in bytes; an operation fails if they
/// are not multiples of the block size, or are out of range.
pub struct Channel<M: Memory>(pub(crate) Rc<Shared<M>>);

impl<M: Memory> Clone for Channel<M> {
    fn clone(&self) -> Self {
        Self(Rc::clone(&self.0))
    }
}

impl Opener {
    /// A channel for the calling SPDK thread; a closed one if the bdev is removed or closed. `None`
    /// if SPDK lacks the resources.
    pub fn channel<M: Memory>(&self) -> Option<Channel<M>> {
        Channel::new(self.open.upgrade().filter(|_| !self.is_removed()), self.clone())
    }
}

impl<M: Memory> Channel<M> {
    fn new(open: Option<Arc<Open>>, opener: Opener) -> Option<Self> {
        let (mut descriptor, mut raw, mut block_shift) = (ptr::null_mut(), ptr::null_mut(), 0);
        if let Some(open) = &open {
            descriptor = open.raw;
            // SAFETY: the descriptor is open.
            let block_bytes =
                unsafe { sys::spdk_bdev_get_block_size(sys::spdk_bdev_desc_get_bdev(descriptor)) };
            block_shift = block_bytes.is_power_of_two().then(|| block_bytes.ilog2())?;
            // SAFETY: as above.
            raw = ptr::NonNull::new(unsafe { sys::spdk_bdev_get_io_channel(descriptor) })?.as_ptr();
        }
        let shared = Rc::new(Shared {
            descriptor,
            raw: Cell::new(raw),
            block_shift,
            closed: Cell::new(open.is_none()),
            in_flight: Cell::new(0),
            pool: Pool::default(),
            opener,
            open: Cell::new(open),
            watch: Cell::new(None),
            reprieve: Cell::new(None),
        });
        if !shared.closed.get() {
            let watched = Rc::downgrade(&shared);
            let longest_ticks_at = move |now| {
                let busy = watched.upgrade().filter(|shared| shared.in_flight.get() > 0);
                busy.map_or(0, |shared| shared.look(now))
            };
            shared.watch.set(Some(Watch::start(&shared.opener.waits, longest_ticks_at)));
        }
        Some(Self(shared))
    }

    /// Reads into `range` of a request's memory.
    #[inline]
    pub fn read_request(&self, offset: u64, request: &Request, range: Range<usize>) -> Operation<M> {
        self.on_request(Verb::Read, offset, request, range)
    }

    /// Writes `range` of a request's memory.
    #[inline]
    pub fn write_request(&self, offset: u64, request: &Request, range: Range<usize>) -> Operation<M> {
        self.on_request(Verb::Write, offset, request, range)
    }

    #[inline]
    fn on_request(&self, verb: Verb, offset: u64, request: &Request, range: Range<usize>) -> Operation<M> {
        let operation = Operation::new(&self.0);
        let bytes = range.len() as u64;
        match request.contiguous(&range) {
            Some(start) => operation.start(Order { verb, offset, bytes, start }, Some(request.hold())),
            None if operation.gather(request, range) => {
                operation.start(Order { verb, offset, bytes, start: ptr::null_mut() }, Some(request.hold()))
            }
            None => operation.refuse(IoError::Failed),
        }
    }

    /// Transfers `range` of `memory`, and gives it back.
    #[inline]
    pub fn transfer(
        &self,
        kind: Transfer,
        offset: u64,
        memory: M,
        range: Range<usize>,
    ) -> TransferOperation<M> {
        let verb = match kind {
            Transfer::Read => Verb::Read,
            Transfer::Write => Verb::Write,
            Transfer::Append => Verb::Append,
        };
        self.on_memory(verb, offset, memory, range)
    }

    #[inline]
    pub(crate) fn on_memory(
        &self,
        verb: Verb,
        offset: u64,
        memory: M,
        range: Range<usize>,
    ) -> TransferOperation<M> {
        Operation::new(&self.0).on_memory(verb, offset, memory, range)
    }

    /// Whether the bdev takes [`Command::Unmap`]. One that is closed fails it like any other command.
    pub fn can_unmap(&self) -> bool {
        // SAFETY: the descriptor is open while the channel is.
        self.0.closed.get()
            || unsafe {
                let bdev = sys::spdk_bdev_desc_get_bdev(self.0.descriptor);
                sys::spdk_bdev_io_type_supported(bdev, sys::SPDK_BDEV_IO_TYPE_UNMAP)
            }
    }

    /// Runs a command that carries no data.
    pub fn command(&self, command: Command) -> Operation<M> {
        let (verb, range) = match command {
            Command::Flush => (Verb::Flush, 0..0),
            Command::Unmap(range) => (Verb::Unmap, range),
            Command::WriteZeroes(range) => (Verb::WriteZeroes, range),
            Command::ResetZone(offset) => (Verb::ResetZone, offset..offset),
            Command::FinishZone(offset) => (Verb::FinishZone, offset..offset),
        };
        let operation = Operation::new(&self.0);
        match range.end.checked_sub(range.start) {
            Some(bytes) => {
                operation.start(Order { verb, offset: range.start, bytes, start: ptr::null_mut() }, None)
            }
            None => operation.refuse(IoError::Failed),
        }
    }

    /// Fails every later operation, of every clone, with [`IoError::Removed`], and releases the bdev once the
    /// operations in flight have completed.
    pub fn close(&self) {
        self.0.close();
    }

    /// Closes the channel if its bdev is being removed. Cheap enough for every poll.
    #[inline]
    pub fn close_if_removed(&self) {
        if self.0.opener.is_removed() && !self.0.closed.get() {
            self.close();
        }
    }

    /// Runs an I/O or an admin command on `range` of `memory`. An admin command gives its result in place of an offset.
    pub(crate) fn pass_through(
        &self,
        verb: Verb,
        command: NvmeCommand,
        memory: M,
        range: Range<usize>,
    ) -> TransferOperation<M> {
        let operation = Operation::new(&self.0);
        operation.set_command(command);
        operation.on_memory(verb, 0, memory, range)
    }
}
