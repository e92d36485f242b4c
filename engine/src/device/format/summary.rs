//! A zone's summary: a second copy of its records' headers, packed so that loading reads little.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::record::{CopyKind, Listing};
use super::{BODY_BYTES, Body, Magic, Salt};
use crate::basics::address::Key;

/// The blocks of a zone that one block of its summary covers.
pub(crate) const SLOTS_PER_BLOCK: usize = 339;

const KIND_SHIFT: u32 = 62;
/// The kind of slot that stands for a record's header. It holds the sequence number of the blocks that
/// follow.
const SEQUENCE: u64 = 1;
const KEY: u64 = 2;

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Slot {
    value: U64,
    checksum: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Summary {
    /// Its position within the zone's summary.
    number: U32,
    /// The sequence number for the slots that come before the first header's slot in this block.
    sequence: U64,
    slots: [Slot; SLOTS_PER_BLOCK],
}

const _: () = assert!(BODY_BYTES - size_of::<Summary>() < size_of::<Slot>());

impl Body for Summary {
    const MAGIC: Magic = *b"ZCACHSUM";
}

/// The length of the summary of `blocks` blocks.
pub(crate) fn blocks_for(blocks: u32) -> u32 {
    blocks.div_ceil(SLOTS_PER_BLOCK as u32)
}

/// Writes block `number` of a summary. Between the listings of two records there is always a `None`.
pub(crate) fn encode(block: &mut [u8], salt: Salt, number: u32, listings: &[Option<Listing>]) {
    let sequence_at = |at: usize| listings.get(at).copied().flatten().map(|listing| listing.sequence);
    Summary::write(block, salt, |summary| {
        summary.number = number.into();
        summary.sequence = sequence_at(0).unwrap_or(0).into();
        for (at, (slot, listing)) in summary.slots.iter_mut().zip(listings).enumerate() {
            let (value, checksum) = match listing {
                Some(listing) => (KEY << KIND_SHIFT | listing.kind.with_key(listing.key), listing.checksum),
                None => (sequence_at(at + 1).map_or(0, |sequence| SEQUENCE << KIND_SHIFT | sequence), 0),
            };
            *slot = Slot { value: value.into(), checksum: checksum.into() };
        }
    });
}

/// The listings in block `number` of a summary. `None` if `block` is damaged or is another one.
#[inline]
pub(crate) fn listings(
    block: &[u8],
    salt: Salt,
    number: u32,
) -> Option<impl Iterator<Item = Option<Listing>>> {
    let summary = Summary::read(block, salt).filter(|summary| summary.number.get() == number)?;
    let mut sequence = summary.sequence.get();
    Some(summary.slots.iter().map(move |slot| {
        let value = slot.value.get();
        if value >> KIND_SHIFT == SEQUENCE {
            sequence = value & ((1 << KIND_SHIFT) - 1);
        }
        (value >> KIND_SHIFT == KEY).then(|| Listing {
            key: Key::from_bits(value),
            checksum: slot.checksum.get(),
            kind: CopyKind::beside_key(value),
            sequence,
        })
    }))
}

/// Like [`listings`], but puts them in `into`. Returns whether it did.
pub(crate) fn decode(block: &[u8], salt: Salt, number: u32, into: &mut [Option<Listing>]) -> bool {
    let fill = |found| into.iter_mut().zip(found).for_each(|(slot, listing)| *slot = listing);
    listings(block, salt, number).map(fill).is_some()
}
