//! Waiting for a time on an SPDK thread.

use std::ffi::{c_int, c_void};
use std::pin::pin;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use spdk_sys as sys;

/// A timed poller, and what it sends on.
struct Timer {
    poller: *mut sys::spdk_poller,
    alarm: *mut Option<oneshot::Sender<()>>,
}

impl Drop for Timer {
    fn drop(&mut self) {
        // SAFETY: a timer stays on its thread, and its poller does not run once it is unregistered.
        unsafe {
            sys::spdk_poller_unregister(&raw mut self.poller);
            drop(Box::from_raw(self.alarm));
        }
    }
}

unsafe extern "C" fn ring(alarm: *mut c_void) -> c_int {
    // SAFETY: the alarm lives as long as the poller, and nothing else uses it meanwhile.
    drop(unsafe { &mut *alarm.cast::<Option<oneshot::Sender<()>>>() }.take());
    sys::SPDK_POLLER_BUSY as c_int
}

/// Waits for `duration`. Await it on an SPDK thread. It allocates, so it is not for the I/O path.
pub async fn sleep(duration: Duration) {
    let (alarm, rung) = oneshot::channel();
    let (alarm, period_us) = (Box::into_raw(Box::new(Some(alarm))), duration.as_micros() as u64);
    // SAFETY: the name is terminated, and the timer keeps the alarm until the poller is gone.
    let poller =
        unsafe { sys::spdk_poller_register_named(Some(ring), alarm.cast(), period_us, c"sleep".as_ptr()) };
    let _timer = Timer { poller, alarm };
    let _ = rung.await;
}

/// The result of `work`, or `None` if that takes longer than `patience`.
pub async fn within<T>(patience: Duration, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(sleep(patience))).await {
        Either::Left((result, _)) => Some(result),
        Either::Right(_) => None,
    }
}
