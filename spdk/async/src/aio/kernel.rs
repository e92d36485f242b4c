//! Linux's native asynchronous I/O.

use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use spdk_sys as sys;

/// The most transfers that one context has in flight.
pub(super) const DEPTH: usize = 128;
const READ_VECTORS: u16 = 7;
const WRITE_VECTORS: u16 = 8;
const RING_MAGIC: u32 = 0xa10a_10a1;

/// A read or a write.
pub(super) struct Transfer {
    /// Comes back in the transfer's [`Event`].
    pub tag: u64,
    pub is_write: bool,
    pub offset: u64,
    pub vectors: *const sys::iovec,
    pub count: usize,
}

/// The end of a transfer.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Event {
    pub tag: u64,
    _block: u64,
    /// The bytes that were transferred, or a negated `errno`.
    pub result: i64,
    _more: i64,
}

/// The start of the ring of events, which the kernel maps at the context's address.
#[repr(C)]
struct Ring {
    _id_and_size: [u32; 2],
    head: AtomicU32,
    tail: AtomicU32,
    magic: u32,
}

/// A kernel context. Any thread may submit to it.
pub(super) struct Context(libc::c_ulong);

impl Context {
    pub fn new() -> io::Result<Self> {
        let mut context: libc::c_ulong = 0;
        // SAFETY: the kernel writes one word.
        match unsafe { libc::syscall(libc::SYS_io_setup, DEPTH, &raw mut context) } {
            0 => Ok(Self(context)),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Starts a transfer, or returns an `errno`. With `RWF_NOWAIT` among the flags it fails rather than sleeps.
    ///
    /// # Safety
    /// The vectors' memory must be the kernel's to use until the transfer's event has been taken.
    pub unsafe fn submit(&self, descriptor: RawFd, transfer: &Transfer, flags: i32) -> Result<(), i32> {
        // SAFETY: the structure holds only integers.
        let mut block: libc::iocb = unsafe { std::mem::zeroed() };
        block.aio_data = transfer.tag;
        block.aio_rw_flags = flags;
        block.aio_lio_opcode = if transfer.is_write { WRITE_VECTORS } else { READ_VECTORS };
        block.aio_fildes = descriptor.cast_unsigned();
        (block.aio_buf, block.aio_nbytes) =
            (transfer.vectors.expose_provenance() as u64, transfer.count as u64);
        block.aio_offset = transfer.offset.cast_signed();
        let blocks = [&raw mut block];
        // SAFETY: the kernel copies the block and the vectors, and the caller vouches for their memory.
        match unsafe { libc::syscall(libc::SYS_io_submit, self.0, 1usize, blocks.as_ptr()) } {
            1 => Ok(()),
            _ => Err(io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO)),
        }
    }

    /// Takes the events that are there, without waiting. It makes no system call if there are none.
    pub fn take_events<'a>(&self, events: &'a mut [Event]) -> &'a [Event] {
        // SAFETY: the ring stays mapped while the context lives, and the kernel writes only its two indexes.
        let ring = unsafe { &*std::ptr::with_exposed_provenance::<Ring>(self.0 as usize) };
        if ring.magic == RING_MAGIC && ring.head.load(Ordering::Relaxed) == ring.tail.load(Ordering::Acquire)
        {
            return &[];
        }
        let at_once = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the kernel writes at most as many events as there is room for.
        let count = unsafe {
            libc::syscall(
                libc::SYS_io_getevents,
                self.0,
                0usize,
                events.len(),
                events.as_mut_ptr(),
                &raw const at_once,
            )
        };
        &events[..count.max(0) as usize]
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        let context = self.0;
        // This takes tens of milliseconds.
        crate::blocking::start_apart(move || {
            // SAFETY: nothing uses the context or its ring any more.
            unsafe { libc::syscall(libc::SYS_io_destroy, context) };
        });
    }
}
