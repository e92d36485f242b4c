//! Makes the changes to each NVMe-oF subsystem one at a time.
//!
//! SPDK queues a subsystem's changes of state, but does not keep a pause and its resume together. A second pause
//! then drains nothing, so a namespace is freed with requests in flight, and a stop frees the subsystem under a
//! pause that is still queued. A pause also holds all admin commands for as long as its namespace has a request.
//!
//! A program that links SPDK statically can invoke [`order_subsystem_changes`](crate::order_subsystem_changes),
//! and give the linker `--wrap` for the functions that the macro names. That orders the calls on the
//! application thread. It cannot reach SPDK's own answers to a bdev that goes or grows, so use
//! [`Vbdev::withdraw`](crate::Vbdev::withdraw) and [`Vbdev::announce_size`](crate::Vbdev::announce_size).

mod calls;
mod exported;
mod stuck;
mod subsystem;
mod turn;

use std::ffi::{c_int, c_void};

#[doc(hidden)]
pub use calls::{Calls, Changed, Destroyed, NamespaceCalls, Raw};
pub(crate) use exported::{are_ordered, around_resize, unexport};
use subsystem::{Phase, Subsystem};

use crate::thread::on_app_thread;

/// # Safety
/// The result must be called while the callback can take the subsystem and the argument.
unsafe fn callback(raw: Raw, done: Changed, argument: *mut c_void) -> impl FnOnce(c_int) {
    move |status| {
        if let Some(done) = done {
            // SAFETY: the caller vouches for this.
            unsafe { done(raw, argument, status) };
        }
    }
}

#[doc(hidden)]
impl Calls {
    /// # Safety
    /// As for `spdk_nvmf_subsystem_start`.
    pub unsafe fn around_start(&'static self, raw: Raw, done: Changed, argument: *mut c_void) -> c_int {
        // SAFETY: the caller vouches for the arguments, and every destroy comes through `around_destroy`.
        unsafe {
            if on_app_thread() {
                Subsystem::note_start(raw, self);
            }
            (self.start)(raw, done, argument)
        }
    }

    /// # Safety
    /// As for `spdk_nvmf_subsystem_pause`.
    pub unsafe fn around_pause(&self, raw: Raw, number: u32, done: Changed, argument: *mut c_void) -> c_int {
        // SAFETY: the caller vouches for the arguments, and a subsystem in use lives.
        unsafe {
            let Some(subsystem) = Subsystem::find(raw) else {
                return (self.pause)(raw, number, done, argument);
            };
            let entered = subsystem.enter().filter(|_| subsystem.phase() == Phase::Running);
            let Some(entered) = entered else { return -libc::EBUSY };
            entered.pause(number, callback(raw, done, argument));
        }
        0
    }

    /// # Safety
    /// As for `spdk_nvmf_subsystem_resume`.
    pub unsafe fn around_resume(&self, raw: Raw, done: Changed, argument: *mut c_void) -> c_int {
        // SAFETY: the caller vouches for the arguments, and a paused subsystem is in use.
        unsafe {
            let Some(subsystem) = Subsystem::find(raw) else { return (self.resume)(raw, done, argument) };
            subsystem.resume(callback(raw, done, argument));
        }
        0
    }

    /// # Safety
    /// As for `spdk_nvmf_subsystem_stop`.
    pub unsafe fn around_stop(&self, raw: Raw, done: Changed, argument: *mut c_void) -> c_int {
        // SAFETY: the caller vouches for the arguments. The subsystem lives now, and later while it is in use.
        unsafe {
            let Some(subsystem) = Subsystem::find(raw) else { return (self.stop)(raw, done, argument) };
            match subsystem.enter() {
                Some(entered) => entered.stop(callback(raw, done, argument)),
                None if subsystem.phase() == Phase::Destroying => callback(raw, done, argument)(0),
                None => return -libc::EBUSY,
            }
        }
        0
    }

    /// # Safety
    /// As for `spdk_nvmf_subsystem_destroy`.
    pub unsafe fn around_destroy(&self, raw: Raw, done: Destroyed, argument: *mut c_void) -> c_int {
        // SAFETY: the caller vouches for the arguments, and expects the callback after `EINPROGRESS`.
        unsafe {
            let Some(subsystem) = Subsystem::find(raw) else { return (self.destroy)(raw, done, argument) };
            if subsystem.is_idle() {
                // SPDK refuses this, unless the start has failed.
                let code = (self.destroy)(raw, done, argument);
                if [0, -libc::EINPROGRESS].contains(&code) {
                    subsystem.forget();
                }
                return code;
            }
            subsystem.destroy(move || done.into_iter().for_each(|done| done(argument)));
        }
        -libc::EINPROGRESS
    }
}

