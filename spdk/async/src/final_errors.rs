//! Tells hosts not to retry a flush that has failed, or a request that the medium has failed.
//!
//! Linux retries every failure that lacks Do Not Retry, and a bdev cannot set that bit. A failed flush may have lost
//! the writes before it, and the next one then succeeds with nothing to do, so `fsync` would report success. And a disk
//! takes seconds over each read of a bad sector.

use std::ffi::CStr;
use std::sync::OnceLock;

use spdk_sys as sys;

use crate::Cause;
use crate::host_command::{DO_NOT_RETRY, HostCommand, INTERNAL_ERROR};

static MODULE: OnceLock<&'static CStr> = OnceLock::new();

/// Sets Do Not Retry on each flush and each write with FUA that a bdev of this module fails, and on each failure with a
/// [`Cause`]. Call it once, before SPDK starts. It needs [`persist_reservations`](crate::persist_reservations), which
/// sees the completions.
pub fn forbid_flush_retries(module: &'static CStr) {
    MODULE.get_or_init(|| module);
}

/// Call it for a command that the target is completing.
#[inline]
pub(crate) fn mark(command: HostCommand) {
    if command.status() != 0 && is_final(command) {
        command.set_status(command.status() | DO_NOT_RETRY);
    }
}

#[cold]
fn is_final(command: HostCommand) -> bool {
    let status = command.status();
    let has_cause = Cause::of_status((status >> 9 & 7).into(), (status >> 1 & 0xff).into()).is_some();
    (has_cause || status == INTERNAL_ERROR && command.asks_for_durability())
        && command.namespace().is_some_and(|namespace| {
            // SAFETY: a command that has started keeps its namespace, and that keeps its bdev open.
            let module = unsafe {
                CStr::from_ptr(sys::spdk_bdev_get_module_name(sys::spdk_nvmf_ns_get_bdev(namespace)))
            };
            MODULE.get() == Some(&module)
        })
}
