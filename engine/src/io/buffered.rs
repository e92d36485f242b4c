//! The paths of a volume that has a write buffer.
//!
//! A write that goes past the buffer still updates the pages that it meets, so the buffer never holds
//! older data than the cache.

use super::Port;
use super::blocks::Blocks;
use crate::bits::ones;
use crate::claims::Claim;
use crate::error::IoError;
use crate::planted::Bug;
use crate::platform::Platform;
use crate::wait::{NEVER, Until};
use crate::write_buffer::{NoPage, WriteBuffer};

/// How long a write waits for a free page, before it goes past the buffer.
const PAGE_WAIT_NS: u64 = 50_000_000;

impl<P: Platform> Port<P> {
    /// Runs `work` on the volume's buffer, if it has one, and calls the keeper if that is then due.
    fn with_buffer<T>(&self, work: impl FnOnce(&WriteBuffer) -> T) -> Option<T> {
        let guard = self.volume().buffer.current.load();
        let buffer = guard.as_deref()?;
        let result = work(buffer);
        if buffer.needs_keeper() {
            self.cache().status.attention.set(true);
        }
        Some(result)
    }

    fn buffered_among(&self, blocks: &Blocks<'_, P>, wanted: u64) -> u64 {
        let first = blocks.piece.first.block();
        let buffered = |buffer: &WriteBuffer| {
            ones(wanted).fold(0, |set, at| set | u64::from(buffer.contains(first + at as u64)) << at)
        };
        self.with_buffer(buffered).unwrap_or(0)
    }

    /// Serves the blocks of a read that are in the buffer, and returns which those were.
    pub(super) async fn read_buffered(&self, blocks: &mut Blocks<'_, P>) -> u64 {
        let buffered = self.buffered_among(blocks, blocks.piece.all());
        if buffered == 0 {
            return 0;
        }
        let claim = self.claim(blocks.piece.set(buffered)).await;
        let mut read = 0u64;
        self.with_buffer(|buffer| {
            for at in ones(buffered) {
                if let Some(page) = buffer.get(&claim, blocks.piece.first.plus(at).block()) {
                    blocks.put(at, page.bytes());
                    page.report_hit(false);
                    read |= 1 << at;
                }
            }
        });
        blocks.deliver_edges(read);
        self.disk.counters.read_hit_blocks.add(read.count_ones().into());
        self.disk.counters.buffer_read_hit_blocks.add(read.count_ones().into());
        read
    }

    /// Writes a piece into the buffer. Returns false if it must go to the cache after all.
    pub(super) async fn write_buffered(&self, blocks: &mut Blocks<'_, P>) -> Result<bool, IoError> {
        let (piece, status) = (blocks.piece, &self.cache().status);
        let (mut rest, mut deadline_ns) = (piece.all(), NEVER);
        loop {
            let claim = self.claim(piece.set(rest)).await;
            let edges = rest & piece.partial();
            self.read_edges(blocks, edges & !self.buffered_among(blocks, edges)).await?;
            let pulse = status.pulse();
            let stored = self.with_buffer(|buffer| {
                for at in ones(rest) {
                    if self.patch(buffer, &claim, blocks, at) {
                        self.disk.counters.buffer_write_hit_blocks.add(1);
                    } else {
                        let mut page = buffer.add(&claim, piece.first.plus(at).block())?;
                        page.write(self.core.now_ns(), |bytes| blocks.copy_to(at, bytes));
                    }
                    rest ^= 1 << at;
                }
                Ok(())
            });
            // The keeper may need these claims to free a page.
            drop(claim);
            deadline_ns = deadline_ns.min(self.core.now_ns() + PAGE_WAIT_NS);
            if stored != Some(Err(NoPage::Exhausted)) || self.core.now_ns() >= deadline_ns {
                return Ok(stored == Some(Ok(())));
            }
            self.core.parking.park(Until::Announced(pulse), deadline_ns).await;
        }
    }

    /// Lays the request's bytes over a block's page. Returns false if it has none.
    fn patch(&self, buffer: &WriteBuffer, claim: &Claim<'_>, blocks: &Blocks<'_, P>, at: usize) -> bool {
        let Some(mut page) = buffer.get(claim, blocks.piece.first.plus(at).block()) else { return false };
        page.write(self.core.now_ns(), |bytes| blocks.overlay(at, bytes));
        page.report_hit(true);
        true
    }

    /// Updates the pages of `changed` blocks, for a request that goes past the buffer.
    #[inline]
    pub(super) fn patch_buffer(&self, claim: &Claim<'_>, blocks: &Blocks<'_, P>, changed: u64) {
        if self.volume().buffer.in_use.get() {
            self.with_buffer(|buffer| ones(changed).for_each(|at| _ = self.patch(buffer, claim, blocks, at)));
        }
    }

    /// Forgets claimed blocks that a discard has covered. If it failed, dirty ones still count.
    pub(super) fn discard_buffered(&self, blocks: impl Iterator<Item = u64>, failed: bool) {
        if self.volume().buffer.in_use.get() {
            self.with_buffer(|buffer| blocks.for_each(|block| buffer.discard(block, failed)));
        }
    }

    /// Has the keeper write out every dirty page.
    pub(super) async fn flush_buffer(&self) -> Result<(), IoError> {
        let written = Bug::DropBufferFlush.is_planted()
            || self.volume().buffer.flush(self.cache(), &self.core.parking).await;
        if written { Ok(()) } else { Err(IoError::BufferUnwritable) }
    }
}
