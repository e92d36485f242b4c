//! Halts the process's other threads, so that their descriptors and memory can be taken away.

use std::ffi::c_int;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{fs, io, ptr, thread};

/// How long to wait for the threads. One that takes longer is in the kernel, or has no core, and halts before it
/// runs any more of the program.
const PATIENCE: Duration = Duration::from_millis(200);

static HALTED: AtomicUsize = AtomicUsize::new(0);

extern "C" fn halt(_: c_int) {
    HALTED.fetch_add(1, Ordering::Release);
    loop {
        // SAFETY: the call takes no memory.
        unsafe { libc::pause() };
    }
}

/// Also blocks all signals on this thread, and so in its heirs. If it fails, no thread was halted.
pub(super) fn halt_others() -> io::Result<()> {
    let threads: &[libc::pid_t] = fs::read_dir("/proc/self/task")?
        .filter_map(|task| task.ok()?.file_name().to_str()?.parse().ok())
        .collect::<Vec<_>>()
        .leak();
    // SAFETY: a zeroed action is valid, and the handler makes only calls that a handler may make.
    let signalled = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = halt as extern "C" fn(c_int) as usize;
        libc::sigfillset(&raw mut action.sa_mask);
        if libc::sigaction(libc::SIGRTMAX(), &raw const action, ptr::null_mut()) != 0 {
            return Err(io::Error::last_os_error());
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &raw const action.sa_mask, ptr::null_mut());
        let others = threads.iter().filter(|&&thread| thread != libc::gettid());
        others.filter(|&&thread| libc::tgkill(libc::getpid(), thread, libc::SIGRTMAX()) == 0).count()
    };
    let began = Instant::now();
    while HALTED.load(Ordering::Acquire) < signalled && began.elapsed() < PATIENCE {
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}
