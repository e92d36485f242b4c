//! What is known of the inside of SPDK's AIO module.

use std::ffi::{c_char, c_void};
use std::io::{self, Read};
use std::mem::offset_of;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::OnceLock;

use serde_json::Value;
// An installed SPDK comes without the source that this layout is checked against. So the descriptor is used only if
// everything around it is as the bdev says.
use spdk_sys::{self as sys, zcache_file_disk as FileDisk};

/// The module's function table. It is set before any bdev's table is replaced.
pub(super) static ORIGINAL: OnceLock<sys::spdk_bdev_fn_table> = OnceLock::new();

pub(super) fn original() -> &'static sys::spdk_bdev_fn_table {
    ORIGINAL.get().expect("the table is known before a bdev uses the replacement")
}

/// The descriptor that `bdev` has open. `details` is what the bdev reports. It does not touch the file.
///
/// # Safety
/// `bdev` must be a registered AIO bdev.
pub(super) unsafe fn descriptor_of(bdev: *mut sys::spdk_bdev, details: &Value) -> io::Result<RawFd> {
    let unknown = || io::Error::other("this SPDK's AIO module has an unknown layout");
    // SAFETY: the caller vouches for the bdev. Its context is read as a `FileDisk` only if the bdev lies within
    // it where that has one, and any number is a harmless argument to `fcntl`.
    let (filename, descriptor, flags) = unsafe {
        let disk = (*bdev).ctxt.cast::<FileDisk>();
        if disk.addr() + offset_of!(FileDisk, disk) != bdev.addr() {
            return Err(unknown());
        }
        ((*disk).filename, (*disk).fd, libc::fcntl((*disk).fd, libc::F_GETFL))
    };
    let access = if details["aio"]["readonly"] == true { libc::O_RDONLY } else { libc::O_RDWR };
    let path = details["aio"]["filename"].as_str().ok_or_else(unknown)?;
    let is_known = flags >= 0 && flags & libc::O_ACCMODE == access && points_to(filename, path)?;
    is_known.then_some(descriptor).ok_or_else(unknown)
}

/// Whether `pointer`, which may be any number, leads to `path` as a C string.
fn points_to(pointer: *const c_char, path: &str) -> io::Result<bool> {
    let expected = [path.as_bytes(), &[0]].concat();
    if expected.len() > libc::PIPE_BUF {
        return Ok(false);
    }
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the kernel does the reading, and fails if the memory is not there. An empty pipe has room for it.
    let copied = unsafe { libc::syscall(libc::SYS_write, writer.as_raw_fd(), pointer, expected.len()) };
    let mut found = vec![0; usize::try_from(copied).unwrap_or(0)];
    reader.read_exact(&mut found)?;
    Ok(found == expected)
}

/// Keeps the module from closing the descriptor, and returns the bdev.
///
/// # Safety
/// `context` must be that of a bdev that has passed [`descriptor_of`], has no channel, and is not yet freed.
pub(super) unsafe fn disown_descriptor(context: *mut c_void) -> *mut sys::spdk_bdev {
    let disk = context.cast::<FileDisk>();
    // SAFETY: the caller vouches for the layout. The module takes -1 for a closed file.
    unsafe {
        (*disk).fd = -1;
        &raw mut (*disk).disk
    }
}
