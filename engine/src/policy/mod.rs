//! The choices that decide the hit ratio: where a block goes, whether it is cached at all, and which
//! zone is evicted. No answer of a policy can make data wrong.

use crate::address::Key;

/// The most classes of clean data that a placement may use.
pub const MAX_TEMPERATURES: usize = 4;

/// Decides about each block, from the accesses that it has been shown.
///
/// The caller shows it every block that is read or cached, once, from any core. In return the first
/// three methods never lock, wait, allocate or panic; under a race they may lose an update.
pub trait Placement: Send + Sync {
    /// Starts loading the memory that the next call for `key` needs.
    fn prefetch(&self, _key: Key) {}

    /// Notes a read that the cache served.
    fn hit(&self, key: Key);

    /// Notes an access to a block that could now be cached, and judges the block.
    fn miss(&self, key: Key) -> Verdict;

    /// How many temperatures [`Self::miss`] uses, from 1 to [`MAX_TEMPERATURES`].
    fn temperatures(&self) -> usize;

    /// Ages the history, in work proportional to `missed_blocks`: the calls of [`Self::miss`] since
    /// the last time, at most 4096 at once. Called from one core, off the I/O path.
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

/// What happened to a zone since an [`Eviction`] last saw it.
#[derive(Clone, Copy, Debug)]
pub struct ZoneActivity {
    /// Time, counted in blocks that were read or cached.
    pub now_blocks: u64,
    /// Blocks read from it since the last observation.
    pub new_hits: u64,
    /// The cached blocks in it now.
    pub cached_blocks: u32,
    /// Its temperature; `None` for a zone of written-back data.
    pub temperature: Option<u8>,
}

/// Ranks zones for eviction. It runs on one core, off the I/O path.
///
/// The caller numbers zones from 0, calls [`Self::opened`] when one starts to fill, and then observes
/// it from time to time, at uneven intervals, open or full. Each call owes constant work.
pub trait Eviction {
    /// Forgets the zone's past.
    fn opened(&mut self, zone: usize, now_blocks: u64);

    /// Takes in the zone's activity and returns its worth. The full zone of least worth is evicted.
    fn observe(&mut self, zone: usize, activity: ZoneActivity) -> f64;
}
