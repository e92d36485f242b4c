//! Rebuilds a cache from its flash. Nothing here writes.
//!
//! The heads locate the newest journal that has a complete checkpoint. The journal gives the volumes, the
//! zones and the state of each block, and the zones' summaries give the keys. The keeper then writes the
//! result as a new checkpoint, so that a later load cannot decide differently about a block that a crash left
//! in doubt.
//!
//! Each file states its invariants. They hold whatever is on the flash: damage is a finding or an error, and only a
//! bug fails an assertion. [`invariants`] has those of a finished load.

mod bins;
mod bulk;
mod copies;
mod heads;
mod invariants;
mod reader;
mod remains;
mod replay;
mod report;
mod request;
mod search;
mod sequences;
mod survey;
mod zones;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub(crate) use heads::Heads;
pub(crate) use report::volume_report;
pub use report::{Report, VolumeReport, inspect};
pub use request::OpenRequest;
pub use survey::{Glance, Survey, ZoneStarts, starts_like_a_cache, survey};

use crate::basics::address::{BLOCK_BYTES, FlashBlock, VolumeId, ZoneId};
use crate::basics::memory::Buffer;
use crate::basics::options::WearOptions;
use crate::device::error::OpenError;
use crate::device::format::FORMAT_VERSION;
use crate::device::format::frame::{SectorRecord, VolumeRecord, ZoneRecord};
use crate::device::geometry::{Geometry, TRANSFER_BLOCKS};
use crate::device::pairing::{PairRole, Pairing};
use crate::device::platform::{Device, FlashInfo, Platform, ZoneCondition};
use crate::tables::cache::{Cache, VolumeTables};

/// The most faults that are described one by one.
const MAX_FINDINGS: usize = 100;
/// How many hash functions a load tries for the index. The first fails only if keys were deliberately chosen
/// to collide.
const HASH_FUNCTIONS: u32 = 32;

/// A volume as the journal has it.
#[derive(Clone, Debug)]
pub(crate) struct Recorded {
    pub record: VolumeRecord,
    pub flushed_sequence: u64,
    pub superblocks: Vec<SectorRecord>,
    pub pairing: Option<Pairing>,
}

impl Recorded {
    pub fn new(record: VolumeRecord) -> Self {
        Self { record, flushed_sequence: 0, superblocks: Vec::new(), pairing: None }
    }
}

impl Loaded {
    /// Makes a cache that has lost dirty blocks look like the oldest image of itself to its partners, so that their
    /// copies are preferred.
    pub fn defer_to_partners(&mut self) {
        if self.findings.lost_dirty_blocks > 0 || self.doubt.is_some() {
            let pairings = self.volumes.values_mut().filter_map(|recorded| recorded.pairing.as_mut());
            pairings.filter(|pairing| pairing.role != PairRole::Alone).for_each(|pairing| pairing.epoch = 0);
        }
    }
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

    fn lose_dirty(&mut self, first: FlashBlock, blocks: u64) {
        self.lost_dirty_blocks += blocks;
        self.first_lost.get_or_insert(first.to_string());
    }
}

/// A cache as it was found, or a new one.
pub(crate) struct Loaded {
    pub cache: Arc<Cache>,
    pub conditions: Vec<ZoneCondition>,
    pub zones: Vec<ZoneRecord>,
    pub volumes: BTreeMap<VolumeId, Recorded>,
    pub heads: Heads,
    /// The zones of the journal that was read. Empty if the cache is new.
    pub journal: Vec<ZoneId>,
    /// The zones that were being appended to, which now count as sealed without a summary.
    pub interrupted: Vec<ZoneId>,
    /// The zones in which the journal has dirty blocks, though newer copies may have replaced them.
    pub had_dirty: Vec<ZoneId>,
    /// The zones that were sealed after the journal's checkpoint, and so after the last load.
    pub newly_sealed: BTreeSet<ZoneId>,
    pub findings: Findings,
    /// Why the journal that was read may not be the whole of it.
    doubt: Option<OpenError>,
    /// The format version of the newest journal.
    pub version: u32,
}

