//! Addresses, each with a type of its own so that one cannot pass for another.

/// The size of a block, the unit that is cached.
pub const BLOCK_BYTES: usize = 4096;
/// [`BLOCK_BYTES`], for device offsets.
pub(crate) const BLOCK_BYTES_U64: u64 = BLOCK_BYTES as u64;

/// The bytes of `count` blocks of a buffer, from block number `first` on.
#[inline]
pub(crate) fn block_bytes(first: usize, count: usize) -> std::ops::Range<usize> {
    first * BLOCK_BYTES..(first + count) * BLOCK_BYTES
}

const DISK_BLOCK_BITS: u32 = 36;
/// The largest disk: 256 TiB.
pub const MAX_DISK_BYTES: u64 = BLOCK_BYTES_U64 << DISK_BLOCK_BITS;
/// The most volumes on one cache.
pub const MAX_VOLUMES: usize = 256;
/// The most threads that use one cache at once.
pub(crate) const MAX_CHANNELS: usize = 128;

/// A volume's number within its cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct VolumeId(pub u8);

/// A block of a volume's disk. Keys sort by volume, then by address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(u64);

impl Key {
    /// The width of [`Self::bits`].
    pub const BITS: u32 = DISK_BLOCK_BITS + u8::BITS;

    /// Block number `block` of `volume`.
    #[inline]
    pub fn new(volume: VolumeId, block: u64) -> Self {
        debug_assert!(block >> DISK_BLOCK_BITS == 0);
        Self(u64::from(volume.0) << DISK_BLOCK_BITS | block)
    }

    /// The key whose [`Self::bits`] are the low bits of `bits`.
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits & ((1 << Self::BITS) - 1))
    }

    /// The key as one integer: the volume in the high bits, and the block number in the low bits.
    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    /// The volume.
    #[inline]
    pub fn volume(self) -> VolumeId {
        VolumeId((self.0 >> DISK_BLOCK_BITS) as u8)
    }

    /// The block's number on the disk.
    #[inline]
    pub fn block(self) -> u64 {
        self.0 & ((1 << DISK_BLOCK_BITS) - 1)
    }

    /// The block's first byte on the disk.
    #[inline]
    pub fn disk_offset(self) -> u64 {
        self.block() * BLOCK_BYTES_U64
    }

    /// The key `blocks` further along the same disk.
    #[inline]
    pub fn plus(self, blocks: usize) -> Self {
        Self(self.0 + blocks as u64)
    }
}

/// Whether a host's request reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

/// A zone's number on the flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ZoneId(pub u32);

impl ZoneId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A block of the flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FlashBlock {
    pub zone: ZoneId,
    /// Blocks from the start of the zone.
    pub offset: u32,
}

impl FlashBlock {
    #[inline]
    pub fn plus(self, blocks: usize) -> Self {
        Self { zone: self.zone, offset: self.offset + blocks as u32 }
    }
}

/// A block of the flash in one generation of its zone: the place of one copy, never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    pub block: FlashBlock,
    pub generation: u32,
}

impl Place {
    #[inline]
    pub fn plus(self, blocks: usize) -> Self {
        Self { block: self.block.plus(blocks), generation: self.generation }
    }
}

impl std::fmt::Display for ZoneId {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "zone {}", self.0)
    }
}

impl std::fmt::Display for FlashBlock {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}, block {}", self.zone, self.offset)
    }
}
