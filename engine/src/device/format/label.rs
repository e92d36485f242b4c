//! The label of a flash whose zones are fitted to its reclaim units. It is written twice, before the first zone.
//!
//! It states the size of the zones, so the cache is also found where the drive cannot be asked: through the kernel's
//! driver, or in a copy. All non-zero bytes lie in the first 512, so a label is never torn.

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Body, Magic, Salt};

/// The blocks that the two copies take.
pub(crate) const LABEL_BLOCKS: usize = 2;
/// Where the first zone starts. Zones are multiples of twice this, so none starts where one would without a label.
pub(crate) const ORIGIN_BYTES: u64 = 32 << 10;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Label {
    zone_bytes: U64,
}

impl Body for Label {
    const MAGIC: Magic = *b"ZCACHLBL";
}

impl Label {
    pub fn encode(block: &mut [u8], zone_bytes: u64) {
        Self::write(block, Salt::NONE, |label| label.zone_bytes = zone_bytes.into());
    }

    /// The size of the zones, if `block` is a label.
    pub fn decode(block: &[u8]) -> Option<u64> {
        Self::read(block, Salt::NONE).map(|label| label.zone_bytes.get())
    }

    /// Whether `block` has a label's magic number, whatever its checksum.
    pub fn resembles(block: &[u8]) -> bool {
        Self::read_unchecked(block).is_some()
    }
}
