//! Unmaps and zeroes ranges of a file or a block device. Everything here blocks.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

/// `_IO(0x12, 119)` in `linux/fs.h`.
const BLKDISCARD: libc::Ioctl = 0x1277;
const PUNCH_HOLE: i32 = libc::FALLOC_FL_KEEP_SIZE | libc::FALLOC_FL_PUNCH_HOLE;

/// Direct I/O needs aligned memory.
#[repr(align(4096))]
struct Zeroes([u8; 64 << 10]);

/// Whether the call was carried out, which it is not if the device or the file system lacks it.
fn is_done(code: i32) -> io::Result<bool> {
    match (code, io::Error::last_os_error()) {
        (0, _) => Ok(true),
        (_, error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(false),
        (_, error) => Err(error),
    }
}

fn fallocate(file: &File, mode: i32, offset: u64, bytes: u64) -> io::Result<bool> {
    // SAFETY: the call takes no memory.
    is_done(unsafe { libc::fallocate(file.as_raw_fd(), mode, offset.cast_signed(), bytes.cast_signed()) })
}

/// It is only a hint, so it succeeds where there is no such thing. To punch a hole in a block device would write
/// zeroes.
pub(super) fn unmap(file: &File, is_device: bool, offset: u64, bytes: u64) -> io::Result<()> {
    match is_device {
        // SAFETY: the kernel reads two numbers.
        true => is_done(unsafe { libc::ioctl(file.as_raw_fd(), BLKDISCARD, [offset, bytes].as_ptr()) }),
        false => fallocate(file, PUNCH_HOLE, offset, bytes),
    }
    .map(drop)
}

/// It takes the cheapest way that the file system has. A block device always has the first.
pub(super) fn zero(file: &File, offset: u64, bytes: u64) -> io::Result<()> {
    static ZEROES: Zeroes = Zeroes([0; _]);
    if fallocate(file, libc::FALLOC_FL_ZERO_RANGE, offset, bytes)?
        || fallocate(file, PUNCH_HOLE, offset, bytes)?
    {
        return Ok(());
    }
    let mut starts = (0..bytes).step_by(ZEROES.0.len());
    starts.try_for_each(|at| {
        file.write_all_at(&ZEROES.0[..ZEROES.0.len().min((bytes - at) as usize)], offset + at)
    })
}
