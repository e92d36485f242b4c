//! A request that a host sent to a bdev of ours.
//!
//! Invariant: SPDK sees exactly one completion, when the [`Request`] and every device operation on
//! its memory have ended. A count in the request's driver context tracks them.

use std::cell::Cell;
use std::ops::Range;
use std::ptr::{self, NonNull};

use spdk_sys as sys;

use crate::Cause;

/// Force Unit Access, in the 12th dword of an NVMe write.
const FUA_BIT: u32 = 1 << 30;

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    /// Fill the request's memory.
    Read,
    /// Store the request's memory.
    Write,
    /// Make completed writes durable.
    Flush,
    /// Deallocate a range.
    Unmap,
    /// Zero a range.
    WriteZeroes,
}

impl RequestKind {
    #[inline]
    pub(crate) fn of(io_type: sys::spdk_bdev_io_type) -> Option<Self> {
        match io_type {
            sys::SPDK_BDEV_IO_TYPE_READ => Some(Self::Read),
            sys::SPDK_BDEV_IO_TYPE_WRITE => Some(Self::Write),
            sys::SPDK_BDEV_IO_TYPE_FLUSH => Some(Self::Flush),
            sys::SPDK_BDEV_IO_TYPE_UNMAP => Some(Self::Unmap),
            sys::SPDK_BDEV_IO_TYPE_WRITE_ZEROES => Some(Self::WriteZeroes),
            _ => None,
        }
    }
}

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum Status {
    /// It was done.
    Success = sys::SPDK_BDEV_IO_STATUS_SUCCESS,
    /// It failed.
    Failed = sys::SPDK_BDEV_IO_STATUS_FAILED,
    /// There is no room for it now; the bdev layer submits it again later.
    NoMemory = sys::SPDK_BDEV_IO_STATUS_NOMEM,
}

/// What is kept in a request's driver context.
pub(crate) struct Context {
    holds: Cell<u32>,
    status: Cell<Status>,
    cause: Cell<Option<Cause>>,
}

/// A counted reference that delays a request's completion, and so keeps its memory valid.
pub(crate) struct Hold(NonNull<sys::spdk_bdev_io>);

impl Hold {
    #[inline]
    fn context(&self) -> &Context {
        // SAFETY: `Request::new` initialised the context, and the request is not yet completed.
        unsafe { &*(&raw const (*self.0.as_ptr()).driver_ctx).cast() }
    }

    /// Notes that a device operation on the request's memory has failed.
    pub(crate) fn note_failure(&self, cause: Option<Cause>) {
        self.context().cause.set(cause);
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        let Context { holds, status, cause } = self.context();
        holds.update(|holds| holds - 1);
        if holds.get() == 0 {
            // SAFETY: this was the last hold, and holds stay on the submitting thread.
            unsafe {
                match status.get() {
                    Status::Failed => Cause::fail(cause.get(), self.0.as_ptr()),
                    status => sys::spdk_bdev_io_complete(self.0.as_ptr(), status as sys::spdk_bdev_io_status),
                }
            }
        }
    }
}

/// A host's request. Dropping it fails it.
///
/// It cannot be completed twice:
/// ```compile_fail,E0382
/// fn twice(request: async_spdk::Request) {
///     request.complete(async_spdk::Status::Success);
///     request.complete(async_spdk::Status::Failed);
/// }
/// ```
pub struct Request {
    hold: Hold,
    /// The memory, if it is in one piece; else null.
    contiguous: *mut u8,
    offset: u64,
    bytes: u64,
    kind: RequestKind,
}

