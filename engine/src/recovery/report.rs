//! The read-only report on a cache device.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::reader::Reader;
use super::{Loaded, OpenRequest, load, transfer_buffer};
use crate::basics::address::VolumeId;
use crate::basics::cpu::crc32c;
use crate::device::error::OpenError;
use crate::device::format::frame::{Content, VolumeRecord};
use crate::device::platform::{FlashInfo, Platform};
use crate::tables::block_states::BlockState;
use crate::tables::cache::Cache;
use crate::tables::summary_reader::SummaryReader;

/// A volume that a cache has on record.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VolumeReport {
    /// Its name.
    pub name: String,
    /// The UUID that hosts see.
    pub uuid: Uuid,
    /// The identity of its disk.
    pub disk: String,
    /// The size of its disk.
    pub size_bytes: u64,
    /// Its blocks in the cache.
    pub cached_blocks: u64,
    /// The cached blocks that are newer than the disk's data.
    pub dirty_blocks: u64,
}

/// What a cache device holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The version of its format.
    pub format_version: u32,
    /// The cache's random identity, in hexadecimal.
    pub cache_id: String,
    /// Its zones.
    pub zones: u32,
    /// The capacity of each zone, in blocks.
    pub zone_blocks: u32,
    /// The zones that were open when the target stopped. A clean stop leaves none.
    pub open_zones: u32,
    /// Its volumes.
    pub volumes: Vec<VolumeReport>,
    /// Clean blocks whose data is bad. The disk has them too.
    pub damaged_clean_blocks: u64,
    /// Dirty blocks whose data is bad. Reading them fails.
    pub damaged_dirty_blocks: u64,
    /// Dirty blocks whose disk address is lost. The cache loads only with `salvage`.
    pub lost_dirty_blocks: u64,
    /// The first hundred faults, each with its place. Empty if the cache is whole.
    pub damage: Vec<String>,
}

pub(crate) fn volume_report(cache: &Cache, id: VolumeId, record: &VolumeRecord) -> VolumeReport {
    let count = cache.volume_count(id);
    VolumeReport {
        name: record.name.clone(),
        uuid: record.uuid,
        disk: record.identity.clone(),
        size_bytes: record.size_bytes,
        cached_blocks: count.cached,
        dirty_blocks: count.dirty,
    }
}

/// Loads a cache without writing to it, and checks every cached block.
pub async fn inspect<P: Platform>(
    platform: &P,
    flash: &P::Device,
    info: FlashInfo,
) -> Result<Report, OpenError> {
    let request = OpenRequest { salvage: true, ..OpenRequest::default() };
    let Loaded { cache, zones, volumes, journal, interrupted, mut findings, version, doubt, .. } =
        load(platform, flash, &info, &request, None).await?;
    match doubt {
        // The report must still tell of the dirty data, which `salvage` can load.
        Some(OpenError::Damaged(cause)) => findings.notes.insert(0, cause),
        other => other.map_or(Ok(()), Err)?,
    }
    if journal.is_empty() {
        return Err(OpenError::Blank);
    }
    let flash = cache.flash(flash, &cache.keeper_counters);
    let mut summaries = SummaryReader::new(&cache, flash, transfer_buffer(platform)?);
    let mut reader = Reader::new(flash, transfer_buffer(platform)?);
    let mut damaged = BTreeMap::from([(false, 0), (true, 0)]);
    for (zone, record) in cache.geometry.zone_ids().zip(zones) {
        let Content::Sealed { written_blocks, summary_offset } = record.content else { continue };
        for window in summaries.windows(written_blocks) {
            summaries.load(zone, window, summary_offset).await;
            for (block, state, listing) in summaries.live() {
                let Some(listing) = listing else { continue };
                if reader
                    .block(block, written_blocks)
                    .await
                    .is_none_or(|bytes| crc32c(bytes) != listing.checksum)
                {
                    let dirty = state == BlockState::Dirty;
                    *damaged.entry(dirty).or_default() += 1;
                    let name = volumes.get(&listing.key.volume()).map_or("", |volume| &volume.record.name);
                    let (kind, offset) = (if dirty { "dirty" } else { "clean" }, listing.key.disk_offset());
                    findings.note(format!(
                        "{block}: the {kind} copy of byte {offset} of volume '{name}' is damaged"
                    ));
                }
            }
        }
    }
    Ok(Report {
        format_version: version,
        cache_id: format!("{:016x}", cache.id),
        zones: cache.geometry.zones,
        zone_blocks: cache.geometry.zone_blocks,
        open_zones: interrupted.len() as u32,
        volumes: volumes.iter().map(|(&id, volume)| volume_report(&cache, id, &volume.record)).collect(),
        damaged_clean_blocks: damaged[&false],
        damaged_dirty_blocks: damaged[&true],
        lost_dirty_blocks: findings.lost_dirty_blocks,
        damage: findings.notes,
    })
}
