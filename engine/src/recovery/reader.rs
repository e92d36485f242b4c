//! Reads a zone front to back in long transfers, and singles out the blocks that cannot be read.
//!
//! Invariant: a read stays within one zone of the device.

use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, FlashBlock, block_bytes};
use crate::basics::bits::{mask, ones};
use crate::basics::memory::Buffer;
use crate::device::flash::Flash;
use crate::device::geometry::TRANSFER_BLOCKS;
use crate::device::platform::{Device, ZoneCondition};
use crate::device::retries::Retries;

/// A journal zone's frames end at a run of this many blocks without a valid frame. That is longer than any one
/// write, so a torn write cannot leave such a gap.
pub(super) const END_GAP_BLOCKS: u32 = TRANSFER_BLOCKS as u32 + 1;

/// How many of a zone's first `most` blocks may hold something, by the device's report.
pub(super) fn readable_blocks(condition: ZoneCondition, most: u32) -> u32 {
    match condition {
        ZoneCondition::Empty | ZoneCondition::Offline => 0,
        ZoneCondition::Active { written_bytes } => (written_bytes / BLOCK_BYTES_U64).min(most.into()) as u32,
        ZoneCondition::Full | ZoneCondition::ReadOnly => most,
    }
}

pub(super) struct Reader<'a, D> {
    flash: Flash<'a, D>,
    /// `None` only while a read is in flight.
    buffer: Option<Buffer>,
    first: Option<FlashBlock>,
    /// A bit for each block from `first` on that was read successfully. `tried` is how many blocks the read
    /// covered.
    good: u64,
    tried: usize,
}

impl<'a, D: Device> Reader<'a, D> {
    pub fn new(flash: Flash<'a, D>, buffer: Buffer) -> Self {
        Self { flash, buffer: Some(buffer), first: None, good: 0, tried: 0 }
    }

    /// The block's bytes, unless the device fails to read it. Reads ahead, up to offset `end`.
    pub async fn block(&mut self, block: FlashBlock, end: u32) -> Option<&[u8]> {
        let held =
            |first: FlashBlock| block.offset.checked_sub(first.offset).filter(|_| first.zone == block.zone);
        let at = match self.first.and_then(held).filter(|&at| (at as usize) < self.tried) {
            Some(at) => at as usize,
            None => {
                self.read(block, (end.saturating_sub(block.offset) as usize).min(TRANSFER_BLOCKS)).await;
                0
            }
        };
        Some(self.buffer.as_ref().filter(|_| self.good >> at & 1 != 0)?.get(block_bytes(at, 1)))
    }

    async fn read(&mut self, first: FlashBlock, blocks: usize) {
        (self.first, self.tried, self.good) = (Some(first), blocks, 0);
        let Some(mut buffer) = self.buffer.take_if(|_| blocks > 0) else { return };
        let geometry = self.flash.geometry;
        debug_assert!(
            first.zone.0 < geometry.zones && first.plus(blocks).offset <= geometry.zone_blocks,
            "{first}"
        );
        // A null device completes reads without filling the buffer, and must read as zeroes.
        buffer.get_mut(0..blocks * BLOCK_BYTES).fill(0);
        let (mut buffer, mut result) = self.flash.read(first, buffer, 0..blocks * BLOCK_BYTES).await;
        self.good = if result.is_ok() { mask(0..blocks) } else { 0 };
        let mut retries = Retries::default();
        while self.good != mask(0..blocks) && retries.go_on() {
            for at in ones(mask(0..blocks) & !self.good) {
                (buffer, result) = self.flash.read(first.plus(at), buffer, block_bytes(at, 1)).await;
                self.good |= u64::from(retries.note(&result)) << at;
            }
        }
        self.buffer = Some(buffer);
    }
}
