//! The header of a record, which names the cached blocks that follow it.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Body, Magic, Salt};
use crate::basics::address::Key;

/// The most cached blocks in a record.
pub(crate) const MAX_BLOCKS: usize = 63;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Named {
    key: U64,
    checksum: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct Header {
    sequence: U64,
    count: U16,
    dirty: U16,
    blocks: [Named; MAX_BLOCKS],
}

const _: () = assert!(size_of::<Header>() == 768);

impl Body for Header {
    const MAGIC: Magic = *b"ZCACHREC";
}

/// What is special about a copy. It is stored in the two bits above the key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum CopyKind {
    #[default]
    Plain = 0,
    /// Dirty, and holds only some sectors of its block. See [`super::partial`].
    Partial = 1,
    /// Clean, and the disk had flushed the same data before the copy was made. So it survives a crash
    /// without waiting for the volume's flushed sequence.
    OfFlushedData = 2,
}

impl CopyKind {
    /// The stored form of a key of this kind.
    #[inline]
    pub fn with_key(self, key: Key) -> u64 {
        (self as u64) << Key::BITS | key.bits()
    }

    /// The kind in the stored form of a key.
    #[inline]
    pub fn beside_key(stored: u64) -> Self {
        [Self::Plain, Self::Partial, Self::OfFlushedData, Self::Plain][(stored >> Key::BITS) as usize % 4]
    }
}

/// What a header says of a copy, apart from its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CopyInfo {
    pub checksum: u32,
    pub kind: CopyKind,
}

impl CopyInfo {
    #[inline]
    pub fn plain(checksum: u32) -> Self {
        Self { checksum, kind: CopyKind::Plain }
    }
}

/// What the flash says about one cached block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Listing {
    pub key: Key,
    pub checksum: u32,
    pub kind: CopyKind,
    /// The sequence number of its record. Of two dirty copies, the one with the higher number is the newer.
    pub sequence: u64,
}

impl Header {
    /// Writes the header for blocks with these keys and checksums.
    pub fn encode(
        block: &mut [u8],
        salt: Salt,
        sequence: u64,
        dirty: bool,
        blocks: impl Iterator<Item = (Key, CopyInfo)>,
    ) {
        Self::write(block, salt, |header| {
            header.sequence = sequence.into();
            header.dirty = u16::from(dirty).into();
            for (named, (key, copy)) in header.blocks.iter_mut().zip(blocks) {
                *named = Named { key: copy.kind.with_key(key).into(), checksum: copy.checksum.into() };
                header.count += 1;
            }
        });
    }

    pub fn decode(block: &[u8], salt: Salt) -> Option<&Self> {
        Self::read(block, salt).filter(|header| (1..=MAX_BLOCKS).contains(&header.len()))
    }

    /// Whether `block` looks like a header of any cache.
    pub fn resembles(block: &[u8]) -> bool {
        Self::read_unchecked(block).is_some()
    }

    pub fn len(&self) -> usize {
        self.count.get().into()
    }

    pub fn is_dirty(&self) -> bool {
        self.dirty.get() != 0
    }

    pub fn sequence(&self) -> u64 {
        self.sequence.get()
    }

    pub fn listings(&self) -> impl Iterator<Item = Listing> {
        self.blocks.iter().take(self.len()).map(|named| Listing {
            key: Key::from_bits(named.key.get()),
            checksum: named.checksum.get(),
            kind: CopyKind::beside_key(named.key.get()),
            sequence: self.sequence(),
        })
    }
}
