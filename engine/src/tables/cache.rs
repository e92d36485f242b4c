//! What all threads share of one cache, and the operations that keep its tables consistent.

use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crate::basics::options::{CacheSettings, CacheSize, Compaction, WearOptions};
use crate::basics::sync::Release;
use crate::device::format::record::{CopyInfo, CopyKind};
use crate::tables::partial_copies::PartialCopies;
use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;

use crate::basics::address::{FlashBlock, Key, MAX_VOLUMES, Place, VolumeId, ZoneId};
use crate::basics::counters::FlashCounters;
use crate::basics::memory::Table;
use crate::basics::options::CacheOptions;
use crate::basics::stats::{CacheStats, WearStats};
use crate::basics::status::{Flag, Status};
use crate::basics::task::in_slices;
use crate::device::flash::Flash;
use crate::device::format::Salt;
use crate::device::geometry::Geometry;
use crate::device::platform::Halvings;
use crate::policy::budget::Allowance;
use crate::policy::scans::LongStreams;
use crate::policy::sizing::Samples;
use crate::policy::{self, Marks, Placement, YoungZones};
use crate::tables::block_states::{BlockState, BlockStates};
use crate::tables::channels::Channels;
use crate::tables::claims::{BlockSet, Claim, Claimed, Claims};
use crate::tables::dirty_regions::DirtyRegions;
use crate::tables::flash_writes::FlashWrites;
use crate::tables::handles::{Handles, JOURNAL_HANDLE};
use crate::tables::index::{Index, Location, Slot};
use crate::tables::open_zones::OpenZones;
use crate::tables::read_buffer::{ReadBuffer, ReadBufferSlot};
use crate::tables::zone_counts::{Count, ZoneCounts};

/// What the keeper's zone table takes for each zone. The table checks this at compile time.
pub(crate) const KEEPER_ZONE_BYTES: u64 = 96;
/// The elements of a table whose pages are faulted in before the thread's other work gets a turn.
const POPULATE_STEP: usize = 1 << 18;

/// Which copies are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Copies {
    Clean,
    Dirty,
    All,
}

impl Copies {
    #[inline]
    pub fn include(self, location: Location) -> bool {
        self == Self::All || (self == Self::Dirty) == matches!(location, Location::Flash { dirty: true, .. })
    }
}

/// The tables of a volume number. They outlive an attachment, as the volume's blocks do.
pub(crate) struct VolumeTables {
    pub claims: Claims,
    pub zone_counts: ZoneCounts,
    pub dirty_regions: ArcSwap<DirtyRegions>,
    pub flash_writes: FlashWrites,
    /// The cache's read buffer, and whether that has ever had a guess under this number.
    pub read_buffer: Arc<ReadBufferSlot>,
    pub has_guesses: Flag,
    /// The memory of the volume's prefetch, while that is on.
    pub prefetch_bytes: AtomicU64,
    /// The runs of the volume's fills in the channels' batches. While there are none, it has no staged copy.
    pub staged_runs: CachePadded<AtomicU32>,
}

impl VolumeTables {
    /// Makes a new map for a disk of this size, unless dirty blocks rely on the old one. The volume must have no
    /// I/O in flight.
    pub fn map_dirty_regions(&self, geometry: &Geometry, disk_bytes: u64) {
        if self.zone_counts.total().dirty == 0 {
            self.dirty_regions.store(Arc::new(DirtyRegions::new(disk_bytes, geometry.capacity_blocks())));
        }
    }

    /// The most memory that they take with any disk, while prefetch is off.
    pub fn most_memory_bytes(geometry: &Geometry) -> u64 {
        Self::fixed_memory_bytes(geometry.zones.into())
            + DirtyRegions::most_memory_bytes(geometry.capacity_blocks())
    }

    fn fixed_memory_bytes(zones: u64) -> u64 {
        Claims::MEMORY_BYTES + zones * 8
    }

    fn memory_bytes(&self, zones: u64) -> u64 {
        Self::fixed_memory_bytes(zones)
            + self.dirty_regions.load().memory_bytes()
            + self.prefetch_bytes.load(Relaxed)
    }
}

