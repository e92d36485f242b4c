//! The read path: hits first, then the misses from the disk, and their fills.
//!
//! A miss holds its blocks' claims from its second lookup until they are staged. So no write comes
//! between the disk's answer and the fill, and a second miss of the same block waits and then hits.

use arrayvec::ArrayVec;

use super::VolumeChannel;
use super::blocks::Blocks;
use super::cutoff::Stream;
use super::fill::Source;
use super::hit::Found;
use super::modes::Paths;
use super::payload::Payload;
use crate::basics::address::BLOCK_BYTES;
use crate::basics::bits::BlockMask;
use crate::basics::planted::Bug;
use crate::device::error::IoError;
use crate::device::platform::{DeviceError, Platform};
use crate::staging::Leftovers;
use crate::tables::cache::Copies;
use crate::tables::claims::Claim;

/// The reads that one piece has on the disk at once.
const READS_AT_ONCE: usize = 8;

/// Whether the cache or its read buffer had a read's data when it first looked.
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
                let is_guessed = blocks.disk_blocks == 0 && blocks.had_guesses;
                Ok(if is_guessed { Lookup::Hit } else { Lookup::Miss })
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
        let mut claim = if self.volume().reads_around() && !piece.partial().is_empty() {
            self.io.claim_in_line(piece.set(missing)).await
        } else {
            self.io.claim(piece.set(missing)).await
        };
        if !blocks.has_edge_buffers() && !self.partial_among(&claim, blocks, missing).is_empty() {
            claim.release();
            blocks.take_edge_buffers().await;
            claim = self.io.claim(piece.set(missing)).await;
        }
        let found = self.read_claimed(&claim, blocks, missing & piece.cacheable, paths.reads).await?;
        self.deliver_hits(blocks, found);
        let partial = self.partial_among(&claim, blocks, missing);
        let missing = missing - found.read - partial;
        let may_fill = paths.fills_misses && !self.cache().is_failed();
        let has_returned = || self.cache().long_streams.has_returned(piece.first.volume(), piece.extent());
        let stream =
            if stream == Stream::Bypasses && may_fill && has_returned() { Stream::Cached } else { stream };
        let fills = may_fill && stream != Stream::Bypasses;
        let to_fill = (missing & piece.cacheable).only_if(fills);
        if stream == Stream::Bypasses {
            self.counters().bypassed_blocks.add(missing.count());
        }
        // A read that fills nothing needs no claim, so writers need not wait for its disk read.
        if partial.is_empty() && (to_fill.is_empty() || Bug::UnclaimedFill.is_planted()) {
            claim.release();
        }
        let result = match partial {
            BlockMask::NONE => self.read_and_fill(&claim, blocks, missing, to_fill, stream).await,
            _ => self.read_with_partial(&claim, blocks, missing, to_fill, partial).await,
        };
        let has_read_more = !(partial | (to_fill & piece.partial())).is_empty();
        if has_read_more && result == Err(DeviceError::Failed.into()) {
            return self.read_sparingly(&claim, blocks, missing, partial).await;
        }
        result
    }

    /// Reads no sector from the disk that the host does not need, and caches nothing. It follows a read of whole
    /// blocks, which may have failed for a bad sector beside the request, or beneath a partial copy.
    #[cold]
    async fn read_sparingly(
        &self,
        claim: &Claim<'_>,
        blocks: &mut Blocks<'_, P>,
        missing: BlockMask,
        partial: BlockMask,
    ) -> Result<(), IoError> {
        self.retire_partial_copies(claim, blocks, partial, Leftovers::Nothing).await?;
        self.read_disk(blocks, missing | partial, BlockMask::NONE).await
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
        stream: Stream,
    ) -> Result<(), IoError> {
        to_fill.positions().for_each(|at| self.cache().placement.prefetch(payload.first().plus(at)));
        let timed = missing.only_if(stream != Stream::Bypasses);
        let miss = self.start_miss(payload.first(), timed);
        payload.read_disk(self, missing, to_fill).await?;
        let source = if stream == Stream::Short { Source::Stream } else { Source::Miss };
        self.fill(claim, payload, to_fill, source, self.end_miss(miss, timed, payload.disk_blocks()));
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
        let mut found = self.read_cached(blocks, wanted, copies).await;
        if !found.unreadable.is_empty() {
            self.counters().checksum_errors.add(found.wrong_checksum.count());
            for at in (found.unreadable & found.dirty).positions() {
                let Some(copy) = self.io.restore(claim, blocks.piece.first.plus(at)).await else {
                    return Err(blocks.unreadable(found.wrong_checksum & found.dirty & found.unreadable));
                };
                blocks.put(at, copy.bytes());
                found.read |= BlockMask::one(at);
                found.unreadable -= BlockMask::one(at);
            }
        }
        if !found.unreadable.is_empty() {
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
        mut wanted: BlockMask,
        edges: BlockMask,
    ) -> Result<(), IoError> {
        let (piece, disk) = (blocks.piece, &self.io.disk);
        if self.volume().reads_around() {
            wanted = self.read_around(blocks, wanted, edges).await;
        }
        if wanted.is_empty() {
            return Ok(());
        }
        let edges = edges & wanted;
        blocks.disk_blocks += wanted.count();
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
}
