//! The read path: hits first, then the misses from the disk, and their fills.
//!
//! A miss holds its blocks' claims from its second lookup until they are staged. So no write comes
//! between the disk's answer and the fill, and a second miss of the same block waits and then hits.

use arrayvec::ArrayVec;

use super::Port;
use super::blocks::Blocks;
use super::hit::Found;
use super::modes::Paths;
use crate::address::{BLOCK_BYTES, Key};
use crate::bits::{ones, runs};
use crate::cost::Access;
use crate::error::IoError;
use crate::options::AdmissionKind;
use crate::planted::Bug;
use crate::platform::Platform;
use crate::policy::Verdict;

/// The reads that one piece has on the disk at once.
const READS_AT_ONCE: usize = 8;
/// While the cache is quiet, the placement hears of one read in this many. Prime, so as not to follow a loop.
const QUIET_SAMPLING: u64 = 17;

impl<P: Platform> Port<P> {
    #[inline]
    pub(super) async fn read_piece(
        &self,
        blocks: &mut Blocks<'_, P>,
        paths: Paths,
        bypass: bool,
    ) -> Result<(), IoError> {
        let piece = blocks.piece;
        let buffered = if self.volume().buffer.in_use.get() { self.read_buffered(blocks).await } else { 0 };
        let found = self.read_cached(blocks, piece.cacheable & !buffered, paths.reads_clean).await;
        self.deliver_hits(blocks, found);
        match piece.all() & !buffered & !found.read {
            0 => Ok(()),
            missing => self.read_misses(blocks, missing, paths, bypass).await,
        }
    }

    #[inline]
    fn deliver_hits(&self, blocks: &Blocks<'_, P>, found: Found) {
        blocks.deliver_edges(found.read);
        for at in ones(if self.shows_hits() { found.read } else { 0 }) {
            self.show_hit(blocks.piece.first.plus(at), found.settled >> at & 1 != 0);
        }
        self.disk.counters.read_hit_blocks.add(found.read.count_ones().into());
    }

    /// Whether the placement hears of this request's hits.
    #[inline]
    pub(super) fn shows_hits(&self) -> bool {
        !self.cache().status.conditions.quiet.get()
            || self.disk.counters.reads.get().is_multiple_of(QUIET_SAMPLING)
    }

    /// Tells the placement of a hit.
    #[inline]
    pub(super) fn show_hit(&self, key: Key, settled: bool) {
        let placement = &self.cache().placement;
        // A quiet cache opens no zones, so its youngest would stay young for ever.
        if settled || self.cache().status.conditions.quiet.get() {
            placement.hit(key)
        } else {
            placement.early_hit(key)
        }
    }

    async fn read_misses(
        &self,
        blocks: &mut Blocks<'_, P>,
        missing: u64,
        paths: Paths,
        bypass: bool,
    ) -> Result<(), IoError> {
        let piece = blocks.piece;
        let claim = self.claim(piece.set(missing)).await;
        let found = self.read_claimed(blocks, missing & piece.cacheable, paths.reads_clean).await?;
        self.deliver_hits(blocks, found);
        let missing = missing & !found.read;
        let fills = paths.fills_misses && !bypass && !self.cache().is_failed();
        let to_fill = if fills { missing & piece.cacheable } else { 0 };
        if bypass {
            self.disk.counters.bypassed_blocks.add(missing.count_ones().into());
        }
        let _claim = (to_fill != 0 && !Bug::UnclaimedFill.is_planted()).then_some(claim);
        ones(to_fill).for_each(|at| self.cache().placement.prefetch(piece.first.plus(at)));
        let edges = to_fill & piece.partial();
        let miss = self.start_miss(piece.first, to_fill);
        self.read_disk(blocks, missing, edges).await?;
        let access = self.end_miss(miss, to_fill);
        blocks.deliver_edges(edges);
        self.fill(blocks, to_fill, 0, access);
        Ok(())
    }