/// One flash device's cache.
pub struct Cache {
    /// Random, and fixed when the device is formatted.
    pub(crate) id: u64,
    pub(crate) geometry: Geometry,
    pub(crate) options: CacheOptions,
    pub(crate) halvings: Halvings,
    wear: ArcSwap<WearOptions>,
    pub(crate) allowance: CachePadded<Allowance>,
    pub(crate) partial_copies: PartialCopies,
    pub(crate) index: Index,
    checksums: Table<AtomicU32>,
    pub(crate) block_states: BlockStates,
    pub(crate) placement: Box<dyn Placement>,
    pub(crate) long_streams: LongStreams,
    pub(crate) samples: Samples,
    pub(crate) read_buffer: Arc<ReadBufferSlot>,
    pub(crate) young_zones: YoungZones,
    pub(crate) marks: Arc<Marks>,
    pub(crate) open_zones: OpenZones,
    pub(crate) handles: Handles,
    pub(crate) status: Status,
    pub(crate) channels: Channels,
    volumes: Box<[OnceLock<Arc<VolumeTables>>]>,
    /// No volume number from here on has tables.
    volumes_end: AtomicUsize,
    /// For each zone, the latest generation that has been sealed.
    pub(crate) sealed: Box<[AtomicU32]>,
    pub(crate) keeper_counters: Arc<FlashCounters>,
    pub(crate) evicted_zones: AtomicU64,
    pub(crate) retired_zones: AtomicU64,
}

impl Cache {
    /// The memory of the tables, without those of each channel and volume.
    pub(crate) fn memory_needed(geometry: &Geometry, options: &CacheOptions) -> u64 {
        let zone_bytes = OpenZones::ZONE_MEMORY_BYTES + YoungZones::ZONE_MEMORY_BYTES + 4 + KEEPER_ZONE_BYTES;
        Index::memory_bytes(geometry)
            + geometry.positions() as u64 * 4
            + BlockStates::memory_bytes(geometry)
            + PartialCopies::memory_bytes(geometry)
            + policy::placement_memory_bytes(options, geometry.capacity_blocks())
            + LongStreams::memory_bytes(geometry.capacity_blocks())
            + Samples::most_memory_bytes(geometry.capacity_blocks())
            + policy::eviction_memory_bytes(geometry.zones as usize, geometry.data_blocks)
            + u64::from(geometry.zones) * zone_bytes
    }

    /// Makes empty tables, a little at a time so that the thread's other work goes on.
    /// `rehashes` counts the earlier tries of this load that failed because a key found no room in the index.
    /// Each new try uses another hash function.
    pub(crate) async fn new(
        id: u64,
        geometry: Geometry,
        options: CacheOptions,
        cores: usize,
        rehashes: u32,
        halvings: Halvings,
    ) -> Self {
        let mut index = Index::new(&geometry, Index::buckets_for(&geometry));
        match rehashes {
            0 => index.shrink_buckets(halvings.index),
            _ => index.rehash(rehashes),
        }
        let mut checksums = Table::new(geometry.positions());
        let mut block_states = BlockStates::new(&geometry);
        in_slices(checksums.len(), POPULATE_STEP, |range| checksums.populate(range)).await;
        for words in [index.words_mut(), block_states.words_mut()] {
            in_slices(words.len(), POPULATE_STEP, |range| words.populate(range)).await;
        }
        let placement = policy::placement(&options, geometry.capacity_blocks());
        let cache = Self {
            id,
            halvings,
            wear: ArcSwap::default(),
            allowance: CachePadded::default(),
            partial_copies: PartialCopies::new(&geometry),
            index,
            checksums,
            block_states,
            handles: Handles::new(&geometry),
            open_zones: OpenZones::new(&geometry, placement.temperatures(), cores),
            placement,
            long_streams: LongStreams::new(geometry.capacity_blocks()),
            samples: Samples::new(geometry.capacity_blocks()),
            read_buffer: Arc::default(),
            young_zones: YoungZones::new(geometry.zones),
            marks: Arc::new(Marks::new(geometry.zones as usize, geometry.data_blocks)),
            status: Status::default(),
            channels: Channels::new(),
            volumes: (0..MAX_VOLUMES).map(|_| OnceLock::new()).collect(),
            volumes_end: AtomicUsize::new(0),
            sealed: geometry.zone_ids().map(|_| AtomicU32::new(0)).collect(),
            keeper_counters: Arc::default(),
            evicted_zones: AtomicU64::new(0),
            retired_zones: AtomicU64::new(0),
            geometry,
            options,
        };
        cache.size_read_buffer();
        cache
    }

