//! A device operation: a pooled slot that SPDK completes, and the future that watches it.
//!
//! Invariant: a slot goes back to its pool only when the device has completed and the future has
//! been dropped. Until the device completes, the slot owns the memory that the device was given.
//! If that is a bounce buffer, the future can end before the device does.

use std::cell::{Cell, RefCell, RefMut, UnsafeCell};
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::pin::Pin;
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use spdk_sys as sys;

use super::bounce::{Bounce, Spares};
use super::{NvmeCommand, Shared};
use crate::request::Hold;
use crate::waits::FirstSeen;
use crate::{Cause, Memory, Request};

/// Why a device operation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IoError {
    /// The bdev refused it, or reported an error.
    #[error("the device reported an error")]
    Failed,
    /// The bdev was removed, or the channel closed.
    #[error("the device was removed")]
    Removed,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Verb {
    Read,
    Write,
    Append,
    Flush,
    Unmap,
    WriteZeroes,
    ResetZone,
    FinishZone,
    /// The memory is an array of `spdk_bdev_zone_info`.
    ReportZones,
    /// These run the slot's command.
    NvmeIo,
    NvmeAdmin,
}

impl Verb {
    fn has_memory(self) -> bool {
        !matches!(self, Self::Flush | Self::Unmap | Self::WriteZeroes | Self::ResetZone | Self::FinishZone)
    }
}

/// What to submit.
#[derive(Clone, Copy)]
pub(crate) struct Order {
    pub(crate) verb: Verb,
    /// The offset on the bdev. When an append completes, it becomes the offset that the device picked.
    pub(crate) offset: u64,
    pub(crate) bytes: u64,
    /// The memory; null if it is in the slot's vectors, or if there is none.
    pub(crate) start: *mut u8,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    InFlight,
    /// In flight, and its future was dropped.
    Abandoned,
    /// In flight, and its future has been told that it failed.
    GivenUp,
    Done(Result<(), IoError>),
}

#[repr(C, align(64))]
struct Slot<M: Memory> {
    state: Cell<State>,
    first_seen: FirstSeen,
    waker: Cell<Option<Waker>>,
    /// The slot holds a strong reference to this channel while it is out of the pool.
    channel: *const Shared<M>,
    request: Cell<Option<Hold>>,
    memory: Cell<Option<M>>,
    next_free: Cell<Option<NonNull<Slot<M>>>>,
    order: Cell<Order>,
    /// Keeps its capacity from one use to the next.
    vectors: RefCell<Vec<sys::iovec>>,
    wait: UnsafeCell<sys::spdk_bdev_io_wait_entry>,
    /// The slot that the channel allocated before this one.
    older: Option<NonNull<Slot<M>>>,
    command: Cell<NvmeCommand>,
    /// While the device has this, `vectors` lists the memory that a read is for.
    bounce: Cell<Option<Bounce>>,
}

/// A channel's slots. It grows to the most operations that were ever alive at once.
pub(crate) struct Pool<M: Memory> {
    first_free: Cell<Option<NonNull<Slot<M>>>>,
    /// The start of the list of all slots, idle or not.
    newest: Cell<Option<NonNull<Slot<M>>>>,
    spares: Spares,
}

impl<M: Memory> Pool<M> {
    fn in_flight(&self) -> impl Iterator<Item = &Slot<M>> {
        // SAFETY: slots are freed only with their pool.
        let slot_at = |link: Option<NonNull<Slot<M>>>| link.map(|slot| unsafe { slot.as_ref() });
        std::iter::successors(slot_at(self.newest.get()), move |slot| slot_at(slot.older))
            .filter(|slot| !matches!(slot.state.get(), State::Done(_)))
    }

    /// For how many ticks the oldest operation in flight is known to have waited, at the tick `now`.
    pub(crate) fn longest_ticks_at(&self, now: u64) -> u64 {
        self.in_flight().map(|slot| slot.first_seen.ticks_until(now)).max().unwrap_or(0)
    }

    /// Fails the operations in flight for which the device has none of the caller's memory.
    pub(crate) fn give_up(&self) {
        self.in_flight().for_each(Slot::give_up);
    }
}

