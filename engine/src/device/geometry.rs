//! The zones of a cache device, and the arithmetic between blocks and device offsets.

use crate::basics::address::{BLOCK_BYTES_U64, FlashBlock, ZoneId};
use crate::basics::options::CacheSize;
use crate::device::error::OpenError;
use crate::device::format::frame::Content;
use crate::device::format::{label, record, summary};
use crate::device::platform::{FlashInfo, ReclaimUnits, ZoneCondition, ZonedInfo};

const MIN_ZONES: u64 = 16;
const MAX_ZONES: u64 = 1 << 24;
const MIN_ZONE_BYTES: u64 = 64 << 10;
const MAX_ZONE_BYTES: u64 = 4 << 30;
/// Zones are fitted to reclaim units of up to this size, if the drive has so many of those.
const MAX_UNIT_BYTES: u64 = 32 << 30;
const MIN_UNITS: u64 = 32;
/// With fewer placement handles than this, zones share them, since merging classes would cost hits.
const MIN_ACTIVE_UNITS: u32 = 7;
const MAX_HANDLES: u8 = 32;
const MAX_FLASH_BYTES: u64 = 256 << 40;
/// One for the journal, one that is being filled, and the next one to fill.
const MIN_ACTIVE_ZONES: u32 = 3;
/// A drive that allows this many active zones, each no larger than this, is taken to keep each zone on one die.
const ONE_DIE_ACTIVE_ZONES: u32 = 64;
const ONE_DIE_ZONE_BYTES: u64 = 256 << 20;
/// The most zones of such a drive that a cache channel writes at once. At 40 MB/s each, they take 2.5 GB/s.
pub(crate) const MOST_STRIPES: usize = 64;
/// An open zone is half empty on average, which costs hits. So stripes open at most one in this many zones.
pub(crate) const ZONES_PER_STRIPE: usize = 28;
/// The longest transfer to or from the flash.
pub(crate) const TRANSFER_BLOCKS: usize = record::MAX_BLOCKS + 1;

#[derive(Clone, Debug)]
pub(crate) struct Geometry {
    pub zones: u32,
    /// Where the first zone starts. It is 0 unless the zones are fitted to reclaim units.
    pub origin_bytes: u64,
    /// The placement handles that are used; 0 without Flexible Data Placement.
    pub handles: u8,
    /// The distance between the starts of two zones.
    pub zone_bytes: u64,
    /// The blocks that a zone can take.
    pub zone_blocks: u32,
    /// The blocks of a zone that records may take. The rest is for its summary.
    pub data_blocks: u32,
    /// The longest write, from 2 to [`TRANSFER_BLOCKS`].
    pub write_blocks: usize,
    pub active_limit: Option<u32>,
    /// False for an ordinary device.
    pub zoned: bool,
    pub can_flush: bool,
    pub can_unmap: bool,
}

impl Geometry {
    /// Works out the geometry of a device, and the condition of each zone.
    pub fn of(info: &FlashInfo) -> Result<(Self, Vec<ZoneCondition>), OpenError> {
        Self::with_units(info, None, None)
    }

    /// The size of zones that are as large as the drive's reclaim units, if that makes a cache.
    pub fn fitted_zone_bytes(info: &FlashInfo, units: ReclaimUnits) -> Option<u64> {
        let zone_bytes = units.unit_bytes - units.unit_bytes % MIN_ZONE_BYTES;
        let (geometry, _) = Self::with_units(info, Some(units), Some(zone_bytes)).ok()?;
        (geometry.handles > 0 && u64::from(geometry.zones) >= MIN_UNITS).then_some(zone_bytes)
    }

