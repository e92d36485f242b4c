//! An heir: a process that shares this one's memory and descriptors, and may outlive it.
//!
//! An heir has no thread-local storage of its own, and this process's private memory is discarded under it. So it
//! makes only bare system calls, and uses only what [`bequeath`] has stored.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::time::{Duration, Instant};
use std::{ptr, slice, thread};

const STACK_BYTES: usize = 256 << 10;
static PAUSE: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 10_000_000 };

/// Memory that is never freed or discarded. It does not come from the allocator.
fn lasting<T>(count: usize) -> Option<&'static mut [MaybeUninit<T>]> {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    let bytes = size_of::<T>().checked_mul(count)?.max(1);
    // SAFETY: the mapping is new, large enough, aligned to a page, and never unmapped.
    unsafe {
        let start = libc::mmap(ptr::null_mut(), bytes, access, kind | libc::MAP_NORESERVE, -1, 0);
        (start != libc::MAP_FAILED).then(|| slice::from_raw_parts_mut(start.cast(), count))
    }
}

/// Stores up to `most` items where heirs can use them.
pub(super) fn bequeath<T>(most: usize, items: impl IntoIterator<Item = T>) -> Option<&'static mut [T]> {
    let room = lasting::<T>(most)?;
    let mut count = 0;
    for (place, item) in room.iter_mut().zip(items) {
        place.write(item);
        count += 1;
    }
    // SAFETY: so many were written.
    Some(unsafe { slice::from_raw_parts_mut(room.as_mut_ptr().cast(), count) })
}

/// The process that an heir comes from.
#[derive(Clone, Copy)]
pub(super) struct Parent(libc::pid_t);

impl Parent {
    /// Pauses for a moment, and says whether any thread of the parent is left.
    pub fn lives_on(self) -> bool {
        // SAFETY: the kernel only reads the pause.
        unsafe {
            libc::syscall(libc::SYS_nanosleep, &raw const PAUSE, ptr::null_mut::<libc::timespec>());
            libc::syscall(libc::SYS_getppid) == libc::c_long::from(self.0)
        }
    }

    /// Waits until no thread of the parent is left, but not much longer than `patience`, since one may be stuck in the kernel.
    pub fn await_end(self, patience: Duration) {
        let pauses = patience.as_nanos() / PAUSE.tv_nsec as u128;
        let _ = (0..pauses).all(|_| self.lives_on());
    }
}

/// Runs `work` in a new heir, and says whether that has started.
///
/// # Safety
/// `work` must keep to [what an heir may do](self).
pub(super) unsafe fn start<W: Fn(Parent) + 'static>(work: W) -> bool {
    extern "C" fn run<W: Fn(Parent)>(estate: *mut c_void) -> c_int {
        // SAFETY: `start` has bequeathed the pair, and the name is terminated.
        let (work, parent) = unsafe {
            libc::syscall(libc::SYS_prctl, libc::PR_SET_NAME, c"draining".as_ptr());
            &*estate.cast::<(W, Parent)>()
        };
        work(*parent);
        0
    }
    let estate = bequeath(1, [(work, Parent(std::process::id().cast_signed()))]);
    let (Some(estate), Some(stack)) = (estate, lasting::<u8>(STACK_BYTES)) else { return false };
    let (top, shared) = (stack.as_mut_ptr_range().end, libc::CLONE_VM | libc::CLONE_FILES);
    // SAFETY: the stack and the argument are the heir's alone, and the caller vouches for the work.
    unsafe { libc::clone(run::<W>, top.cast(), shared, estate.as_mut_ptr().cast()) > 0 }
}

/// Waits until `count` heirs have ended, but no longer than `patience`.
pub(super) fn wait_for(mut count: usize, patience: Duration) {
    let began = Instant::now();
    while count > 0 && began.elapsed() < patience {
        // SAFETY: the call takes no memory. It finds only children that end without a signal, as heirs do.
        match unsafe { libc::waitpid(-1, ptr::null_mut(), libc::WNOHANG | libc::__WCLONE) } {
            1.. => count -= 1,
            _ => thread::sleep(Duration::from_millis(1)),
        }
    }
}