impl<M: Memory> Default for Pool<M> {
    fn default() -> Self {
        Self { first_free: Cell::new(None), newest: Cell::new(None), spares: Spares::default() }
    }
}

impl<M: Memory> Drop for Pool<M> {
    fn drop(&mut self) {
        while let Some(slot) = self.first_free.get() {
            // SAFETY: `Slot::allocate` boxed it, and only the pool points to an idle slot.
            self.first_free.set(unsafe { Box::from_raw(slot.as_ptr()) }.next_free.get());
        }
    }
}

impl<M: Memory> Slot<M> {
    #[cold]
    fn allocate(channel: *const Shared<M>, pool: &Pool<M>) -> NonNull<Self> {
        let slot = NonNull::from(Box::leak(Box::new(Self {
            state: Cell::new(State::Done(Err(IoError::Failed))),
            first_seen: FirstSeen::default(),
            waker: Cell::new(None),
            channel,
            request: Cell::new(None),
            memory: Cell::new(None),
            next_free: Cell::new(None),
            order: Cell::new(Order { verb: Verb::Flush, offset: 0, bytes: 0, start: ptr::null_mut() }),
            vectors: RefCell::default(),
            wait: UnsafeCell::default(),
            older: pool.newest.get(),
            command: Cell::default(),
            bounce: Cell::new(None),
        })));
        pool.newest.set(Some(slot));
        slot
    }

    #[inline]
    fn channel(&self) -> &Shared<M> {
        // SAFETY: a slot that is out of the pool holds a count on its channel.
        unsafe { &*self.channel }
    }

    /// The same order on a bounce buffer, if it moves data.
    ///
    /// # Safety
    /// The slot must own or hold the order's memory.
    #[inline(never)]
    unsafe fn bounced(&self, order: Order) -> Order {
        if !matches!(order.verb, Verb::Read | Verb::Write | Verb::Append) {
            return order;
        }
        let mut bounce = self.channel().pool.spares.take(order.bytes as usize);
        let vectors = self.vectors_of(order);
        if order.verb != Verb::Read {
            // SAFETY: the caller vouches for the memory, which has the order's length.
            unsafe { bounce.exchange(&vectors, true) };
        }
        let start = bounce.start();
        self.bounce.set(Some(bounce));
        Order { start, ..order }
    }

    /// # Safety
    /// The device must be done with the buffer. If it `has_data`, the slot must still own or hold the caller's memory.
    #[inline(never)]
    unsafe fn end_bounce(&self, mut bounce: Bounce, has_data: bool) {
        if has_data && self.order.get().verb == Verb::Read {
            // SAFETY: the caller vouches for the memory, and the buffer was taken for it.
            unsafe { bounce.exchange(&self.vectors.borrow(), false) };
        }
        self.channel().pool.spares.give_back(bounce);
    }

    fn give_up(&self) {
        let bounce = self.bounce.take();
        let has_callers_memory = bounce.is_none() && self.order.get().verb.has_memory();
        self.bounce.set(bounce);
        if has_callers_memory {
            return;
        }
        if self.state.get() == State::InFlight {
            self.state.set(State::GivenUp);
        }
        self.waker.take().into_iter().for_each(Waker::wake);
        self.request.take();
    }

