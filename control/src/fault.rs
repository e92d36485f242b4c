//! What can be wrong with a target.

use std::fmt;

use serde::{Deserialize, Serialize};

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
    /// A disk does not answer.
    DiskStalled,
    /// A flash does not answer.
    FlashStalled,
    /// The state folder cannot be written.
    StateFolder,
    /// A listener's address, or an export to this machine, cannot be used.
    ListenerDown,
    /// The machine lacks memory, descriptors or AIO slots.
    OutOfResources,
    /// A device of a volume that writes back is on an MD array that lacks a member.
    Degraded,
    /// A volume with a `mirror` has only one flash with all of its dirty data.
    Unmirrored,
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

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { kind, device, cause, .. } = self;
        match self.volume.as_ref().unwrap_or(&self.cache) {
            owner if owner.is_empty() => write!(out, "{kind}: {device}: {cause}"),
            owner => write!(out, "{owner}: {kind}: {device}: {cause}"),
        }
    }
}

/// The faults that no running volume or cache shows by itself.
#[derive(Default)]
pub struct Outages {
    /// Of the volumes that have ended by themselves.
    pub lost: Vec<Fault>,
    /// Those that the supervisor or the application has found.
    pub reported: Vec<Fault>,
    /// It rises whenever a volume has ended or a flash was removed.
    pub changes: u64,
}

impl Outages {
    /// Takes the fault of a volume that has ended by itself.
    pub fn take_lost(&mut self, volume: &str) -> Option<Fault> {
        self.lost.extract_if(.., |fault| fault.volume.as_deref() == Some(volume)).last()
    }
}
