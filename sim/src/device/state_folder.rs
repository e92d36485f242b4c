//! What a simulated machine keeps apart from its flash. It survives any crash.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use uuid::Uuid;
use zcache_engine::{Holder, Standby};

/// The state folder. Clones share it.
#[derive(Clone, Default)]
pub struct StateFolder {
    notes: Arc<Mutex<BTreeSet<Uuid>>>,
    holders: Arc<Mutex<Holders>>,
    standbys: Arc<Mutex<BTreeMap<String, Standby>>>,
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

    /// The mirrors that may take the disks over, by the disk's identity.
    pub(crate) fn standbys(&self) -> MutexGuard<'_, BTreeMap<String, Standby>> {
        self.standbys.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The standby of a disk, unless its record is about to name another holder.
    pub(super) fn standby_under(&self, disk: &str, holder: Holder) -> Option<Standby> {
        self.holders().by_disk.get(disk).filter(|it| it.cache_id == holder.cache_id)?;
        self.standbys().get(disk).copied()
    }

    pub(super) fn write(&self, disk: String, holder: Holder, standby: Option<Standby>) -> Result<(), String> {
        let mut holders = self.holders();
        if holders.are_stuck && holders.by_disk.contains_key(&disk) {
            return Err(format!("cannot write the record of {disk}"));
        }
        self.standbys().remove(&disk);
        self.standbys().extend(standby.map(|standby| (disk.clone(), standby)));
        holders.by_disk.insert(disk, holder);
        Ok(())
    }
}
