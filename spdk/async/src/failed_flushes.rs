//! Tells hosts not to retry a flush that has failed.
//!
//! A failed flush may have lost the writes before it, and the next one then succeeds with nothing to do. Linux
//! retries every failure that lacks Do Not Retry, so `fsync` would report success. A bdev cannot set that bit.

use std::ffi::CStr;
use std::sync::OnceLock;

use spdk_sys as sys;

use crate::host_command::{HostCommand, INTERNAL_ERROR};

/// In the status field of a completion.
const DO_NOT_RETRY: u16 = 1 << 15;

static MODULE: OnceLock<&'static CStr> = OnceLock::new();

/// Sets Do Not Retry on each flush, and each write with FUA, that a bdev of this module fails. Call it once,
/// before SPDK starts. It needs [`persist_reservations`](crate::persist_reservations), which sees the completions.
pub fn forbid_flush_retries(module: &'static CStr) {
    MODULE.get_or_init(|| module);
}

/// Call it for a command that the target is completing.
#[inline]
pub(crate) fn mark(command: HostCommand) {
    if command.status() == INTERNAL_ERROR && is_final(command) {
        command.set_status(INTERNAL_ERROR | DO_NOT_RETRY);
    }
}

#[cold]
fn is_final(command: HostCommand) -> bool {
    command.asks_for_durability()
        && command.namespace().is_some_and(|namespace| {
            // SAFETY: a command that has started keeps its namespace, and that keeps its bdev open.
            let module = unsafe {
                CStr::from_ptr(sys::spdk_bdev_get_module_name(sys::spdk_nvmf_ns_get_bdev(namespace)))
            };
            MODULE.get() == Some(&module)
        })
}
