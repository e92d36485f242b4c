//! Sorts a load's blocks by their stretch of the index, and inserts them a stretch at a time.
//!
//! An index of gigabytes has far more pages than the processor's TLB. Inserting keys as the summaries list them
//! costs two walks of the page tables for each, which is most of a load's time. The keys of one stretch share pages.
//!
//! Invariant: a bin stays within its own entries, and holds only keys of its stretch.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::copies::Candidate;
use crate::basics::address::{FlashBlock, Key, Place, ZoneId};
use crate::basics::cpu::prefetch;
use crate::basics::memory::Table;
use crate::device::format::record::{CopyKind, Listing};
use crate::device::geometry::Geometry;
use crate::tables::cache::Cache;
use crate::tables::index::Stretches;
use crate::tables::zone_counts::Count;

/// The bins of all threads together hold one in this many of the cache's blocks.
const BLOCKS_PER_ENTRY: u64 = 24;
/// How many entries ahead the buckets are prefetched, and the end of a bin.
const PREFETCH_DISTANCE: usize = 16;
const END_DISTANCE: usize = 4;
const DIRTY_SHIFT: u32 = 63;

/// A candidate's key with its kind and whether it is dirty; its sequence number; and its block.
type Entry = [AtomicU64; 3];

fn pack(entry: &Entry, Candidate { place, listing, dirty }: &Candidate) {
    entry[0].store(u64::from(*dirty) << DIRTY_SHIFT | listing.kind.with_key(listing.key), Relaxed);
    entry[1].store(listing.sequence, Relaxed);
    entry[2].store(u64::from(place.block.zone.0) << 32 | u64::from(place.block.offset), Relaxed);
}

/// The checksum is left at 0, since fetching it would cost a CPU cache miss.
#[inline(always)]
fn unpack(entry: &Entry, cache: &Cache) -> Candidate {
    let [key, sequence, block] = [0, 1, 2].map(|at| entry[at].load(Relaxed));
    let block = FlashBlock { zone: ZoneId((block >> 32) as u32), offset: block as u32 };
    Candidate {
        place: Place { block, generation: cache.index.generation(block.zone) },
        listing: Listing { key: Key::from_bits(key), checksum: 0, kind: CopyKind::beside_key(key), sequence },
        dirty: key >> DIRTY_SHIFT != 0,
    }
}

#[derive(Clone, Copy)]
struct Bin {
    len: usize,
    /// The length at which it is emptied. At first that differs from bin to bin, or all would be due at once.
    limit: usize,
}

/// One thread's bins. Their blocks are counted and described already, but are not yet in the index.
pub(super) struct Bins {
    stretches: Arc<Stretches>,
    entries: Table<Entry>,
    bin_entries: usize,
    bins: Vec<Bin>,
}

impl Bins {
    /// The memory of all threads' bins.
    pub fn memory_bytes(geometry: &Geometry) -> u64 {
        geometry.capacity_blocks() / BLOCKS_PER_ENTRY * size_of::<Entry>() as u64
    }

    pub fn new(geometry: &Geometry, stretches: Arc<Stretches>, threads: usize) -> Self {
        let (count, entries) =
            (stretches.count(), (geometry.capacity_blocks() / BLOCKS_PER_ENTRY) as usize / threads);
        // An odd length keeps the bins' ends from competing for one set of the CPU cache.
        let bin_entries = (entries / count) | 1;
        let bins = (1..=count).map(|number| Bin { len: 0, limit: (bin_entries * number).div_ceil(count) });
        Self { stretches, entries: Table::new(count * bin_entries), bin_entries, bins: bins.collect() }
    }

    /// Takes in `candidates`, and indexes the bins that they find full. A block that is not indexed goes to
    /// `leftovers`, and is no longer counted.
    pub fn add(&mut self, cache: &Cache, candidates: &[Candidate], leftovers: &mut Vec<Candidate>) {
        for candidate in candidates {
            let number = self.stretches.of(&cache.index, candidate.listing.key);
            if self.bins[number].len == self.bins[number].limit && !self.index(cache, number, leftovers) {
                leftovers.push(take_back(cache, *candidate));
                continue;
            }
            debug_assert!(self.bins[number].len < self.bin_entries, "a bin overflows");
            let at = number * self.bin_entries + self.bins[number].len;
            pack(&self.entries[at], candidate);
            self.entries.get(at + END_DISTANCE).inspect(|ahead| prefetch(*ahead));
            self.bins[number].len += 1;
        }
    }

    /// Indexes one more bin, if it can. Returns false if all were empty.
    pub fn index_next(&mut self, cache: &Cache, leftovers: &mut Vec<Candidate>) -> bool {
        let has_entries = self.bins.iter().any(|bin| bin.len > 0);
        (0..self.bins.len()).any(|number| self.bins[number].len > 0 && self.index(cache, number, leftovers));
        has_entries
    }

    /// Empties a bin, unless another thread is at work near its stretch.
    #[inline(never)]
    fn index(&mut self, cache: &Cache, number: usize, leftovers: &mut Vec<Candidate>) -> bool {
        let Some(stretch) = self.stretches.try_take(number) else { return false };
        let bin = std::mem::replace(&mut self.bins[number], Bin { len: 0, limit: self.bin_entries });
        let entries = &self.entries[number * self.bin_entries..][..bin.len];
        for (at, entry) in entries.iter().enumerate() {
            if let Some(ahead) = entries.get(at + PREFETCH_DISTANCE) {
                cache.index.prefetch(Key::from_bits(ahead[0].load(Relaxed)));
            }
            let candidate = unpack(entry, cache);
            debug_assert_eq!(self.stretches.of(&cache.index, candidate.listing.key), number);
            if !cache.index.insert_if_absent(&stretch, candidate.listing.key, candidate.location()) {
                leftovers.push(take_back(cache, unpack(entry, cache)));
            }
        }
        true
    }
}

/// Takes a block off its zone's count again, and restores its checksum.
#[cold]
fn take_back(cache: &Cache, mut candidate: Candidate) -> Candidate {
    candidate.listing.checksum = cache.checksum(candidate.place.block).load(Relaxed);
    if let Some(tables) = cache.volume_tables(candidate.listing.key.volume()) {
        tables.zone_counts.subtract(candidate.place, Count::of(1, candidate.dirty));
    }
    candidate
}
