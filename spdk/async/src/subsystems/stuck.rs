//! Finds out whether a bdev has an old request.

use std::ffi::{CStr, c_int, c_void};
use std::time::Duration;

use futures_channel::oneshot;
use spdk_sys as sys;

use crate::{Access, Descriptor};

struct Search {
    before_ticks: u64,
    found: oneshot::Sender<bool>,
}

unsafe extern "C" fn visit(search: *mut c_void, io: *mut sys::spdk_bdev_io) -> c_int {
    // SAFETY: the search lives until `end`, and SPDK passes a pending request on its own thread.
    unsafe { sys::spdk_bdev_io_get_submit_tsc(io) < (*search.cast::<Search>()).before_ticks }.into()
}

unsafe extern "C" fn end(search: *mut c_void, status: c_int) {
    // SAFETY: `has_request_older_than` boxed it, and SPDK calls this once, after the last visit.
    let _ = unsafe { Box::from_raw(search.cast::<Search>()) }.found.send(status > 0);
}

/// The name of a bdev.
///
/// # Safety
/// The bdev must be open.
pub(super) unsafe fn name_of(bdev: *mut sys::spdk_bdev) -> String {
    // SAFETY: the caller vouches for the bdev, whose name is terminated.
    unsafe { CStr::from_ptr(sys::spdk_bdev_get_name(bdev)) }.to_string_lossy().into_owned()
}

/// Requests that wait for SPDK's QoS count too. The future must be awaited to its end, since it keeps the bdev
/// open while SPDK visits the channels.
pub(super) async fn has_request_older_than(name: &str, age: Duration) -> bool {
    let Ok((_open, _changes)) = Descriptor::open(name, Access::Read) else { return false };
    let (found, is_found) = oneshot::channel();
    // SAFETY: the name is terminated, its bdev is open, and `end` frees the search.
    unsafe {
        let age_ticks = (age.as_secs_f64() * sys::spdk_get_ticks_hz() as f64) as u64;
        let search = Search { before_ticks: sys::spdk_get_ticks().saturating_sub(age_ticks), found };
        let bdev = sys::spdk_bdev_get_by_name(crate::logging::c_text(name).as_ptr());
        sys::spdk_bdev_for_each_bdev_io(bdev, Box::into_raw(Box::new(search)).cast(), Some(visit), Some(end));
    }
    is_found.await.unwrap_or(false)
}
