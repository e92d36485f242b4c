//! The paths of a volume that has a write buffer.
//!
//! A write that bypasses the buffer still updates the pages of any blocks that are buffered, so the buffer
//! never holds older data than the cache.

use std::ops::Range;

use super::VolumeChannel;
use super::blocks::Blocks;
use crate::basics::address::Direction;
use crate::basics::bits::BlockMask;
use crate::basics::planted::Bug;
use crate::basics::status::Outcome;
use crate::basics::task::NEVER;
use crate::device::error::IoError;
use crate::device::platform::Platform;
use crate::tables::claims::{Claim, Claimed};
use crate::tables::parking::Until;
use crate::tables::write_buffer::{NoPage, WriteBuffer};

/// How long a write waits for a free page, before it bypasses the buffer.
const PAGE_WAIT_NS: u64 = 50_000_000;

impl<P: Platform> VolumeChannel<P> {
    /// Runs `work` on the volume's buffer, if it has one, and wakes the keeper if the buffer then needs it.
    fn with_buffer<T>(&self, work: impl FnOnce(&WriteBuffer) -> T) -> Option<T> {
        let guard = self.volume().buffer.current.load();
        let buffer = guard.as_deref()?;
        let result = work(buffer);
        if buffer.needs_keeper() {
            self.cache().status.attention.set(true);
        }
        Some(result)
    }

    fn buffered_among(&self, blocks: &Blocks<'_, P>, wanted: BlockMask) -> BlockMask {
        let first = blocks.piece.first.block();
        let buffered = |buffer: &WriteBuffer| {
            wanted.positions().filter(|&at| buffer.contains(first + at as u64)).collect()
        };
        self.with_buffer(buffered).unwrap_or_default()
    }

    /// Serves the blocks of a read that are in the buffer, and returns which those were.
    pub(super) async fn read_buffered(&self, blocks: &mut Blocks<'_, P>) -> BlockMask {
        let buffered = self.buffered_among(blocks, blocks.piece.all());
        if buffered.is_empty() {
            return buffered;
        }
        let claim = self.io.claim(blocks.piece.set(buffered)).await;
        let mut read = BlockMask::NONE;
        self.with_buffer(|buffer| {
            for at in buffered.positions() {
                if let Some(page) = buffer.get(&claim, blocks.piece.first.plus(at).block()) {
                    blocks.put(at, page.bytes());
                    page.report_hit(Direction::Read);
                    read |= BlockMask::one(at);
                }
            }
        });
        blocks.deliver_edges(read);
        self.counters().read_hit_blocks.add(read.count());
        self.counters().buffer_read_hit_blocks.add(read.count());
        read
    }

    /// Writes a piece into the buffer. Returns false if it must go to the cache after all.
    pub(super) async fn write_buffered(&self, blocks: &mut Blocks<'_, P>) -> Result<bool, IoError> {
        let (piece, status) = (blocks.piece, &self.cache().status);
        let (mut rest, mut deadline_ns) = (piece.all(), NEVER);
        loop {
            let claim = self.io.claim(piece.set(rest)).await;
            let edges = rest & piece.partial();
            match self.read_edges(&claim, blocks, edges - self.buffered_among(blocks, edges)).await {
                // The cache can take a part of a block without the disk, whose sector may be bad.
                Err(IoError::Disk(_)) => return Ok(false),
                read => read?,
            }
            let pulse = status.pulse();
            let stored = self.with_buffer(|buffer| {
                for at in rest.positions() {
                    if self.patch(buffer, &claim, blocks, at) {
                        self.counters().buffer_write_hit_blocks.add(1);
                    } else {
                        let mut page = buffer.add(&claim, piece.first.plus(at).block())?;
                        page.write(self.io.channel.now_ns(), |bytes| blocks.copy_to(at, bytes));
                    }
                    rest -= BlockMask::one(at);
                }
                Ok(())
            });
            // The keeper may need these claims to free a page.
            drop(claim);
            deadline_ns = deadline_ns.min(self.io.channel.now_ns() + PAGE_WAIT_NS);
            if stored != Some(Err(NoPage::Exhausted)) || self.io.channel.now_ns() >= deadline_ns {
                return Ok(stored == Some(Ok(())));
            }
            self.io.channel.parking.park(Until::Announced(pulse), deadline_ns).await;
        }
    }

    /// Lays the request's bytes over a block's page. Returns false if it has none.
    fn patch(&self, buffer: &WriteBuffer, claim: &Claim<'_>, blocks: &Blocks<'_, P>, at: usize) -> bool {
        let Some(mut page) = buffer.get(claim, blocks.piece.first.plus(at).block()) else { return false };
        page.write(self.io.channel.now_ns(), |bytes| blocks.overlay(at, bytes));
        page.report_hit(Direction::Write);
        true
    }

    /// Updates the pages of `changed` blocks, for a request that bypasses the buffer.
    #[inline]
    pub(super) fn patch_buffer(&self, claim: &Claim<'_>, blocks: &Blocks<'_, P>, changed: BlockMask) {
        if self.volume().buffer.in_use.get() {
            self.with_buffer(|buffer| {
                changed.positions().for_each(|at| _ = self.patch(buffer, claim, blocks, at))
            });
        }
    }

    /// Drops the pages of claimed blocks that a discard has covered. If the discard failed, dirty pages are
    /// kept.
    pub(super) fn discard_buffered(
        &self,
        claim: &impl Claimed,
        blocks: impl Iterator<Item = u64>,
        outcome: Outcome,
    ) {
        if self.volume().buffer.in_use.get() {
            self.with_buffer(|buffer| blocks.for_each(|block| buffer.discard(claim, block, outcome)));
        }
    }

    /// Like [`Self::discard_buffered`], with work that is bounded by the size of the buffer.
    pub(super) fn discard_buffered_range(&self, claim: &impl Claimed, blocks: Range<u64>, outcome: Outcome) {
        self.with_buffer(|buffer| {
            let discard = |block| buffer.discard(claim, block, outcome);
            if blocks.end - blocks.start > buffer.capacity() as u64 {
                buffer
                    .blocks_in(0..buffer.capacity())
                    .filter(|block| blocks.contains(block))
                    .for_each(discard);
            } else {
                blocks.for_each(discard);
            }
        });
    }

    /// Has the keeper write out every dirty page.
    pub(super) async fn flush_buffer(&self) -> Result<(), IoError> {
        let written = Bug::DropBufferFlush.is_planted()
            || self.volume().buffer.flush(self.cache(), &self.io.channel.parking).await;
        if written { Ok(()) } else { Err(IoError::BufferUnwritable) }
    }
}