    /// The settings that it was opened with.
    pub fn options(&self) -> &CacheOptions {
        &self.options
    }

    /// All of its settings.
    pub fn settings(&self) -> CacheSettings {
        CacheSettings { options: self.options.clone(), wear: WearOptions::clone(&self.wear.load()) }
    }

    /// Changes the settings that a cache is not opened with. They start at their defaults.
    pub fn set_wear_options(&self, options: WearOptions) {
        self.wear.store(Arc::new(options));
        self.note_spent(self.allowance.spent_bytes());
        self.size_read_buffer();
        if self.read_buffer.is_outdated() {
            self.status.attention.set(true);
        }
    }

    /// The size of its read buffer. The memory is taken only once a miss has a use for it.
    pub fn read_buffer_bytes(&self) -> u64 {
        self.wear.load().read_buffer_bytes(self.geometry.raw_bytes())
    }

    fn size_read_buffer(&self) {
        self.read_buffer.pages.store(ReadBuffer::pages_for(self.read_buffer_bytes()), Relaxed);
    }

    /// Brings the allowance up to date with the bytes that were written to the flash in the last day.
    pub(crate) fn note_spent(&self, bytes: u64) {
        self.allowance.update(bytes, &self.wear.load());
    }

    /// How much of its write budget is spent.
    pub fn wear_stats(&self) -> WearStats {
        WearStats { last_day_write_bytes: self.allowance.spent_bytes() }
    }

    /// Its random identity, which is the same at every load.
    pub fn id(&self) -> u64 {
        self.id
    }

    fn flash_counters(&self) -> impl Iterator<Item = &FlashCounters> {
        self.channels.iter().map(|core| &core.flash_counters).chain([&*self.keeper_counters])
    }

    pub(crate) fn written_bytes(&self) -> u64 {
        self.flash_counters().map(|counters| counters.write_bytes.get()).sum()
    }

    /// The blocks that a volume with a maximum may add, if it holds `cached_blocks`. It may go a little beyond the
    /// maximum, so that the keeper can drop its old blocks without holding up its requests.
    pub(crate) fn allowed_blocks(&self, most_blocks: u64, cached_blocks: u64) -> i64 {
        most_blocks as i64 - cached_blocks as i64 + i64::from(self.geometry.data_blocks) * 3 / 4
    }

    /// Whether a volume that is allowed so many more blocks may be past its maximum.
    pub(crate) fn needs_recount(&self, allowed_blocks: i64) -> bool {
        allowed_blocks < i64::from(self.geometry.data_blocks / 2)
    }

    pub(crate) fn may_compact(&self) -> bool {
        let wear = self.wear.load();
        wear.compaction == Compaction::Auto && self.allowance.allows_compaction(&wear)
    }

    /// Whether a copy holds only some sectors of its block.
    #[inline]
    pub(crate) fn is_partial(&self, location: Location) -> bool {
        matches!(location, Location::Flash { place, dirty: true }
            if self.partial_copies.contains(self.geometry.position(place.block)))
    }

    /// Records what a header or summary says of a copy, before the index shows it.
    #[inline]
    pub(crate) fn describe(&self, block: FlashBlock, copy: CopyInfo) {
        self.checksum(block).store(copy.checksum, Release);
        self.partial_copies.set(self.geometry.position(block), copy.kind == CopyKind::Partial);
    }

    /// Tells the cache that its flash is gone for good.
    pub fn flash_removed(&self) {
        if !self.status.conditions.removed.get() {
            self.status.conditions.removed.set(true);
            self.status.request_commit(self.status.ticket());
        }
    }

    /// Its statistics.
    pub fn stats(&self) -> CacheStats {
        let counters = || self.flash_counters();
        let zones = u64::from(self.geometry.zones);
        let metadata_memory_bytes = Self::memory_needed(&self.geometry, &self.options)
            + self.channels.iter().count() as u64 * zones * 4
            + self.all_volume_tables().map(|tables| tables.memory_bytes(zones)).sum::<u64>();
        CacheStats {
            capacity_blocks: self.geometry.capacity_blocks(),
            flash_write_bytes: self.written_bytes(),
            flash_payload_bytes: counters().map(|counters| counters.payload_bytes.get()).sum(),
            flash_read_bytes: counters().map(|counters| counters.read_bytes.get()).sum(),
            flash_errors: counters().map(|counters| counters.errors.get()).sum(),
            flash_can_flush: self.geometry.can_flush,
            flash_failed: self.is_failed(),
            evicted_zones: self.evicted_zones.load(Relaxed),
            retired_zones: self.retired_zones.load(Relaxed),
            metadata_memory_bytes,
        }
    }

