//! The choices that decide the hit ratio: where a block goes, whether it is cached at all, and which zone is
//! evicted. Policies affect only performance, never correctness.

mod arc;
mod autostream;
pub(crate) mod budget;
pub(crate) mod buffer;
mod chunks;
mod clock;
pub(crate) mod cost;
mod dam;
mod evict_fifo;
mod evict_lfu;
mod evict_lru;
mod evict_random;
mod frequent;
pub(crate) mod log_detector;
pub(crate) mod loose_streams;
mod lru;
mod marks;
mod mbf;
mod none;
pub(crate) mod prefetch;
pub(crate) mod pressure;
pub(crate) mod reach;
pub(crate) mod recent;
mod reuse;
pub(crate) mod scans;
mod sets;
pub(crate) mod sizing;
mod sketch;
mod slru;
pub(crate) mod streams;
#[cfg(test)]
mod tests;
mod young;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::basics::address::Key;
use crate::basics::options::{AdmissionKind, CacheOptions, EvictionKind, PlacementKind};
use chunks::Chunked;
use frequent::Frequent;
pub use marks::Marks;
use sketch::Sketch;
pub(crate) use young::YoungZones;

/// The most classes of clean data that a placement may use.
pub const MAX_TEMPERATURES: usize = 4;

/// Decides about each block, from the accesses that it has been shown.
///
/// The caller reports each access to a block that is read or cached once, from any thread. No method except
/// [`Self::age`] may lock, wait, allocate or panic. Under a race they may lose an update.
pub trait Placement: Send + Sync {
    /// Starts loading the memory that the next call for `key` needs.
    fn prefetch(&self, _key: Key) {}

    /// Notes a read that the cache served.
    fn hit(&self, key: Key);

    /// Like [`Self::hit`], for a block that was cached only a moment ago.
    fn early_hit(&self, key: Key) {
        self.hit(key);
    }

    /// Notes an access to a block that could now be cached, and judges the block.
    fn miss(&self, key: Key) -> Verdict;

    /// How many temperatures [`Self::miss`] uses, from 1 to [`MAX_TEMPERATURES`].
    fn temperatures(&self) -> usize;

    /// Ages the history, in work proportional to `missed_blocks`: the calls of [`Self::miss`] since the last
    /// time, at most 4096 at once. Called from one thread, off the I/O path.
    fn age(&self, _missed_blocks: u64) {}

    /// The memory that it holds.
    fn memory_bytes(&self) -> usize;
}

/// A placement's judgement of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verdict {
    /// Its class; 0 is the coldest.
    pub temperature: u8,
    /// Whether `admission: frequent` lets it into a full cache.
    pub frequent: bool,
}

impl Verdict {
    /// Combines this verdict with `previous`, that of the preceding block of the same request. Such blocks
    /// usually have the same access history, and the placements' counts err only upwards, so the colder
    /// verdict is the more accurate.
    #[inline]
    pub fn after(self, previous: Self) -> Self {
        Self {
            temperature: self.temperature.min(previous.temperature),
            frequent: self.frequent & previous.frequent,
        }
    }
}

/// What happened to a zone since an [`Eviction`] last saw it.
#[derive(Clone, Copy)]
pub struct ZoneActivity<'a> {
    /// Time, counted in blocks that were missed or written: hits put no pressure on the cache.
    pub now_blocks: u64,
    /// Blocks read from it since the last observation.
    pub new_hits: u64,
    /// The blocks appended to it so far, headers included.
    pub written_blocks: u32,
    /// The cached blocks in it now.
    pub cached_blocks: u32,
    /// Whether the block at an offset is one of them.
    pub is_cached: &'a dyn Fn(u32) -> bool,
    /// Its temperature; `None` for a zone of written-back data.
    pub temperature: Option<u8>,
}

/// Ranks zones for eviction. It runs on one thread, off the I/O path.
///
/// The caller numbers zones from 0, calls [`Self::opened`] when one starts to fill, and then observes it from
/// time to time, at uneven intervals, open or full. Each call must take constant time.
pub trait Eviction {
    /// Forgets the zone's past.
    fn opened(&mut self, zone: usize, now_blocks: u64);

    /// Whether observing the zone now is expensive, so that the caller should yield after a few such zones.
    fn is_costly(&self, _zone: usize, _now_blocks: u64) -> bool {
        false
    }

    /// Takes in the zone's activity and returns its worth. The full zone of least worth is evicted.
    fn observe(&mut self, zone: usize, activity: ZoneActivity) -> f64;
}

