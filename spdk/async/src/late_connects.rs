//! Refuses the hosts that connect while the target stops.
//!
//! SPDK would keep such a Connect until the process ends, which a disk that hangs can delay. Linux then waits out its own
//! timeout of a minute before it tries the next target, even though the connection has closed.

use spdk_sys::spdk_nvmf_request as Request;

use crate::app;
use crate::host_command::HostCommand;

/// Where the subsystem's name is in the data of a Connect.
const NQN_OFFSET: usize = 256;

/// Takes the subsystem's name out of such a Connect. SPDK then answers with an error that hosts retry.
///
/// # Safety
/// The transport must be about to execute the request.
#[inline]
pub(crate) unsafe fn refuse(request: *mut Request) {
    // SAFETY: the caller vouches for the request, whose data has arrived, and the byte is within that.
    unsafe {
        if HostCommand::of(request).is_connect() && app::is_stopping() {
            let data = (*request).iov[0];
            if (*request).iovcnt > 0 && data.iov_len > NQN_OFFSET {
                data.iov_base.cast::<u8>().add(NQN_OFFSET).write(0);
            }
        }
    }
}
