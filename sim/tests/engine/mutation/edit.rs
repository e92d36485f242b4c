//! One change of an image, raw or with the checksums made right again.

use crc_fast::crc32_iscsi as crc32c;
use zcache_engine::{BLOCK_BYTES, ZoneCondition};
use zcache_sim::device::Drive;

use super::image::{Image, MAGICS};

/// Where a block of metadata has its checksum, and where its body starts.
const CHECKSUM: usize = 8;
const BODY: usize = 12;
/// Where a frame has the length of its facts, and where they start.
const FACTS_LENGTH: usize = BODY + 16;
const FACTS: usize = BODY + 18;

/// A kind of block, in the order of [`Image::blocks`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Head,
    Frame,
    Header,
    Summary,
    Data,
}

#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// Stores the value's low bytes, this many.
    Set(usize),
    /// Adds the value's low byte, which has a sign, to the integer there.
    Add,
    /// Puts this many bytes of a fact behind those of a frame. `at` is its tag, and the value starts its fields.
    AddFact(usize),
    Zero,
    /// Puts a block of any kind in its place.
    Replace,
    /// Takes its zone offline, or makes it read-only.
    BreakZone,
}

#[derive(Clone, Copy, Debug)]
pub struct Edit {
    pub part: Part,
    /// Which block of that kind, or `None` for all.
    pub block: Option<usize>,
    /// Where in the body. It wraps round a little past the last byte that is not zero.
    pub at: usize,
    pub change: Change,
    pub value: u64,
    /// Whether the checksums are made right again.
    pub reseals: bool,
    /// Whether the blocks with the same bytes change too, such as the second copy of a head or frame.
    pub changes_twins: bool,
}

impl Edit {
    pub fn decode(&[part, block, change, flags, low, high, value @ ..]: &[u8; 14]) -> Self {
        use Part::*;
        Self {
            part: [Head, Frame, Frame, Frame, Header, Header, Summary, Data][usize::from(part % 8)],
            block: (block < 224).then_some(block.into()),
            at: u16::from_le_bytes([low, high]).into(),
            change: match change % 16 {
                width @ 0..8 => Change::Set(1 << (width % 4)),
                8..11 => Change::Add,
                11 | 12 => Change::AddFact(usize::from(change / 16) + usize::from(flags / 64) * 16 + 1),
                13 => Change::Zero,
                14 => Change::Replace,
                _ => Change::BreakZone,
            },
            value: u64::from_le_bytes(value),
            reseals: flags % 4 != 3,
            changes_twins: flags / 4 % 4 != 3,
        }
    }

    pub fn apply(&self, image: &Image, flash: &mut Drive) {
        let mut offsets = image.blocks[self.part as usize].clone();
        if let Some(chosen) = self.block.and_then(|block| Some(offsets[block.checked_rem(offsets.len())?])) {
            let bytes = flash.peek(chosen, BLOCK_BYTES);
            let is_twin = |offset| self.changes_twins && flash.peek(offset, BLOCK_BYTES) == bytes;
            offsets.retain(|&offset| offset == chosen || is_twin(offset));
        }
        for offset in offsets {
            let old = flash.peek(offset, BLOCK_BYTES);
            let new = self.changed(image, flash, offset, &old);
            if !self.reseals || matches!(self.change, Change::Zero | Change::Replace) {
                flash.poke(offset, &new);
            } else if self.part == Part::Data {
                flash.poke(offset, &new);
                relist(image, flash, crc32c(&old), crc32c(&new));
            } else {
                flash.poke(offset, &resealed(&old, new));
            }
        }
    }

    fn changed(&self, image: &Image, flash: &mut Drive, offset: u64, old: &[u8]) -> Vec<u8> {
        let start = if self.reseals && self.part != Part::Data { BODY } else { 0 };
        let end = (old.iter().rposition(|&byte| byte != 0).unwrap_or(0) + 32).min(BLOCK_BYTES);
        let (at, mut new) = (start + self.at % (end - start), old.to_vec());
        // The room past the end takes what a change would put there.
        new.resize(2 * BLOCK_BYTES, 0);
        match self.change {
            Change::Set(bytes) => new[at..at + bytes].copy_from_slice(&self.value.to_le_bytes()[..bytes]),
            Change::Add => {
                let field = new[at..].first_chunk_mut().unwrap();
                *field =
                    u64::from_le_bytes(*field).wrapping_add_signed((self.value as i8).into()).to_le_bytes();
            }
            Change::AddFact(bytes) => {
                let length =
                    usize::from(u16::from_le_bytes([old[FACTS_LENGTH], old[FACTS_LENGTH + 1]])) % BLOCK_BYTES;
                new[FACTS + length] = (self.at % 10) as u8;
                new[FACTS + length + 1..][..8].copy_from_slice(&self.value.to_le_bytes());
                new[FACTS_LENGTH..FACTS].copy_from_slice(&((length + bytes) as u16).to_le_bytes());
            }
            Change::Zero => new.fill(0),
            Change::Replace => {
                let all = image.blocks.concat();
                new = flash.peek(all[self.at % all.len()], BLOCK_BYTES);
            }
            Change::BreakZone => {
                let zone = flash.shape().zoning.map_or(0, |zoning| offset / zoning.zone_bytes);
                flash.break_zone(
                    zone as usize,
                    [ZoneCondition::Offline, ZoneCondition::ReadOnly][self.at % 2],
                );
            }
        }
        new.truncate(BLOCK_BYTES);
        new
    }
}

/// Gives `new` a checksum with the salt of `old`. A CRC is linear, so the salt need not be known.
fn resealed(old: &[u8], mut new: Vec<u8>) -> Vec<u8> {
    let checksum = u32::from_le_bytes(*old[CHECKSUM..].first_chunk().unwrap());
    let checksum = checksum ^ crc32c(&old[BODY..]) ^ crc32c(&new[BODY..]);
    new[CHECKSUM..BODY].copy_from_slice(&checksum.to_le_bytes());
    new
}

/// Replaces the checksum of a cached block in the headers and summaries.
fn relist(image: &Image, flash: &mut Drive, before: u32, after: u32) {
    for &offset in image.blocks[Part::Header as usize..MAGICS.len()].iter().flatten() {
        let old = flash.peek(offset, BLOCK_BYTES);
        // In both, the slots follow 12 bytes of other fields, and each has its checksum behind its key.
        let mut checksums = (BODY + 20..BLOCK_BYTES - 4).step_by(12).take(64).map(|at| at..at + 4);
        if let Some(checksum) = checksums.find(|checksum| old[checksum.clone()] == before.to_le_bytes()) {
            let mut new = old.clone();
            new[checksum].copy_from_slice(&after.to_le_bytes());
            flash.poke(offset, &resealed(&old, new));
        }
    }
}
