//! What can be wrong with a target, and the faults of volumes that it does not serve.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use zcache_control::fault::Outages;
pub use zcache_control::fault::{Fault, FaultKind};

/// It is locked only to copy or to change a list, and never for I/O.
pub(crate) fn outages() -> MutexGuard<'static, Outages> {
    static OUTAGES: LazyLock<Mutex<Outages>> = LazyLock::new(Mutex::default);
    OUTAGES.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A count that rises whenever a volume has ended or a flash was removed. Any thread may call it.
pub fn changes() -> u64 {
    outages().changes
}

/// The fault of a volume that has ended by itself, as when its disk was removed. The module no longer reports
/// it afterwards. Any thread may call it.
pub fn take_lost(volume: &str) -> Option<Fault> {
    outages().take_lost(volume)
}

/// Replaces the faults that the application has found itself, which `bdev_zcache_get_faults` lists with the
/// module's. Any thread may call it.
pub fn report(faults: Vec<Fault>) {
    outages().reported = faults;
}
