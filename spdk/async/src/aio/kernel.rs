//! Linux's native asynchronous I/O.

use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use spdk_sys as sys;

use super::ledger::{Listed, Route};

const FSYNC: u16 = 2;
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

/// A kernel context for one file. Any thread may submit to it.
pub(super) struct Context {
    id: libc::c_ulong,
    listed: Option<Listed>,
}

impl Context {
    pub fn new(descriptor: RawFd, depth: usize) -> io::Result<Self> {
        let mut id: libc::c_ulong = 0;
        // SAFETY: the kernel writes one word.
        match unsafe { libc::syscall(libc::SYS_io_setup, depth, &raw mut id) } {
            0 => Ok(Self { id, listed: Some(Listed::new(descriptor, Route::Context(id))) }),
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
        // SAFETY: the caller vouches for the memory.
        unsafe { self.submit_block(block) }
    }

    /// Has a thread of the kernel call `fsync`, and waits for that. Unlike the call itself, this wait does not keep
    /// the process from ending. `None` if the kernel does not take the request. Nothing else may be in flight.
    pub fn sync(&self, descriptor: RawFd) -> Option<io::Result<()>> {
        // SAFETY: the structure holds only integers.
        let mut block: libc::iocb = unsafe { std::mem::zeroed() };
        (block.aio_lio_opcode, block.aio_fildes) = (FSYNC, descriptor.cast_unsigned());
        // SAFETY: the request names no memory.
        unsafe { self.submit_block(block) }.ok()?;
        let (mut event, for_ever) = (Event::default(), std::ptr::null::<libc::timespec>());
        // SAFETY: the kernel writes one event.
        while unsafe {
            libc::syscall(libc::SYS_io_getevents, self.id, 1usize, 1usize, &raw mut event, for_ever)
        } != 1
        {
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Some(Err(error));
            }
        }
        Some(if event.result == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(-event.result as i32)) })
    }

    /// # Safety
    /// As for [`Self::submit`].
    unsafe fn submit_block(&self, mut block: libc::iocb) -> Result<(), i32> {
        let blocks = [&raw mut block];
        // SAFETY: the kernel copies the block and the vectors, and the caller vouches for their memory.
        match unsafe { libc::syscall(libc::SYS_io_submit, self.id, 1usize, blocks.as_ptr()) } {
            1 => Ok(()),
            _ => Err(io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO)),
        }
    }

    /// Takes the events that are there, without waiting. It makes no system call if there are none.
    pub fn take_events<'a>(&self, events: &'a mut [Event]) -> &'a [Event] {
        // SAFETY: the ring stays mapped while the context lives, and the kernel writes only its two indexes.
        let ring = unsafe { &*std::ptr::with_exposed_provenance::<Ring>(self.id as usize) };
        if ring.magic == RING_MAGIC && ring.head.load(Ordering::Relaxed) == ring.tail.load(Ordering::Acquire)
        {
            return &[];
        }
        let at_once = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the kernel writes at most as many events as there is room for.
        let count = unsafe {
            libc::syscall(
                libc::SYS_io_getevents,
                self.id,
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
        self.listed.take();
        let context = self.id;
        // This takes tens of milliseconds.
        crate::blocking::start_apart(move || {
            // SAFETY: nothing uses the context or its ring any more.
            unsafe { libc::syscall(libc::SYS_io_destroy, context) };
        });
    }
}
