//! Reads cached blocks, without a claim, a message or an allocation.
//!
//! A block read from the flash is valid only if its zone is still in the same generation afterwards, and its
//! checksum is right.

use std::ops::Range;
use std::sync::atomic::Ordering::Acquire;

use arrayvec::ArrayVec;

use super::VolumeChannel;
use super::blocks::{Blocks, Moving};
use crate::basics::address::{BLOCK_BYTES, FlashBlock, Key, Place, ZoneId};
use crate::basics::bits::BlockMask;
use crate::basics::cpu::prefetch;
use crate::device::platform::{DeviceError, Platform};
use crate::tables::cache::Copies;
use crate::tables::index::Location;

/// The reads that one piece has on the flash at once.
const READS_AT_ONCE: usize = 8;
/// While the cache is quiet, the placement policy is told of one read in this many. It is prime, so that
/// it does not fall into step with a host that reads in a loop.
const QUIET_SAMPLING: u64 = 17;

/// What became of the blocks that were looked for.
#[derive(Clone, Copy, Default)]
pub(super) struct Found {
    pub read: BlockMask,
    /// Those of them that are not in a recently opened zone. Only such hits show that a block stays popular.
    pub settled: BlockMask,
    /// The flash failed to read these, or gave wrong bytes.
    pub unreadable: BlockMask,
    pub wrong_checksum: BlockMask,
    pub dirty: BlockMask,
}

impl<P: Platform> VolumeChannel<P> {
    /// Reads those of the `wanted` blocks that are cached whole. Without their claims it may overlook some.
    #[inline]
    pub(super) async fn read_cached(
        &self,
        blocks: &mut Blocks<'_, P>,
        mut wanted: BlockMask,
        copies: Copies,
    ) -> Found {
        let mut found = Found::default();
        let copies = if self.cache().status.conditions.removed.get() { Copies::Dirty } else { copies };
        // The first block is skipped: the caller of the volume channel has prefetched its index buckets
        // already.
        (wanted - BlockMask::FIRST)
            .positions()
            .for_each(|at| self.cache().index.prefetch(blocks.piece.first.plus(at)));
        let mut reads = ArrayVec::<(Range<usize>, Place, Moving<P::Device>), READS_AT_ONCE>::new();
        while !wanted.is_empty() {
            while !reads.is_full()
                && let Some((run, first)) = self.next_run(blocks, &mut wanted, copies, &mut found)
            {
                self.prefetch_for_check(blocks.piece.first.plus(run.start), first.block, run.len());
                let offset = self.cache().geometry.offset(first.block);
                reads.push((
                    run.clone(),
                    first,
                    blocks.start_read(self.io.channel.flash().device, offset, run),
                ));
            }
            for (run, first, moving) in &mut reads {
                let result = blocks.finish(moving).await;
                if result == Err(DeviceError::Removed) {
                    self.cache().flash_removed();
                }
                let checksum_of = |at: usize| {
                    if at + 1 < run.end {
                        blocks.prefetch(at + 1);
                    }
                    blocks.checksum(at)
                };
                if let Some(checked) = self.check_read(*first, run.clone(), result, checksum_of) {
                    found.read |= checked.read;
                    found.settled |= checked.read.only_if(self.is_settled(first.block.zone));
                    found.unreadable |= checked.unreadable;
                    found.wrong_checksum |= checked.wrong_checksum;
                    self.count_flash_hits(first.block, run.len() as u32);
                }
            }
            reads.clear();
        }
        found
    }