    /// Like [`Self::of`], for a drive that may have reclaim units, and whose zones may be `fitted` to a size.
    pub fn with_units(
        info: &FlashInfo,
        units: Option<ReclaimUnits>,
        fitted: Option<u64>,
    ) -> Result<(Self, Vec<ZoneCondition>), OpenError> {
        let refuse = |why: String| Err(OpenError::Unsuitable(why));
        if !matches!(info.block_bytes, 512 | 4096) {
            return refuse(format!("its block size is {} bytes, but must be 512 or 4096", info.block_bytes));
        }
        if info.size_bytes > MAX_FLASH_BYTES {
            return refuse(format!("it has {} bytes, but a cache has at most 256 TiB", info.size_bytes));
        }
        let write_blocks = info.max_write_bytes.map_or(u64::MAX, |bytes| bytes / BLOCK_BYTES_U64);
        if write_blocks < 2 {
            return refuse("it limits a write to less than the 8 KiB that a record needs".into());
        }
        let (zone_bytes, capacity_bytes, conditions) = match &info.zoned {
            Some(zoned) => device_zones(zoned),
            None => own_zones(info.size_bytes, fitted),
        };
        let fitted = fitted.filter(|_| info.zoned.is_none());
        let units = units.filter(|units| units.handles > 1 && info.zoned.is_none());
        let handles = units.map_or(0, |units| units.handles.min(MAX_HANDLES));
        let usable = conditions.iter().filter(|&&condition| condition != ZoneCondition::Offline).count();
        let zones = conditions.len() as u64;
        if !(MIN_ZONES..=MAX_ZONES).contains(&zones) || usable == 0 {
            return refuse(format!(
                "it has {usable} usable zones of {} KiB, but a cache needs at least {MIN_ZONES} zones \
                 (and at most {MAX_ZONES}); use a larger device or smaller zones",
                capacity_bytes >> 10
            ));
        }
        let most_bytes = if fitted.is_some() { MAX_UNIT_BYTES } else { MAX_ZONE_BYTES };
        if !(MIN_ZONE_BYTES..=most_bytes).contains(&capacity_bytes) || capacity_bytes > zone_bytes {
            return refuse(format!("its zones hold {capacity_bytes} bytes, but must hold 64 KiB to 4 GiB"));
        }
        let active_units = fitted.and(units).map(|_| MIN_ACTIVE_UNITS.max(handles.into()));
        let active_limit = info.zoned.as_ref().and_then(|zoned| zoned.max_active_zones).or(active_units);
        if let Some(limit) = active_limit.filter(|&limit| limit < MIN_ACTIVE_ZONES) {
            return refuse(format!("it allows {limit} active zones, but a cache needs {MIN_ACTIVE_ZONES}"));
        }
        let zone_blocks = (capacity_bytes / BLOCK_BYTES_U64) as u32;
        let geometry = Self {
            zones: zones as u32,
            origin_bytes: fitted.map_or(0, |_| label::ORIGIN_BYTES),
            handles,
            zone_bytes,
            zone_blocks,
            data_blocks: zone_blocks - zone_blocks.div_ceil(summary::SLOTS_PER_BLOCK as u32 + 1),
            write_blocks: write_blocks.min(TRANSFER_BLOCKS as u64) as usize,
            active_limit,
            zoned: info.zoned.is_some(),
            can_flush: info.can_flush,
            can_unmap: info.can_unmap,
        };
        Ok((geometry, conditions))
    }

    /// Whether each zone is written into a reclaim unit of its own.
    pub fn fills_units(&self) -> bool {
        self.origin_bytes > 0 && self.handles > 0
    }

    /// Whether a zone that was wiped stays empty after a restart. Only a real zoned drive, which is recognised by its
    /// active limit, promises that.
    pub fn forgets_wiped_zones(&self) -> bool {
        self.zoned && self.active_limit.is_some()
    }

    pub fn zone_ids(&self) -> impl Iterator<Item = ZoneId> + use<> {
        (0..self.zones).map(ZoneId)
    }

    #[inline]
    pub fn zone_offset(&self, zone: ZoneId) -> u64 {
        self.origin_bytes + u64::from(zone.0) * self.zone_bytes
    }

    #[inline]
    pub fn offset(&self, block: FlashBlock) -> u64 {
        self.zone_offset(block.zone) + u64::from(block.offset) * BLOCK_BYTES_U64
    }

    /// The block's position in a table with an element for each data block.
    #[inline]
    pub fn position(&self, block: FlashBlock) -> usize {
        block.zone.index() * self.data_blocks as usize + block.offset as usize
    }

    pub fn raw_bytes(&self) -> u64 {
        u64::from(self.zones) * u64::from(self.zone_blocks) * BLOCK_BYTES_U64
    }

    pub fn positions(&self) -> usize {
        self.zones as usize * self.data_blocks as usize
    }

    /// Whether a zone has room for these records and their summary.
    pub fn has_room_for(&self, content: Content) -> bool {
        let Content::Sealed { written_blocks, summary_offset } = content else { return true };
        let summary_end = summary_offset.unwrap_or(0).checked_add(summary::blocks_for(written_blocks));
        written_blocks <= self.data_blocks && summary_end.is_some_and(|end| end <= self.zone_blocks)
    }

    /// Over how many zones a cache channel may spread one class of data.
    pub fn stripes(&self) -> usize {
        let has_one_die_zones = self.active_limit.is_some_and(|limit| limit >= ONE_DIE_ACTIVE_ZONES)
            && u64::from(self.zone_blocks) * BLOCK_BYTES_U64 <= ONE_DIE_ZONE_BYTES;
        if has_one_die_zones { (self.zones as usize / ZONES_PER_STRIPE).clamp(1, MOST_STRIPES) } else { 1 }
    }

