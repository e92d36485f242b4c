//! The engine's errors. Each message names the cause and, where there is one, the remedy.

use serde::{Deserialize, Serialize};

use crate::basics::options::OptionError;
use crate::device::platform::DeviceError;

/// Why a cache cannot be opened.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    /// A setting is out of range.
    #[error(transparent)]
    Option(#[from] OptionError),
    /// The device cannot hold a cache.
    #[error("{0}")]
    Unsuitable(String),
    /// The tables do not fit.
    #[error(
        "its tables need {} MiB of memory, but only {} MiB are available; free some, or use a smaller device",
        needed_bytes.div_ceil(1 << 20), available_bytes >> 20
    )]
    Memory {
        /// What the tables take.
        needed_bytes: u64,
        /// What the machine has.
        available_bytes: u64,
    },
    /// The platform has no memory for I/O buffers.
    #[error("there is no memory left for I/O buffers; give the target more memory")]
    Buffers,
    /// The device holds nothing. Only an inspection fails for that.
    #[error("it is blank, and holds no cache")]
    Blank,
    /// The device holds something else.
    #[error("{}; set format to true to erase it", self.diagnosis())]
    Foreign {
        /// Where the data was seen.
        offset: u64,
    },
    /// A later release wrote the cache.
    #[error("{}; upgrade zcache, or set format to true to erase it", self.diagnosis())]
    NewerVersion {
        /// The version on the device.
        found: u32,
    },
    /// The cache was formatted with another zone layout than the device has now.
    #[error("{}; restore that layout, or set format to true to erase the cache", self.diagnosis())]
    Geometry {
        /// The zones that the cache expects.
        recorded: String,
        /// The zones that the device has.
        found: String,
    },
    /// The journal cannot be read.
    #[error("{}; set format to true only to erase it", self.diagnosis())]
    Damaged(String),
    /// Dirty blocks exist, but the records that say where they belong are unreadable.
    #[error(
        "its cache is damaged: the addresses of {blocks} dirty blocks are lost, the first at {place}; \
         set salvage to true to load the rest and read older data in their place"
    )]
    DirtyLost {
        /// How many.
        blocks: u64,
        /// The zone and block of the first.
        place: String,
    },
    /// The device fails.
    #[error("cannot {action}: {cause}")]
    Device {
        /// What was tried.
        action: String,
        /// How it failed.
        cause: DeviceError,
    },
}

/// The kind of an [`OpenError`], for a program to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum OpenErrorKind {
    /// The device or a setting does not allow a cache.
    Unsuitable,
    /// The machine lacks memory.
    NoMemory,
    /// The device holds nothing.
    Blank,
    /// The device holds something other than a cache.
    Foreign,
    /// A later release wrote the cache.
    NewerVersion,
    /// The cache was formatted with another zone layout than the device has now.
    Geometry,
    /// The journal, or the addresses of dirty blocks, are lost.
    Damaged,
    /// The device reported an error.
    DeviceFailed,
}

impl OpenError {
    /// Its kind.
    pub fn kind(&self) -> OpenErrorKind {
        match self {
            Self::Option(_) | Self::Unsuitable(_) => OpenErrorKind::Unsuitable,
            Self::Memory { .. } | Self::Buffers => OpenErrorKind::NoMemory,
            Self::Blank => OpenErrorKind::Blank,
            Self::Foreign { .. } => OpenErrorKind::Foreign,
            Self::NewerVersion { .. } => OpenErrorKind::NewerVersion,
            Self::Geometry { .. } => OpenErrorKind::Geometry,
            Self::Damaged(_) | Self::DirtyLost { .. } => OpenErrorKind::Damaged,
            Self::Device { .. } => OpenErrorKind::DeviceFailed,
        }
    }

    /// The message without any advice to erase the device, for a caller that only inspects it.
    pub fn diagnosis(&self) -> String {
        match self {
            Self::Foreign { offset } => {
                format!("it holds data that is not a zcache cache (at byte {offset})")
            }
            Self::NewerVersion { found } => format!(
                "it holds a cache of format version {found}, and this zcache reads only up to version {}",
                crate::FORMAT_VERSION
            ),
            Self::Geometry { recorded, found } => {
                format!("its cache was made on {recorded}, but it now has {found}")
            }
            Self::Damaged(cause) => format!("its cache is damaged: {cause}"),
            _ => self.to_string(),
        }
    }
}

