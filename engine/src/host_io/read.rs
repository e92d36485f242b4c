//! The read path: hits first, then the misses from the disk, and their fills.
//!
//! A miss holds its blocks' claims from its second lookup until they are staged. So no write comes
//! between the disk's answer and the fill, and a second miss of the same block waits and then hits.

use arrayvec::ArrayVec;

use super::VolumeChannel;
use super::blocks::Blocks;
use super::cutoff::Stream;
use super::hit::Found;
use super::modes::Paths;
use super::payload::Payload;
use crate::basics::address::BLOCK_BYTES;
use crate::basics::bits::BlockMask;
use crate::basics::options::AdmissionKind;
use crate::basics::planted::Bug;
use crate::device::error::IoError;
use crate::device::format::record::CopyInfo;
use crate::device::platform::Platform;
use crate::policy::cost::Access;
use crate::tables::cache::Copies;
use crate::tables::claims::Claim;

/// The reads that one piece has on the disk at once.
const READS_AT_ONCE: usize = 8;

/// Whether the cache had a read's data when it first looked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lookup {
    /// It had all of it.
    Hit,
    /// It lacked some.
    Miss,
}

impl<P: Platform> VolumeChannel<P> {
    #[inline]
    pub(super) async fn read_piece(
        &self,
        blocks: &mut Blocks<'_, P>,
        paths: Paths,
        stream: Stream,
    ) -> Result<Lookup, IoError> {
        let piece = blocks.piece;
        let buffered = if self.volume().buffer.in_use.get() {
            self.read_buffered(blocks).await
        } else {
            BlockMask::NONE
        };
        let found = self.read_cached(blocks, piece.cacheable - buffered, paths.reads).await;
        self.deliver_hits(blocks, found);
        match piece.all() - buffered - found.read {
            BlockMask::NONE => Ok(Lookup::Hit),
            missing => {
                self.read_misses(blocks, missing, paths, self.loose_stream_of(piece.extent(), stream))
                    .await?;
                Ok(Lookup::Miss)
            }
        }
    }

    #[inline]
    fn deliver_hits(&self, blocks: &Blocks<'_, P>, found: Found) {
        blocks.deliver_edges(found.read);
        self.count_hits(blocks.piece.first, found.read, self.shows_hits(), |at| found.settled.contains(at));
    }

    async fn read_misses(
        &self,
        blocks: &mut Blocks<'_, P>,
        missing: BlockMask,
        paths: Paths,
        stream: Stream,
    ) -> Result<(), IoError> {
        let piece = blocks.piece;
        let mut claim = self.io.claim(piece.set(missing)).await;
        if !blocks.has_edge_buffers() && !self.partial_among(&claim, blocks, missing).is_empty() {
            claim.release();
            blocks.take_edge_buffers().await;
            claim = self.io.claim(piece.set(missing)).await;
        }
        let found = self.read_claimed(&claim, blocks, missing & piece.cacheable, paths.reads).await?;
        self.deliver_hits(blocks, found);
        let partial = self.partial_among(&claim, blocks, missing);
        let missing = missing - found.read - partial;
        let fills = paths.fills_misses && stream == Stream::Cached && !self.cache().is_failed();
        let to_fill = (missing & piece.cacheable).only_if(fills);
        if stream == Stream::Bypasses {
            self.counters().bypassed_blocks.add(missing.count());
        }
        if !partial.is_empty() {
            return self.read_around_partial(&claim, blocks, missing, to_fill, partial).await;
        }
        // A read that fills nothing needs no claim, so writers need not wait for its disk read.
        if to_fill.is_empty() || Bug::UnclaimedFill.is_planted() {
            claim.release();
        }
        self.read_and_fill(&claim, blocks, missing, to_fill).await
    }

    /// Serves a miss: reads the `missing` blocks from the disk, and offers those `to_fill` to the cache. The
    /// caller has found them absent from the index while it held their claim.
    #[inline(always)]
    pub(super) async fn read_and_fill(
        &self,
        claim: &Claim<'_>,
        payload: &mut impl Payload<P>,
        missing: BlockMask,
        to_fill: BlockMask,
    ) -> Result<(), IoError> {
        to_fill.positions().for_each(|at| self.cache().placement.prefetch(payload.first().plus(at)));
        let miss = self.start_miss(payload.first(), to_fill);
        payload.read_disk(self, missing, to_fill).await?;
        self.fill(claim, payload, to_fill, BlockMask::NONE, self.end_miss(miss, to_fill));
        Ok(())
    }