    /// Finds the next run of `wanted` blocks that lie together on the flash, and so take one read. Removes
    /// the run and all blocks before it from `wanted`, and copies any of those that are staged.
    #[inline]
    fn next_run(
        &self,
        blocks: &mut Blocks<'_, P>,
        wanted: &mut BlockMask,
        copies: Copies,
        found: &mut Found,
    ) -> Option<(Range<usize>, Place)> {
        let (cache, piece) = (self.cache(), blocks.piece);
        let lookup = |at: usize| {
            let entry = cache.index.get(piece.first.plus(at))?;
            (copies.include(entry.location) && !cache.is_partial(entry.location)).then_some(entry)
        };
        while let Some(at) = wanted.positions().next() {
            let Some(entry) = lookup(at) else {
                *wanted -= BlockMask::one(at);
                continue;
            };
            match entry.location {
                Location::Staged(staged) => {
                    // If this fails, the index word has changed, and the next iteration looks the block up
                    // again.
                    if cache
                        .channels
                        .read_staged(&cache.index, entry.slot, staged, |block| blocks.put(at, block))
                    {
                        found.read |= BlockMask::one(at);
                        *wanted -= BlockMask::one(at);
                    }
                }
                Location::Flash { place: first, dirty } => {
                    found.dirty |= BlockMask::one(at).only_if(dirty);
                    let mut run = at..at + 1;
                    let joinable = (*wanted - piece.partial()).run_length_at(at);
                    while run.len() < joinable
                        && let Some(Location::Flash { place, dirty }) =
                            lookup(run.end).map(|next| next.location)
                        && place == first.plus(run.len())
                    {
                        found.dirty |= BlockMask::one(run.end).only_if(dirty);
                        run.end += 1;
                    }
                    *wanted -= BlockMask::range(run.clone());
                    return Some((run, first));
                }
            }
        }
        None
    }

    /// Starts loading what is needed once a run of `blocks` has been read.
    #[inline]
    fn prefetch_for_check(&self, key: Key, first: FlashBlock, blocks: usize) {
        const CHECKSUMS_PER_LINE: usize = 16;
        let cache = self.cache();
        for at in (0..blocks).step_by(CHECKSUMS_PER_LINE).chain([blocks - 1]) {
            prefetch(cache.checksum(first.plus(at)));
        }
        cache.marks.prefetch(first.zone.index(), first.offset);
        if !cache.status.conditions.quiet.get() {
            (0..blocks).for_each(|at| cache.placement.prefetch(key.plus(at)));
        }
    }

    /// Validates a read of the flash, and sorts its blocks into valid and unreadable ones. Returns `None` if
    /// the zone was evicted meanwhile, since the bytes may then be anything.
    #[inline(always)]
    pub(super) fn check_read(
        &self,
        first: Place,
        run: Range<usize>,
        result: Result<(), DeviceError>,
        checksum_of: impl Fn(usize) -> Option<u32>,
    ) -> Option<Found> {
        let (cache, all) = (self.cache(), BlockMask::range(run.clone()));
        self.io.channel.flash().count_read(&result, run.len() * BLOCK_BYTES);
        let mut wrong_checksum = BlockMask::NONE;
        if result.is_ok() && cache.options.verify_checksums {
            for at in run.clone() {
                let expected = cache.checksum(first.block.plus(at - run.start)).load(Acquire);
                wrong_checksum |= BlockMask::one(at).only_if(checksum_of(at) != Some(expected));
            }
        }
        let unreadable = if result.is_ok() { wrong_checksum } else { all };
        let found = Found { read: all - unreadable, unreadable, wrong_checksum, ..Found::default() };
        (cache.index.generation(first.block.zone) == first.generation).then_some(found)
    }

    #[inline]
    pub(super) fn is_settled(&self, zone: ZoneId) -> bool {
        !self.cache().young_zones.contains(zone)
    }

    /// Tells the eviction policy about blocks that were read from the flash.
    #[inline]
    pub(super) fn count_flash_hits(&self, first: FlashBlock, blocks: u32) {
        self.io.channel.shared.count_hits(first.zone, blocks);
        self.cache().marks.mark(first.zone.index(), first.offset, blocks);
    }

    /// Whether the placement policy is told of this request's hits.
    #[inline]
    pub(super) fn shows_hits(&self) -> bool {
        !self.cache().status.conditions.quiet.get()
            || self.counters().reads.get().is_multiple_of(QUIET_SAMPLING)
    }

    /// Counts the hits among the blocks from `first` on, and tells the placement policy if they `are_shown`.
    #[inline(always)]
    pub(super) fn count_hits(
        &self,
        first: Key,
        hits: BlockMask,
        are_shown: bool,
        is_settled: impl Fn(usize) -> bool,
    ) {
        let cache = self.cache();
        for at in hits.only_if(are_shown).positions() {
            // A quiet cache opens no zones, so its newest zones would stay young for ever. Hits in them are
            // therefore reported as ordinary hits.
            if is_settled(at) || cache.status.conditions.quiet.get() {
                cache.placement.hit(first.plus(at));
            } else {
                cache.placement.early_hit(first.plus(at));
            }
        }
        self.counters().read_hit_blocks.add(hits.count());
    }
}
