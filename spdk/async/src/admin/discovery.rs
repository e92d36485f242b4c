//! Makes the discovery log fit the host that reads it.
//!
//! SPDK lists each listener as it was given. Here a wildcard becomes the address that the host has dialled, and a
//! loopback address is shown only to a host on loopback. Hosts read the log in parts, and leaving an entry out moves
//! the later ones. So SPDK is always asked for the whole log, in a buffer of its own, and the part is cut out when it
//! completes.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use spdk_sys as sys;

use super::{DONE, GET_LOG_PAGE, NOT_HANDLED, answer_with_part};
use crate::host_command::{HostCommand, INTERNAL_ERROR};

/// The size of the header and of each entry, and the places of their fields.
const ENTRY_BYTES: usize = 1024;
const COUNT: Range<usize> = 8..16;
const ADDRESS: Range<usize> = 512..768;
/// It holds 4,095 entries.
const LOG_BYTES: usize = 4 << 20;
const MOST_PENDING: usize = 64;

/// A command that SPDK is answering.
struct Pending {
    log: Vec<u8>,
    part: Range<usize>,
    dialled: IpAddr,
    /// The request's first vector and their count, and the dwords that say which part is wanted.
    vector: (usize, usize, u8),
    length: u32,
    dwords: [u32; 3],
}

/// By the addresses of the requests. It is locked only to add or to take one, and only for logs.
fn pending() -> MutexGuard<'static, BTreeMap<usize, Pending>> {
    static PENDING: Mutex<BTreeMap<usize, Pending>> = Mutex::new(BTreeMap::new());
    PENDING.lock().unwrap_or_else(PoisonError::into_inner)
}

fn address_in(field: impl IntoIterator<Item = u8>) -> Option<IpAddr> {
    let text: String = field.into_iter().take_while(|byte| !b"\0 ".contains(byte)).map(char::from).collect();
    text.parse().ok().map(|address: IpAddr| address.to_canonical())
}

fn set_part(command: HostCommand, [first, second, offset]: [u32; 3]) {
    command.set_dword::<10>(first);
    command.set_dword::<11>(second);
    command.set_dword::<12>(offset);
}

pub(super) fn begin(command: HostCommand, part: Range<usize>) -> c_int {
    // SAFETY: the request is pending, and this thread has it until the handler returns.
    let request = unsafe { &mut *command.request() };
    let mut local = sys::spdk_nvme_transport_id::default();
    // SAFETY: the request keeps its queue, and SPDK fills in the structure.
    unsafe { sys::spdk_nvmf_qpair_get_local_trid(request.qpair, &raw mut local) };
    let Some(dialled) = address_in(local.traddr.map(|letter| letter as u8)) else { return NOT_HANDLED };
    let mut pending = pending();
    if pending.len() == MOST_PENDING {
        command.set_status(INTERNAL_ERROR);
        return DONE;
    }
    let (mut log, dwords) =
        (vec![0; LOG_BYTES], [command.dword::<10>(), command.dword::<11>(), command.dword::<12>()]);
    let vector = (request.iov[0].iov_base.expose_provenance(), request.iov[0].iov_len, request.iovcnt);
    let (length, last_dword) = (request.length, LOG_BYTES as u32 / 4 - 1);
    request.iov[0] = sys::iovec { iov_base: log.as_mut_ptr().cast(), iov_len: LOG_BYTES };
    (request.iovcnt, request.length) = (1, LOG_BYTES as u32);
    set_part(command, [last_dword << 16 | dwords[0] & 0xffff, dwords[1] & !0xffff | last_dword >> 16, 0]);
    pending.insert(command.request().addr(), Pending { log, part, dialled, vector, length, dwords });
    NOT_HANDLED
}

/// Call it for a command that the target is completing.
#[inline]
pub(crate) fn end(command: HostCommand) {
    // SAFETY: the request is pending, and keeps its queue.
    if command.opcode() == GET_LOG_PAGE && unsafe { (*(*command.request()).qpair).qid } == 0 {
        end_log(command);
    }
}

#[cold]
fn end_log(command: HostCommand) {
    let Some(Pending { log, part, dialled, vector, length, dwords }) =
        pending().remove(&command.request().addr())
    else {
        return;
    };
    // SAFETY: the request is pending, and nothing else uses it while it is being completed.
    let request = unsafe { &mut *command.request() };
    request.iov[0] =
        sys::iovec { iov_base: std::ptr::with_exposed_provenance_mut(vector.0), iov_len: vector.1 };
    (request.iovcnt, request.length) = (vector.2, length);
    set_part(command, dwords);
    if command.status() == 0 {
        answer_with_part(command, &as_seen_from(&log, dialled), part);
    }
}

fn as_seen_from(log: &[u8], dialled: IpAddr) -> Vec<u8> {
    let count = log[COUNT].try_into().map_or(0, u64::from_le_bytes);
    let mut seen = log[..ENTRY_BYTES].to_vec();
    for entry in log.chunks_exact(ENTRY_BYTES).skip(1).take(count as usize) {
        let start = seen.len();
        match address_in(entry[ADDRESS].iter().copied()) {
            Some(listed) if listed.is_loopback() && !dialled.is_loopback() => {}
            Some(listed) if listed.is_unspecified() && listed.is_ipv4() != dialled.is_ipv4() => {}
            Some(listed) if listed.is_unspecified() => {
                seen.extend(entry);
                seen[start..][ADDRESS]
                    .copy_from_slice(format!("{:1$}", dialled.to_string(), ADDRESS.len()).as_bytes());
            }
            _ => seen.extend(entry),
        }
    }
    let count = (seen.len() / ENTRY_BYTES - 1) as u64;
    seen[COUNT].copy_from_slice(&count.to_le_bytes());
    seen
}
