//! The descriptor of an AIO bdev, which is never closed on a reactor.
//!
//! Closing a file can block: a FUSE server is asked each time, and a block device is written back.

use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::os::fd::AsRawFd;

use crate::blocking::start_apart;

/// Any thread may drop it.
pub(super) struct SharedFile(ManuallyDrop<File>);

impl SharedFile {
    pub fn new(file: File) -> Self {
        Self(ManuallyDrop::new(file))
    }

    /// Closes the file now, which can block. The number stays taken, so that those who still hold this cannot
    /// reach another file through it.
    pub fn close(&self) -> io::Result<()> {
        let nothing = File::open("/dev/null")?;
        // SAFETY: both descriptors are open, and stay so.
        match unsafe { libc::dup3(nothing.as_raw_fd(), self.as_raw_fd(), libc::O_CLOEXEC) } {
            ..0 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}

impl Deref for SharedFile {
    type Target = File;

    fn deref(&self) -> &File {
        &self.0
    }
}

impl Drop for SharedFile {
    fn drop(&mut self) {
        // SAFETY: the field is not used again.
        let file = unsafe { ManuallyDrop::take(&mut self.0) };
        start_apart(move || drop(file));
    }
}
