//! What can be wrong with a target, and the faults of volumes that it does not serve.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// A device counts as failing for this long after an error.
const RECENT: Duration = Duration::from_secs(10);

/// The kind of a [`Fault`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum FaultKind {
    /// A volume's disk is not there.
    DiskMissing,
    /// A cache's flash is not there.
    FlashMissing,
    /// A volume's devices are there, but were refused.
    NotAttached,
    /// A cache's journal cannot be written.
    FlashFailed,
    /// A disk has just failed requests.
    DiskErrors,
    /// A flash has just failed requests.
    FlashErrors,
    /// A flash has just returned damaged blocks.
    ChecksumErrors,
    /// Dirty blocks cannot be written to their disk.
    NotCleaned,
    /// Zones are out of use.
    ZonesRetired,
    /// A cache holds dirty data of a volume that is not attached.
    AbsentDirty,
    /// A part of the config file could not be applied.
    NotApplied,
}

/// Something that is wrong now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fault {
    /// Its kind.
    pub kind: FaultKind,
    /// The cache that it concerns; empty if it concerns none.
    pub cache: String,
    /// The volume that it concerns, unless it concerns the whole cache.
    pub volume: Option<String>,
    /// The device at fault.
    pub device: String,
    /// The cause, for a person.
    pub cause: String,
    /// Whether the volume is not served.
    pub down: bool,
}

impl Fault {
    /// A fault of a whole cache.
    pub fn new(kind: FaultKind, cache: &str, device: String, cause: String) -> Self {
        Self { kind, cache: cache.to_owned(), volume: None, device, cause, down: false }
    }

    /// The same, of one volume.
    pub fn of_volume(self, name: &str) -> Self {
        Self { volume: Some(name.to_owned()), ..self }
    }

    /// The same, for a volume that is not served.
    pub fn down(self) -> Self {
        Self { down: true, ..self }
    }
}

/// Tells from a count of errors whether they are a thing of the past.
#[derive(Default)]
pub(crate) struct RecentErrors {
    count: Cell<u64>,
    last: Cell<Option<Instant>>,
}

impl RecentErrors {
    /// Call it about once a second. Returns whether the count has risen lately.
    pub(crate) fn note(&self, count: u64) -> bool {
        if count > self.count.replace(count) {
            self.last.set(Some(Instant::now()));
        }
        self.last.get().is_some_and(|last| last.elapsed() < RECENT)
    }
}

struct Outages {
    /// Of the volumes that have ended by themselves.
    lost: Vec<Fault>,
    reported: Vec<Fault>,
}

/// It is locked only to copy or to change a list, and never for I/O.
fn outages() -> MutexGuard<'static, Outages> {
    static OUTAGES: Mutex<Outages> = Mutex::new(Outages { lost: Vec::new(), reported: Vec::new() });
    OUTAGES.lock().unwrap_or_else(PoisonError::into_inner)
}

static CHANGES: AtomicU64 = AtomicU64::new(0);

/// A count that rises whenever a volume has ended or a flash was removed. Any thread may call it.
pub fn changes() -> u64 {
    CHANGES.load(Ordering::Acquire)
}

pub(crate) fn note_change() {
    CHANGES.fetch_add(1, Ordering::AcqRel);
}

pub(crate) fn note_lost(fault: Fault) {
    outages().lost.push(fault);
}

/// The fault of a volume that has ended by itself, as when its disk was removed. The module no longer reports
/// it afterwards. Any thread may call it.
pub fn take_lost(volume: &str) -> Option<Fault> {
    outages().lost.extract_if(.., |fault| fault.volume.as_deref() == Some(volume)).last()
}

/// Replaces the faults that the application has found itself, which `bdev_zcache_get_faults` lists with the
/// module's. Any thread may call it.
pub fn report(faults: Vec<Fault>) {
    outages().reported = faults;
}

pub(crate) fn on_record() -> Vec<Fault> {
    let outages = outages();
    outages.reported.iter().chain(&outages.lost).cloned().collect()
}
