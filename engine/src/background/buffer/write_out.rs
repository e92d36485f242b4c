//! Writes a buffer's pages to the flash if it takes them, or else to the disk.

use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key};
use crate::basics::cpu::copy_with_crc32c;
use crate::basics::status::Outcome;
use crate::device::format::record::CopyInfo;
use crate::device::platform::{Device, Extent, Platform, Transfer};
use crate::policy::pressure::Pace;
use crate::staging::{Grouping, Leftovers, VolumeIo, WritableDisk};
use crate::tables::claims::Claim;
use crate::tables::superblocks::{SECTOR_BYTES, Sector};

pub(super) struct DirtyPage<'a> {
    pub claim: &'a Claim<'a>,
    pub key: Key,
    pub bytes: &'a [u8],
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Destination {
    Flash,
    Disk,
}

/// Waits until the write throttle admits `blocks` blocks, and returns where to write them. The flash is
/// preferred even if the mode no longer writes back, since the cleaner then moves them to the disk in far
/// fewer writes.
pub(super) async fn admit<P: Platform>(io: &VolumeIo<P>, blocks: usize) -> Destination {
    let admitted = !io.cache().is_failed()
        && !io.volume().must_write_through()
        && match blocks {
            0 => !io.paces().any(|pace| matches!(pace, Pace::Stopped { .. })),
            _ => io.admit(blocks).await,
        };
    if admitted { Destination::Flash } else { Destination::Disk }
}

/// Returns the outcome for each page.
pub(super) async fn write<P: Platform>(
    io: &VolumeIo<P>,
    pages: &[DirtyPage<'_>],
    destination: Destination,
) -> Vec<Outcome> {
    let mut leftovers = Leftovers::Nothing;
    if destination == Destination::Flash && !pages.is_empty() {
        let claims: Vec<&Claim> = pages.iter().map(|page| page.claim).collect();
        let copy = |at: usize, into: &mut [u8]| CopyInfo::plain(copy_with_crc32c(pages[at].bytes, into));
        if io.append_dirty(&claims[..], pages.iter().map(|page| page.key), copy, Grouping::Alone).await {
            return vec![Outcome::Succeeded; pages.len()];
        }
        leftovers = Leftovers::OfFailedWriteBack;
    }
    futures_util::future::join_all(pages.iter().map(|page| write_to_disk(io, page, leftovers))).await
}

async fn write_to_disk<P: Platform>(io: &VolumeIo<P>, page: &DirtyPage<'_>, leftovers: Leftovers) -> Outcome {
    let extent = Extent { offset: page.key.disk_offset(), bytes: BLOCK_BYTES_U64 };
    let content = |offset: u64, sector: &mut Sector| {
        sector.copy_from_slice(&page.bytes[(offset - extent.offset) as usize..][..SECTOR_BYTES]);
    };
    io.retire_partial_copy(page.claim, page.key, leftovers).await;
    if io.prepare_change(extent, content).await.is_err() {
        return Outcome::Failed;
    }
    let [mut buffer, second, third] = io.take_edge_set().await;
    buffer.get_mut(0..BLOCK_BYTES).copy_from_slice(page.bytes);
    let mut lent = Some(buffer);
    let write = async |disk: &WritableDisk<'_, P::Device>| {
        let buffer = lent.take().expect("the change runs once");
        let (buffer, result) =
            disk.device().transfer(Transfer::Write, extent.offset, buffer, 0..BLOCK_BYTES).await;
        lent = Some(buffer);
        disk.was_written(result, BLOCK_BYTES)?;
        io.volume().superblocks.note_written(extent);
        Ok(())
    };
    let result = io.change_disk(page.claim, page.key, 1, leftovers, write).await;
    io.return_edge_set([lent.expect("the disk gives its buffer back"), second, third]);
    Outcome::of(&result)
}
