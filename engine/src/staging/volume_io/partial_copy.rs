//! Gets a partial copy out of the way of a write that replaces its whole block on the disk.
//!
//! A dirty copy stays until the disk has flushed the write that replaces it. After a crash in between, a partial
//! copy would be laid over the new data, and the block would be part old and part new. Hosts are told that an
//! aligned block is written whole or not at all. So the copy goes to the disk first, and is dropped.

use std::ops::Range;

use super::{Leftovers, VolumeIo, WritableDisk};
use crate::basics::address::{Key, Place};
use crate::basics::memory::Buffer;
use crate::basics::planted::Bug;
use crate::device::error::IoError;
use crate::device::format::partial::Sectors;
use crate::device::platform::{Device, Extent, Platform, Transfer};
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
        if self.partial_copy(claim, key).is_none() || Bug::TearOverPartialCopy.is_planted() {
            return;
        }
        let mut copy = self.read_dirty(claim, key).await;
        if copy.is_none() {
            copy = self.read_mirrored(claim, key).await;
        }
        if let Some(mut copy) = copy {
            _ = self.write_sectors(claim, key, leftovers, copy.unpack(), &mut copy.buffer).await;
        }
    }

    /// `lent` holds the copy, and is empty only while the disk has it.
    async fn write_sectors(
        &self,
        claim: &Claim<'_>,
        key: Key,
        leftovers: Leftovers,
        sectors: Sectors,
        lent: &mut Option<Buffer>,
    ) -> Result<(), IoError> {
        let Some(buffer) = lent.as_ref() else { return Ok(()) };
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