impl Request {
    /// # Safety
    /// `io` must be a pending request of this `kind`, submitted on this thread to a module whose
    /// context is a [`Context`]. A read or write must have its memory. Nothing else may complete it.
    #[inline]
    pub(crate) unsafe fn new(io: NonNull<sys::spdk_bdev_io>, kind: RequestKind) -> Self {
        let raw = io.as_ptr();
        // SAFETY: the caller vouches for the request; every `RequestKind` uses the `bdev` parameters.
        unsafe {
            let context = (&raw mut (*raw).driver_ctx).cast::<Context>();
            context.write(Context {
                holds: Cell::new(1),
                status: Cell::new(Status::Failed),
                cause: Cell::new(None),
            });
            let (params, block_bytes) = (&(*raw).u.bdev, u64::from((*(*raw).bdev).blocklen));
            let bytes = params.num_blocks * block_bytes;
            let whole = matches!(kind, RequestKind::Read | RequestKind::Write)
                && params.iovcnt > 0
                && (*params.iovs).iov_len as u64 >= bytes;
            let contiguous = if whole { (*params.iovs).iov_base.cast() } else { ptr::null_mut() };
            Self { hold: Hold(io), contiguous, offset: params.offset_blocks * block_bytes, bytes, kind }
        }
    }

    /// What it asks for.
    #[inline]
    pub fn kind(&self) -> RequestKind {
        self.kind
    }

    /// Its first byte on the bdev.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Its length.
    #[inline]
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Whether a change must be durable when it completes.
    #[inline]
    pub fn fua(&self) -> bool {
        // SAFETY: the request is held and keeps its bdev, and both fields are plain integers. Only a write sets the
        // dword.
        unsafe {
            let io = self.hold.0.as_ptr();
            self.kind == RequestKind::Write && (*io).u.bdev.nvme_cdw12.raw & FUA_BIT != 0
                || (&raw const (*(*io).bdev).write_cache).read_volatile() == 0
        }
    }

    /// Shows `visit` each contiguous piece of `range` of the request's memory, in order, and says
    /// whether they cover it. The pieces are valid while the request lives.
    #[inline]
    pub fn pieces(&self, range: Range<usize>, mut visit: impl FnMut(*mut [u8])) -> bool {
        if let Some(start) = self.contiguous(&range) {
            visit(ptr::slice_from_raw_parts_mut(start, range.len()));
            return true;
        }
        let (mut skip_bytes, mut left_bytes) = (range.start, range.len());
        for vector in self.vectors(&range) {
            let bytes = vector.iov_len.saturating_sub(skip_bytes).min(left_bytes);
            if bytes > 0 {
                visit(ptr::slice_from_raw_parts_mut(
                    vector.iov_base.cast::<u8>().wrapping_add(skip_bytes),
                    bytes,
                ));
                left_bytes -= bytes;
            }
            if left_bytes == 0 {
                break;
            }
            skip_bytes = skip_bytes.saturating_sub(vector.iov_len);
        }
        left_bytes == 0
    }

    /// Sets the request's status. SPDK gets the completion once no device operation uses the request's
    /// memory.
    #[inline]
    pub fn complete(self, status: Status) {
        self.hold.context().status.set(status);
    }

    /// [`Status::Failed`] passes on why the latest device operation on its memory failed. This replaces that cause.
    pub fn set_cause(&self, cause: Option<Cause>) {
        self.hold.note_failure(cause);
    }

    /// The start of `range`, if the memory is in one piece and has that range.
    #[inline]
    pub(crate) fn contiguous(&self, range: &Range<usize>) -> Option<*mut u8> {
        (!self.contiguous.is_null() && range.start <= range.end && range.end as u64 <= self.bytes)
            .then(|| self.contiguous.wrapping_add(range.start))
    }

    /// The request's vectors; none unless it has memory that includes `range`.
    fn vectors(&self, range: &Range<usize>) -> &[sys::iovec] {
        // SAFETY: the request is held, and a read or write has `iovcnt` vectors.
        unsafe {
            let params = &(*self.hold.0.as_ptr()).u.bdev;
            let has_memory = matches!(self.kind, RequestKind::Read | RequestKind::Write) && params.iovcnt > 0;
            if has_memory && range.end as u64 <= self.bytes {
                std::slice::from_raw_parts(params.iovs, params.iovcnt as usize)
            } else {
                &[]
            }
        }
    }

    #[inline]
    pub(crate) fn hold(&self) -> Hold {
        self.hold.context().holds.update(|holds| holds + 1);
        Hold(self.hold.0)
    }
}
