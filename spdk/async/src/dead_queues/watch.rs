//! Holds each namespace for as long as a disconnected queue has a change to it outstanding.

use std::ffi::{c_int, c_void};

use spdk_sys as sys;

use super::outstanding;
use crate::holds::{Hold, Scope};
use crate::host_command::HostCommand;

const PERIOD_US: u64 = 1000;

struct Watch {
    queue: *mut sys::spdk_nvmf_qpair,
    /// It is bounded by the depth of the queue.
    holds: Vec<(*mut sys::spdk_nvmf_ns, Hold)>,
    poller: *mut sys::spdk_poller,
    /// SPDK's own callback for when the queue has drained, which frees it.
    destroy: (sys::spdk_nvmf_state_change_done, *mut c_void),
}

/// # Safety
/// As for [`outstanding::all`].
unsafe fn changed_namespaces(
    queue: *mut sys::spdk_nvmf_qpair,
) -> impl Iterator<Item = *mut sys::spdk_nvmf_ns> {
    // SAFETY: the caller vouches for the list, whose requests are pending.
    let commands = unsafe { outstanding::all(queue).map(|request| HostCommand::of(request)) };
    commands.filter(|command| command.is_change()).filter_map(HostCommand::namespace)
}

/// # Safety
/// SPDK must have just begun to wait for the queue to drain, on this thread.
pub(super) unsafe fn begin(queue: *mut sys::spdk_nvmf_qpair) {
    let mut holds: Vec<(_, Hold)> = Vec::new();
    // SAFETY: the caller vouches for the queue. The watch lives until `drained`, which SPDK calls once.
    unsafe {
        for namespace in changed_namespaces(queue) {
            if holds.iter().all(|(held, _)| *held != namespace) {
                holds.push((namespace, Hold::new(namespace, Scope::Changes)));
            }
        }
        if holds.is_empty() {
            return;
        }
        let destroy = ((*queue).state_cb, (*queue).state_cb_arg);
        let watch = Box::into_raw(Box::new(Watch { queue, holds, poller: std::ptr::null_mut(), destroy }));
        (*queue).state_cb = Some(drained);
        (*queue).state_cb_arg = watch.cast();
        (*watch).poller =
            sys::spdk_poller_register_named(Some(look), watch.cast(), PERIOD_US, c"dead_queue".as_ptr());
    }
}

/// Lets a namespace go without waiting for the queue's reads, or for its commands to other namespaces.
unsafe extern "C" fn look(watch: *mut c_void) -> c_int {
    // SAFETY: the watch and its queue live until `drained` has unregistered this poller.
    unsafe {
        let Watch { queue, holds, .. } = &mut *watch.cast::<Watch>();
        holds.retain(|(held, _)| changed_namespaces(*queue).any(|namespace| namespace == *held));
    }
    sys::SPDK_POLLER_IDLE as c_int
}

unsafe extern "C" fn drained(watch: *mut c_void, status: c_int) {
    // SAFETY: `begin` boxed the watch, and took the callback from SPDK for this moment.
    unsafe {
        let Watch { mut poller, destroy: (destroy, argument), .. } = *Box::from_raw(watch.cast::<Watch>());
        sys::spdk_poller_unregister(&raw mut poller);
        if let Some(destroy) = destroy {
            destroy(argument, status);
        }
    }
}
