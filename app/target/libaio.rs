//! The four system calls that SPDK's AIO module takes from libaio.
//!
//! That library has another name in Debian 13 than in 12, so a program that links it runs on only one of them.

use std::ffi::{c_int, c_long, c_ulong, c_void};
use std::io;

/// libaio returns a negated `errno`.
fn result_of(code: c_long) -> c_int {
    if code < 0 { -io::Error::last_os_error().raw_os_error().unwrap_or(libc::EIO) } else { code as c_int }
}

macro_rules! system_calls {
    ($($name:ident($($argument:ident: $kind:ty),+) = $number:ident;)+) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($($argument: $kind),+) -> c_int {
            // SAFETY: the caller vouches for the arguments, which are those of the system call.
            result_of(unsafe { libc::syscall(libc::$number, $($argument),+) })
        }
    )+};
}

system_calls! {
    io_setup(depth: c_int, context: *mut c_ulong) = SYS_io_setup;
    io_destroy(context: c_ulong) = SYS_io_destroy;
    io_submit(context: c_ulong, count: c_long, requests: *mut c_void) = SYS_io_submit;
    io_getevents(context: c_ulong, least: c_long, most: c_long, events: *mut c_void, limit: *mut c_void) = SYS_io_getevents;
}