    /// Reads claimed blocks from the cache. Of each block that it does not read, either the disk has the right
    /// data, or the cache has a partial copy, which the caller must look for.
    #[inline]
    pub(super) async fn read_claimed(
        &self,
        claim: &Claim<'_>,
        blocks: &mut Blocks<'_, P>,
        wanted: BlockMask,
        copies: Copies,
    ) -> Result<Found, IoError> {
        let found = self.read_cached(blocks, wanted, copies).await;
        if !found.unreadable.is_empty() {
            self.counters().checksum_errors.add(found.wrong_checksum.count());
            if !(found.unreadable & found.dirty).is_empty() {
                return Err(IoError::DirtyUnreadable);
            }
            for at in found.unreadable.positions() {
                self.cache().drop_copy(claim, blocks.piece.first.plus(at), Copies::Clean);
            }
            // The next writer will find no copy in the index and so will not commit before it writes the
            // disk. The journal must therefore drop the copy now. If this commit fails, `journal_behind`
            // makes every writer wait for a later one.
            self.io.channel.parking.commit(self.cache()).await;
        }
        Ok(found)
    }

    /// Reads the request's bytes of the `wanted` blocks, and the `edges` among them whole.
    #[inline]
    pub(super) async fn read_disk(
        &self,
        blocks: &mut Blocks<'_, P>,
        wanted: BlockMask,
        edges: BlockMask,
    ) -> Result<(), IoError> {
        let (piece, disk) = (blocks.piece, &self.io.disk);
        if wanted.is_empty() {
            return Ok(());
        }
        let _busy = self.io.queue_read().await;
        let first_edge = edges & BlockMask::FIRST;
        let mut pending =
            [first_edge, wanted - edges, edges - first_edge].into_iter().flat_map(BlockMask::runs);
        let mut reads = ArrayVec::<_, READS_AT_ONCE>::new();
        loop {
            for run in pending.by_ref().take(READS_AT_ONCE) {
                reads.push(if edges.contains(run.start) {
                    (
                        BLOCK_BYTES,
                        blocks.start_read(&disk.device, piece.first.plus(run.start).disk_offset(), run),
                    )
                } else {
                    let bytes = piece.in_host(run.clone()).len();
                    (bytes, blocks.start_host_read(&disk.device, piece.disk_offset(run.start), run))
                });
            }
            let mut outcome = Ok(());
            for (bytes, moving) in &mut reads {
                outcome = outcome.and(disk.was_read(blocks.finish(moving).await, *bytes));
            }
            if outcome.is_err() || !reads.is_full() {
                return Ok(outcome?);
            }
            reads.clear();
        }
    }

    /// Offers blocks that are not in the index to the cache. Those that the admission policy accepts are
    /// staged, if there is room. The blocks that `were_cached` before a write are admitted unless the write
    /// budget is nearly spent.
    #[inline(always)]
    pub(super) fn fill(
        &self,
        claim: &Claim<'_>,
        payload: &impl Payload<P>,
        offered: BlockMask,
        were_cached: BlockMask,
        access: Access,
    ) {
        let (cache, counters, channel) = (self.cache(), self.counters(), &self.io.channel);
        let mut before = None;
        for at in offered.positions() {
            let key = payload.first().plus(at);
            let own = cache.placement.miss(key);
            let neighbour = before.replace((at, own)).filter(|&(before_at, _)| before_at + 1 == at);
            let verdict = neighbour.map_or(own, |(_, previous)| own.after(previous));
            let selective =
                cache.options.admission == AdmissionKind::Frequent && cache.status.conditions.full.get();
            channel.shared.missed_blocks.add(1);
            if !selective || verdict.frequent || were_cached.contains(at) {
                if cache.allowance.is_tight()
                    && !cache.allowance.admits(
                        key,
                        verdict,
                        were_cached.contains(at),
                        channel.shared.missed_blocks.get(),
                    )
                {
                    counters.over_budget_blocks.add(1);
                    continue;
                }
                let class =
                    cache.open_zones.plan().clean(verdict.temperature, self.volume().groups[access].level());
                let kind = self.volume().disk_writes.kind_of_fill(key.block());
                let staged = channel.stage_fill(claim, key, class, |block| CopyInfo {
                    kind,
                    ..payload.copy_for_flash(at, block)
                });
                if staged { &counters.fill_blocks } else { &counters.dropped_fill_blocks }.add(1);
            }
        }
    }
}
