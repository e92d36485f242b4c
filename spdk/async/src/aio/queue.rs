//! One SPDK thread's requests to an AIO bdev.
//!
//! Where [it is safe](super::direct), a transfer is first submitted with `RWF_NOWAIT`. If the kernel would have
//! had to wait, it is repeated through the file's helper thread, which may sleep.

use std::cell::Cell;
use std::io;
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use spdk_sys as sys;

use super::file::{Inbox, LentTransfer, OpenFile, RangeCommand};
use super::kernel::{Event, Transfer};
use super::spdk_module::original;
use crate::{Cause, Executor, IoDevice, RequestKind, Ticker};

/// A request's tag is its address. This bit is added for the try that must not sleep.
const IS_FIRST_TRY: u64 = 1;
/// This bit is added once a request has failed, while a thread checks whether its device is gone.
const HAS_FAILED: u64 = 2;
const EVENTS_AT_ONCE: usize = 32;

pub(super) struct Queue {
    requests: Rc<Requests>,
    _ticker: Ticker,
}

struct Requests {
    file: Arc<OpenFile>,
    inbox: Arc<Inbox>,
    in_flight: Cell<usize>,
    /// A reset that waits for the requests of all channels, and the channel that it came through.
    reset: Cell<Option<(*mut sys::spdk_io_channel, *mut sys::spdk_bdev_io)>>,
}

impl Queue {
    pub fn new(file: Arc<OpenFile>) -> Option<Self> {
        let inbox = Inbox::new(file.descriptor())
            .inspect_err(|error| {
                log::error!("'{}' gets no AIO context: {error}; see fs.aio-max-nr", file.bdev)
            })
            .ok()?;
        let requests = Rc::new(Requests {
            file,
            inbox: Arc::new(inbox),
            in_flight: Cell::new(0),
            reset: Cell::new(None),
        });
        let polled = Rc::clone(&requests);
        Some(Self { requests, _ticker: Executor::current().every_poll(move || polled.poll()) })
    }
}

/// # Safety
/// `io` must be a pending request, and `channel` this thread's channel of an `IoDevice<Queue>`.
pub(super) unsafe fn submit(channel: *mut sys::spdk_io_channel, io: *mut sys::spdk_bdev_io) {
    // SAFETY: the caller vouches for both. SPDK calls back with the same two.
    unsafe {
        match RequestKind::of((*io).type_.into()) {
            // This also moves data that is not aligned for direct I/O into a buffer that is.
            Some(RequestKind::Read | RequestKind::Write) => {
                sys::spdk_bdev_io_get_buf(io, Some(submit_with_memory), Pending(io).bytes());
            }
            None if u32::from((*io).type_) == sys::SPDK_BDEV_IO_TYPE_RESET => {
                IoDevice::<Queue>::value(channel).requests.reset.set(Some((channel, io)));
            }
            kind => {
                let is_supported = sys::spdk_bdev_io_type_supported((*io).bdev, (*io).type_.into());
                submit_with_memory(channel, io, kind.is_some() && is_supported);
            }
        }
    }
}

unsafe extern "C" fn submit_with_memory(
    channel: *mut sys::spdk_io_channel,
    io: *mut sys::spdk_bdev_io,
    is_ready: bool,
) {
    // SAFETY: as for `submit`.
    let requests = &unsafe { IoDevice::<Queue>::value(channel) }.requests;
    if !is_ready {
        Pending(io).complete(sys::SPDK_BDEV_IO_STATUS_FAILED);
    } else if requests.in_flight.get() == requests.inbox.depth() {
        Pending(io).complete(sys::SPDK_BDEV_IO_STATUS_NOMEM);
    } else {
        requests.in_flight.update(|count| count + 1);
        requests.file.load.add(Pending(io).is_transfer());
        requests.start(Pending(io));
    }
}

/// A request that SPDK has submitted on this thread, and that has not been completed.
struct Pending(*mut sys::spdk_bdev_io);

impl Pending {
    fn tag(&self) -> u64 {
        self.0.expose_provenance() as u64
    }

    fn kind(&self) -> Option<RequestKind> {
        // SAFETY: the request is pending.
        RequestKind::of(unsafe { (*self.0).type_ }.into())
    }

    fn is_transfer(&self) -> bool {
        matches!(self.kind(), Some(RequestKind::Read | RequestKind::Write))
    }

    fn offset(&self) -> u64 {
        // SAFETY: the request is pending, and every `RequestKind` uses these parameters.
        unsafe { (*self.0).u.bdev.offset_blocks * u64::from((*(*self.0).bdev).blocklen) }
    }

    fn bytes(&self) -> u64 {
        // SAFETY: as above.
        unsafe { (*self.0).u.bdev.num_blocks * u64::from((*(*self.0).bdev).blocklen) }
    }

    fn transfer(&self, tag: u64) -> Transfer {
        // SAFETY: as above.
        let (vectors, count) = unsafe { ((*self.0).u.bdev.iovs, (*self.0).u.bdev.iovcnt as usize) };
        Transfer {
            tag,
            is_write: self.kind() == Some(RequestKind::Write),
            offset: self.offset(),
            vectors,
            count,
        }
    }

    fn complete(self, status: sys::spdk_bdev_io_status) {
        // SAFETY: this is the request's thread, and it is completed once.
        unsafe { sys::spdk_bdev_io_complete(self.0, status) };
    }
}