/// The placement that `options` ask for, sized for a cache of `capacity_blocks`.
pub fn placement(options: &CacheOptions, capacity_blocks: u64) -> Box<dyn Placement> {
    let sampler_bytes = sampler_bytes(options, capacity_blocks);
    let chunk_blocks = chunk_blocks(options);
    let sorter: Box<dyn Placement> = match options.placement {
        PlacementKind::Sketch if options.admission == AdmissionKind::Frequent => {
            return Box::new(Frequent::new(None, capacity_blocks));
        }
        PlacementKind::Sketch => Box::new(Sketch::new(capacity_blocks)),
        PlacementKind::None => Box::new(none::OneClass),
        PlacementKind::Lru => Chunked::boxed(lru::Lru::new(sampler_bytes), chunk_blocks),
        PlacementKind::Arc => Chunked::boxed(arc::Arc::new(sampler_bytes), chunk_blocks),
        PlacementKind::Slru => Chunked::boxed(slru::Slru::new(sampler_bytes), chunk_blocks),
        PlacementKind::Dam => Chunked::boxed(dam::Dam::new(sampler_bytes), chunk_blocks),
        PlacementKind::Mbf => Chunked::boxed(mbf::Mbf::new(sampler_bytes), chunk_blocks),
        PlacementKind::Autostream => {
            let sampler = autostream::AutoStream::new(sampler_bytes, capacity_blocks / chunk_blocks);
            Chunked::boxed(sampler, chunk_blocks)
        }
    };
    match options.admission {
        AdmissionKind::All => sorter,
        AdmissionKind::Frequent => Box::new(Frequent::new(Some(sorter), capacity_blocks)),
    }
}

/// The most memory that [`placement`] takes, computed without allocating it.
pub fn placement_memory_bytes(options: &CacheOptions, capacity_blocks: u64) -> u64 {
    let sorter_bytes = match options.placement {
        PlacementKind::Sketch | PlacementKind::None => 0,
        _ => sampler_bytes(options, capacity_blocks) + chunks::RUNS_BYTES,
    };
    let sketch_bytes = match (options.admission, options.placement) {
        (AdmissionKind::Frequent, _) => Sketch::bytes_for(capacity_blocks) + frequent::PROBES_BYTES,
        (AdmissionKind::All, PlacementKind::Sketch) => Sketch::bytes_for(capacity_blocks),
        (AdmissionKind::All, _) => 0,
    };
    (sorter_bytes + sketch_bytes) as u64
}

/// The eviction `kind`, for the zones of `marks`.
pub fn eviction(kind: EvictionKind, marks: &Arc<Marks>, seed: u64) -> Box<dyn Eviction> {
    match kind {
        EvictionKind::Lfu => Box::new(evict_lfu::Lfu::new(Arc::clone(marks))),
        EvictionKind::Lru => Box::new(evict_lru::Lru::new(marks.zones())),
        EvictionKind::Fifo => Box::new(evict_fifo::Fifo::new(marks.zones())),
        EvictionKind::Random => Box::new(evict_random::Random::new(seed)),
    }
}

/// The most memory that [`Marks`] and any [`eviction`] take together.
pub fn eviction_memory_bytes(zones: usize, zone_blocks: u32) -> u64 {
    let sample_bytes = 1 + size_of::<evict_lfu::Sample>();
    (Marks::count(zones, zone_blocks) * sample_bytes + zones * size_of::<evict_lfu::Zone>()) as u64
}

fn chunk_blocks(options: &CacheOptions) -> u64 {
    (u64::from(options.chunk_kib) * 1024 / crate::basics::address::BLOCK_BYTES as u64).max(1)
}

fn sampler_bytes(options: &CacheOptions, capacity_blocks: u64) -> usize {
    match options.placement {
        PlacementKind::Autostream => autostream::bytes_for(capacity_blocks / chunk_blocks(options)),
        _ => options.sampler_kib.max(1) as usize * 1024,
    }
}

/// Spreads every bit of `value` over the result.
#[inline]
pub(crate) fn mix(value: u64) -> u64 {
    let fold = |value: u64, odd: u64| {
        let product = u128::from(value) * u128::from(odd);
        (product >> 64) as u64 ^ product as u64
    };
    fold(fold(value ^ 0x2d35_8dcc_aa6c_78a5, 0x9e37_79b9_7f4a_7c15), 0xd6e8_feb8_6659_fd93)
}

/// An index below `len`, from the high bits of `hash`.
#[inline]
pub(crate) fn reduce(hash: u64, len: usize) -> usize {
    ((u128::from(hash) * len as u128) >> 64) as usize
}

/// A clock hand that sweeps a table to age it, at a pace set by the count of missed blocks.
struct Hand {
    missed_blocks: AtomicU64,
    steps_per_turn: u64,
    blocks_per_turn: u64,
}

impl Hand {
    fn new(steps_per_turn: usize, blocks_per_turn: u64) -> Self {
        let (steps_per_turn, blocks_per_turn) = (steps_per_turn as u64, blocks_per_turn.max(1));
        Self { missed_blocks: AtomicU64::new(0), steps_per_turn, blocks_per_turn }
    }

    /// Advances by `missed_blocks`, and yields the turn number and the table index of each step taken.
    fn advance(&self, missed_blocks: u64) -> impl Iterator<Item = (u64, usize)> {
        let before = self.missed_blocks.fetch_add(missed_blocks, Relaxed);
        let steps = |blocks: u64| {
            (u128::from(blocks) * u128::from(self.steps_per_turn) / u128::from(self.blocks_per_turn)) as u64
        };
        (steps(before)..steps(before + missed_blocks))
            .map(|step| (step / self.steps_per_turn, (step % self.steps_per_turn) as usize))
    }
}
