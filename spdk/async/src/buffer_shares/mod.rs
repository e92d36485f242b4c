//! Keeps one slow namespace from taking all of the NVMe-oF transport's buffers.
//!
//! The transport gives a request its buffers before the bdev sees it, first come, first served. So the requests
//! that wait for a slow disk can empty the pool, and hold up every other namespace. SPDK has no hook there.
//! A program that links SPDK statically can invoke [`share_transport_buffers`](crate::share_transport_buffers),
//! and give the linker `--wrap` for each of the three functions that the macro names.

mod line;
mod pools;
mod shares;

use std::cell::UnsafeCell;
use std::ffi::c_int;
use std::ptr::with_exposed_provenance_mut;
use std::sync::atomic::{AtomicUsize, Ordering};

use pools::{Admission, Origin, Pool, Pools};
use shares::Namespace;
use spdk_sys as sys;
#[doc(hidden)]
pub use sys::{
    spdk_nvmf_request as Request, spdk_nvmf_transport as Transport, spdk_nvmf_transport_poll_group as Group,
};

use crate::host_command::HostCommand;
use crate::thread::send;

/// SPDK's function that gives a request its buffers.
pub type Get = unsafe extern "C" fn(*mut Request, *mut Group, *mut Transport, u32) -> c_int;

/// Poll groups beyond this many are not limited.
const MOST_GROUPS: usize = 1024;

struct State {
    pools: Pools,
    /// What waiting requests are resumed with.
    resume: Option<Get>,
    is_resuming: bool,
    /// The end of the [line] when it was last put in order, or 0 if a share has changed since.
    ordered_to: usize,
}

impl State {
    #[cold]
    fn new() -> Self {
        let mut pools = sys::spdk_iobuf_opts::default();
        // SAFETY: SPDK fills in no more than the given size.
        unsafe { sys::spdk_iobuf_get_opts(&raw mut pools, size_of::<sys::spdk_iobuf_opts>()) };
        // The rest is in the caches of other modules.
        let pool = |count: u64, buffer_bytes| Pool {
            buffers: count as usize * 3 / 4 / crate::core_count().max(1),
            buffer_bytes,
        };
        Self {
            pools: Pools::new(
                pool(pools.small_pool_count, pools.small_bufsize),
                pool(pools.large_pool_count, pools.large_bufsize),
            ),
            resume: None,
            is_resuming: false,
            ordered_to: 0,
        }
    }
}

/// The state of one poll group, which is an SPDK thread.
#[repr(align(128))]
struct Slot {
    /// The thread's address, or 0. A later thread at the same address finds the state empty.
    owner: AtomicUsize,
    state: UnsafeCell<Option<State>>,
}

// SAFETY: only the owner's thread uses the state.
unsafe impl Sync for Slot {}

static SLOTS: [Slot; MOST_GROUPS] =
    [const { Slot { owner: AtomicUsize::new(0), state: UnsafeCell::new(None) } }; MOST_GROUPS];

impl Slot {
    /// That of the current SPDK thread. A request cannot tell: its queue leaves the poll group before it frees
    /// its buffers.
    #[inline]
    fn current() -> Option<&'static Self> {
        // SAFETY: any thread may ask.
        let thread = unsafe { sys::spdk_get_thread() }.addr();
        let is_owned = |slot: &&Self| match slot.owner.load(Ordering::Acquire) {
            0 => slot.owner.compare_exchange(0, thread, Ordering::AcqRel, Ordering::Acquire).is_ok(),
            owner => owner == thread,
        };
        // The search starts at a hash of the address, so it nearly always ends at once.
        let start = ((thread as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize;
        let mut slots = (0..MOST_GROUPS).map(|step| &SLOTS[(start + step) % MOST_GROUPS]);
        if thread == 0 { None } else { slots.find(is_owned) }
    }

    /// # Safety
    /// This must be the owner's thread, and `work` must not call the transport.
    unsafe fn with<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        // SAFETY: the caller vouches that nothing else has the state.
        work(unsafe { &mut *self.state.get() }.get_or_insert_with(State::new))
    }