impl Requests {
    fn start(&self, request: Pending) {
        let (file, tag) = (&self.file, request.tag());
        let range =
            |is_unmap| RangeCommand { tag, is_unmap, offset: request.offset(), bytes: request.bytes() };
        let is_queued = match request.kind() {
            Some(RequestKind::Flush) => file.flushes.send(&self.inbox, tag),
            Some(RequestKind::Unmap) => file.ranges.send(&self.inbox, range(true)),
            Some(RequestKind::WriteZeroes) => file.ranges.send(&self.inbox, range(false)),
            _ if !self.may_submit_directly() => self.hand_over(&request),
            _ => {
                let transfer = request.transfer(tag | IS_FIRST_TRY);
                // SAFETY: the request has its memory, and is completed only after its event.
                match unsafe { self.inbox.context.submit(file.descriptor(), &transfer, file.direct.flags) } {
                    Ok(()) => true,
                    Err(errno) => return self.end(transfer.tag, -i64::from(errno)),
                }
            }
        };
        if !is_queued {
            self.complete(request, sys::SPDK_BDEV_IO_STATUS_NOMEM);
        }
    }

    /// Unlimited new transfers must not overtake those that wait for the helper, or those could wait for ever.
    fn may_submit_directly(&self) -> bool {
        let file = &self.file;
        !file.needs_helper.load(Relaxed)
            && match file.direct.most_in_flight {
                usize::MAX => file.transfers.is_idle(),
                most => file.load.requests() <= most,
            }
    }

    /// The AIO module's own code then waits for the channels that are still its own.
    #[cold]
    fn go_on_with_reset(&self) {
        if self.file.load.requests() == 0
            && let Some((channel, io)) = self.reset.take()
            && let Some(submit) = original().submit_request
        {
            // SAFETY: the reset is pending on this thread, and the AIO module ignores the channel of a reset.
            unsafe { submit(channel, io) };
        }
    }

    fn hand_over(&self, request: &Pending) -> bool {
        self.file.transfers.send(&self.inbox, LentTransfer(request.transfer(request.tag())))
    }

    fn poll(&self) -> bool {
        if self.reset.get().is_some() {
            self.go_on_with_reset();
        }
        if self.in_flight.get() == 0 {
            return false;
        }
        let mut events = [Event::default(); EVENTS_AT_ONCE];
        let from_kernel =
            self.inbox.context.take_events(&mut events).iter().map(|event| (event.tag, event.result));
        let from_helpers = std::iter::from_fn(|| self.inbox.ended.pop()).take(EVENTS_AT_ONCE);
        from_kernel.chain(from_helpers).map(|(tag, result)| self.end(tag, result)).count() > 0
    }

    /// Acts on the result of a try: the bytes that were transferred, or a negated `errno`.
    fn end(&self, tag: u64, result: i64) {
        let request =
            Pending(ptr::with_exposed_provenance_mut((tag & !(IS_FIRST_TRY | HAS_FAILED)) as usize));
        if tag & HAS_FAILED != 0 {
            return self.fail(request, -result as i32);
        }
        let is_transfer = request.is_transfer();
        if result == if is_transfer { request.bytes().cast_signed() } else { 0 } {
            return self.complete(request, sys::SPDK_BDEV_IO_STATUS_SUCCESS);
        }
        if result == -i64::from(libc::EOPNOTSUPP) && is_transfer {
            self.file.needs_helper.store(true, Relaxed);
        }
        // An error of the medium has cost the drive's own retries already.
        // A write ends early only if there is no room for the rest.
        let is_short_write = result >= 0 && request.kind() == Some(RequestKind::Write);
        let errno = if is_short_write { libc::ENOSPC } else { (-result).max(0) as i32 };
        let is_medium_error = Cause::of_errno(errno, true) == Some(Cause::Unreadable);
        let must_wait = is_transfer && errno == libc::EAGAIN;
        if !must_wait && (tag & IS_FIRST_TRY == 0 || is_medium_error) {
            self.report(&request, result);
            if errno == libc::ENODEV
                || !self.file.size_checks.send(&self.inbox, (request.tag() | HAS_FAILED, errno))
            {
                self.fail(request, errno);
            }
        } else if !self.hand_over(&request) {
            self.complete(request, sys::SPDK_BDEV_IO_STATUS_NOMEM);
        }
    }

    fn count_ended(&self, request: &Pending) {
        self.in_flight.update(|count| count - 1);
        self.file.load.remove(request.is_transfer());
    }

    fn complete(&self, request: Pending, status: sys::spdk_bdev_io_status) {
        self.count_ended(&request);
        request.complete(status);
    }

    /// Fails a request, and removes the bdev if `errno` says that its device is gone.
    #[cold]
    fn fail(&self, request: Pending, errno: i32) {
        if errno == libc::ENODEV {
            self.file.remove_bdev();
        }
        self.count_ended(&request);
        let cause = Cause::of_errno(errno, request.kind() == Some(RequestKind::Read));
        // SAFETY: this is the request's thread, and it is completed once.
        unsafe { Cause::fail(cause, request.0) };
    }

    /// Logs a failure.
    #[cold]
    fn report(&self, request: &Pending, result: i64) {
        let file = &self.file;
        let cause = match result {
            ..0 => io::Error::from_raw_os_error(-result as i32).to_string(),
            bytes => format!("only {bytes} bytes were transferred"),
        };
        log::error!("a request to '{}' at byte {} failed: {cause}", file.bdev, request.offset());
        file.last_errno.store(if result < 0 { -result as i32 } else { libc::EIO }, Relaxed);
    }
}