    /// The most cached blocks in one record.
    #[inline]
    pub fn record_blocks(&self) -> usize {
        self.write_blocks - 1
    }

    pub fn size(&self) -> CacheSize {
        CacheSize { zones: self.zones.into(), capacity_blocks: self.capacity_blocks() }
    }

    /// The most blocks that can be cached: with one zone for the journal, and the longest records in all
    /// others.
    pub fn capacity_blocks(&self) -> u64 {
        let headers = self.data_blocks.div_ceil(self.write_blocks as u32);
        u64::from(self.zones - 1) * u64::from(self.data_blocks - headers)
    }
}

impl CacheSize {
    /// That of a cache on this flash.
    pub fn of(flash: &FlashInfo) -> Result<Self, OpenError> {
        Ok(Geometry::of(flash)?.0.size())
    }
}

/// Uses the median zone capacity for every zone, and treats smaller zones as offline.
fn device_zones(zoned: &ZonedInfo) -> (u64, u64, Vec<ZoneCondition>) {
    let online = zoned.zones.iter().filter(|zone| zone.condition != ZoneCondition::Offline);
    let mut capacities: Vec<u64> = online.map(|zone| zone.capacity_bytes).collect();
    capacities.sort_unstable();
    let capacity = capacities.get(capacities.len() / 2).copied().unwrap_or(0);
    let conditions = zoned.zones.iter();
    let conditions = conditions
        .map(|zone| if zone.capacity_bytes < capacity { ZoneCondition::Offline } else { zone.condition });
    (zoned.zone_bytes, capacity, conditions.collect())
}

/// Cuts an ordinary device into 256 to 511 zones, or into fewer where those would be under 4 MiB.
/// Part of the format: a cache without a label is found again only if this gives the same size.
fn own_zones(size_bytes: u64, fitted: Option<u64>) -> (u64, u64, Vec<ZoneCondition>) {
    let wanted = (size_bytes / 256).max((size_bytes / 32).min(4 << 20));
    let zone_bytes = fitted.unwrap_or(1 << wanted.clamp(MIN_ZONE_BYTES, 1 << 30).ilog2());
    let room_bytes = size_bytes.saturating_sub(fitted.map_or(0, |_| label::ORIGIN_BYTES));
    let is_aligned = zone_bytes > 0 && zone_bytes.is_multiple_of(MIN_ZONE_BYTES);
    let zones = if is_aligned { (room_bytes / zone_bytes).min(MAX_ZONES + 1) } else { 0 };
    (zone_bytes, zone_bytes, vec![ZoneCondition::Full; zones as usize])
}

#[cfg(test)]
impl Geometry {
    pub fn for_test(zones: usize, zone_bytes: u64, capacity_bytes: u64) -> Self {
        let report = crate::ZoneReport { capacity_bytes, condition: ZoneCondition::Empty };
        let zoned = Some(ZonedInfo { zone_bytes, max_active_zones: Some(14), zones: vec![report; zones] });
        let size_bytes = zones as u64 * zone_bytes;
        let (can_flush, can_unmap, max_write_bytes) = (true, false, None);
        let info = FlashInfo { block_bytes: 4096, size_bytes, can_flush, can_unmap, max_write_bytes, zoned };
        Self::of(&info).unwrap().0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_summary_always_fits_behind_the_data() {
        for blocks in (16..2000).chain([275_712, 1 << 20]) {
            let geometry = Geometry::for_test(16, 4 << 30, blocks * 4096);
            let summary_blocks = summary::blocks_for(geometry.data_blocks);
            assert!(geometry.data_blocks + summary_blocks <= geometry.zone_blocks, "{blocks}");
        }
    }

    #[test]
    fn offsets_skip_the_gap_and_pass_32_bits() {
        let geometry = Geometry::for_test(8192, 2048 << 20, 1077 << 20);
        let last = FlashBlock { zone: ZoneId(8191), offset: geometry.data_blocks - 1 };
        assert_eq!(geometry.offset(last), 8191 * (2048 << 20) + u64::from(last.offset) * 4096);
        assert_eq!(geometry.position(last), geometry.positions() - 1);
        assert!(geometry.capacity_blocks() > (8 << 40) / 4096);
    }

    #[test]
    fn an_ordinary_device_gets_zones_by_its_size() {
        let zone_mib = |size_mib: u64| own_zones(size_mib << 20, None).0 as f64 / f64::from(1 << 20);
        assert_eq!([16, 256, 1024, 65_536, 8 << 20].map(zone_mib), [0.5, 4.0, 4.0, 256.0, 1024.0]);
    }
}
