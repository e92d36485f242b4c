//! Reads one dirty copy into a buffer, for a request that already holds its claim.

use super::VolumeIo;
use crate::basics::address::{BLOCK_BYTES, Key};
use crate::basics::cpu::crc32c;
use crate::basics::memory::Buffer;
use crate::device::format::partial::{Sectors, unpack};
use crate::device::format::record::{CopyInfo, CopyKind};
use crate::device::platform::Platform;
use crate::staging::LATE_BUFFERS;
use crate::tables::claims::{Claim, Claimed};

/// A copy that has been read and checked. Its buffer goes back to the channel when it is dropped.
pub(crate) struct DirtyCopy<'a, P: Platform> {
    io: &'a VolumeIo<P>,
    /// Empty only while a device has it.
    pub(super) buffer: Option<Buffer>,
    pub info: CopyInfo,
}

impl<P: Platform> DirtyCopy<'_, P> {
    /// The block as the flash stores it, or as [`Self::unpack`] has left it.
    pub fn bytes(&self) -> &[u8] {
        self.buffer.as_ref().map_or(&[], |buffer| buffer.get(0..BLOCK_BYTES))
    }

    /// Puts the sectors of a partial copy in their places. Returns those that the copy has.
    pub fn unpack(&mut self) -> Sectors {
        match &mut self.buffer {
            Some(buffer) if self.info.kind == CopyKind::Partial => unpack(buffer.get_mut(0..BLOCK_BYTES)),
            _ => Sectors::ALL,
        }
    }
}

impl<P: Platform> Drop for DirtyCopy<'_, P> {
    fn drop(&mut self) {
        self.io.channel.late_buffers.borrow_mut().extend(self.buffer.take());
        self.io.late_buffers.update(|buffers| buffers - 1);
        self.io.channel.parking.notify();
    }
}

impl<P: Platform> VolumeIo<P> {
    /// `None` if the block has no dirty copy, or that cannot be read or is damaged.
    pub async fn read_dirty(&self, claim: &Claim<'_>, key: Key) -> Option<DirtyCopy<'_, P>> {
        claim.check(key);
        let (place, info) = self.cache().dirty_copy(key)?;
        // One volume may hold only half of the buffers, so that a hung disk does not block the others.
        let take = || {
            (self.late_buffers.get() < LATE_BUFFERS / 2)
                .then(|| self.channel.late_buffers.borrow_mut().pop())?
        };
        let buffer = self.channel.parking.until(take).await;
        self.late_buffers.update(|buffers| buffers + 1);
        let (buffer, read) = self.channel.flash().read(place.block, buffer, 0..BLOCK_BYTES).await;
        let copy = DirtyCopy { io: self, buffer: Some(buffer), info };
        (read.is_ok() && crc32c(copy.bytes()) == info.checksum).then_some(copy)
    }
}
