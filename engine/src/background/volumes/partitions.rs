//! Finds the sectors of a disk at which file systems may keep their superblocks.
//!
//! Those are at fixed offsets from the start of the disk, and of each partition of an MBR or a GPT. A damaged
//! partition table, or data that only resembles one, is harmless: it adds sectors that are watched
//! needlessly.

use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64};
use crate::basics::memory::Buffer;
use crate::device::platform::{Device, Platform, Transfer};
use crate::tables::disk::Disk;
use crate::tables::superblocks::{
    GPT_MAGIC, GPT_OFFSETS, MBR_MAGIC, SECTOR_BYTES, SUPERBLOCK_OFFSETS, Sector, has_magic,
};

/// A hard disk retries by itself, and can take seconds over each read that fails.
const READ_TRIES: usize = 4;
const MBR_ENTRIES: std::ops::Range<usize> = 446..510;
const MBR_ENTRY_BYTES: usize = 16;
const UNUSED_TYPE: u8 = 0;
const GPT_TYPE: u8 = 0xEE;
const EXTENDED_TYPES: [u8; 3] = [0x05, 0x0F, 0x85];
/// The most entries of a GPT, and the most logical partitions, that are looked at.
const MOST_ENTRIES: u64 = 128;
const GPT_ENTRY_BYTES: u64 = 128;

/// Reads a disk a block at a time, and keeps the last block.
pub(super) struct SectorReader<'a, D> {
    disk: &'a Disk<D>,
    /// `None` only while a read is in flight.
    buffer: Option<Buffer>,
    held: Option<u64>,
}

impl<'a, D: Device> SectorReader<'a, D> {
    pub fn new(platform: &impl Platform, disk: &'a Disk<D>) -> Option<Self> {
        Some(Self { disk, buffer: Some(platform.allocate(BLOCK_BYTES)?), held: None })
    }

    /// Makes the next read go to the disk.
    pub fn forget(&mut self) {
        self.held = None;
    }

    /// Reads a block, which is short if the disk ends within it. `None` if it is past the end or unreadable.
    pub async fn block(&mut self, block: u64) -> Option<&[u8]> {
        let offset = block * BLOCK_BYTES_U64;
        let left_bytes = self.disk.volume.size_bytes().checked_sub(offset).filter(|&bytes| bytes > 0)?;
        let bytes = left_bytes.min(BLOCK_BYTES_U64) as usize;
        for _ in 0..READ_TRIES {
            if self.held == Some(block) {
                break;
            }
            let mut buffer = self.buffer.take()?;
            // A null device completes reads without filling the buffer, and must read as zeroes.
            buffer.get_mut(0..BLOCK_BYTES).fill(0);
            let (buffer, result) = self.disk.device.transfer(Transfer::Read, offset, buffer, 0..bytes).await;
            self.buffer = Some(buffer);
            self.held = self.disk.was_read(result, bytes).ok().map(|()| block);
        }
        Some(self.buffer.as_ref().filter(|_| self.held == Some(block))?.get(0..bytes))
    }

    pub async fn sector(&mut self, offset: u64) -> Option<Sector> {
        let block = self.block(offset / BLOCK_BYTES_U64).await?;
        block.get(offset as usize % BLOCK_BYTES..)?.first_chunk().copied()
    }
}

/// The little-endian number in `bytes`.
fn number(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The type and the first sector of each entry of an MBR, or of the boot record of a logical partition.
async fn mbr_entries<D: Device>(reader: &mut SectorReader<'_, D>, offset: u64) -> Vec<(u8, u64)> {
    let Some(sector) = reader.sector(offset).await.filter(|sector| has_magic(sector, MBR_MAGIC)) else {
        return Vec::new();
    };
    let entries = sector[MBR_ENTRIES].chunks(MBR_ENTRY_BYTES).map(|entry| (entry[4], number(&entry[8..12])));
    entries.filter(|&(kind, _)| kind != UNUSED_TYPE && kind != GPT_TYPE).collect()
}

/// The byte offsets of an MBR's partitions. Also adds the offsets of the extended boot records to `tables`,
/// since creating a logical partition changes one of them.
async fn mbr_starts<D: Device>(
    reader: &mut SectorReader<'_, D>,
    sector_bytes: u64,
    tables: &mut Vec<u64>,
) -> Vec<u64> {
    let mut starts = Vec::new();
    for (kind, first) in mbr_entries(reader, 0).await {
        if !EXTENDED_TYPES.contains(&kind) {
            starts.push(first * sector_bytes);
            continue;
        }
        // In an extended boot record, the partition's start is relative to that record, and the link to the
        // next record is relative to the start of the extended partition.
        let mut next = Some(first);
        for _ in 0..MOST_ENTRIES {
            let Some(record) = next.take() else { break };
            tables.push(record * sector_bytes);
            for (kind, distance) in mbr_entries(reader, record * sector_bytes).await {
                if EXTENDED_TYPES.contains(&kind) {
                    next = Some(first + distance).filter(|&next| next > record);
                } else {
                    starts.push((record + distance) * sector_bytes);
                }
            }
        }
    }
    starts
}

/// The byte offsets of a GPT's partitions. The header is in the disk's second sector, so its offset equals
/// the sector size.
async fn gpt_starts<D: Device>(reader: &mut SectorReader<'_, D>, sector_bytes: u64) -> Vec<u64> {
    let mut starts = Vec::new();
    let Some(header) = reader.sector(sector_bytes).await.filter(|header| has_magic(header, GPT_MAGIC)) else {
        return starts;
    };
    let table = number(&header[72..80]).saturating_mul(sector_bytes);
    let (entries, entry_bytes) = (number(&header[80..84]), number(&header[84..88]));
    if !entry_bytes.is_multiple_of(GPT_ENTRY_BYTES) {
        return starts;
    }
    for offset in (0..entries.min(MOST_ENTRIES)).map_while(|at| table.checked_add(at * entry_bytes)) {
        let within = offset as usize % SECTOR_BYTES;
        let Some(sector) = reader.sector(offset - within as u64).await else { break };
        let entry = &sector[within..];
        if entry[..16] != [0; 16] {
            starts.extend(number(&entry[32..40]).checked_mul(sector_bytes));
        }
    }
    starts
}

/// The byte offsets of all sectors that may hold a superblock or a partition table, sorted.
pub(super) async fn sectors_to_watch<D: Device>(reader: &mut SectorReader<'_, D>) -> Vec<u64> {
    let (size_bytes, block_bytes) = (reader.disk.volume.size_bytes(), reader.disk.volume.block_bytes);
    // An image that is served with 4096-byte blocks may still be mounted with sectors of 512.
    let (mut starts, mut tables) = (vec![0], Vec::from(GPT_OFFSETS));
    starts.extend(mbr_starts(reader, block_bytes, &mut tables).await);
    if block_bytes != SECTOR_BYTES as u64 {
        starts.extend(mbr_starts(reader, SECTOR_BYTES as u64, &mut tables).await);
    }
    for sector_bytes in GPT_OFFSETS {
        starts.extend(gpt_starts(reader, sector_bytes).await);
    }
    let superblocks =
        starts.into_iter().flat_map(|start| SUPERBLOCK_OFFSETS.map(|offset| start.saturating_add(offset)));
    let mut offsets: Vec<u64> = superblocks.chain(tables).filter(|&offset| offset < size_bytes).collect();
    offsets.sort_unstable();
    offsets.dedup();
    offsets
}
