//! What a simulated machine keeps apart from its flash. It survives any crash.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use uuid::Uuid;
use zcache_engine::Holder;

/// The state folder. Clones share it.
#[derive(Clone, Default)]
pub struct StateFolder {
    notes: Arc<Mutex<BTreeSet<Uuid>>>,
    holders: Arc<Mutex<Holders>>,
}

/// The records of which cache holds each disk.
#[derive(Default)]
pub struct Holders {
    /// The records, by the disk's identity.
    pub by_disk: BTreeMap<String, Holder>,
    /// Whether replacing a record fails.
    pub are_stuck: bool,
}

impl StateFolder {
    /// The notes that mark a flash as stale for a volume: the disk was written while the flash could not
    /// record it.
    pub fn lock(&self) -> MutexGuard<'_, BTreeSet<Uuid>> {
        self.notes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The records of the disks' holders.
    pub fn holders(&self) -> MutexGuard<'_, Holders> {
        self.holders.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Holders {
    pub(super) fn write(&mut self, disk: String, holder: Holder) -> Result<(), String> {
        if self.are_stuck && self.by_disk.contains_key(&disk) {
            return Err(format!("cannot write the record of {disk}"));
        }
        self.by_disk.insert(disk, holder);
        Ok(())
    }
}
