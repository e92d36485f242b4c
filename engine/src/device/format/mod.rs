//! What is written on the flash; `docs/format.md` describes it.
//!
//! Every block of metadata stands alone: it starts with a magic number and a salted CRC32C of the
//! rest. Integers are little-endian. A reader takes any bytes, and allocates no more than it is given.

pub(crate) mod frame;
pub(crate) mod head;
pub(crate) mod line;
pub(crate) mod record;
pub(crate) mod summary;
#[cfg(all(test, not(loom)))]
mod tests;

use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::basics::address::{BLOCK_BYTES, ZoneId};
use crate::basics::cpu::Crc32c;

/// The version of the format that this release writes, and the latest that it reads.
pub const FORMAT_VERSION: u32 = 2;

type Magic = [u8; 8];

/// Ties a block to one use of one zone, so that neither old bytes nor a host's data pass for it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Salt([u64; 2]);

impl Salt {
    /// For the block that is read before anything else is known.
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

    /// The body of `block`, if it claims to be of this kind.
    fn read_unchecked(block: &[u8]) -> Option<&Self> {
        let envelope =
            Envelope::ref_from_bytes(block).ok().filter(|envelope| envelope.magic == Self::MAGIC)?;
        Some(Self::ref_from_prefix(&envelope.body).ok()?.0)
    }

    /// The body of `block`, if it is of this kind, whole, and made with this salt.
    fn read(block: &[u8], salt: Salt) -> Option<&Self> {
        let envelope = Envelope::ref_from_bytes(block).ok()?;
        Self::read_unchecked(block).filter(|_| envelope.checksum.get() == envelope.sum(salt))
    }
}

/// A block of each kind, with `body` behind a right checksum, which a fuzzer would never find.
pub(crate) fn forge(body: &[u8], salt: Salt) -> impl Iterator<Item = Vec<u8>> {
    let magics = [head::Head::MAGIC, record::Header::MAGIC, summary::Summary::MAGIC, frame::Frame::MAGIC];
    magics.into_iter().map(move |magic| {
        let mut envelope = Envelope { magic, checksum: 0.into(), body: [0; BODY_BYTES] };
        envelope.body.iter_mut().zip(body).for_each(|(to, from)| *to = *from);
        envelope.checksum = envelope.sum(salt).into();
        envelope.as_bytes().to_vec()
    })
}
