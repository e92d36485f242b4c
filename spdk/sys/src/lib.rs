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

/// The hooks for reservations, whose fields SPDK 26.05 has renamed.
pub fn reservation_ops(
    can_persist: unsafe extern "C" fn(*const spdk_nvmf_ns) -> bool,
    store: unsafe extern "C" fn(*const spdk_nvmf_ns, *const spdk_nvmf_reservation_info) -> std::ffi::c_int,
    load: unsafe extern "C" fn(*const spdk_nvmf_ns, *mut spdk_nvmf_reservation_info) -> std::ffi::c_int,
) -> spdk_nvmf_ns_reservation_ops {
    let (is_ptpl_capable, store, load) = (Some(can_persist), Some(store), Some(load));
    #[cfg(since_26_05)]
    return spdk_nvmf_ns_reservation_ops { is_ptpl_capable, ptpl_store: store, ptpl_load: load };
    #[cfg(not(since_26_05))]
    return spdk_nvmf_ns_reservation_ops { is_ptpl_capable, update: store, load };
}

#[doc(hidden)]
#[macro_export]
macro_rules! keep {
    ($($item:item)*) => { $($item)* };
}

#[doc(hidden)]
#[macro_export]
macro_rules! leave_out {
    ($($item:item)*) => {};
}

// These keep their items only with such an SPDK. Another crate's macros cannot see this crate's configuration.
#[cfg(not(since_26_05))]
#[doc(hidden)]
pub use {keep as before_26_05, leave_out as since_26_05};
#[cfg(since_26_05)]
#[doc(hidden)]
pub use {keep as since_26_05, leave_out as before_26_05};