    /// What it can hold.
    pub fn size(&self) -> CacheSize {
        self.geometry.size()
    }

    /// The number of its zones.
    pub fn zones(&self) -> u32 {
        self.geometry.zones
    }

    #[inline]
    pub(crate) fn is_failed(&self) -> bool {
        self.status.conditions.degraded.get() || self.status.conditions.removed.get()
    }

    /// The flash, for the thread that counts in `counters`.
    #[inline]
    pub(crate) fn flash<'a, D>(&'a self, device: &'a D, counters: &'a FlashCounters) -> Flash<'a, D> {
        Flash {
            device,
            geometry: &self.geometry,
            counters,
            unflushed: &self.status.unflushed,
            failed_flushes: &self.status.failed_flushes,
            handle: JOURNAL_HANDLE,
        }
    }

    /// `flash`, for the records and the summary of a zone.
    #[inline]
    pub(crate) fn placed<'a, D>(&self, flash: Flash<'a, D>, zone: ZoneId) -> Flash<'a, D> {
        Flash { handle: self.handles.of(zone, || self.open_zones.class(zone)), ..flash }
    }

    pub(crate) fn salt(&self, zone: ZoneId, generation: u32) -> Salt {
        Salt::zone(self.id, zone, generation)
    }

    #[inline]
    pub(crate) fn checksum(&self, block: FlashBlock) -> &AtomicU32 {
        &self.checksums[self.geometry.position(block)]
    }

    /// Creates the volume's tables on first use. Only the keeper's thread calls this, so the `OnceLock` never
    /// blocks.
    pub(crate) fn make_volume_tables(&self, volume: VolumeId) -> &Arc<VolumeTables> {
        self.volumes_end.fetch_max(usize::from(volume.0) + 1, SeqCst);
        let tables = || {
            Arc::new(VolumeTables {
                claims: Claims::new(),
                zone_counts: ZoneCounts::new(self.geometry.zones),
                dirty_regions: ArcSwap::from_pointee(DirtyRegions::new(0, 1)),
                flash_writes: FlashWrites::new(Arc::clone(&self.status.failed_flushes)),
                read_buffer: Arc::clone(&self.read_buffer),
                has_guesses: Flag::default(),
                prefetch_bytes: AtomicU64::new(0),
                staged_runs: CachePadded::default(),
            })
        };
        self.volumes[usize::from(volume.0)].get_or_init(tables)
    }

    #[inline]
    pub(crate) fn volume_tables(&self, volume: VolumeId) -> Option<&Arc<VolumeTables>> {
        self.volumes[usize::from(volume.0)].get()
    }

    pub(crate) fn all_volume_tables(&self) -> impl Iterator<Item = &Arc<VolumeTables>> {
        self.numbered_volume_tables().map(|(_, tables)| tables)
    }

    /// The tables of each volume number that was ever used.
    pub(crate) fn numbered_volume_tables(&self) -> impl Iterator<Item = (VolumeId, &Arc<VolumeTables>)> {
        let numbered = (0..=u8::MAX).zip(&self.volumes[..self.volumes_end.load(SeqCst)]);
        numbered.filter_map(|(id, tables)| Some((VolumeId(id), tables.get()?)))
    }

    pub(crate) fn zone_count(&self, zone: ZoneId) -> Count {
        self.all_volume_tables().map(|tables| tables.zone_counts.of_zone(zone)).sum()
    }

    pub(crate) fn volume_count(&self, volume: VolumeId) -> Count {
        self.volume_tables(volume).map(|tables| tables.zone_counts.total()).unwrap_or_default()
    }

    /// Starts a zone's next generation, which drops all of its copies at once.
    pub(crate) fn renew_zone(&self, zone: ZoneId, generation: u32) {
        self.index.set_generation(zone, generation);
        self.block_states.renew(zone, generation);
        self.all_volume_tables().for_each(|tables| tables.zone_counts.renew(zone, generation));
    }

    pub(crate) fn try_claim(&self, key: Key) -> Option<Claim<'_>> {
        self.volume_tables(key.volume())?.claims.try_claim(BlockSet::one(key.block()))
    }

    /// Indexes a key that is absent.
    #[inline]
    pub(crate) fn insert(&self, claim: &impl Claimed, key: Key, location: Location) -> Option<Slot> {
        claim.check(key);
        debug_assert!(self.index.get(key).is_none(), "{key:?} has a copy already");
        self.index.insert(key, location, |neighbour| self.try_claim(neighbour))
    }

    /// Adds new copies to their zone's count. Call it before they enter the index.
    #[inline]
    pub(crate) fn count(&self, volume: VolumeId, place: Place, count: Count) {
        if let Some(tables) = self.volume_tables(volume) {
            tables.zone_counts.add(place, count);
        }
    }

    /// Tells the cleaner where to look for new dirty blocks. The caller holds their claims.
    #[inline]
    pub(crate) fn note_dirty(&self, volume: VolumeId, keys: impl IntoIterator<Item = Key>) {
        if let Some(tables) = self.volume_tables(volume) {
            let regions = tables.dirty_regions.load();
            keys.into_iter().for_each(|key| regions.mark(key.block()));
        }
    }

    /// Marks a copy dead and takes it off its zone's count. It must have been counted, and must not be in the
    /// index.
    #[inline]
    pub(crate) fn kill(&self, volume: VolumeId, location: Location) {
        if let (Location::Flash { place, dirty }, Some(tables)) = (location, self.volume_tables(volume)) {
            self.block_states.mark(place, 1, BlockState::Dead);
            tables.zone_counts.subtract(place, Count::of(1, dirty));
        }
    }

    /// What is known of a copy on the flash, without reading it.
    pub(crate) fn copy_info(&self, place: Place, dirty: bool) -> CopyInfo {
        let is_partial = self.is_partial(Location::Flash { place, dirty });
        let kind = if is_partial { CopyKind::Partial } else { CopyKind::Plain };
        CopyInfo { checksum: self.checksum(place.block).load(Acquire), kind }
    }

    /// The key's copy, if that is dirty.
    pub(crate) fn dirty_copy(&self, key: Key) -> Option<(Place, CopyInfo)> {
        let Location::Flash { place, dirty: true } = self.index.get(key)?.location else { return None };
        Some((place, self.copy_info(place, true)))
    }

    /// The checksum of the key's copy, if that is clean and on the flash.
    pub(crate) fn clean_checksum(&self, key: Key) -> Option<u32> {
        let Location::Flash { place, dirty: false } = self.index.get(key)?.location else { return None };
        let checksum = self.checksum(place.block).load(Acquire);
        (self.index.generation(place.block.zone) == place.generation).then_some(checksum)
    }

    /// Turns the key's copy clean, if it is still the dirty one at `place`. Returns whether it was.
    pub(crate) fn mark_cleaned(&self, claim: &impl Claimed, key: Key, place: Place) -> bool {
        claim.check(key);
        let entry =
            self.index.get(key).filter(|entry| entry.location == Location::Flash { place, dirty: true });
        let cleaned = entry
            .is_some_and(|entry| self.index.replace(entry.slot, Location::Flash { place, dirty: false }));
        if let Some(tables) = self.volume_tables(key.volume()).filter(|_| cleaned) {
            debug_assert_eq!(self.block_states.state(place.block), BlockState::Dirty);
            self.block_states.mark_cleaned(place);
            tables.zone_counts.subtract(place, Count { cached: 0, dirty: 1 });
        }
        cleaned
    }

    /// Drops the key's copy if it is one of `copies`, and returns the copy that was there either way.
    #[inline]
    pub(crate) fn drop_copy(
        &self,
        claim: &(impl Claimed + ?Sized),
        key: Key,
        copies: Copies,
    ) -> Option<Location> {
        claim.check(key);
        loop {
            let entry = self.index.get(key)?;
            if !copies.include(entry.location) {
                return Some(entry.location);
            }
            if self.index.remove(entry.slot) {
                self.kill(key.volume(), entry.location);
                return Some(entry.location);
            }
        }
    }
}
