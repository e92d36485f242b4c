//! Reads cached blocks, without a claim, a message or an allocation.
//!
//! A block read from the flash counts only if its zone is still in the same generation afterwards,
//! and its checksum is right.

use std::ops::Range;
use std::sync::atomic::Ordering::Acquire;

use arrayvec::ArrayVec;

use super::Port;
use super::blocks::{Blocks, Moving};
use crate::address::{BLOCK_BYTES, FlashBlock, Place};
use crate::bits::{mask, ones};
use crate::cpu::prefetch;
use crate::index::Location;
use crate::platform::{DeviceError, Platform};

/// The reads that one piece has on the flash at once.
const READS_AT_ONCE: usize = 8;

/// What became of the blocks that were looked for.
#[derive(Clone, Copy, Default)]
pub(super) struct Found {
    pub read: u64,
    /// These were not cached only a moment ago.
    pub settled: u64,
    /// The flash failed to read these, or gave wrong bytes.
    pub unreadable: u64,
    pub wrong_checksum: u64,
    pub dirty: u64,
}

impl<P: Platform> Port<P> {
    /// Reads those of the `wanted` blocks that are cached. Without their claims it may overlook some.
    #[inline]
    pub(super) async fn read_cached(
        &self,
        blocks: &mut Blocks<'_, P>,
        mut wanted: u64,
        clean_too: bool,
    ) -> Found {
        let mut found = Found::default();
        let clean_too = clean_too && !self.cache().status.conditions.removed.get();
        // The port's caller has asked for the first.
        ones(wanted & !1).for_each(|at| self.cache().index.prefetch(blocks.piece.first.plus(at)));
        let mut reads = ArrayVec::<(Range<usize>, Place, Moving<P::Device>), READS_AT_ONCE>::new();
        while wanted != 0 {
            while !reads.is_full()
                && let Some((run, first)) = self.next_run(blocks, &mut wanted, clean_too, &mut found)
            {
                prefetch(self.cache().checksum(first.block));
                let offset = self.cache().geometry.offset(first.block);
                reads.push((run.clone(), first, blocks.start_read(self.core.flash().device, offset, run)));
            }
            for (run, first, moving) in &mut reads {
                let result = blocks.finish(moving).await;
                self.verify(blocks, run.clone(), *first, result, &mut found);
            }
            reads.clear();
        }
        found
    }

    /// Takes blocks out of `wanted` up to the next run that is one read of the flash. Copies the
    /// staged blocks that it passes.
    #[inline]
    fn next_run(
        &self,
        blocks: &mut Blocks<'_, P>,
        wanted: &mut u64,
        clean_too: bool,
        found: &mut Found,
    ) -> Option<(Range<usize>, Place)> {
        let (cache, piece) = (self.cache(), blocks.piece);
        let lookup = |at: usize| {
            let entry = cache.index.get(piece.first.plus(at))?;
            (clean_too || matches!(entry.location, Location::Flash { dirty: true, .. })).then_some(entry)
        };
        while let Some(at) = ones(*wanted).next() {
            let Some(entry) = lookup(at) else {
                *wanted ^= 1 << at;
                continue;
            };
            cache.placement.prefetch(piece.first.plus(at));
            match entry.location {
                Location::Staged(staged) => {
                    // If this fails, the word has changed, and the next round sees how.
                    if cache
                        .cores
                        .read_staged(&cache.index, entry.slot, staged, |block| blocks.put(at, block))
                    {
                        found.read |= 1 << at;
                        *wanted ^= 1 << at;
                    }
                }
                Location::Flash { place: first, dirty } => {
                    found.dirty |= u64::from(dirty) << at;
                    let mut run = at..at + 1;
                    let joinable = ((*wanted & !piece.partial()) >> at).trailing_ones() as usize;
                    while run.len() < joinable
                        && let Some(Location::Flash { place, dirty }) =
                            lookup(run.end).map(|next| next.location)
                        && place == first.plus(run.len())
                    {
                        cache.placement.prefetch(piece.first.plus(run.end));
                        found.dirty |= u64::from(dirty) << run.end;
                        run.end += 1;
                    }
                    *wanted &= !mask(run.clone());
                    return Some((run, first));
                }
            }
        }
        None
    }

    #[inline]
    fn verify(
        &self,
        blocks: &Blocks<'_, P>,
        run: Range<usize>,
        first: Place,
        result: Result<(), DeviceError>,
        found: &mut Found,
    ) {
        let (cache, all) = (self.cache(), mask(run.clone()));
        self.core.flash().count_read(&result, run.len() * BLOCK_BYTES);
        if result == Err(DeviceError::Removed) {
            cache.flash_removed();
        }
        let mut wrong = 0;
        if result.is_ok() && cache.options.verify_checksums {
            for at in run.clone() {
                let expected = cache.checksum(first.block.plus(at - run.start)).load(Acquire);
                wrong |= u64::from(blocks.checksum(at) != Some(expected)) << at;
            }
        }
        if cache.index.generation(first.block.zone) == first.generation {
            let unreadable = if result.is_ok() { wrong } else { all };
            found.read |= all & !unreadable;
            found.settled |= if cache.young_zones.contains(first.block.zone) { 0 } else { all };
            found.unreadable |= unreadable;
            found.wrong_checksum |= wrong;
            self.count_flash_hits(first.block, run.len() as u32);
        }
    }

    /// Tells the eviction policy about blocks that were read from the flash.
    #[inline]
    pub(super) fn count_flash_hits(&self, first: FlashBlock, blocks: u32) {
        self.core.shared.count_hits(first.zone, blocks);
        self.cache().marks.mark(first.zone.index(), first.offset, blocks);
    }
}