    /// The order's memory as a list.
    #[inline(always)]
    fn vectors_of(&self, order: Order) -> RefMut<'_, Vec<sys::iovec>> {
        let mut vectors = self.vectors.borrow_mut();
        if !order.start.is_null() {
            vectors.clear();
            vectors.push(sys::iovec { iov_base: order.start.cast(), iov_len: order.bytes as usize });
        }
        vectors
    }

    /// Hands the order to SPDK, and returns SPDK's code.
    ///
    /// # Safety
    /// The channel must be open, and the slot must own or hold the order's memory.
    #[inline(always)]
    unsafe fn issue(&self, order: Order, argument: *mut c_void) -> c_int {
        let channel = self.channel();
        let (desc, ch, shift) = (channel.descriptor, channel.raw.get(), channel.block_shift);
        let (block, blocks, start) =
            (order.offset >> shift, order.bytes >> shift, order.start.cast::<c_void>());
        let whole_blocks = match order.verb {
            Verb::ReportZones | Verb::NvmeIo | Verb::NvmeAdmin => order.offset,
            _ => order.offset | order.bytes,
        };
        if whole_blocks & ((1 << shift) - 1) != 0 {
            return -libc::EINVAL;
        }
        let done: sys::spdk_bdev_io_completion_cb = Some(Self::on_completion);
        let vectors = || {
            let mut vectors = self.vectors_of(order);
            (vectors.as_mut_ptr(), vectors.len() as c_int)
        };
        // SAFETY: the caller vouches for the channel and the memory; the vectors stay as they are
        // until the completion.
        unsafe {
            match order.verb {
                Verb::Read if !start.is_null() => {
                    sys::spdk_bdev_read_blocks(desc, ch, start, block, blocks, done, argument)
                }
                Verb::Read => {
                    let (vectors, count) = vectors();
                    sys::spdk_bdev_readv_blocks(desc, ch, vectors, count, block, blocks, done, argument)
                }
                // Always the vectored call: only that one clears the NVMe flags that a reused `spdk_bdev_io`
                // still has from its last use.
                Verb::Write => {
                    let (vectors, count) = vectors();
                    sys::spdk_bdev_writev_blocks(desc, ch, vectors, count, block, blocks, done, argument)
                }
                Verb::Append => sys::spdk_bdev_zone_append(desc, ch, start, block, blocks, done, argument),
                Verb::Flush => {
                    let blocks = sys::spdk_bdev_get_num_blocks(sys::spdk_bdev_desc_get_bdev(desc));
                    sys::spdk_bdev_flush_blocks(desc, ch, 0, blocks, done, argument)
                }
                Verb::Unmap => sys::spdk_bdev_unmap_blocks(desc, ch, block, blocks, done, argument),
                Verb::WriteZeroes => {
                    sys::spdk_bdev_write_zeroes_blocks(desc, ch, block, blocks, done, argument)
                }
                Verb::ResetZone => {
                    sys::spdk_bdev_zone_management(desc, ch, block, sys::SPDK_BDEV_ZONE_RESET, done, argument)
                }
                Verb::FinishZone => sys::spdk_bdev_zone_management(
                    desc,
                    ch,
                    block,
                    sys::SPDK_BDEV_ZONE_FINISH,
                    done,
                    argument,
                ),
                Verb::NvmeIo => {
                    let (command, bytes) = (self.command.as_ptr().cast(), order.bytes as usize);
                    sys::spdk_bdev_nvme_io_passthru(desc, ch, command, start, bytes, done, argument)
                }
                Verb::NvmeAdmin => {
                    let (command, bytes) = (self.command.as_ptr().cast(), order.bytes as usize);
                    let start = if bytes == 0 { ptr::null_mut() } else { start };
                    sys::spdk_bdev_nvme_admin_passthru(desc, ch, command, start, bytes, done, argument)
                }
                Verb::ReportZones => {
                    let zones = order.bytes as usize / size_of::<sys::spdk_bdev_zone_info>();
                    sys::spdk_bdev_get_zone_info(desc, ch, block, zones, start.cast(), done, argument)
                }
            }
        }
    }

    /// # Safety
    /// `slot` must be in flight, not with SPDK, and own or hold the memory of `order`.
    #[inline(always)]
    unsafe fn submit(slot: NonNull<Self>, order: Order) {
        // SAFETY: the caller vouches for the slot, and a channel that is not closed is open.
        unsafe {
            let this = slot.as_ref();
            let closed = this.channel().closed.get();
            let code = if closed { -libc::ENODEV } else { this.issue(order, slot.as_ptr().cast()) };
            if code != 0 {
                Self::on_refusal(slot, code);
            }
        }
    }

    /// # Safety
    /// As for [`Self::submit`].
    #[cold]
    unsafe fn on_refusal(slot: NonNull<Self>, code: c_int) {
        // SAFETY: the caller vouches for the slot. Only an open channel gives `ENOMEM`, and the entry
        // stays in place while the slot is in flight.
        unsafe {
            let this = slot.as_ref();
            if code == -libc::ENOMEM {
                let bdev = sys::spdk_bdev_desc_get_bdev(this.channel().descriptor);
                this.wait.get().write(sys::spdk_bdev_io_wait_entry {
                    bdev,
                    cb_fn: Some(Self::on_retry),
                    cb_arg: slot.as_ptr().cast(),
                    // Host requests depend on this operation, so it is retried ahead of new ones.
                    dep_unblock: true,
                    ..Default::default()
                });
                if sys::spdk_bdev_queue_io_wait(bdev, this.channel().raw.get(), this.wait.get()) == 0 {
                    return;
                }
            }
            Self::finish(slot, code == -libc::ENOTSUP && this.order.get().verb == Verb::Flush);
        }
    }

    unsafe extern "C" fn on_retry(slot: *mut c_void) {
        // SAFETY: `on_refusal` passed a slot that is still in flight.
        unsafe {
            let slot = NonNull::new_unchecked(slot.cast::<Self>());
            Self::submit(slot, slot.as_ref().order.get());
        }
    }

    unsafe extern "C" fn on_completion(io: *mut sys::spdk_bdev_io, success: bool, slot: *mut c_void) {
        // SAFETY: `submit` passed a slot in flight, and SPDK completes it once, on this thread.
        unsafe {
            let slot = NonNull::new_unchecked(slot.cast::<Self>());
            let this = slot.as_ref();
            if this.order.get().verb == Verb::Append {
                let block = sys::spdk_bdev_io_get_append_location(io);
                let offset = block.saturating_mul(1 << this.channel().block_shift);
                this.order.update(|order| Order { offset, ..order });
            }
            if !success || this.order.get().verb == Verb::NvmeAdmin {
                this.note_status(io);
            }
            sys::spdk_bdev_free_io(io);
            Self::finish(slot, success);
        }
    }

    /// # Safety
    /// `io` must be the slot's, and have completed.
    #[cold]
    unsafe fn note_status(&self, io: *mut sys::spdk_bdev_io) {
        let (mut result, mut kind, mut code) = (0, 0, 0);
        // SAFETY: the caller vouches for it.
        unsafe { sys::spdk_bdev_io_get_nvme_status(io, &raw mut result, &raw mut kind, &raw mut code) };
        self.order.update(|order| Order { offset: result.into(), ..order });
        self.request.set(self.request.take().inspect(|hold| hold.note_failure(Cause::of_status(kind, code))));
    }

    /// # Safety
    /// `slot` must be in flight, and SPDK done with it.
    #[inline]
    unsafe fn finish(slot: NonNull<Self>, success: bool) {
        // SAFETY: a slot in flight is out of the pool.
        let this = unsafe { slot.as_ref() };
        let channel = this.channel();
        if let Some(bounce) = this.bounce.take() {
            // SAFETY: the device is done, and only a slot that was given up has let go of the memory.
            unsafe { this.end_bounce(bounce, success && this.state.get() == State::InFlight) };
        }
        let result = match success {
            _ if this.state.get() == State::GivenUp => Err(IoError::Removed),
            true => Ok(()),
            false if channel.closed.get() || channel.opener.is_removed() => Err(IoError::Removed),
            false => Err(IoError::Failed),
        };
        channel.in_flight.update(|count| count - 1);
        crate::rest::count_operation(-1);
        if channel.closed.get() {
            channel.let_go_if_idle();
        }
        // Dropped last, since it may complete the request and so run the host's code.
        let _request = this.request.take();
        let waker = this.waker.take();
        if this.state.replace(State::Done(result)) == State::Abandoned {
            // SAFETY: the future is gone, and the device is done.
            unsafe { Self::recycle(slot) };
        } else if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// # Safety
    /// Neither a device nor a future may use `slot` again.
    #[inline]
    unsafe fn recycle(slot: NonNull<Self>) {
        // SAFETY: the slot is out of the pool, so it holds a strong reference to its channel. That is
        // released last, since releasing it may free the pool and this slot.
        unsafe {
            let this = slot.as_ref();
            this.memory.take();
            this.next_free.set(this.channel().pool.first_free.replace(Some(slot)));
            Rc::decrement_strong_count(this.channel);
        }
    }
}

