//! The health log, which SPDK leaves all zeroes. Tools read that as a drive without spare blocks, at absolute zero.

use std::ffi::{CStr, c_int};
use std::ops::Range;
use std::sync::OnceLock;

use spdk_sys as sys;

use super::{LATER, answer_with_part};
use crate::host_command::HostCommand;
use crate::thread::send;

const ALL_NAMESPACES: [u32; 2] = [0, u32::MAX];
/// The log has no way to say that there is no sensor. This is 25 °C.
const NOMINAL_KELVIN: u16 = 298;
const SPARE_THRESHOLD_PERCENT: u8 = 10;
/// Bits of the critical warning.
const SPARE_IS_LOW: u8 = 1;
const IS_UNRELIABLE: u8 = 1 << 2;
const DATA_UNIT_BYTES: u64 = 512_000;

/// How one namespace is doing.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Health {
    /// The read commands of its hosts.
    pub reads: u64,
    /// Their write commands.
    pub writes: u64,
    /// What they have read.
    pub read_bytes: u64,
    /// What they have written.
    pub written_bytes: u64,
    /// Failures of its media.
    pub errors: u64,
    /// How much of its media is out of use.
    pub retired_percent: u8,
    /// Whether one of its media has failed.
    pub is_unreliable: bool,
}

pub(super) static SOURCE: OnceLock<fn(&str) -> Health> = OnceLock::new();

fn log_of(namespaces: &[Health]) -> [u8; 512] {
    let sum = |count: fn(&Health) -> u64| namespaces.iter().map(count).sum::<u64>();
    let spare_percent =
        100u8.saturating_sub(namespaces.iter().map(|it| it.retired_percent).max().unwrap_or(0));
    let mut log = [0; 512];
    log[0] = SPARE_IS_LOW * u8::from(spare_percent < SPARE_THRESHOLD_PERCENT)
        + IS_UNRELIABLE * u8::from(namespaces.iter().any(|it| it.is_unreliable));
    log[1..3].copy_from_slice(&NOMINAL_KELVIN.to_le_bytes());
    (log[3], log[4]) = (spare_percent, SPARE_THRESHOLD_PERCENT);
    for (at, count) in [
        (32, sum(|it| it.read_bytes).div_ceil(DATA_UNIT_BYTES)),
        (48, sum(|it| it.written_bytes).div_ceil(DATA_UNIT_BYTES)),
        (64, sum(|it| it.reads)),
        (80, sum(|it| it.writes)),
        (160, sum(|it| it.errors)),
    ] {
        log[at..at + 8].copy_from_slice(&count.to_le_bytes());
    }
    log
}

pub(super) fn answer(command: HostCommand, part: Range<usize>) -> c_int {
    let (wanted, address) = (command.dword::<1>(), command.request().expose_provenance());
    let bdevs = command.bdevs().filter(|(number, _)| *number == wanted || ALL_NAMESPACES.contains(&wanted));
    // SAFETY: a namespace keeps its bdev, whose name is terminated.
    let names = bdevs.map(|(_, bdev)| unsafe { CStr::from_ptr(sys::spdk_bdev_get_name(bdev)) });
    let names: Vec<_> = names.map(|name| name.to_string_lossy().into_owned()).collect();
    // SAFETY: the application thread outlives the target. The request stays pending until this completes it, which any
    // thread may do.
    unsafe {
        send(sys::spdk_thread_get_app_thread(), move || {
            let command = HostCommand::of(std::ptr::with_exposed_provenance_mut(address));
            let namespaces: Vec<_> = names.iter().filter_map(|name| Some(SOURCE.get()?(name))).collect();
            answer_with_part(command, &log_of(&namespaces), part);
            sys::spdk_nvmf_request_complete(command.request());
        });
    }
    LATER
}
