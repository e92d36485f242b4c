//! Wakes a sleeping reactor when an RDMA command arrives.
//!
//! SPDK polls its completion queues, so it makes them without a channel. Here each gets one, which is armed only
//! before a nap. A program that links SPDK statically can invoke [`wake_for_rdma`](crate::wake_for_rdma), and give the
//! linker `--wrap` for the two functions that the macro names.

use std::ffi::c_int;
use std::ptr::{self, with_exposed_provenance_mut};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use spdk_sys as sys;

use crate::rest::{self, Alarm};

/// The address of each queue that got a channel here, and the reactor that made it. Only an idle reactor looks.
static QUEUES: Mutex<Vec<(usize, ThreadId)>> = Mutex::new(Vec::new());

fn queues() -> MutexGuard<'static, Vec<(usize, ThreadId)>> {
    QUEUES.lock().unwrap_or_else(PoisonError::into_inner)
}

fn arm() {
    let Ok(queues) = QUEUES.try_lock() else { return };
    for (queue, _) in queues.iter().filter(|(_, owner)| *owner == thread::current().id()) {
        let (queue, mut fired, mut context) =
            (with_exposed_provenance_mut::<sys::ibv_cq>(*queue), ptr::null_mut(), ptr::null_mut());
        // SAFETY: a queue leaves the list before it is destroyed, and its channel does not block.
        unsafe {
            while sys::ibv_get_cq_event((*queue).channel, &raw mut fired, &raw mut context) == 0 {
                sys::ibv_ack_cq_events(fired, 1);
            }
            (*(*queue).context).ops.req_notify_cq.map(|notify| notify(queue, 0));
        }
    }
}

/// Makes a queue through `create`, which takes its channel.
///
/// # Safety
/// `device` must be open.
#[doc(hidden)]
pub unsafe fn with_channel(
    device: *mut sys::ibv_context,
    create: impl FnOnce(*mut sys::ibv_comp_channel) -> *mut sys::ibv_cq,
) -> *mut sys::ibv_cq {
    // SAFETY: the caller vouches for the device, and the channel is destroyed only without a queue.
    unsafe {
        let channel = sys::ibv_create_comp_channel(device);
        let queue = create(channel);
        if !channel.is_null() && queue.is_null() {
            sys::ibv_destroy_comp_channel(channel);
        } else if !channel.is_null() {
            libc::fcntl((*channel).fd, libc::F_SETFL, libc::O_NONBLOCK);
            // Closing the descriptor ends the alarm.
            std::mem::forget(Alarm::on((*channel).fd));
            queues().push((queue.expose_provenance(), thread::current().id()));
            rest::before_each_nap(arm);
        }
        queue
    }
}

/// # Safety
/// `queue` must exist.
#[doc(hidden)]
pub unsafe fn destroy(
    queue: *mut sys::ibv_cq,
    real: unsafe extern "C" fn(*mut sys::ibv_cq) -> c_int,
) -> c_int {
    let is_ours = queues().extract_if(.., |(known, _)| *known == queue.addr()).count() > 0;
    // SAFETY: the caller vouches for the queue, and the channel was made for it alone.
    unsafe {
        let (channel, code) = ((*queue).channel, real(queue));
        if is_ours && code == 0 {
            sys::ibv_destroy_comp_channel(channel);
        }
        code
    }
}

/// Defines the wrappers of `ibv_create_cq` and `ibv_destroy_cq`. See [the module](crate::rdma).
#[doc(hidden)]
#[macro_export]
macro_rules! wake_for_rdma {
    () => {
        const _: () = {
            use std::ffi::{c_int, c_void};

            use $crate::sys::{self, ibv_comp_channel as Channel, ibv_context as Device, ibv_cq as Queue};

            unsafe extern "C" {
                fn __real_ibv_create_cq(
                    _: *mut Device,
                    _: c_int,
                    _: *mut c_void,
                    _: *mut Channel,
                    _: c_int,
                ) -> *mut Queue;
                fn __real_ibv_destroy_cq(_: *mut Queue) -> c_int;
            }

            $crate::same_signature!(sys::ibv_create_cq, __real_ibv_create_cq, __wrap_ibv_create_cq);
            $crate::same_signature!(sys::ibv_destroy_cq, __real_ibv_destroy_cq, __wrap_ibv_destroy_cq);

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_ibv_create_cq(
                device: *mut Device,
                entries: c_int,
                context: *mut c_void,
                channel: *mut Channel,
                vector: c_int,
            ) -> *mut Queue {
                // SAFETY: this passes the call on.
                unsafe {
                    let create = |channel| __real_ibv_create_cq(device, entries, context, channel, vector);
                    if channel.is_null() {
                        $crate::rdma::with_channel(device, create)
                    } else {
                        create(channel)
                    }
                }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_ibv_destroy_cq(queue: *mut Queue) -> c_int {
                // SAFETY: this passes the call on.
                unsafe { $crate::rdma::destroy(queue, __real_ibv_destroy_cq) }
            }
        };
    };
}
