//! Keeps the commands of a dead connection from taking effect after later ones.
//!
//! SPDK lets the commands of a disconnected queue run on, and they may wait for seconds behind a limit or a slow
//! disk. Meanwhile the host reconnects, and writes the same blocks again. So while a disconnected queue has a
//! change to a namespace outstanding, new changes to that namespace wait. Reads and other namespaces go on.
//!
//! A program that links SPDK statically can invoke [`fence_dead_queues`](crate::fence_dead_queues), and give the
//! linker `--wrap` for the two functions that the macro names.

mod origin;
mod outstanding;
mod waiting;
mod watch;

#[doc(hidden)]
pub use spdk_sys::{spdk_nvmf_qpair as Queue, spdk_nvmf_request as Request};

#[doc(hidden)]
pub use self::origin::{Deaths, HostQueue};
use crate::{holds, late_connects};

/// SPDK's function that starts a request.
pub type Execute = unsafe extern "C" fn(*mut Request);

/// # Safety
/// The transport must be executing the request, on the thread of its queue.
#[doc(hidden)]
#[inline]
pub unsafe fn around_execute(request: *mut Request, execute: Execute) {
    // SAFETY: the caller vouches for the request.
    unsafe {
        late_connects::refuse(request);
        if !(holds::is_alert() && waiting::keep_back(request, execute)) {
            origin::on_behalf_of((*request).qpair, || execute(request));
        }
    }
}

/// # Safety
/// SPDK must have just begun to wait for the disconnected queue to drain, on this thread.
#[doc(hidden)]
pub unsafe fn note_disconnect(queue: *mut Queue) {
    origin::note_death(queue);
    // SAFETY: the caller vouches for the queue.
    unsafe { watch::begin(queue) };
}

/// Defines the wrappers of `spdk_nvmf_request_exec` and `nvmf_qpair_abort_pending_zcopy_reqs`. See
/// [the module](crate::dead_queues).
#[macro_export]
macro_rules! fence_dead_queues {
    () => {
        const _: () = {
            use $crate::dead_queues::{self, Queue, Request};

            unsafe extern "C" {
                fn __real_spdk_nvmf_request_exec(_: *mut Request);
                fn __real_nvmf_qpair_abort_pending_zcopy_reqs(_: *mut Queue);
            }

            $crate::same_signature!(
                $crate::sys::spdk_nvmf_request_exec,
                __real_spdk_nvmf_request_exec,
                __wrap_spdk_nvmf_request_exec
            );
            $crate::same_signature!(
                $crate::sys::nvmf_qpair_abort_pending_zcopy_reqs,
                __real_nvmf_qpair_abort_pending_zcopy_reqs,
                __wrap_nvmf_qpair_abort_pending_zcopy_reqs
            );

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_request_exec(request: *mut Request) {
                // SAFETY: only the target calls this.
                unsafe { dead_queues::around_execute(request, __real_spdk_nvmf_request_exec) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_nvmf_qpair_abort_pending_zcopy_reqs(queue: *mut Queue) {
                // SAFETY: SPDK calls this only when it disconnects a queue that has requests outstanding.
                unsafe {
                    dead_queues::note_disconnect(queue);
                    __real_nvmf_qpair_abort_pending_zcopy_reqs(queue);
                }
            }
        };
    };
}
