//! Claims copies and reads them from the flash, for the cleaner and for the tasks that move them.

use super::context::Context;
use crate::basics::address::{BLOCK_BYTES, Key, Place, block_bytes};
use crate::basics::cpu::crc32c;
use crate::basics::memory::Buffer;
use crate::device::flash::Flash;
use crate::device::format::record::CopyInfo;
use crate::device::platform::{Device, Platform};
use crate::staging::VolumeIo;
use crate::tables::cache::{Cache, Copies};
use crate::tables::claims::Claim;
use crate::tables::classes::Class;
use crate::tables::index::Location;
use crate::tables::volume::Volume;

/// The current copy of a block.
pub(super) struct ClaimedCopy<'a> {
    pub key: Key,
    pub place: Place,
    pub info: CopyInfo,
    /// Keeps the copy current, though a clean one may still be evicted.
    pub claim: Claim<'a>,
    /// Whether every step so far has worked for it.
    pub is_sound: bool,
}

/// Why a copy was not claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Passed {
    /// Someone else has the claim.
    Busy,
    /// The copy has been replaced, cleaned or dropped.
    Outdated,
}

impl<'a> ClaimedCopy<'a> {
    pub fn claim(cache: &'a Cache, key: Key, place: Place, dirty: bool) -> Result<Self, Passed> {
        let (claim, location) = (cache.try_claim(key).ok_or(Passed::Busy)?, Location::Flash { place, dirty });
        cache.index.get(key).filter(|entry| entry.location == location).ok_or(Passed::Outdated)?;
        Ok(Self { key, place, info: cache.copy_info(place, dirty), claim, is_sound: true })
    }

    /// Drops a clean copy of an attached volume. Returns false if its zone has been evicted since it was claimed.
    pub fn drop_clean(&self, cache: &Cache, volume: &Volume) -> bool {
        let dropped = cache.drop_copy(&self.claim, self.key, Copies::Clean);
        volume.unseen_drop.note(cache.status.ticket());
        dropped == Some(Location::Flash { place: self.place, dirty: false })
    }
}

/// Reads the copies into `buffer` in their order, in transfers of up to `longest` blocks. Marks those that
/// cannot be read as not sound, and returns how many of them had a wrong checksum.
pub(super) async fn read<P: Platform>(
    context: &Context<P>,
    copies: &mut [ClaimedCopy<'_>],
    buffer: &mut Buffer,
    longest: usize,
) -> u64 {
    read_from(&context.cache, context.flash(), copies, buffer, longest).await
}

/// The same from any cache.
pub(super) async fn read_from<D: Device>(
    cache: &Cache,
    flash: Flash<'_, D>,
    copies: &mut [ClaimedCopy<'_>],
    buffer: &mut Buffer,
    longest: usize,
) -> u64 {
    let (verifies, mut wrong_checksums) = (cache.options.verify_checksums, 0);
    let extents =
        copies.chunk_by_mut(|a, b| a.place.plus(1) == b.place).flat_map(|extent| extent.chunks_mut(longest));
    let start = |extent: &[ClaimedCopy<'_>], buffer: &mut Buffer| {
        let bytes = extent.len() * BLOCK_BYTES;
        flash.read(extent[0].place.block, buffer.take_front(bytes), 0..bytes)
    };
    for (read, extent) in extents.map(|extent| (start(extent, buffer), extent)).collect::<Vec<_>>() {
        let (part, result) = read.await;
        for (at, copy) in extent.iter_mut().enumerate() {
            let is_wrong =
                result.is_ok() && verifies && crc32c(part.get(block_bytes(at, 1))) != copy.info.checksum;
            wrong_checksums += u64::from(is_wrong);
            copy.is_sound = result.is_ok() && !is_wrong;
        }
    }
    buffer.reclaim();
    wrong_checksums
}

/// Takes those of some dirty copies that could not be read from the volume's mirror instead, if it has one.
pub(super) async fn complete_from_mirror<P: Platform>(
    io: Option<&VolumeIo<P>>,
    copies: &mut [ClaimedCopy<'_>],
    buffer: &mut Buffer,
) {
    let Some(io) = io else { return };
    for (at, copy) in copies.iter_mut().enumerate().filter(|(_, copy)| !copy.is_sound) {
        if let Some(mirrored) =
            io.read_mirrored(&copy.claim, copy.key).await.filter(|it| it.info == copy.info)
        {
            buffer.get_mut(block_bytes(at, 1)).copy_from_slice(mirrored.bytes());
            copy.is_sound = true;
            io.disk.counters.repaired_blocks.add(1);
        }
    }
}

/// Replaces the sound ones of some clean copies, which `buffer` holds, by fills of `class`.
pub(super) async fn refill<P: Platform>(
    io: &VolumeIo<P>,
    copies: &[ClaimedCopy<'_>],
    buffer: &Buffer,
    class: Class,
) {
    let (volume, channel) = (io.volume(), &io.channel);
    for (at, copy) in copies.iter().enumerate().filter(|(_, copy)| copy.is_sound) {
        channel.parking.until(|| channel.has_room_for_fill(class).then_some(())).await;
        // If the zone was evicted meanwhile, the buffer may hold anything.
        if !copy.drop_clean(io.cache(), volume) {
            return;
        }
        let kind = volume.disk_writes.kind_of_fill(copy.key.block());
        let is_staged = channel.stage_fill(&copy.claim, copy.key, class, |block| {
            block.copy_from_slice(buffer.get(block_bytes(at, 1)));
            CopyInfo { kind, ..copy.info }
        });
        io.disk.counters.compacted_clean_blocks.add(is_staged.into());
    }
}
