//! Gets a partial copy out of the way of a write that replaces its whole block on the disk.
//!
//! A dirty copy stays until the disk has flushed the write that replaces it. After a crash in between, a partial
//! copy would be laid over the new data, and the block would be part old and part new. Hosts are told that an
//! aligned block is written whole or not at all. So the copy goes to the disk first, and is dropped.

use std::ops::Range;
use std::sync::atomic::Ordering::Acquire;

use super::{Leftovers, VolumeIo, WritableDisk};
use crate::basics::address::{BLOCK_BYTES, Key, Place};
use crate::basics::cpu::crc32c;
use crate::basics::memory::Buffer;
use crate::basics::planted::Bug;
use crate::device::error::IoError;
use crate::device::format::partial::unpack;
use crate::device::platform::{Device, Extent, Platform, Transfer};
use crate::staging::LATE_BUFFERS;
use crate::tables::claims::{Claim, Claimed};
use crate::tables::index::Location;
use crate::tables::superblocks::{SECTOR_BYTES, Sector};

impl<P: Platform> VolumeIo<P> {
    /// The partial copy of a claimed block, if it has one.
    pub fn partial_copy(&self, claim: &Claim<'_>, key: Key) -> Option<Place> {
        claim.check(key);
        match self.cache().index.get(key)?.location {
            location @ Location::Flash { place, .. } if self.cache().is_partial(location) => Some(place),
            _ => None,
        }
    }

    /// Cleans and drops the block's partial copy, if it has one. If that fails, the write should go on anyway:
    /// a whole block mends a damaged copy, and a bad sector of the disk.
    pub async fn retire_partial_copy(&self, claim: &Claim<'_>, key: Key, leftovers: Leftovers) {
        let Some(place) = self.partial_copy(claim, key).filter(|_| !Bug::TearOverPartialCopy.is_planted())
        else {
            return;
        };
        // One volume may hold only half of the buffers, so that a hung disk does not block the others.
        let take = || {
            (self.late_buffers.get() < LATE_BUFFERS / 2)
                .then(|| self.channel.late_buffers.borrow_mut().pop())?
        };
        let buffer = self.channel.parking.until(take).await;
        self.late_buffers.update(|buffers| buffers + 1);
        let (buffer, read) = self.channel.flash().read(place.block, buffer, 0..BLOCK_BYTES).await;
        let is_sound = read.is_ok()
            && crc32c(buffer.get(0..BLOCK_BYTES)) == self.cache().checksum(place.block).load(Acquire);
        let mut lent = Some(buffer);
        if is_sound {
            _ = self.write_sectors(claim, key, leftovers, &mut lent).await;
        }
        self.channel.late_buffers.borrow_mut().extend(lent);
        self.late_buffers.update(|buffers| buffers - 1);
        self.channel.parking.notify();
    }

    /// `lent` holds the copy, and is empty only while the disk has it.
    async fn write_sectors(
        &self,
        claim: &Claim<'_>,
        key: Key,
        leftovers: Leftovers,
        lent: &mut Option<Buffer>,
    ) -> Result<(), IoError> {
        let Some(buffer) = lent.as_mut() else { return Ok(()) };
        let sectors = unpack(buffer.get_mut(0..BLOCK_BYTES));
        let on_disk = |run: &Range<usize>| Extent {
            offset: key.disk_offset() + run.start as u64,
            bytes: run.len() as u64,
        };
        for run in sectors.runs() {
            if !self.volume().can_address(on_disk(&run)) {
                return Err(IoError::OutOfRange);
            }
            let content = |offset: u64, sector: &mut Sector| {
                let start = (offset - key.disk_offset()) as usize;
                sector.copy_from_slice(buffer.get(start..start + SECTOR_BYTES));
            };
            self.prepare_change(on_disk(&run), content).await?;
        }
        let write = async |disk: &WritableDisk<'_, P::Device>| {
            for run in sectors.runs() {
                let (extent, buffer) = (on_disk(&run), lent.take().expect("one transfer at a time has it"));
                let (buffer, result) =
                    disk.device().transfer(Transfer::Write, extent.offset, buffer, run).await;
                *lent = Some(buffer);
                disk.was_written(result, extent.bytes as usize)?;
                self.volume().superblocks.note_written(extent);
            }
            Ok(())
        };
        self.change_disk(claim, key, 1, leftovers, write).await.map(drop)
    }
}