/// Defines the wrappers of `spdk_nvmf_subsystem_start`, `spdk_nvmf_subsystem_pause`,
/// `spdk_nvmf_subsystem_resume`, `spdk_nvmf_subsystem_stop`, `spdk_nvmf_subsystem_stop_for_destroy` and
/// `spdk_nvmf_subsystem_destroy`. See [the module](crate::subsystems).
#[macro_export]
macro_rules! order_subsystem_changes {
    () => {
        const _: () = {
            use std::ffi::{c_int, c_void};

            use $crate::subsystems::{Calls, Changed, Destroyed, NamespaceCalls, Raw};

            unsafe extern "C" {
                fn __real_spdk_nvmf_subsystem_start(_: Raw, _: Changed, _: *mut c_void) -> c_int;
                fn __real_spdk_nvmf_subsystem_pause(_: Raw, _: u32, _: Changed, _: *mut c_void) -> c_int;
                fn __real_spdk_nvmf_subsystem_resume(_: Raw, _: Changed, _: *mut c_void) -> c_int;
                fn __real_spdk_nvmf_subsystem_stop(_: Raw, _: Changed, _: *mut c_void) -> c_int;
                fn __real_spdk_nvmf_subsystem_destroy(_: Raw, _: Destroyed, _: *mut c_void) -> c_int;
            }

            static CALLS: Calls = Calls {
                start: __real_spdk_nvmf_subsystem_start,
                pause: __real_spdk_nvmf_subsystem_pause,
                resume: __real_spdk_nvmf_subsystem_resume,
                stop: __real_spdk_nvmf_subsystem_stop,
                destroy: __real_spdk_nvmf_subsystem_destroy,
                namespaces: NamespaceCalls::LINKED,
            };

            $crate::same_signature!(
                $crate::sys::spdk_nvmf_subsystem_start,
                __real_spdk_nvmf_subsystem_start,
                __wrap_spdk_nvmf_subsystem_start
            );
            $crate::same_signature!(
                $crate::sys::spdk_nvmf_subsystem_pause,
                __real_spdk_nvmf_subsystem_pause,
                __wrap_spdk_nvmf_subsystem_pause
            );
            $crate::same_signature!(
                $crate::sys::spdk_nvmf_subsystem_resume,
                __real_spdk_nvmf_subsystem_resume,
                __wrap_spdk_nvmf_subsystem_resume
            );
            $crate::same_signature!(
                $crate::sys::spdk_nvmf_subsystem_stop,
                __real_spdk_nvmf_subsystem_stop,
                __wrap_spdk_nvmf_subsystem_stop
            );
            $crate::same_signature!(
                $crate::sys::spdk_nvmf_subsystem_destroy,
                __real_spdk_nvmf_subsystem_destroy,
                __wrap_spdk_nvmf_subsystem_destroy
            );

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_subsystem_start(
                subsystem: Raw,
                done: Changed,
                argument: *mut c_void,
            ) -> c_int {
                // SAFETY: the callers are those of SPDK's function.
                unsafe { CALLS.around_start(subsystem, done, argument) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_subsystem_pause(
                subsystem: Raw,
                number: u32,
                done: Changed,
                argument: *mut c_void,
            ) -> c_int {
                // SAFETY: the callers are those of SPDK's function.
                unsafe { CALLS.around_pause(subsystem, number, done, argument) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_subsystem_resume(
                subsystem: Raw,
                done: Changed,
                argument: *mut c_void,
            ) -> c_int {
                // SAFETY: the callers are those of SPDK's function.
                unsafe { CALLS.around_resume(subsystem, done, argument) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_subsystem_stop(
                subsystem: Raw,
                done: Changed,
                argument: *mut c_void,
            ) -> c_int {
                // SAFETY: the callers are those of SPDK's function.
                unsafe { CALLS.around_stop(subsystem, done, argument) }
            }

            $crate::sys::since_26_05! {
                $crate::same_signature!(
                    $crate::sys::spdk_nvmf_subsystem_stop_for_destroy,
                    __wrap_spdk_nvmf_subsystem_stop_for_destroy
                );
            }

            /// A plain stop does as well, since nothing here starts a subsystem again that has stopped.
            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_subsystem_stop_for_destroy(
                subsystem: Raw,
                done: Changed,
                argument: *mut c_void,
            ) -> c_int {
                // SAFETY: the callers are those of SPDK's function.
                unsafe { CALLS.around_stop(subsystem, done, argument) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn __wrap_spdk_nvmf_subsystem_destroy(
                subsystem: Raw,
                done: Destroyed,
                argument: *mut c_void,
            ) -> c_int {
                // SAFETY: the callers are those of SPDK's function.
                unsafe { CALLS.around_destroy(subsystem, done, argument) }
            }
        };
    };
}
