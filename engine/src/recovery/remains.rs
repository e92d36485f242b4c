//! Recognises the remains of a journal whose first checkpoint failed.
//!
//! The zones of such a journal are erased in any order, so a gap among them is no damage. The journal before it is
//! still the current one.

use super::reader::{END_GAP_BLOCKS, Reader};
use crate::basics::address::{FlashBlock, ZoneId};
use crate::device::format::frame::{Fact, Frame};
use crate::device::format::head::{HEAD_BLOCKS, Head};
use crate::device::platform::Device;

/// Whether a journal has a gap, and took all of its zones for its first checkpoint. They must be in order.
pub(super) fn is_partly_erased(segments: &[(ZoneId, Head)]) -> bool {
    debug_assert!(segments.is_sorted_by_key(|(_, head)| head.segment.get()));
    segments.iter().all(|(_, head)| head.is_opening.get() == 1)
        && segments.iter().zip(0..).any(|((_, head), position)| head.segment.get() != position)
}

/// Whether the zone holds the end of a checkpoint before offset `end`, or may have it in blocks that cannot be read.
/// Its journal may then have been in use.
pub(super) async fn may_end_checkpoint<D: Device>(
    reader: &mut Reader<'_, D>,
    zone: ZoneId,
    end: u32,
    head: Head,
) -> bool {
    let (mut offset, mut gap_start, mut unreadable) = (HEAD_BLOCKS, HEAD_BLOCKS, 0);
    while offset < end.min(gap_start + END_GAP_BLOCKS) {
        let block = reader.block(FlashBlock { zone, offset }, end).await;
        unreadable += u32::from(block.is_none());
        offset += 1;
        if let Some(frame) = block.and_then(|block| Frame::decode(block, head.salt())) {
            if frame.facts().is_none_or(|facts| facts.iter().any(|fact| matches!(fact, Fact::CheckpointEnd)))
            {
                return true;
            }
            gap_start = offset;
        }
    }
    unreadable >= 2
}
