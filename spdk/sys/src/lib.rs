//! Raw bindings to SPDK. Depending on this crate links SPDK's event framework, NVMe-oF target and
//! stock bdevs.
//!
//! Builds of one SPDK version differ in their ABI, so the bindings are generated on every machine.

#[allow(missing_docs, non_camel_case_types, non_snake_case, non_upper_case_globals)]
#[allow(unsafe_op_in_unsafe_fn, unnecessary_transmutes, clippy::all, clippy::undocumented_unsafe_blocks)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
}

pub use generated::*;

/// The objects in which SPDK's RPC methods refuse unknown keys. Each row has a method, the keys that lead from its
/// parameters to the object, and the keys that the object may have. It is empty if SPDK came without its source.
pub static RPC_KEYS: &[(&str, &[&str], &[&str])] = include!(concat!(env!("OUT_DIR"), "/rpc_keys.rs"));

/// A `va_list` as a function receives it.
#[cfg(target_arch = "x86_64")]
pub type VaList = *mut __va_list_tag;
/// A `va_list` as a function receives it.
#[cfg(not(target_arch = "x86_64"))]
pub type VaList = va_list;

/// `spdk_bdev_set_qos_rate_limits`, with the parameters that it has in upstream SPDK.
///
/// # Safety
/// As for that function.
pub unsafe fn set_qos_rate_limits(
    bdev: *mut spdk_bdev,
    limits: *mut u64,
    done: Option<unsafe extern "C" fn(*mut std::ffi::c_void, std::ffi::c_int)>,
    argument: *mut std::ffi::c_void,
) {
    // SAFETY: the caller vouches for the arguments, and a time slice of 0 means the default.
    unsafe {
        #[cfg(qos_takes_timeslice)]
        spdk_bdev_set_qos_rate_limits(bdev, limits, 0, done, argument);
        #[cfg(not(qos_takes_timeslice))]
        spdk_bdev_set_qos_rate_limits(bdev, limits, done, argument);
    }
}