    /// Gives buffers back through `release`, which says whether a request may now go on.
    ///
    /// Requests resume from a message, since the transport may be in the middle of closing a queue.
    ///
    /// # Safety
    /// This must be the owner's thread.
    unsafe fn release(&'static self, release: impl FnOnce(&mut Pools) -> bool) {
        let must_resume = |state: &mut State| {
            state.ordered_to = 0;
            release(&mut state.pools) && !std::mem::replace(&mut state.is_resuming, true)
        };
        // SAFETY: the caller vouches for the thread, and the message runs on the same one.
        unsafe {
            if self.with(must_resume) {
                send(sys::spdk_get_thread(), || self.resume());
            }
        }
    }

    /// # Safety
    /// This must be the owner's thread.
    unsafe fn resume(&self) {
        let next = |state: &mut State| {
            state.is_resuming = false;
            state.pools.admit_next().zip(state.resume)
        };
        // SAFETY: a request that waits is alive, and so are its group and its transport, since the transport
        // aborts its waiting requests before it frees them. If the pool is empty, SPDK resumes it later.
        unsafe {
            while let Some((need, get)) = self.with(next) {
                let request = with_exposed_provenance_mut(need.request);
                let group = with_exposed_provenance_mut::<Group>(need.namespace.group);
                let transport = (*group).transport;
                if get(request, group, transport, need.bytes) == 0
                    && let Some(done) = (*(*transport).ops).req_get_buffers_done
                {
                    done(request);
                }
            }
        }
    }
}

/// `None` unless it is an I/O command on a queue that works.
///
/// # Safety
/// The request must have its command, and belong to the group.
unsafe fn namespace_of(request: *mut Request, group: *mut Group) -> Option<Namespace> {
    // SAFETY: the request keeps its queue, and a queue that is enabled keeps its controller.
    unsafe {
        let (command, queue) = (HostCommand::of(request), &*(*request).qpair);
        let is_open = u32::from(queue.state) == sys::SPDK_NVMF_QPAIR_ENABLED;
        (is_open && queue.qid != 0 && !queue.ctrlr.is_null()).then(|| Namespace {
            group: group.expose_provenance(),
            subsystem: command.subsystem().addr(),
            id: command.dword::<1>(),
        })
    }
}

/// The free small and large buffers that a group can reach. One without a real cache of its own has only its part of
/// those that are in no cache.
///
/// # Safety
/// The group must be this thread's, and use buffers.
unsafe fn reachable_by(group: *mut Group) -> [usize; 2] {
    // SAFETY: such a group has a channel to the pools. SPDK takes buffers only through its first node.
    unsafe {
        let node = &(*(*group).buf_cache).cache[0];
        [&node.small, &node.large].map(|cache| match cache.cache_size {
            0 | 1 => sys::spdk_ring_count(cache.pool) / crate::core_count().max(1),
            _ => usize::MAX,
        })
    }
}

/// # Safety
/// The arguments must be those of a call from the transport.
#[doc(hidden)]
pub unsafe fn get(
    real: Get,
    request: *mut Request,
    group: *mut Group,
    transport: *mut Transport,
    bytes: u32,
) -> c_int {
    // SAFETY: the transport passes a received command, on the thread of its poll group.
    unsafe {
        let Some(slot) = Slot::current() else { return real(request, group, transport, bytes) };
        let can_resume = (*(*transport).ops).req_get_buffers_done.is_some();
        let admission = slot.with(|State { pools, resume, ordered_to, .. }| {
            let admission = pools.admit(request.expose_provenance(), bytes, || {
                *resume = Some(real);
                let namespace = namespace_of(request, group)?;
                Some(Origin { namespace, reachable: reachable_by(group), can_resume })
            });
            if admission != Admission::Later {
                *ordered_to = 0;
            } else if !can_resume && *ordered_to != line::end(group) {
                let reachable = reachable_by(group);
                line::let_pass(group, |other| {
                    namespace_of(other, group).is_none_or(|namespace| pools.has_room(namespace, reachable))
                });
                *ordered_to = line::end(group);
            }
            admission
        });
        if admission == Admission::Later {
            return -libc::ENOMEM;
        }
        let code = real(request, group, transport, bytes);
        if admission == Admission::Unshared && code == 0 && bytes > 0 {
            slot.with(|state| state.pools.count_unshared(bytes));
        }
        // Such a request holds nothing now, and no call frees it.
        let is_empty = if code == 0 { bytes == 0 } else { !can_resume };
        if admission == Admission::Shared && is_empty {
            slot.release(|pools| pools.release(request.addr()) && pools.has_waiting());
        }
        code
    }
}