/// An operation in flight. Dropping it does not cancel it, and is safe.
#[must_use = "the operation runs anyway, but its failure would go unseen"]
pub struct Operation<M: Memory>(NonNull<Slot<M>>);

impl<M: Memory> Operation<M> {
    #[inline]
    pub(crate) fn new(channel: &Rc<Shared<M>>) -> Self {
        let counted = Rc::into_raw(Rc::clone(channel));
        let Some(slot) = channel.pool.first_free.get() else {
            return Self(Slot::allocate(counted, &channel.pool));
        };
        let operation = Self(slot);
        channel.pool.first_free.set(operation.slot().next_free.get());
        operation
    }

    #[inline]
    fn slot(&self) -> &Slot<M> {
        // SAFETY: the slot stays out of the pool while this lives.
        unsafe { self.0.as_ref() }
    }

    /// Lists the pieces of `range` in the slot's vectors, and says whether they cover it.
    pub(crate) fn gather(&self, request: &Request, range: Range<usize>) -> bool {
        let mut vectors = self.slot().vectors.borrow_mut();
        vectors.clear();
        let covered = request
            .pieces(range, |piece| vectors.push(sys::iovec { iov_base: piece.cast(), iov_len: piece.len() }));
        covered && !vectors.is_empty()
    }

    pub(crate) fn set_command(&self, command: NvmeCommand) {
        self.slot().command.set(command);
    }

