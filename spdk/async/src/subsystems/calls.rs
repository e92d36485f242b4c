//! SPDK's own functions for subsystems, and closures as their callbacks.
//!
//! The functions come in a table that the program fills in. This crate's bdevs therefore name no symbol of the
//! NVMe-oF target, and link into an application that lacks it.

use std::ffi::{c_int, c_void};

use spdk_sys as sys;

/// A subsystem, as SPDK has it.
pub type Raw = *mut sys::spdk_nvmf_subsystem;
/// What SPDK calls when a subsystem has changed its state.
pub type Changed = Option<unsafe extern "C" fn(Raw, *mut c_void, c_int)>;
/// What SPDK calls when it has freed a subsystem.
pub type Destroyed = Option<unsafe extern "C" fn(*mut c_void)>;

pub(super) type Change = unsafe extern "C" fn(Raw, Changed, *mut c_void) -> c_int;
type Namespace = *mut sys::spdk_nvmf_ns;

/// The functions that the program wraps, as SPDK defines them.
#[expect(missing_docs, reason = "each field is named after its function")]
pub struct Calls {
    pub start: Change,
    pub pause: unsafe extern "C" fn(Raw, u32, Changed, *mut c_void) -> c_int,
    pub resume: Change,
    pub stop: Change,
    pub destroy: unsafe extern "C" fn(Raw, Destroyed, *mut c_void) -> c_int,
    pub namespaces: NamespaceCalls,
}

/// The functions that list and remove namespaces.
pub struct NamespaceCalls {
    pub(super) first: unsafe extern "C" fn(Raw) -> Namespace,
    pub(super) next: unsafe extern "C" fn(Raw, Namespace) -> Namespace,
    pub(super) number: unsafe extern "C" fn(*const sys::spdk_nvmf_ns) -> u32,
    pub(super) bdev: unsafe extern "C" fn(Namespace) -> *mut sys::spdk_bdev,
    pub(super) remove: unsafe extern "C" fn(Raw, u32) -> c_int,
}

impl NamespaceCalls {
    /// A constant's symbols are linked only into the program that uses it.
    pub const LINKED: Self = Self {
        first: sys::spdk_nvmf_subsystem_get_first_ns,
        next: sys::spdk_nvmf_subsystem_get_next_ns,
        number: sys::spdk_nvmf_ns_get_id,
        bdev: sys::spdk_nvmf_ns_get_bdev,
        remove: sys::spdk_nvmf_subsystem_remove_ns,
    };
}

/// Asks for a change of state, and calls `then` with its status before SPDK begins the next change.
///
/// # Safety
/// `ask` must either return an error, or have the callback called once on this thread, with the argument.
pub(super) unsafe fn change<T: FnOnce(c_int) + 'static>(
    ask: impl FnOnce(Changed, *mut c_void) -> c_int,
    then: T,
) {
    unsafe extern "C" fn changed<T: FnOnce(c_int)>(_: Raw, then: *mut c_void, status: c_int) {
        // SAFETY: `change` boxed it, and this is called once.
        let then = unsafe { Box::from_raw(then.cast::<T>()) };
        then(status);
    }
    let then = Box::into_raw(Box::new(then)).cast();
    let code = ask(Some(changed::<T>), then);
    if code != 0 {
        // SAFETY: SPDK has refused, so it does not call back.
        unsafe { changed::<T>(std::ptr::null_mut(), then, code) };
    }
}