/// Why a disk cannot become a volume.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AttachError {
    /// A setting is out of range.
    #[error(transparent)]
    Option(#[from] OptionError),
    /// The disk cannot be cached.
    #[error("{0}")]
    Unsuitable(String),
    /// The volume is attached already.
    #[error("the cache already serves this disk or name, as volume '{0}'")]
    InUse(String),
    /// The volume belongs to another disk.
    #[error(
        "the cache holds volume '{volume}' ({dirty_blocks} dirty blocks) for the disk '{recorded}', but this \
         disk is '{found}'; give the right disk, or set accept_disk to true if this one is a copy of it"
    )]
    WrongDisk {
        /// The recorded volume.
        volume: String,
        /// Its disk's identity.
        recorded: String,
        /// This disk's identity.
        found: String,
        /// The dirty blocks that the cache holds for the recorded disk.
        dirty_blocks: u64,
    },
    /// The disk is smaller than it was.
    #[error(
        "the disk has {found_bytes} bytes, but had {recorded_bytes} when it was cached; restore its size"
    )]
    Shrunk {
        /// Its recorded size.
        recorded_bytes: u64,
        /// Its size now.
        found_bytes: u64,
    },
    /// The disk was used directly while the cache held dirty data for it.
    #[error(
        "the disk was written without its cache, which holds {dirty_blocks} dirty blocks for it; \
         set accept_disk to true to lay them over the disk's present data"
    )]
    Changed {
        /// The dirty blocks that the cache holds for the disk.
        dirty_blocks: u64,
    },
    /// Every volume number is taken.
    #[error("the cache has {} volumes, the most that it can have; delete or forget one", crate::MAX_VOLUMES)]
    Full,
    /// The platform has no memory for I/O buffers.
    #[error("there is no memory left for I/O buffers; give the target more memory")]
    Buffers,
    /// The volume cannot be recorded.
    #[error("the flash takes no writes, so the volume cannot be recorded")]
    FlashFailed,
}

/// Why a disk cannot become a volume, including conflicts with other caches that have used the disk.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HandoverError {
    /// A reason that concerns only this cache.
    #[error(transparent)]
    Attach(#[from] AttachError),
    /// Another cache may hold data that the disk lacks.
    #[error(
        "another cache ({cache_id:016x}) may hold dirty data of this disk; bring back its flash and detach the \
         volume there, or set abandon_dirty to true to give that data up"
    )]
    DirtyElsewhere {
        /// The other cache's identity.
        cache_id: u64,
    },
    /// This cache has dirty blocks from before another cache had the disk.
    #[error(
        "another cache ({cache_id:016x}) has had this disk since this flash did, so the {dirty_blocks} dirty \
         blocks on this flash are out of date; use the other flash, or set abandon_dirty to true to drop them"
    )]
    Superseded {
        /// The other cache's identity.
        cache_id: u64,
        /// The blocks that must never reach the disk.
        dirty_blocks: u64,
    },
    /// The record of the disk's holder cannot be read or replaced.
    #[error("{0}")]
    StateFolder(String),
}

/// Why dirty data remains.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CleanError {
    /// Some blocks could not be read from the flash, or written to the disk.
    #[error(
        "{blocks} dirty blocks could not be written to the disk, the first at bytes {offsets:?}; \
         mend the device and try again, or set force to true to give them up"
    )]
    Failed {
        /// How many.
        blocks: u64,
        /// The disk offsets of the first few.
        offsets: Vec<u64>,
    },
    /// Neither the flash nor the disk takes the data of the write buffer.
    #[error(
        "its write buffer cannot be written out; mend the devices and try again, or delete it with force"
    )]
    Buffer,
    /// The volume has no disk.
    #[error("the volume is no longer attached")]
    Detached,
}

/// Why a thread cannot use a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChannelError {
    /// Too many use it already.
    #[error("{} threads use the cache already, the most that can", crate::basics::address::MAX_CHANNELS)]
    TooMany,
    /// The platform has no memory for I/O buffers.
    #[error("there is no memory left for staging buffers; give the target more memory")]
    Buffers,
}

/// Why a request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum IoError {
    /// The disk failed.
    #[error("disk: {0}")]
    Disk(#[from] DeviceError),
    /// The only copy of a block is damaged or unreachable.
    #[error("a dirty block cannot be read from the flash")]
    DirtyUnreadable,
    /// The volume has dirty data, and the flash cannot record the request.
    #[error("the flash takes no writes, and holds dirty data")]
    FlashFailed,
    /// Neither the flash nor the disk takes the data of the write buffer.
    #[error("the write buffer cannot be written out")]
    BufferUnwritable,
    /// The request extends past the end of the volume, or is not aligned to the disk's block size.
    #[error("the request is out of range or misaligned")]
    OutOfRange,
}
