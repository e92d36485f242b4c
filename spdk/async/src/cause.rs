//! Why a request has failed, where that is more than "it failed". It travels between bdevs as an NVMe status.

use std::ffi::c_int;

use spdk_sys as sys;

const GENERIC: c_int = 0;
const MEDIA: c_int = 2;
const CAPACITY_EXCEEDED: c_int = 0x81;
const WRITE_FAULT: c_int = 0x80;
const UNRECOVERED_READ: c_int = 0x81;

/// A cause of a failure that a retry does not mend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The medium does not give the data back.
    Unreadable,
    /// The medium does not take the data.
    Unwritable,
    /// A thin device, or the file system under a file, is full.
    NoSpace,
}

impl Cause {
    /// The kernel has made its own retries before it reports any of these.
    pub(crate) fn of_errno(errno: i32, is_read: bool) -> Option<Self> {
        match errno {
            libc::EIO | libc::ENODATA | libc::EILSEQ if is_read => Some(Self::Unreadable),
            libc::EIO | libc::ENODATA | libc::EILSEQ => Some(Self::Unwritable),
            libc::ENOSPC | libc::EDQUOT => Some(Self::NoSpace),
            _ => None,
        }
    }

    /// From an NVMe status code and its type.
    pub(crate) fn of_status(kind: c_int, code: c_int) -> Option<Self> {
        match (kind, code) {
            (MEDIA, WRITE_FAULT) => Some(Self::Unwritable),
            // The others are failed checks of a block's protection information.
            (MEDIA, UNRECOVERED_READ..=0x84) => Some(Self::Unreadable),
            (GENERIC, CAPACITY_EXCEEDED) => Some(Self::NoSpace),
            _ => None,
        }
    }

    /// # Safety
    /// `io` must be a pending request of this thread, which nothing else completes.
    pub(crate) unsafe fn fail(cause: Option<Self>, io: *mut sys::spdk_bdev_io) {
        let (kind, code) = match cause {
            Some(Self::Unreadable) => (MEDIA, UNRECOVERED_READ),
            Some(Self::Unwritable) => (MEDIA, WRITE_FAULT),
            Some(Self::NoSpace) => (GENERIC, CAPACITY_EXCEEDED),
            // SAFETY: the caller vouches for the request.
            None => return unsafe { sys::spdk_bdev_io_complete(io, sys::SPDK_BDEV_IO_STATUS_FAILED) },
        };
        // SAFETY: as above.
        unsafe { sys::spdk_bdev_io_complete_nvme_status(io, 0, kind, code) };
    }
}
