//! What all threads share of one attached volume.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;
use uuid::Uuid;

use crate::basics::address::{BLOCK_BYTES_U64, Key, MAX_CHANNELS, MAX_DISK_BYTES, VolumeId};
use crate::basics::counters::{Counter, VolumeCounters};
use crate::basics::options::{
    Mode, ReadAround, UnmirroredMode, VolumeControls, VolumeOptions, VolumeSettings,
};
use crate::basics::stats::{BackgroundStats, DiskStats, MirrorStats, ShareStats, VolumeStats};
use crate::basics::status::LatestTicket;
use crate::basics::status::{Flag, Rounds};
use crate::device::format::frame::SectorRecord;
use crate::device::platform::{DiskInfo, Extent};
use crate::policy::cost::{Access, Groups, Seeks};
use crate::policy::log_detector::LogDetector;
use crate::policy::loose_streams::LooseStreams;
use crate::policy::prefetch::Feed;
use crate::policy::pressure::Pace;
use crate::policy::reach::Reach;
use crate::policy::scans::ShortStreams;
use crate::tables::cache::{Cache, VolumeTables};
use crate::tables::disk_writes::DiskWrites;
use crate::tables::link::{Link, MirrorState, Side};
use crate::tables::share::Share;
use crate::tables::superblocks::Superblocks;
use crate::tables::write_buffer::{BufferSlot, WriteBuffer};

/// The most disk offsets that are reported for blocks which a clean could not write.
pub(crate) const NAMED_FAILURES: usize = 16;

/// The state and progress of the volume's cleaner.
#[derive(Default)]
pub(crate) struct Cleaning {
    pub requested: Flag,
    pub failed_blocks: AtomicU64,
    pub failed_offsets: [AtomicU64; NAMED_FAILURES],
}

/// A volume's second half, in its mirror cache.
#[derive(Clone)]
pub(crate) struct Twin {
    pub cache: Arc<Cache>,
    pub volume: Arc<Volume>,
    pub link: Arc<Link>,
}

/// One cached disk.
pub struct Volume {
    pub(crate) id: VolumeId,
    name: String,
    uuid: Uuid,
    pub(crate) block_bytes: u64,
    size_bytes: AtomicU64,
    options: ArcSwap<VolumeOptions>,
    controls: ArcSwap<VolumeControls>,
    /// The options that every request reads.
    mode: AtomicU8,
    sequential_cutoff_kib: AtomicU32,
    is_read_around_off: Flag,
    /// Its controls name a mirror, and forbid dirty data without one.
    wants_mirror: Flag,
    needs_mirror: Flag,
    pub(crate) twin: Option<Twin>,
    /// Only a twin has one.
    pub(crate) link_to_home: Option<Arc<Link>>,
    pub(crate) share: Share,
    capacity_blocks: u64,
    pub(crate) tables: Arc<VolumeTables>,
    /// The platform has a stale note for this volume, so a load will ignore its copies and writes need not
    /// wait for the journal.
    pub(crate) flash_is_stale: Flag,
    /// The volume may have had dirty data since it was attached. The state folder records that too, and a
    /// host's flush must commit the journal.
    pub(crate) wrote_back: Flag,
    /// The keeper's attempts to record `wrote_back` in the state folder. The first dirty write waits for one.
    pub(crate) dirty_notices: Rounds,
    pub(crate) superblocks: Arc<Superblocks>,
    /// A comparison of its clean copies with the disk was asked for, and has not ended.
    pub(crate) verifying: Flag,
    pub(crate) warming: Flag,
    pub(crate) warm_left_blocks: AtomicU64,
    pub(crate) buffer: BufferSlot,
    pub(crate) feed: Feed,
    pub(crate) groups: Groups,
    pub(crate) seeks: CachePadded<Seeks>,
    pub(crate) reach: Box<Reach>,
    /// What its reads hold of the read buffer's arenas.
    pub(crate) lent_blocks: AtomicUsize,
    pub(crate) short_streams: CachePadded<ShortStreams>,
    pub(crate) disk_writes: CachePadded<DiskWrites>,
    /// The commit that records the last copy that the keeper dropped: a partial one that it cleaned, or a clean one
    /// that it moved. Until it has succeeded, a crash could revive the copy, and a writer cannot tell which block had
    /// one. So every write to the disk waits for it.
    pub(crate) unseen_drop: LatestTicket,
    /// Its disk is so far behind that its writes would keep dirty the zones of another volume, whose disk keeps up.
    pub(crate) is_behind: Flag,
    /// Hosts have read from the disk within the last seconds.
    pub(crate) has_readers: Flag,
    /// Until when the cleaner has the disk to itself, or 0.
    pub(crate) cleaner_turn_ns: AtomicU64,
    pub(crate) streams: LooseStreams,
    pub(crate) log: CachePadded<LogDetector>,
    pub(crate) cleaning: CachePadded<Cleaning>,
    channel_counters: Box<[OnceLock<Arc<VolumeCounters>>]>,
    pub(crate) keeper_counters: Arc<VolumeCounters>,
}

