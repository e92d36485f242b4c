//! Answers the admin commands of NVMe-oF hosts, where SPDK's own answers would mislead them.

mod command_limits;
pub(crate) mod discovery;
mod health;

use std::ffi::c_int;

pub use command_limits::advertise_command_limits;
pub use health::Health;
use spdk_sys as sys;

use crate::host_command::{DO_NOT_RETRY, HostCommand};

const GET_LOG_PAGE: u8 = 0x02;
const SET_FEATURES: u8 = 0x09;
const HEALTH_LOG: u8 = 0x02;
const DISCOVERY_LOG: u8 = 0x70;
const VOLATILE_WRITE_CACHE: u8 = 0x06;
/// Status fields of a completion.
const FEATURE_NOT_CHANGEABLE: u16 = 1 << 9 | 0x0e << 1;
const INVALID_FIELD: u16 = 0x02 << 1;

/// What a handler returns: for a command that SPDK is to handle, one that is done, and one that it completes later.
const NOT_HANDLED: c_int = -1;
const DONE: c_int = sys::SPDK_NVMF_REQUEST_EXEC_STATUS_COMPLETE as c_int;
const LATER: c_int = sys::SPDK_NVMF_REQUEST_EXEC_STATUS_ASYNCHRONOUS as c_int;

/// Fills in the health log, gives hosts addresses in the discovery log that they can use, and refuses to turn the write
/// cache off. `health` is called on the application thread with the name of a namespace's bdev.
///
/// Call it once, before SPDK starts. It needs [`persist_reservations`](crate::persist_reservations), which sees the
/// completions.
pub fn answer_admin_commands(health: fn(&str) -> Health) {
    health::SOURCE.get_or_init(|| health);
    // SAFETY: this stores functions in a table that no reactor reads yet.
    unsafe {
        sys::spdk_nvmf_set_custom_admin_cmd_hdlr(GET_LOG_PAGE, Some(get_log_page));
        sys::spdk_nvmf_set_custom_admin_cmd_hdlr(SET_FEATURES, Some(set_features));
    }
}

/// The bytes of a log that a command asks for, unless its buffer is too short for them.
fn wanted_part(command: HostCommand) -> Option<std::ops::Range<usize>> {
    let dwords = (command.dword::<11>() << 16 | command.dword::<10>() >> 16) as usize + 1;
    let start = command.dword::<12>() as usize;
    // SAFETY: the request is pending.
    let fits = dwords * 4 <= unsafe { (*command.request()).length } as usize;
    (fits && start.is_multiple_of(4) && command.dword::<13>() == 0).then_some(start..start + dwords * 4)
}

fn answer_with_part(command: HostCommand, log: &[u8], part: std::ops::Range<usize>) {
    match log.get(part.start..part.end.min(log.len())) {
        Some(part) if !part.is_empty() => command.answer(part),
        _ => command.set_status(INVALID_FIELD),
    }
}

unsafe extern "C" fn get_log_page(request: *mut sys::spdk_nvmf_request) -> c_int {
    // SAFETY: SPDK passes a pending admin command on a connected queue.
    let command = unsafe { HostCommand::of(request) };
    // SAFETY: the request keeps its subsystem.
    let is_discovery = unsafe { sys::spdk_nvmf_subsystem_is_discovery(command.subsystem()) };
    match (command.dword::<10>() as u8, wanted_part(command)) {
        (HEALTH_LOG, Some(part)) if !is_discovery => health::answer(command, part),
        (DISCOVERY_LOG, Some(part)) if is_discovery => discovery::begin(command, part),
        _ => NOT_HANDLED,
    }
}

/// SPDK would agree to turn the write cache off and do nothing, and the host might then stop flushing.
unsafe extern "C" fn set_features(request: *mut sys::spdk_nvmf_request) -> c_int {
    // SAFETY: SPDK passes a pending admin command.
    let command = unsafe { HostCommand::of(request) };
    if command.dword::<10>() as u8 != VOLATILE_WRITE_CACHE || command.dword::<11>() & 1 == 1 {
        return NOT_HANDLED;
    }
    command.set_status(FEATURE_NOT_CHANGEABLE | DO_NOT_RETRY);
    DONE
}