    /// Starts it on `range` of `memory`, which it gives back.
    #[inline]
    pub(crate) fn on_memory(
        self,
        verb: Verb,
        offset: u64,
        memory: M,
        range: Range<usize>,
    ) -> TransferOperation<M> {
        let region = memory.region();
        self.slot().memory.set(Some(memory));
        TransferOperation(if range.start <= range.end && range.end <= region.len() {
            let start = region.cast::<u8>().wrapping_add(range.start);
            self.start(Order { verb, offset, bytes: range.len() as u64, start }, None)
        } else {
            self.refuse(IoError::Failed)
        })
    }

    /// Submits `order`, whose memory must be that of `request` or what was lent.
    #[inline(always)]
    pub(crate) fn start(self, order: Order, request: Option<Hold>) -> Self {
        let slot = self.slot();
        // SAFETY: the order's memory is that of `request`, or was lent to the slot.
        let order = if slot.channel().opener.bounces() { unsafe { slot.bounced(order) } } else { order };
        slot.order.set(order);
        slot.request.set(request);
        slot.state.set(State::InFlight);
        slot.first_seen.clear();
        slot.channel().in_flight.update(|count| count + 1);
        crate::rest::count_operation(1);
        // SAFETY: the slot was idle, and now holds the memory.
        unsafe { Slot::submit(self.0, order) };
        self
    }

    #[cold]
    pub(crate) fn refuse(self, error: IoError) -> Self {
        self.slot().state.set(State::Done(Err(error)));
        self
    }
}

impl<M: Memory> Unpin for Operation<M> {}

impl<M: Memory> Future for Operation<M> {
    type Output = Result<(), IoError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match self.slot().state.get() {
            State::Done(result) => return Poll::Ready(result),
            State::GivenUp => return Poll::Ready(Err(IoError::Removed)),
            State::InFlight | State::Abandoned => {}
        }
        self.slot().waker.set(Some(context.waker().clone()));
        Poll::Pending
    }
}

impl<M: Memory> Drop for Operation<M> {
    #[inline]
    fn drop(&mut self) {
        if matches!(self.slot().state.get(), State::InFlight | State::GivenUp) {
            self.slot().state.set(State::Abandoned);
        } else {
            // SAFETY: the device is done, and this was the only future.
            unsafe { Slot::recycle(self.0) };
        }
    }
}

/// An [`Operation`] that gives its memory back, with the offset that it transferred at.
#[must_use = "the operation runs anyway, but its failure would go unseen"]
pub struct TransferOperation<M: Memory>(pub(crate) Operation<M>);

impl<M: Memory> Future for TransferOperation<M> {
    type Output = (M, Result<u64, IoError>);

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let result = std::task::ready!(Pin::new(&mut self.0).poll(context));
        let slot = self.0.slot();
        match slot.memory.take() {
            Some(memory) => Poll::Ready((memory, result.map(|()| slot.order.get().offset))),
            None => Poll::Pending,
        }
    }
}
