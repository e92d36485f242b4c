//! How one device is told from another.
//!
//! Identities are stored on the flash and in the state folder, and default UUIDs derive from them. So a text that
//! a release has given a device must always be recognised.

use std::ops::Range;

use zcache_engine::DiskInfo;

use crate::leave::Subject;
use crate::options::Offset;
use crate::planted::Bug;

const AT_OFFSET: &str = " at offset ";

/// How long a device keeps what is written to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    /// Beyond the end of the process.
    Lasting,
    /// Until the process ends.
    Memory,
    /// Not at all.
    Null,
}

/// Where a device's bytes are, until the next reboot. Partitions and loop devices are resolved, so two ways to the
/// same bytes overlap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// The whole disk, the file or the bdev that holds them.
    pub root: String,
    /// Their place in it.
    pub bytes: Range<u64>,
}

/// What a bdev keeps its data on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Medium {
    /// It outlasts reboots and renames, as far as the device allows.
    pub identity: String,
    /// The identity that earlier releases gave it. Two devices may share this one.
    pub former_identity: String,
    /// Where it is.
    pub location: Location,
    /// Whether it outlasts the process.
    pub storage: Storage,
}

impl Medium {
    pub(crate) fn name(&self) -> &str {
        if Bug::ShareFileIdentity.is_planted() { &self.former_identity } else { &self.identity }
    }

    /// Whether a record of this release or of an earlier one means it by `identity`.
    pub(crate) fn goes_by(&self, identity: &str) -> bool {
        self.identity == identity || self.former_identity == identity
    }

    /// Whether nothing but its path identifies it.
    pub(crate) fn is_nameless(&self) -> bool {
        self.identity.starts_with("path ")
    }

    /// Whether the identity is sure to outlast restarts. A path or a bdev's UUID may not.
    pub(crate) fn has_lasting_identity(&self) -> bool {
        !self.is_nameless() && !self.identity.starts_with("uuid ")
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.location, &other.location);
        ours.root == theirs.root && ours.bytes.start < theirs.bytes.end && theirs.bytes.start < ours.bytes.end
    }
}

/// The part of a device that a volume serves.
#[derive(Clone, Debug)]
pub struct DiskFacts {
    /// The device.
    pub medium: Medium,
    /// The operator's name for it, which takes the place of its own identity.
    pub disk_id: Option<String>,
    /// Where the volume starts, as the operator has said it.
    pub offset: Option<Offset>,
    /// The same in bytes.
    pub start_bytes: u64,
    /// The volume's size.
    pub size_bytes: u64,
    /// The size of a logical block.
    pub block_bytes: u32,
    /// Whether its first block is like that of a flash.
    pub starts_like_a_cache: bool,
}

/// A disk's identity without its offset.
pub(crate) fn without_offset(identity: &str) -> &str {
    let split = identity.rsplit_once(AT_OFFSET).filter(|(_, offset)| offset.parse::<u64>().is_ok());
    split.map_or(identity, |(whole, _)| whole)
}

impl DiskFacts {
    fn with_offset(&self, medium: &str) -> String {
        let whole = self.disk_id.as_deref().unwrap_or(medium);
        match self.start_bytes {
            0 => whole.to_owned(),
            start => format!("{whole}{AT_OFFSET}{start}"),
        }
    }

    /// It includes the offset, since the cached blocks are right only for one.
    pub fn identity(&self) -> String {
        self.with_offset(self.medium.name())
    }

    pub(crate) fn former_identity(&self) -> String {
        self.with_offset(&self.medium.former_identity)
    }

    /// Whether `identity` is that of this disk with another offset.
    pub(crate) fn is_shifted(&self, identity: &str) -> bool {
        let ours = [self.identity(), self.former_identity()];
        ours.iter().all(|ours| ours != identity)
            && ours.iter().any(|ours| without_offset(ours) == without_offset(identity))
    }

    /// Whether no disk of another machine can have its identity.
    pub(crate) fn is_unique(&self) -> bool {
        self.disk_id.is_none() && !self.medium.is_nameless()
    }

    /// What `accept_disk` acts on.
    pub(crate) fn subject(&self) -> Subject {
        Subject::Disk(format!("{} on {}", self.identity(), self.medium.identity))
    }

    /// What the engine is told of it.
    pub(crate) fn info(&self) -> DiskInfo {
        let Self { block_bytes, size_bytes, .. } = *self;
        DiskInfo {
            block_bytes,
            size_bytes,
            identity: self.identity(),
            change_stamp: None,
            outran_cache: false,
        }
    }
}
