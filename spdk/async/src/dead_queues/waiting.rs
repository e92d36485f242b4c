//! Keeps a new command back while its namespace is held.
//!
//! It waits on its queue's list of outstanding requests, so that the queue outlives it. SPDK does not count it
//! as I/O of the namespace, so a pause does not wait for it. The depth of the queues bounds how many wait.

use std::ffi::{c_int, c_void};

use spdk_sys::{self as sys, spdk_nvmf_request as Request};

use super::{Execute, outstanding};
use crate::holds::{self, Alert};
use crate::host_command::{Fused, HostCommand};

const PERIOD_US: u64 = 5000;

/// A command that waits. The request's own `poller`, which SPDK uses only for Connect and Abort, looks after it.
struct Waiting {
    request: *mut Request,
    execute: Execute,
    /// It brings the second half of a fused command here, even if the hold has ended since the first.
    _alert: Alert,
}

fn is_held(command: HostCommand) -> bool {
    command.namespace().is_some_and(|namespace| holds::is_held(namespace, command.is_change()))
}

/// Returns whether the request now waits.
///
/// # Safety
/// The transport must be about to execute the request, on this thread.
#[cold]
pub(super) unsafe fn keep_back(request: *mut Request, execute: Execute) -> bool {
    // SAFETY: the caller vouches for the request, which is on no list and stays pending while it waits.
    unsafe {
        let (command, queue) = (HostCommand::of(request), (*request).qpair);
        if !is_open(queue) {
            return false;
        }
        let waits = if command.fused() == Fused::Second {
            // The halves must start one straight after the other, so the second follows the first.
            outstanding::all(queue).last().is_some_and(|last| {
                HostCommand::of(last).fused() == Fused::First && !(*last).poller.is_null()
            })
        } else {
            is_held(command) && look_after(request, execute)
        };
        if waits {
            outstanding::push(request);
        }
        waits
    }
}

/// # Safety
/// The queue must live.
unsafe fn is_open(queue: *mut sys::spdk_nvmf_qpair) -> bool {
    // SAFETY: the caller vouches for the queue.
    u32::from(unsafe { (*queue).state }) == sys::SPDK_NVMF_QPAIR_ENABLED
}

/// Returns false if SPDK has no memory for a poller.
///
/// # Safety
/// The request must be put on its queue's list before this thread polls again.
unsafe fn look_after(request: *mut Request, execute: Execute) -> bool {
    let waiting = Box::into_raw(Box::new(Waiting { request, execute, _alert: Alert::new() }));
    // SAFETY: the poller frees its argument when it unregisters itself. Without a poller nobody else has it.
    unsafe {
        (*request).poller =
            sys::spdk_poller_register_named(Some(look), waiting.cast(), PERIOD_US, c"held_command".as_ptr());
        if (*request).poller.is_null() {
            drop(Box::from_raw(waiting));
        }
        !(*request).poller.is_null()
    }
}

unsafe extern "C" fn look(waiting: *mut c_void) -> c_int {
    // SAFETY: `look_after` boxed it. Nothing else ends a request that waits, and each keeps the queue alive.
    unsafe {
        let Waiting { request, execute, .. } = *waiting.cast::<Waiting>();
        let (command, is_open) = (HostCommand::of(request), is_open((*request).qpair));
        if is_open && is_held(command) {
            return sys::SPDK_POLLER_IDLE as c_int;
        }
        sys::spdk_poller_unregister(&raw mut (*request).poller);
        drop(Box::from_raw(waiting.cast::<Waiting>()));
        let second = Some((*request).link.tqe_next).filter(|next| {
            command.fused() == Fused::First
                && !next.is_null()
                && HostCommand::of(*next).fused() == Fused::Second
        });
        for request in [request].into_iter().chain(second) {
            if is_open {
                outstanding::remove(request);
                execute(request);
            } else {
                sys::spdk_nvmf_request_free(request);
            }
        }
    }
    sys::SPDK_POLLER_BUSY as c_int
}