impl Volume {
    pub(crate) fn new(
        id: VolumeId,
        name: String,
        uuid: Uuid,
        disk: &DiskInfo,
        tables: Arc<VolumeTables>,
        capacity_blocks: u64,
    ) -> Self {
        Self {
            id,
            name,
            uuid,
            block_bytes: u64::from(disk.block_bytes),
            size_bytes: AtomicU64::new(disk.size_bytes),
            options: ArcSwap::default(),
            controls: ArcSwap::default(),
            warming: Flag::default(),
            warm_left_blocks: AtomicU64::new(0),
            buffer: BufferSlot::default(),
            feed: Feed::default(),
            groups: Groups::default(),
            seeks: CachePadded::default(),
            reach: Box::new(Reach::new()),
            lent_blocks: AtomicUsize::new(0),
            short_streams: CachePadded::default(),
            is_read_around_off: Flag::default(),
            mode: AtomicU8::default(),
            sequential_cutoff_kib: AtomicU32::default(),
            wants_mirror: Flag::default(),
            needs_mirror: Flag::default(),
            twin: None,
            link_to_home: None,
            share: Share::default(),
            capacity_blocks,
            tables,
            flash_is_stale: Flag::default(),
            wrote_back: Flag::default(),
            dirty_notices: Rounds::default(),
            superblocks: Arc::new(Superblocks::new()),
            verifying: Flag::default(),
            disk_writes: CachePadded::new(DiskWrites::new()),
            unseen_drop: LatestTicket::default(),
            is_behind: Flag::default(),
            has_readers: Flag::default(),
            cleaner_turn_ns: AtomicU64::new(0),
            streams: LooseStreams::default(),
            log: CachePadded::default(),
            cleaning: CachePadded::default(),
            channel_counters: (0..MAX_CHANNELS).map(|_| OnceLock::new()).collect(),
            keeper_counters: Arc::default(),
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its identity towards hosts, the same after every restart.
    pub fn uuid(&self) -> Uuid {
        self.uuid
    }

    /// Its size, which is its disk's.
    #[inline]
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes.load(Relaxed)
    }

    /// Whether the extent lies within the disk, and consists of whole sectors of it.
    #[inline]
    pub(crate) fn can_address(&self, extent: Extent) -> bool {
        let aligned = (extent.offset | extent.bytes) & (self.block_bytes - 1) == 0;
        let within = extent.offset.checked_add(extent.bytes).is_some_and(|end| end <= self.size_bytes());
        aligned && within
    }

    /// Follows a disk that has grown, up to [`MAX_DISK_BYTES`].
    pub fn grow(&self, size_bytes: u64) {
        let size_bytes = size_bytes.min(MAX_DISK_BYTES);
        if self.size_bytes.fetch_max(size_bytes, SeqCst) < size_bytes {
            // Superblocks may lie in the new part.
            self.superblocks.repartitioned.set(true);
        }
    }

    #[inline]
    pub(crate) fn mode(&self) -> Mode {
        let mode = Mode::from_repr(self.mode.load(Relaxed)).unwrap_or_default();
        if self.must_write_through() && matches!(mode, Mode::WriteBack | Mode::WriteOnly) {
            return Mode::WriteThrough;
        }
        mode
    }

    #[inline]
    pub(crate) fn link(&self) -> Option<&Link> {
        self.twin.as_ref().map(|twin| &*twin.link)
    }

    /// Whether it should have a second copy of its dirty data, and has none.
    #[inline]
    pub fn is_unmirrored(&self) -> bool {
        self.wants_mirror.get() && !self.link().is_some_and(Link::is_protecting)
    }

    #[inline]
    pub(crate) fn must_write_through(&self) -> bool {
        self.needs_mirror.get() && self.is_unmirrored()
    }

    /// `None` if it was attached without a mirror.
    pub fn mirror_state(&self) -> Option<MirrorState> {
        self.link().map(Link::state)
    }

    /// Whether a load will ignore its copies on its own flash, so that requests need not wait for that journal.
    #[inline]
    pub(crate) fn has_left_flash(&self) -> bool {
        self.flash_is_stale.get() || self.link().is_some_and(|link| link.has_dropped(Side::Home))
    }

    /// The watched sectors, if its journal lacks a change of them. A twin records those of its home.
    pub(crate) fn take_changed_superblocks(&self) -> Option<Vec<SectorRecord>> {
        match &self.link_to_home {
            Some(link) => link.home.get()?.superblocks.take_changed_for_mirror(),
            None => self.superblocks.take_changed(),
        }
    }

    #[inline]
    pub(crate) fn sequential_cutoff_bytes(&self) -> u64 {
        u64::from(self.sequential_cutoff_kib.load(Relaxed)) << 10
    }

    #[inline]
    pub(crate) fn reads_around(&self) -> bool {
        self.seeks.is_likely.get() && !self.is_read_around_off.get() && self.mode() != Mode::PassThrough
    }

    /// Drops what the read buffer has of some blocks. Call it once a change of them on the disk has ended, whatever its
    /// result, and while they are still claimed.
    #[inline]
    pub(crate) fn drop_guesses(&self, blocks: Range<u64>) {
        if self.tables.has_guesses.get()
            && !blocks.is_empty()
            && let Some(buffer) = &*self.tables.read_buffer.current.load()
        {
            buffer.drop_range(Key::new(self.id, blocks.start)..=Key::new(self.id, blocks.end - 1));
        }
    }

    /// For when the disk may have changed anywhere.
    pub(crate) fn drop_all_guesses(&self) {
        self.drop_guesses(0..MAX_DISK_BYTES / BLOCK_BYTES_U64);
    }

    /// Its settings.
    pub fn options(&self) -> VolumeOptions {
        VolumeOptions::clone(&self.options.load())
    }

    /// Changes its settings, which must have passed [`VolumeOptions::check`], for the requests that
    /// start from now on. The write buffer follows a little later; [`crate::Keeper::set_options`]
    /// waits for it.
    pub fn set_options(&self, options: VolumeOptions) {
        self.mode.store(options.mode as u8, SeqCst);
        self.sequential_cutoff_kib.store(options.sequential_cutoff_kib, SeqCst);
        self.options.store(Arc::new(options));
    }

    /// All of its settings.
    pub fn settings(&self) -> VolumeSettings {
        VolumeSettings { options: self.options(), controls: VolumeControls::clone(&self.controls()) }
    }

    pub(crate) fn controls(&self) -> Arc<VolumeControls> {
        self.controls.load_full()
    }

    /// Changes the settings that a volume is not attached with.
    pub fn set_controls(&self, controls: VolumeControls) {
        self.is_read_around_off.set(controls.read_around == ReadAround::Off);
        self.wants_mirror.set(controls.mirror.is_some());
        self.needs_mirror
            .set(controls.mirror.is_some() && controls.unmirrored_mode == UnmirroredMode::WriteThrough);
        self.share.set(&controls, self.capacity_blocks);
        self.controls.store(Arc::new(controls));
    }

    /// Whether a flush has failed that no host has heard of: of the disk, or of the flash behind a dirty write. A
    /// caller that goes on serving the disk after a release must then fail the hosts' next flush. Each failure is
    /// reported once.
    pub fn take_unreported_flush_failure(&self) -> bool {
        let on_flash = self.tables.flash_writes.take_unreported_failure() && !self.has_left_flash();
        self.disk_writes.take_unreported_failure() || on_flash
    }

    /// The counters of the cache channel numbered `core`. Only that channel's thread calls this, so the
    /// `OnceLock` never blocks.
    pub(crate) fn counters_of(&self, core: usize) -> Arc<VolumeCounters> {
        Arc::clone(self.channel_counters[core].get_or_init(Arc::default))
    }

    /// One counter, summed over the channels without the keeper.
    pub(crate) fn sum_of_channels(&self, counter: fn(&VolumeCounters) -> &Counter) -> u64 {
        self.channel_counters.iter().filter_map(OnceLock::get).map(|counters| counter(counters).get()).sum()
    }

    /// The requests that all threads have on the disk, other than prefetches.
    pub(crate) fn disk_depth(&self) -> u64 {
        self.sum_of_channels(|counters| &counters.disk_depth) + self.keeper_counters.disk_depth.get()
    }

    pub(crate) fn dirty_blocks(&self) -> u64 {
        self.tables.zone_counts.total().dirty
    }

    pub(crate) fn failed_offsets(&self) -> Vec<u64> {
        let named =
            self.cleaning.failed_offsets.iter().take(self.cleaning.failed_blocks.load(SeqCst) as usize);
        named.map(|offset| offset.load(SeqCst)).collect()
    }

    /// Its statistics.
    pub fn stats(&self) -> VolumeStats {
        let sum = |counter: fn(&VolumeCounters) -> &Counter| self.total(counter);
        // Read first: once this is false, the counts below include all that the clean did.
        let cleaning = self.cleaning.requested.get();
        let count = self.tables.zone_counts.total();
        let miss_us = |access| self.groups[access].block_ns.load(Relaxed) as f64 / 1e3;
        VolumeStats {
            reads: sum(|counters| &counters.reads),
            writes: sum(|counters| &counters.writes),
            read_hit_blocks: sum(|counters| &counters.read_hit_blocks),
            read_blocks: sum(|counters| &counters.read_blocks),
            write_blocks: sum(|counters| &counters.write_blocks),
            bypassed_blocks: sum(|counters| &counters.bypassed_blocks),
            fill_blocks: sum(|counters| &counters.fill_blocks),
            dropped_fill_blocks: sum(|counters| &counters.dropped_fill_blocks),
            cached_blocks: count.cached,
            dirty_blocks: count.dirty,
            cleaned_blocks: sum(|counters| &counters.cleaned_blocks),
            throttled_writes: self.both_halves().map(|half| half.total(|it| &it.throttled_writes)).sum(),
            backing_read_bytes: sum(|counters| &counters.backing_read_bytes),
            backing_write_bytes: sum(|counters| &counters.backing_write_bytes),
            backing_errors: sum(|counters| &counters.backing_errors),
            checksum_errors: sum(|counters| &counters.checksum_errors),
            random_miss_cost: self.groups[Access::Random].cost(),
            sequential_miss_cost: self.groups[Access::Sequential].cost(),
            random_miss_us: miss_us(Access::Random),
            sequential_miss_us: miss_us(Access::Sequential),
            prefetch_used_blocks: sum(|counters| &counters.prefetch_used_blocks),
            prefetch_wasted_blocks: sum(|counters| &counters.prefetch_wasted_blocks),
            prefetched_blocks: sum(|counters| &counters.prefetched_blocks),
            write_buffer_dirty_blocks: self
                .buffer
                .current
                .load()
                .as_deref()
                .map_or(0, WriteBuffer::dirty_count),
            write_buffer_read_hit_blocks: sum(|counters| &counters.buffer_read_hit_blocks),
            write_buffer_write_hit_blocks: sum(|counters| &counters.buffer_write_hit_blocks),
            write_buffer_evicted_blocks: sum(|counters| &counters.buffer_evicted_blocks),
            write_buffer_written_blocks: sum(|counters| &counters.buffer_written_blocks),
            write_buffer_writes: sum(|counters| &counters.buffer_writes),

            cleaning,
            clean_failed_blocks: self.cleaning.failed_blocks.load(SeqCst),
            clean_failed_offsets: self.failed_offsets(),
        }
    }

    /// The statistics of its verifies, of warming and of compaction.
    pub fn background_stats(&self) -> BackgroundStats {
        BackgroundStats {
            // Read first: once these are false, the counts below include all that the work did.
            verifying: self.verifying.get(),
            warming: self.warming.get(),
            verified_blocks: self.total(|counters| &counters.verified_blocks),
            verify_dropped_blocks: self.total(|counters| &counters.verify_dropped_blocks),
            verify_unreadable_blocks: self.total(|counters| &counters.verify_unreadable_blocks),
            compacted_blocks: self.total(|counters| &counters.compacted_blocks),
            compacted_clean_blocks: self.total(|counters| &counters.compacted_clean_blocks),
            over_budget_blocks: self.total(|counters| &counters.over_budget_blocks),
            warmed_blocks: self.total(|counters| &counters.warmed_blocks),
            warm_failed_blocks: self.total(|counters| &counters.warm_failed_blocks),
            warm_left_blocks: self.warm_left_blocks.load(SeqCst),
        }
    }

    /// How often its hosts have needed the disk.
    pub fn disk_stats(&self) -> DiskStats {
        DiskStats {
            reads_from_disk: self.total(|counters| &counters.reads_from_disk),
            writes_to_disk: self.total(|counters| &counters.writes_to_disk),
            disk_seeks: self.seeks.is_likely.get(),
            read_around_used_blocks: self.total(|counters| &counters.read_around_used_blocks),
            read_around_blocks: self.total(|counters| &counters.read_around_blocks),
        }
    }

    /// What it may take of its cache, and how fast it may write.
    pub fn share_stats(&self) -> ShareStats {
        let share = &self.share;
        // In other modes no write waits for the pace.
        let paces = self.both_halves().map(|half| (half.share.pace(), half.share.reason()));
        let (pace, throttle_reason) = paces
            .filter(|_| self.mode().writes_back())
            .find(|(pace, _)| *pace != Pace::Free)
            .unwrap_or_default();
        ShareStats {
            throttle_reason,
            throttle_blocks_per_s: match pace {
                Pace::Slowed { block_ns } => 1_000_000_000u64.div_ceil(block_ns.max(1)),
                Pace::Free | Pace::Stopped { .. } => 0,
            },
            cache_min_blocks: share.least_blocks(),
            cache_max_blocks: share.most_blocks().unwrap_or(0),
            pinned_blocks: share.pins().blocks(),
            pinned_cached_blocks: share
                .pinned_cached_blocks
                .load(SeqCst)
                .min(self.tables.zone_counts.total().cached),
            trimmed_blocks: self.total(|counters| &counters.trimmed_blocks),
        }
    }

    /// How the second copy of its dirty data is.
    pub fn mirror_stats(&self) -> MirrorStats {
        MirrorStats {
            mirrored: self.link().is_some_and(Link::is_protecting),
            mirrored_blocks: self.twin.as_ref().map_or(0, |twin| twin.volume.dirty_blocks()),
            repaired_blocks: self.total(|counters| &counters.repaired_blocks),
            verified_dirty_blocks: self.total(|counters| &counters.verified_dirty_blocks),
            verify_unrepaired_blocks: self.total(|counters| &counters.verify_unrepaired_blocks),
        }
    }

    fn both_halves(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.twin.as_ref().map(|twin| &*twin.volume))
    }

    /// A counter's sum over the channels and the keeper.
    pub(crate) fn total(&self, counter: fn(&VolumeCounters) -> &Counter) -> u64 {
        self.sum_of_channels(counter) + counter(&self.keeper_counters).get()
    }
}