impl Loaded {
    /// The epoch that the next journal must exceed. A zone that could not be read may hold a later journal
    /// than any that was found, which must not win if it becomes readable again.
    pub fn epoch(&self) -> u64 {
        let may_hide_one = self.doubt.is_some() || !self.heads.unreadable.is_empty();
        self.heads.latest_epoch().saturating_add(u64::from(may_hide_one) << 16)
    }
}

/// Why rebuilding the tables stopped.
enum Stopped {
    Refused(OpenError),
    Crowded,
}

impl From<OpenError> for Stopped {
    fn from(error: OpenError) -> Self {
        Self::Refused(error)
    }
}

impl From<copies::Crowded> for Stopped {
    fn from(_: copies::Crowded) -> Self {
        Self::Crowded
    }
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
    starts: Option<ZoneStarts>,
) -> Result<Loaded, OpenError> {
    request.options.check()?;
    let (geometry, _) = Geometry::of(info)?;
    let needed_bytes = Cache::memory_needed(&geometry, &request.options)
        + bins::Bins::memory_bytes(&geometry)
            .max(WearOptions::default().read_buffer_bytes(geometry.raw_bytes()))
        + VolumeTables::most_memory_bytes(&geometry);
    if needed_bytes > request.memory_limit_bytes {
        return Err(OpenError::Memory { needed_bytes, available_bytes: request.memory_limit_bytes });
    }
    let ZoneStarts { mut heads, counters, fitted, .. } =
        match starts.filter(|it| it.heads.unreadable.is_empty()) {
            Some(starts) => starts,
            None => ZoneStarts::read(platform, device, info).await?,
        };
    let (mut geometry, mut conditions) = Geometry::with_units(info, device.reclaim_units(), fitted)?;
    let newest = if request.format { None } else { heads.newest(&geometry)? };
    if let Some(head) = newest {
        // A device that has grown keeps the zones that its cache was made on.
        geometry.zones = head.zones.get();
        conditions.truncate(geometry.zones as usize);
    }
    let id = newest.map_or(request.seed, |head| head.cache_id.get());
    for rehashes in 0..HASH_FUNCTIONS {
        let mut cache = Cache::new(
            id,
            geometry.clone(),
            request.options.clone(),
            request.cores,
            rehashes,
            platform.halvings(),
        )
        .await;
        cache.keeper_counters = Arc::clone(&counters);
        let mut loaded = Loaded {
            zones: vec![ZoneRecord::default(); conditions.len()],
            cache: Arc::new(cache),
            conditions: conditions.clone(),
            volumes: BTreeMap::new(),
            heads,
            journal: Vec::new(),
            interrupted: Vec::new(),
            had_dirty: Vec::new(),
            newly_sealed: BTreeSet::new(),
            findings: Findings::default(),
            doubt: None,
            version: newest.map_or(FORMAT_VERSION, |head| head.version.get()),
        };
        if newest.is_none() {
            return Ok(loaded);
        }
        match fill_tables(&mut loaded, platform, device, request).await {
            Ok(()) => return Ok(loaded),
            Err(Stopped::Refused(error)) => return Err(error),
            Err(Stopped::Crowded) => heads = loaded.heads,
        }
        log::info!(
            "too many dirty blocks share buckets of the index; loading again with another hash function"
        );
    }
    Err(OpenError::Unsuitable(format!(
        "none of {HASH_FUNCTIONS} hash functions fits its dirty blocks into the index"
    )))
}

async fn fill_tables<P: Platform>(
    loaded: &mut Loaded,
    platform: &P,
    device: &P::Device,
    request: &OpenRequest,
) -> Result<(), Stopped> {
    let salvage = request.salvage;
    if replay::newest_journal(loaded, device, transfer_buffer(platform)?).await? {
        match loaded.doubt.clone() {
            Some(doubt) if !salvage => return Err(doubt.into()),
            // The missing part may have dropped any of the clean copies.
            Some(_) => loaded.volumes.values_mut().for_each(|volume| volume.flushed_sequence = 0),
            None => {}
        }
        zones::index_all(loaded, platform, device, request).await?;
        invariants::check(loaded);
    }
    match loaded.findings.first_lost.take_if(|_| !salvage) {
        Some(place) => Err(OpenError::DirtyLost { blocks: loaded.findings.lost_dirty_blocks, place }.into()),
        None => Ok(()),
    }
}
