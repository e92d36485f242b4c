//! Closes the process's descriptors, without waiting for a device that hangs.
//!
//! | The descriptor is | It is closed |
//! |---|---|
//! | An io_uring | By an heir, after the threads that use it have ended, which ublk needs |
//! | Neither that, a file nor a block device, such as a socket | At once |
//! | Of the file or device of an AIO bdev that was taken over | By an heir for that device, after its I/O |
//! | Of another that is open for direct writes, which nothing here tracks | By the last exit, after all I/O |
//! | Of any other file or device | By an heir for its file system or device |

use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, io};

use super::heir::{self, Parent};
use crate::aio::ledger::{Entry, Route};

/// How long the process's end waits for devices to be released.
const PATIENCE: Duration = Duration::from_secs(3);

/// The same for all descriptors that are closed together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Device(u64),
    File {
        file_system: u64,
        inode: u64,
    },
    FileSystem(u64),
    /// Closing it waits for no device.
    Nowhere,
    Ring,
    /// The last exit closes it.
    Untracked,
}

/// What must end before a place is released.
#[derive(Clone, Copy)]
enum Pending {
    Context(libc::c_ulong),
    Call(&'static AtomicBool),
    Nothing,
}

/// A number above every descriptor, with room for those that other threads are opening.
pub(super) fn limit() -> io::Result<RawFd> {
    let status = fs::read_to_string("/proc/self/status")?;
    let slots = status.lines().find_map(|line| line.strip_prefix("FDSize:")?.trim().parse::<RawFd>().ok());
    Ok(slots.ok_or(io::ErrorKind::InvalidData)?.saturating_mul(2))
}

/// It asks only for what the kernel has cached. `None` if the descriptor is not open.
fn place_of(descriptor: RawFd) -> Option<Place> {
    let (flags, wanted) =
        (libc::AT_EMPTY_PATH | libc::AT_STATX_DONT_SYNC, libc::STATX_TYPE | libc::STATX_INO);
    // SAFETY: the structure holds only integers, and the kernel fills it.
    let found = unsafe {
        let mut found: libc::statx = std::mem::zeroed();
        (libc::statx(descriptor, c"".as_ptr(), flags, wanted, &raw mut found) == 0).then_some(found)?
    };
    Some(match u32::from(found.stx_mode) & libc::S_IFMT {
        libc::S_IFBLK => Place::Device(libc::makedev(found.stx_rdev_major, found.stx_rdev_minor)),
        libc::S_IFREG | libc::S_IFDIR => Place::File {
            file_system: libc::makedev(found.stx_dev_major, found.stx_dev_minor),
            inode: found.stx_ino,
        },
        _ if is_ring(descriptor) => Place::Ring,
        _ => Place::Nowhere,
    })
}

fn is_ring(descriptor: RawFd) -> bool {
    // SAFETY: the call takes no memory, and neither submits nor waits.
    unsafe { libc::syscall(libc::SYS_io_uring_enter, descriptor, 0, 0, 0, 0usize, 0usize) == 0 }
}

fn writes_directly(descriptor: RawFd) -> bool {
    // SAFETY: the call takes no memory.
    let flags = unsafe { libc::fcntl(descriptor, libc::F_GETFL) };
    flags & libc::O_DIRECT != 0 && flags & libc::O_ACCMODE != libc::O_RDONLY
}

/// Whatever this cannot release, for lack of memory or processes, is left to the last exit.
///
/// # Safety
/// Nothing may use a descriptor or one of the `routes` again.
pub(super) unsafe fn release(limit: RawFd, routes: &'static [Arc<Entry>]) {
    let pending = routes.iter().filter_map(|entry| {
        let pending = match &entry.route {
            Route::Context(context) => Pending::Context(*context),
            Route::Calls(is_busy) => Pending::Call(is_busy),
            Route::NoOther => Pending::Nothing,
        };
        Some((place_of(entry.descriptor)?, pending))
    });
    let open = (0..limit).filter_map(|descriptor| Some((place_of(descriptor)?, descriptor)));
    let Some(pending) = heir::bequeath(routes.len(), pending) else { return };
    let Some(open) = heir::bequeath(limit as usize, open) else { return };
    pending.sort_unstable_by_key(|(place, _)| *place);
    let pending = &*pending;
    let pending_at = |place| pending.chunk_by(|a, b| a.0 == b.0).find(|group| group[0].0 == place);

    open.sort_unstable();
    for group in open.chunk_by_mut(|a, b| a.0 == b.0) {
        let place = match group[0].0 {
            place @ (Place::Nowhere | Place::Ring) => place,
            place if pending_at(place).is_some() => place,
            _ if group.iter().any(|(_, descriptor)| writes_directly(*descriptor)) => Place::Untracked,
            Place::File { file_system, .. } => Place::FileSystem(file_system),
            place => place,
        };
        group.iter_mut().for_each(|entry| entry.0 = place);
    }
    open.sort_unstable();

    let mut heirs = 0;
    for group in open.chunk_by(|a, b| a.0 == b.0) {
        // SAFETY: the caller vouches for the descriptors and the routes. The work makes bare calls on what was
        // bequeathed, and reads a flag only while the parent lives.
        unsafe {
            match group[0].0 {
                Place::Untracked => {}
                Place::Nowhere => close(group),
                Place::Ring => {
                    heir::start(move |parent| {
                        parent.await_end(2 * PATIENCE);
                        close(group);
                    });
                }
                place => {
                    let pending = pending_at(place).unwrap_or_default();
                    heirs += usize::from(heir::start(move |parent| close_after(pending, group, parent)));
                }
            }
        }
    }
    heir::wait_for(heirs, PATIENCE);
}

/// # Safety
/// As for [`release`].
unsafe fn close_after(pending: &[(Place, Pending)], group: &[(Place, RawFd)], parent: Parent) {
    for (_, pending) in pending {
        match *pending {
            Pending::Context(context) => {
                // SAFETY: the caller vouches for the context. The call returns when its last request has ended.
                if unsafe { libc::syscall(libc::SYS_io_destroy, context) } != 0 {
                    return;
                }
            }
            // A thread that is killed leaves its flag set.
            Pending::Call(is_busy) => while parent.lives_on() && is_busy.load(Ordering::SeqCst) {},
            Pending::Nothing => {}
        }
    }
    // SAFETY: the caller vouches for the descriptors.
    unsafe { close(group) };
}

/// # Safety
/// As for [`release`].
unsafe fn close(group: &[(Place, RawFd)]) {
    for (_, descriptor) in group {
        // SAFETY: the caller vouches for the descriptor.
        unsafe { libc::syscall(libc::SYS_close, *descriptor) };
    }
}
