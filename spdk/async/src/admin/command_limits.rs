//! Asks NVMe-oF hosts to keep their write-zeroes and discards short.
//!
//! SPDK can state such limits itself, but it then refuses longer commands, and its own NVMe bdev sends those
//! regardless. So the limits are only added to the answer to Identify. A subsystem's own limits stay.

use std::ffi::c_int;

use spdk_sys as sys;

use super::NOT_HANDLED;
use crate::host_command::HostCommand;

const IDENTIFY: u8 = 0x06;
/// What Identify is asked for: the controller's data for one command set, and the NVM command set.
const CONTROLLER_OF_COMMAND_SET: u8 = 0x06;
const NVM_COMMAND_SET: u8 = 0;
/// 2 MiB, as a power of two of 4 KiB pages. A hard disk works off a full queue of them in a few seconds.
const ZEROES_SHIFT: u8 = 9;
/// 8 GiB of 512-byte sectors, or 64 GiB of 4 KiB ones.
const DISCARD_SECTORS: u32 = 1 << 24;

/// Call it before SPDK starts.
pub fn advertise_command_limits() {
    // SAFETY: this stores a function in a table that no reactor reads yet.
    unsafe { sys::spdk_nvmf_set_custom_admin_cmd_hdlr(IDENTIFY, Some(identify)) };
}

unsafe extern "C" fn identify(request: *mut sys::spdk_nvmf_request) -> c_int {
    let mut answer = [0u64; 512];
    // SAFETY: SPDK passes a pending admin command of 64 bytes on a connected queue, and writes no more of the
    // answer than it is told.
    unsafe {
        let command = (*request).cmd.cast::<[u8; 64]>().read_unaligned();
        if (command[40], command[47]) != (CONTROLLER_OF_COMMAND_SET, NVM_COMMAND_SET)
            || (*request).length < 4096
        {
            return NOT_HANDLED;
        }
        let (controller, data, bytes) =
            ((*(*request).qpair).ctrlr, answer.as_mut_ptr(), size_of_val(&answer));
        let (command, response) = ((*request).cmd.cast(), (*request).rsp.cast());
        let status =
            sys::spdk_nvmf_ctrlr_identify_iocs_specific(controller, command, response, data.cast(), bytes);
        // Byte 1 is WZSL, and bytes 4 to 7 are DMRSL. Zero means that there is no limit.
        let limits = &mut *data.cast::<[u8; 8]>();
        if limits[1] == 0 {
            limits[1] = ZEROES_SHIFT;
        }
        // Linux takes a limit on discards to mean that they are offered, which SPDK does only if every namespace has
        // them.
        let can_unmap = |(_, bdev)| sys::spdk_bdev_io_type_supported(bdev, sys::SPDK_BDEV_IO_TYPE_UNMAP);
        if limits[4..] == [0; 4] && HostCommand::of(request).bdevs().all(can_unmap) {
            limits[4..].copy_from_slice(&DISCARD_SECTORS.to_le_bytes());
        }
        sys::spdk_nvmf_request_copy_from_buf(request, data.cast(), bytes);
        status
    }
}

/// SPDK 26.05 gives each subsystem limits of its own. It then refuses a longer write-zeroes, and cuts a longer discard
/// short in silence. This defines a wrapper of `spdk_nvmf_subsystem_opts_init` that takes those defaults away.
#[macro_export]
macro_rules! serve_long_commands {
    () => {
        $crate::sys::since_26_05! {
            const _: () = {
                use $crate::sys::{spdk_nvmf_subsystem_opts as Options, spdk_nvmf_subtype as Kind};

                unsafe extern "C" {
                    fn __real_spdk_nvmf_subsystem_opts_init(_: Kind, _: *mut Options, _: usize);
                }

                $crate::same_signature!(
                    $crate::sys::spdk_nvmf_subsystem_opts_init,
                    __real_spdk_nvmf_subsystem_opts_init,
                    __wrap_spdk_nvmf_subsystem_opts_init
                );

                #[unsafe(no_mangle)]
                unsafe extern "C" fn __wrap_spdk_nvmf_subsystem_opts_init(
                    kind: Kind,
                    options: *mut Options,
                    bytes: usize,
                ) {
                    // SAFETY: the callers are those of SPDK's function, and have room for so many bytes.
                    unsafe {
                        __real_spdk_nvmf_subsystem_opts_init(kind, options, bytes);
                        if !options.is_null() && bytes >= size_of::<Options>() {
                            ((*options).wzsl, (*options).dmrsl) = (0, 0);
                        }
                    }
                }
            };
        }
    };
}
