//! What is written on the flash; `docs/format.md` describes it.
//!
//! Every block of metadata can be validated alone: it starts with a magic number and a salted CRC32C of the
//! rest. Integers are little-endian. The decoders are safe on arbitrary bytes, and allocate no more than the
//! size of their input.

pub(crate) mod frame;
pub(crate) mod head;
pub(crate) mod label;
pub(crate) mod line;
pub(crate) mod partial;
pub(crate) mod record;
pub(crate) mod summary;
#[cfg(all(test, not(loom)))]
mod tests;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::basics::address::{BLOCK_BYTES, ZoneId};
use crate::basics::cpu::Crc32c;

/// The version of the format that this release writes, and the latest that it reads.
pub const FORMAT_VERSION: u32 = 3;

/// No cache ever counts its epochs or its sequence numbers this far. A load refuses one that has, since the count
/// could soon outgrow its field.
pub(crate) const COUNT_LIMIT: u64 = 1 << 61;

type Magic = [u8; 8];

/// Goes into a block's checksum and ties it to one generation of one zone, or to one journal. So neither
/// leftover metadata nor a host's data is mistaken for valid metadata.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Salt([u64; 2]);

impl Salt {
    /// For the head and the label, which are read before the cache's identity is known.
    const NONE: Self = Self([0; 2]);

    pub fn zone(cache_id: u64, zone: ZoneId, generation: u32) -> Self {
        Self([cache_id, u64::from(zone.0) << 32 | u64::from(generation)])
    }

    pub fn journal(cache_id: u64, journal_id: u64) -> Self {
        Self([cache_id, journal_id])
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Envelope {
    magic: Magic,
    checksum: U32,
    body: [u8; BODY_BYTES],
}

const BODY_BYTES: usize = BLOCK_BYTES - 12;
const _: () = assert!(size_of::<Envelope>() == BLOCK_BYTES);

impl Envelope {
    fn sum(&self, salt: Salt) -> u32 {
        let mut sum = Crc32c::new();
        sum.update(salt.0.map(u64::to_le).as_bytes());
        sum.update(&self.body);
        sum.finish()
    }
}

/// The layout of a kind of block behind its envelope. The bytes after it are zero.
trait Body: Sized + FromBytes + IntoBytes + KnownLayout + Immutable + Unaligned {
    const MAGIC: Magic;

    /// Makes `block` one of this kind, with the content that `fill` gives to a zeroed body.
    fn write(block: &mut [u8], salt: Salt, fill: impl FnOnce(&mut Self)) {
        const { assert!(size_of::<Self>() <= BODY_BYTES) };
        block.fill(0);
        let Ok(envelope) = Envelope::mut_from_bytes(block) else { return };
        if let Ok((body, _)) = Self::mut_from_prefix(&mut envelope.body) {
            fill(body);
        }
        envelope.magic = Self::MAGIC;
        envelope.checksum = envelope.sum(salt).into();
    }

    /// The body of `block`, if it has this kind's magic number. The checksum is not verified.
    fn read_unchecked(block: &[u8]) -> Option<&Self> {
        let envelope =
            Envelope::ref_from_bytes(block).ok().filter(|envelope| envelope.magic == Self::MAGIC)?;
        Some(Self::ref_from_prefix(&envelope.body).ok()?.0)
    }

    /// The body of `block`, if it has this kind's magic number and its checksum is right for this salt.
    fn read(block: &[u8], salt: Salt) -> Option<&Self> {
        let envelope = Envelope::ref_from_bytes(block).ok()?;
        Self::read_unchecked(block).filter(|_| envelope.checksum.get() == envelope.sum(salt))
    }
}

/// Builds a block of each kind from `body`, with a valid checksum. A fuzzer would never guess one, and so
/// would never reach the decoders.
pub(crate) fn forge(body: &[u8], salt: Salt) -> impl Iterator<Item = Vec<u8>> {
    let magics = [head::Head::MAGIC, record::Header::MAGIC, summary::Summary::MAGIC, frame::Frame::MAGIC];
    magics.into_iter().map(move |magic| {
        let mut envelope = Envelope { magic, checksum: 0.into(), body: [0; BODY_BYTES] };
        envelope.body.iter_mut().zip(body).for_each(|(to, from)| *to = *from);
        envelope.checksum = envelope.sum(salt).into();
        envelope.as_bytes().to_vec()
    })
}
