//! The head of a journal zone: the cache's superblock, written twice at the zone's start.
//!
//! All non-zero bytes lie in the first 512, so a head is never torn. The magic number, the checksum and the
//! version keep their offsets in every later format.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Body, FORMAT_VERSION, Magic, Salt};

/// The blocks that the two copies take.
pub(crate) const HEAD_BLOCKS: u32 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Head {
    pub version: U32,
    pub cache_id: U64,
    /// Counts the cache's journals, from 1. Each starts with a checkpoint.
    pub epoch: U64,
    /// Random, and the same in every zone of one journal.
    pub journal_id: U64,
    /// The zone's position within its journal.
    pub segment: U32,
    /// The zone that holds this head.
    pub zone: U32,
    pub zones: U32,
    pub zone_bytes: U64,
    pub zone_blocks: U32,
    /// 1 in the first journal, which formats the device; otherwise 0.
    pub formats: U32,
    /// The number of the zone's first frame, if a later checkpoint of the journal begins after it, so that a
    /// replay can start here; otherwise 0. Since version 2.
    pub first_frame: U64,
    /// 1 if the journal's first checkpoint was not yet complete when it took this zone; otherwise 0. Since
    /// version 2.
    pub is_opening: U32,
}

const _: () = assert!(size_of::<Head>() == 68);

impl Body for Head {
    const MAGIC: Magic = *b"ZCACHHED";
}

impl Head {
    pub fn encode(&self, block: &mut [u8]) {
        Self::write(block, Salt::NONE, |head| *head = *self);
    }

    /// Reads a head of any version. If the version is newer than this release's, only `version` is valid.
    pub fn decode(block: &[u8]) -> Option<Self> {
        Self::read(block, Salt::NONE).copied()
    }

    /// Whether `block` has a head's magic number, whatever its checksum.
    pub fn resembles(block: &[u8]) -> bool {
        Self::read_unchecked(block).is_some()
    }

    pub fn is_newer(&self) -> bool {
        self.version.get() > FORMAT_VERSION
    }

    /// The salt of this journal's frames.
    pub fn salt(&self) -> Salt {
        Salt::journal(self.cache_id.get(), self.journal_id.get())
    }
}
