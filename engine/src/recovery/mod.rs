//! Rebuilds a cache from its flash. Nothing here writes.
//!
//! The heads lead to the newest whole journal; that gives the volumes, the zones and the state of each
//! block; the zones' summaries give the keys. The keeper then makes the result durable, so that every
//! doubtful block is decided once.

mod copies;
mod heads;
mod reader;
mod replay;
mod report;
mod zones;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use heads::Heads;
pub(crate) use report::volume_report;
pub use report::{Report, VolumeReport, inspect};

use crate::address::{BLOCK_BYTES, VolumeId, ZoneId};
use crate::cache::Cache;
use crate::counters::FlashCounters;
use crate::error::OpenError;
use crate::flash::Flash;
use crate::format::frame::{VolumeRecord, ZoneRecord};
use crate::geometry::{Geometry, TRANSFER_BLOCKS};
use crate::keeper::OpenRequest;
use crate::memory::Buffer;
use crate::platform::{FlashInfo, Platform, ZoneCondition};
use crate::status::Flag;

/// The most faults that are described one by one.
const MAX_FINDINGS: usize = 100;

/// A volume as the journal has it.
#[derive(Clone, Debug)]
pub(crate) struct Recorded {
    pub record: VolumeRecord,
    pub trusted_sequence: u64,
}

/// The damage that a load met.
#[derive(Default)]
pub(crate) struct Findings {
    pub notes: Vec<String>,
    pub lost_dirty_blocks: u64,
    first_lost: Option<String>,
}

impl Findings {
    fn note(&mut self, note: String) {
        if self.notes.len() < MAX_FINDINGS {
            self.notes.push(note);
        }
    }
}

/// A cache as it was found, or a new one.
pub(crate) struct Loaded {
    pub cache: Cache,
    pub conditions: Vec<ZoneCondition>,
    pub zones: Vec<ZoneRecord>,
    pub volumes: BTreeMap<VolumeId, Recorded>,
    pub heads: Heads,
    /// The zones of the journal that was read. None if the cache is new.
    pub journal: Vec<ZoneId>,
    /// The zones that were being appended to, which now count as sealed without a summary.
    pub interrupted: Vec<ZoneId>,
    /// The zones in which the journal has dirty blocks, though newer copies may have replaced them.
    pub had_dirty: Vec<ZoneId>,
    pub findings: Findings,
}

fn transfer_buffer(platform: &impl Platform) -> Result<Buffer, OpenError> {
    platform.allocate(TRANSFER_BLOCKS * BLOCK_BYTES).ok_or(OpenError::Buffers)
}

/// Loads the cache on the device, or makes the tables of a new one if it is blank or to be formatted.
pub(crate) async fn load<P: Platform>(
    platform: &P,
    device: &P::Device,
    info: &FlashInfo,
    request: &OpenRequest,
) -> Result<Loaded, OpenError> {
    request.options.check()?;
    let (mut geometry, mut conditions) = Geometry::of(info)?;
    let needed_bytes = Cache::memory_needed(&geometry, &request.options);
    if needed_bytes > request.memory_limit_bytes {
        return Err(OpenError::Memory { needed_bytes, available_bytes: request.memory_limit_bytes });
    }
    let counters = Arc::new(FlashCounters::default());
    let flash = Flash { device, geometry: &geometry, counters: &counters, unflushed: &Flag::default() };
    let heads = Heads::find(flash, &conditions, transfer_buffer(platform)?).await;
    let newest = if request.format { None } else { heads.newest(&geometry)? };
    if let Some(head) = newest {
        // A device that has grown keeps the zones that its cache was made on.
        geometry.zones = head.zones.get();
        conditions.truncate(geometry.zones as usize);
    }
    let id = newest.map_or(request.seed, |head| head.cache_id.get());
    let mut cache = Cache::new(id, geometry, request.options.clone(), request.cores).await;
    cache.keeper_counters = counters;
    let mut loaded = Loaded {
        zones: vec![ZoneRecord::default(); conditions.len()],
        cache,
        conditions,
        volumes: BTreeMap::new(),
        heads,
        journal: Vec::new(),
        interrupted: Vec::new(),
        had_dirty: Vec::new(),
        findings: Findings::default(),
    };
    if newest.is_some() && replay::newest_journal(&mut loaded, device, transfer_buffer(platform)?).await? {
        zones::index_all(
            &mut loaded,
            device,
            [transfer_buffer(platform)?, transfer_buffer(platform)?],
            request.salvage,
        )
        .await?;
    }
    match loaded.findings.first_lost.take().filter(|_| !request.salvage) {
        Some(place) => Err(OpenError::DirtyLost { blocks: loaded.findings.lost_dirty_blocks, place }),
        None => Ok(loaded),
    }
}
