//! Why something is not done. Programs act on the kind, and the message is only for people.

use std::fmt::Display;

use serde::{Deserialize, Serialize};
use zcache_engine::{AttachError, HandoverError, OpenError, OpenErrorKind};

/// The kind of a [`Refusal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RefusalKind {
    /// A key or a value is not valid, or does not go with another.
    Parameter,
    /// There is no such volume or device.
    Missing,
    /// The name or the UUID is in use.
    Taken,
    /// Something else holds the device, or the volume is being deleted.
    Busy,
    /// The volume is moving to another flash.
    Moving,
    /// The target is shutting down.
    Stopping,
    /// A device does not answer.
    Stalled,
    /// The machine lacks memory, descriptors or AIO slots.
    NoMemory,
    /// The machine lacks the memory that a volume's options ask for.
    NoBufferMemory,
    /// The state folder cannot be read or written.
    StateFolder,
    /// The device cannot serve in this role.
    Unsuitable,
    /// The device is in use already, under another name.
    SameDevice,
    /// A flash is on record as a disk, or a disk as a flash.
    WrongRole,
    /// The cache or the state folder has another disk on record for the volume.
    WrongDisk,
    /// The disk was written without its cache, which holds dirty data.
    DirectUse,
    /// Another flash may hold dirty data of the disk.
    DirtyElsewhere,
    /// The flash holds dirty data that is out of date.
    Outdated,
    /// `format` would erase dirty data.
    WouldErase,
    /// Dirty data cannot be written to its disk.
    NotCleaned,
    /// The flash holds nothing.
    Blank,
    /// The flash holds something other than a cache.
    Foreign,
    /// A later release wrote the cache.
    NewerVersion,
    /// The cache was made on other zones.
    Geometry,
    /// The cache is damaged.
    Damaged,
    /// A device reported an error.
    DeviceFailed,
    /// SPDK or the kernel has refused a call.
    System,
}

/// Why something is not done. The message names the device, key or value at fault, and the way out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct Refusal {
    /// Its kind.
    #[serde(rename = "refusal")]
    pub kind: RefusalKind,
    /// The cause, for a person.
    pub message: String,
}

impl RefusalKind {
    /// A refusal of this kind.
    pub fn because(self, message: impl Display) -> Refusal {
        Refusal { kind: self, message: message.to_string() }
    }

    pub(crate) fn is_shortage(self) -> bool {
        matches!(self, Self::NoMemory | Self::NoBufferMemory)
    }

    pub(crate) fn is_about_the_call(self) -> bool {
        matches!(
            self,
            Self::Parameter | Self::Stopping | Self::StateFolder | Self::Unsuitable | Self::WouldErase
        )
    }

    pub(crate) fn is_busy(self) -> bool {
        matches!(self, Self::Busy | Self::Moving)
    }
}

impl Refusal {
    /// The same, with `place` before its message.
    #[must_use]
    pub fn at(self, place: impl Display) -> Self {
        self.kind.because(format_args!("{place}: {}", self.message))
    }

    /// The same, with `remark` behind its message.
    #[must_use]
    pub fn and(self, remark: impl Display) -> Self {
        self.kind.because(format_args!("{}; {remark}", self.message))
    }

    pub(crate) fn stopping() -> Self {
        RefusalKind::Stopping.because("the target is shutting down")
    }
}

impl From<OpenError> for Refusal {
    fn from(error: OpenError) -> Self {
        let kind = match error.kind() {
            OpenErrorKind::NoMemory => RefusalKind::NoMemory,
            OpenErrorKind::Blank => RefusalKind::Blank,
            OpenErrorKind::Foreign => RefusalKind::Foreign,
            OpenErrorKind::NewerVersion => RefusalKind::NewerVersion,
            OpenErrorKind::Geometry => RefusalKind::Geometry,
            OpenErrorKind::Damaged => RefusalKind::Damaged,
            OpenErrorKind::DeviceFailed => RefusalKind::DeviceFailed,
            _ => RefusalKind::Unsuitable,
        };
        kind.because(error)
    }
}

impl From<AttachError> for Refusal {
    fn from(error: AttachError) -> Self {
        let kind = match error {
            AttachError::Option(_) => RefusalKind::Parameter,
            AttachError::Unsuitable(_) | AttachError::Full => RefusalKind::Unsuitable,
            AttachError::InUse(_) => RefusalKind::SameDevice,
            AttachError::WrongDisk { .. } | AttachError::Shrunk { .. } => RefusalKind::WrongDisk,
            AttachError::Changed { .. } => RefusalKind::DirectUse,
            AttachError::Buffers => RefusalKind::NoMemory,
            AttachError::FlashFailed => RefusalKind::DeviceFailed,
        };
        kind.because(error)
    }
}

impl From<HandoverError> for Refusal {
    fn from(error: HandoverError) -> Self {
        match error {
            HandoverError::Attach(error) => error.into(),
            HandoverError::DirtyElsewhere { .. } => RefusalKind::DirtyElsewhere.because(error),
            HandoverError::Superseded { .. } => RefusalKind::Outdated.because(error),
            _ => RefusalKind::StateFolder.because(error),
        }
    }
}
