//! Tells any thread how long the operations on a bdev have been waiting.
//!
//! Each channel looks at its operations a few times a second, and publishes the longest wait. A wait counts
//! from the first look that finds the operation, so the I/O path reads no clock, and no wait is overstated.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use spdk_sys as sys;

const PERIOD_US: u64 = 250_000;

/// The longest wait of each channel of one descriptor, in microseconds.
#[derive(Default)]
pub(crate) struct Waits(Mutex<Vec<Weak<AtomicU64>>>);

impl Waits {
    /// It is locked only to add a channel and to read.
    fn channels(&self) -> MutexGuard<'_, Vec<Weak<AtomicU64>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn longest(&self) -> Duration {
        let longest_us =
            self.channels().iter().filter_map(Weak::upgrade).map(|wait| wait.load(Ordering::Relaxed)).max();
        Duration::from_micros(longest_us.unwrap_or(0))
    }
}

/// The tick at which an operation was first found in flight, or 0 if it has not been yet.
#[derive(Default)]
pub(crate) struct FirstSeen(Cell<u64>);

impl FirstSeen {
    #[inline]
    pub(crate) fn clear(&self) {
        self.0.set(0);
    }

    /// Notes that the operation is in flight at the tick `now`, and returns the ticks since the first such call.
    pub(crate) fn ticks_until(&self, now: u64) -> u64 {
        if self.0.get() == 0 {
            self.0.set(now);
        }
        now.saturating_sub(self.0.get())
    }
}

struct Probe {
    longest_ticks_at: Box<dyn Fn(u64) -> u64>,
    wait_us: Arc<AtomicU64>,
}

/// Publishes one channel's longest wait while it lives.
pub(crate) struct Watch {
    poller: *mut sys::spdk_poller,
    probe: *mut Probe,
}

impl Watch {
    /// Call it on the channel's thread. `longest_ticks_at` gets the current tick.
    pub(crate) fn start(waits: &Waits, longest_ticks_at: impl Fn(u64) -> u64 + 'static) -> Self {
        let wait_us = Arc::default();
        {
            let mut channels = waits.channels();
            channels.retain(|wait| wait.strong_count() > 0);
            channels.push(Arc::downgrade(&wait_us));
        }
        let probe = Box::into_raw(Box::new(Probe { longest_ticks_at: Box::new(longest_ticks_at), wait_us }));
        // SAFETY: the name is terminated, and the watch keeps the probe until the poller is gone.
        let poller = unsafe {
            sys::spdk_poller_register_named(Some(look), probe.cast(), PERIOD_US, c"waits".as_ptr())
        };
        Self { poller, probe }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // SAFETY: a watch stays on its thread, and its poller does not run once it is unregistered.
        unsafe {
            sys::spdk_poller_unregister(&raw mut self.poller);
            drop(Box::from_raw(self.probe));
        }
    }
}

unsafe extern "C" fn look(probe: *mut c_void) -> c_int {
    // SAFETY: the probe lives as long as the poller, and the calls only read the clock.
    let (probe, now, ticks_hz) =
        unsafe { (&*probe.cast::<Probe>(), sys::spdk_get_ticks(), sys::spdk_get_ticks_hz()) };
    let wait_us = u128::from((probe.longest_ticks_at)(now)) * 1_000_000 / u128::from(ticks_hz);
    probe.wait_us.store(wait_us as u64, Ordering::Relaxed);
    // Looking is no work, so it does not keep a reactor from its rest.
    sys::SPDK_POLLER_IDLE as c_int
}