/// # Safety
/// The transport must be about to free the request's buffers.
#[doc(hidden)]
pub unsafe fn note_freed(request: *mut Request) {
    // SAFETY: this is the thread of the request's poll group.
    unsafe {
        let bytes = (*request).iov.iter().take((*request).iovcnt.into()).map(|piece| piece.iov_len).sum();
        if let Some(slot) = Slot::current() {
            slot.release(|pools| pools.free(request.addr(), bytes));
        }
    }
}

/// Returns whether the request was waiting here, and not in SPDK.
///
/// # Safety
/// The transport must be aborting the request's wait for buffers.
#[doc(hidden)]
pub unsafe fn abort(request: *mut Request) -> bool {
    // SAFETY: this is the thread of the request's poll group.
    unsafe {
        Slot::current().is_some_and(|slot| {
            slot.release(|pools| pools.release(request.addr()) && pools.has_waiting());
            slot.with(|state| state.pools.cancel(request.addr()))
        })
    }
}

/// Defines the wrappers of `spdk_nvmf_request_get_buffers`, `spdk_nvmf_request_free_buffers` and
/// `nvmf_request_get_buffers_abort`. See [the module](crate::buffer_shares).
#[macro_export]
macro_rules! share_transport_buffers {
    () => {
        const _: () = {
            use std::ffi::c_int;

            use $crate::buffer_shares::{self, Group, Request, Transport};

            unsafe extern "C" {
                fn __real_spdk_nvmf_request_get_buffers(
                    _: *mut Request,
                    _: *mut Group,
                    _: *mut Transport,
                    _: u32,
                ) -> c_int;
                fn __real_spdk_nvmf_request_free_buffers(_: *mut Request, _: *mut Group, _: *mut Transport);
            }

            $crate::same_signature!(
                $crate::sys::spdk_nvmf_request_get_buffers,
                __real_spdk_nvmf_request_get_buffers,
                __wrap_spdk_nvmf_request_get_buffers
            );
            $crate::same_signature!(
                $crate::sys::spdk_nvmf_request_free_buffers,
                __real_spdk_nvmf_request_free_buffers,
                __wrap_spdk_nvmf_request_free_buffers
            );
            $crate::same_signature!(
                $crate::sys::nvmf_request_get_buffers_abort,
                __real_nvmf_request_get_buffers_abort,
                __wrap_nvmf_request_get_buffers_abort
            );

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_request_get_buffers(
                request: *mut Request,
                group: *mut Group,
                transport: *mut Transport,
                bytes: u32,
            ) -> c_int {
                // SAFETY: only the transport calls this.
                unsafe {
                    buffer_shares::get(__real_spdk_nvmf_request_get_buffers, request, group, transport, bytes)
                }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_request_free_buffers(
                request: *mut Request,
                group: *mut Group,
                transport: *mut Transport,
            ) {
                // SAFETY: only the transport calls this.
                unsafe {
                    buffer_shares::note_freed(request);
                    __real_spdk_nvmf_request_free_buffers(request, group, transport);
                }
            }

            $crate::sys::before_26_05! { $crate::wrap_get_buffers_abort!(); }
            $crate::sys::since_26_05! { $crate::wrap_get_buffers_abort!(group: *mut Group); }
        };
    };
}

/// Takes the parameters that follow the request.
#[doc(hidden)]
#[macro_export]
macro_rules! wrap_get_buffers_abort {
    ($($name:ident: $kind:ty)?) => {
        unsafe extern "C" {
            fn __real_nvmf_request_get_buffers_abort(_: *mut Request $(, _: $kind)?) -> bool;
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn __wrap_nvmf_request_get_buffers_abort(request: *mut Request $(, $name: $kind)?) -> bool {
            // SAFETY: only the transport calls this.
            unsafe { buffer_shares::abort(request) || __real_nvmf_request_get_buffers_abort(request $(, $name)?) }
        }
    };
}
