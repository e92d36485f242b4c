//! What a flash holds, for a caller that must decide whether to load it. A load writes, and these do not.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;

use super::{Heads, OpenRequest, VolumeReport, load, transfer_buffer, volume_report};
use crate::basics::counters::FlashCounters;
use crate::basics::status::Flag;
use crate::device::error::OpenError;
use crate::device::flash::Flash;
use crate::device::format::head::Head;
use crate::device::format::label::Label;
use crate::device::format::record::Header;
use crate::device::geometry::Geometry;
use crate::device::pairing::Pairing;
use crate::device::platform::{Device, FlashInfo, Platform};
use crate::tables::cache::Cache;
use crate::tables::handles::JOURNAL_HANDLE;

/// Which cache a flash holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Glance {
    /// The cache's random identity.
    pub cache_id: u64,
    /// A number that every load raises. `None` if a zone that cannot be read may hold a higher one.
    pub epoch: Option<u64>,
}

impl Glance {
    /// That of the cache with this identity.
    pub const fn new(cache_id: u64, epoch: Option<u64>) -> Self {
        Self { cache_id, epoch }
    }

    /// That of a cache which is running, and so is no older image of itself.
    pub fn of(cache: &Cache) -> Self {
        Self::new(cache.id(), None)
    }
}

/// The volumes of a cache that is not loaded.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Survey {
    /// Each with the ID of its stale note.
    pub volumes: Vec<(VolumeReport, Uuid)>,
    /// Of the volumes that are or were mirrored, by their names.
    pub pairings: BTreeMap<String, Pairing>,
    /// Dirty blocks whose disk address is lost.
    pub lost_dirty_blocks: u64,
    /// Why the cache loads only with `salvage`, if it does.
    pub damage: Option<OpenError>,
}

/// The first blocks of a flash's zones, which are all that a glance reads. A load can go on from them.
pub struct ZoneStarts {
    pub(super) heads: Heads,
    pub(super) counters: Arc<FlashCounters>,
    geometry: Geometry,
    /// The size of the zones, if they are fitted to reclaim units.
    pub(super) fitted: Option<u64>,
}

impl ZoneStarts {
    /// Reads them.
    pub async fn read<P: Platform>(
        platform: &P,
        device: &P::Device,
        info: &FlashInfo,
    ) -> Result<Self, OpenError> {
        let counters = Arc::<FlashCounters>::default();
        let find = async |fitted| {
            let (geometry, conditions) = Geometry::with_units(info, None, fitted)?;
            let (unflushed, failed_flushes) = (&Flag::default(), &Default::default());
            let (counters, handle) = (&*counters, JOURNAL_HANDLE);
            let flash = Flash { device, geometry: &geometry, counters, unflushed, failed_flushes, handle };
            let heads = Heads::find(flash, &conditions, transfer_buffer(platform)?).await;
            Ok::<_, OpenError>((heads, geometry))
        };
        let (mut heads, mut geometry) = find(None).await?;
        // Only a new cache is fitted to the drive's reclaim units. One that exists keeps its zones.
        let is_new = heads.found.is_empty() && heads.unreadable.is_empty();
        let units = device.reclaim_units().filter(|_| is_new);
        let fitted = heads.label.or(units.and_then(|units| Geometry::fitted_zone_bytes(info, units)));
        if fitted.is_some() {
            let unfitted = heads;
            (heads, geometry) = find(fitted).await?;
            if unfitted.label.is_none() {
                heads.add_diagnosis(unfitted);
            }
        }
        Ok(Self { heads, counters, geometry, fitted })
    }

    /// A device that holds nothing gives [`OpenError::Blank`].
    pub fn glance(&self) -> Result<Glance, OpenError> {
        let head = self.heads.newest(&self.geometry)?.ok_or(OpenError::Blank)?;
        Ok(Glance::new(head.cache_id.get(), self.heads.unreadable.is_empty().then(|| head.epoch.get())))
    }
}

/// Reads as much as a load does, and needs as much memory. It ignores the request's `format` and `salvage`.
pub async fn survey<P: Platform>(
    platform: &P,
    device: &P::Device,
    info: &FlashInfo,
    request: OpenRequest,
) -> Result<Survey, OpenError> {
    let mut loaded =
        load(platform, device, info, &OpenRequest { format: false, salvage: true, ..request }, None).await?;
    loaded.defer_to_partners();
    let pairings =
        loaded.volumes.values().filter_map(|it| Some((it.record.name.clone(), it.pairing?))).collect();
    let lost_dirty_blocks = loaded.findings.lost_dirty_blocks;
    let lost = loaded.findings.first_lost.clone();
    let volumes = loaded
        .volumes
        .iter()
        .map(|(&id, recorded)| (volume_report(&loaded.cache, id, &recorded.record), recorded.record.note));
    Ok(Survey {
        volumes: volumes.collect(),
        pairings,
        lost_dirty_blocks,
        damage: loaded.doubt.or(lost.map(|place| OpenError::DirtyLost { blocks: lost_dirty_blocks, place })),
    })
}

/// Whether the first block of a device is like that of a flash which is in use.
pub fn starts_like_a_cache(block: &[u8]) -> bool {
    Head::resembles(block) || Label::resembles(block) || Header::resembles(block)
}
