//! Reads blocks into the cache that no host has asked for.

use std::ops::Range;

use crate::basics::address::{BLOCK_BYTES, Key, block_bytes};
use crate::basics::bits::BlockMask;
use crate::basics::cpu::copy_with_crc32c;
use crate::basics::memory::Buffer;
use crate::basics::planted::Bug;
use crate::device::format::record::CopyInfo;
use crate::device::platform::{Device, Platform, Transfer};
use crate::staging::VolumeIo;
use crate::tables::claims::BlockSet;
use crate::tables::classes::Class;
use crate::tables::read_buffer::Guess;

/// Fetches those of up to 64 `blocks` that are not cached, from the read buffer or with one disk read. Does
/// nothing if a request has claimed any of them. Returns the buffer, and the blocks that it staged.
///
/// A fetch works like a read miss that no host waits for. It holds its blocks' claims from the lookup until
/// they are staged, so it never caches old data over a newer write, and a read that arrives meanwhile waits
/// and then hits.
pub(super) async fn fetch<P: Platform>(
    io: &VolumeIo<P>,
    blocks: Range<u64>,
    class: Class,
    mut buffer: Buffer,
) -> (Buffer, BlockMask) {
    let set = BlockSet { first: blocks.start, mask: io.absent(blocks.clone()) };
    let Some(mut claim) = io.volume().tables.claims.try_claim(set) else { return (buffer, BlockMask::NONE) };
    let wanted = set.mask & io.absent(blocks);
    let Some(span) = wanted.span() else { return (buffer, BlockMask::NONE) };
    if class != Class::Kept && !io.take_room(wanted.count()) {
        return (buffer, BlockMask::NONE);
    }
    if Bug::UnclaimedFill.is_planted() {
        claim.release();
    }
    // The read also spans the unwanted blocks between the wanted ones. Those are ignored, since the disk may
    // have old data for them.
    let (first, bytes) = (Key::new(io.volume().id, set.first), span.len() * BLOCK_BYTES);
    let offset = first.plus(span.start).disk_offset();
    let is_guessed = io.cache().read_buffer.current.load().as_ref().is_some_and(|guesses| {
        wanted.positions().all(|at| {
            let copy = |block: &[u8]| buffer.get_mut(block_bytes(at - span.start, 1)).copy_from_slice(block);
            matches!(guesses.read(first.plus(at), true, copy), Guess::Copied { .. })
        })
    });
    if !is_guessed {
        let result;
        (buffer, result) = io.disk.device.transfer(Transfer::Read, offset, buffer, 0..bytes).await;
        if io.disk.was_read(result, bytes).is_err() {
            return (buffer, BlockMask::NONE);
        }
    }
    let stage = |&at: &usize| {
        let kind = io.volume().disk_writes.kind_of_fill(first.plus(at).block());
        let copy = |block: &mut [u8]| CopyInfo {
            checksum: copy_with_crc32c(buffer.get(block_bytes(at - span.start, 1)), block),
            kind,
        };
        io.channel.stage_fill(&claim, first.plus(at), class, copy)
    };
    let staged = wanted.positions().filter(stage).collect();
    (buffer, staged)
}