    /// Reads claimed blocks from the cache. The disk has the right data of those that it does not read.
    #[inline]
    pub(super) async fn read_claimed(
        &self,
        blocks: &mut Blocks<'_, P>,
        wanted: u64,
        clean_too: bool,
    ) -> Result<Found, IoError> {
        let found = self.read_cached(blocks, wanted, clean_too).await;
        if found.unreadable != 0 {
            self.disk.counters.checksum_errors.add(found.wrong_checksum.count_ones().into());
            if found.unreadable & found.dirty != 0 {
                return Err(IoError::DirtyUnreadable);
            }
            for at in ones(found.unreadable) {
                self.cache().drop_copy(blocks.piece.first.plus(at), |_| true);
            }
            // The next writer will see no copy, so the journal must not have one either. If the commit
            // fails, every writer waits for the next.
            self.core.parking.commit(self.cache()).await;
        }
        Ok(found)
    }

    /// Reads the request's bytes of the `wanted` blocks, and the `edges` among them whole.
    #[inline]
    pub(super) async fn read_disk(
        &self,
        blocks: &mut Blocks<'_, P>,
        wanted: u64,
        edges: u64,
    ) -> Result<(), IoError> {
        let (piece, disk) = (blocks.piece, &self.disk.device);
        let _busy = self.disk.busy(1);
        let first_edge = edges & 1;
        let mut pending = [first_edge, wanted & !edges, edges ^ first_edge].into_iter().flat_map(runs);
        let mut reads = ArrayVec::<_, READS_AT_ONCE>::new();
        loop {
            for run in pending.by_ref().take(READS_AT_ONCE) {
                reads.push(match edges >> run.start & 1 {
                    0 => (
                        piece.in_host(run.clone()).len(),
                        blocks.start_host_read(disk, piece.disk_offset(run.start), run),
                    ),
                    _ => {
                        (BLOCK_BYTES, blocks.start_read(disk, piece.first.plus(run.start).disk_offset(), run))
                    }
                });
            }
            let mut outcome = Ok(());
            for (bytes, moving) in &mut reads {
                outcome = outcome.and(self.disk.was_read(blocks.finish(moving).await, *bytes));
            }
            if outcome.is_err() || !reads.is_full() {
                return Ok(outcome?);
            }
            reads.clear();
        }
    }

    /// Offers claimed blocks, which the index lacks, to the cache. `admitted` ones skip the admission test.
    #[inline]
    pub(super) fn fill(&self, blocks: &Blocks<'_, P>, offered: u64, admitted: u64, access: Access) {
        let mut before = None;
        for at in ones(offered) {
            let key = blocks.piece.first.plus(at);
            let own = self.cache().placement.miss(key);
            let neighbour = before.replace((at, own)).filter(|&(before_at, _)| before_at + 1 == at);
            let mut verdict = neighbour.map_or(own, |(_, previous)| own.after(previous));
            verdict.frequent |= admitted >> at & 1 != 0;
            self.fill_block(key, verdict, access, |block| blocks.copy_with_checksum(at, block));
        }
    }

    /// Caches one block that the placement has judged, if it is admitted and there is room.
    #[inline]
    pub(super) fn fill_block(
        &self,
        key: Key,
        verdict: Verdict,
        access: Access,
        copy: impl FnOnce(&mut [u8]) -> u32,
    ) {
        let (cache, counters) = (self.cache(), &self.disk.counters);
        let selective =
            cache.options.admission == AdmissionKind::Frequent && cache.status.conditions.full.get();
        self.core.shared.missed_blocks.add(1);
        if !selective || verdict.frequent {
            let class =
                cache.open_zones.plan().clean(verdict.temperature, self.volume().groups[access].level());
            let staged = self.core.stage_fill(key, class, copy);
            if staged { &counters.fill_blocks } else { &counters.dropped_fill_blocks }.add(1);
        }
    }
}
