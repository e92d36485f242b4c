//! Writes that go to the disk, in the order that keeps every crash safe.
//!
//! A clean copy must be durably gone before the disk changes, or a crash would revive old data. A
//! dirty copy must stay until the disk has flushed the change, or a crash would uncover older data.

use super::Port;
use super::blocks::Blocks;
use super::modes::Refill;
use crate::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key};
use crate::bits::ones;
use crate::cost::Access;
use crate::error::IoError;
use crate::index::Location;
use crate::planted::Bug;
use crate::platform::{DeviceError, Extent, Platform, Transfer};
use crate::superblocks::Sector;
use crate::wait::{Until, yield_now};

/// The longest that a write waits for others to share its commit, while the disk has enough to do.
const BUSY_DISK_WAIT_NS: u64 = 20_000_000;
/// The lookups between two turns of the thread's other work.
const LOOKUPS_AT_ONCE: usize = 256;
const PREFETCH_DISTANCE: usize = 8;

/// The copies that a range had.
#[derive(Default)]
struct Copies {
    /// Of its first 64 blocks.
    cached: u64,
    on_flash: bool,
    dirty: bool,
}

impl<P: Platform> Port<P> {
    pub(super) async fn write_through(
        &self,
        blocks: &mut Blocks<'_, P>,
        refill: Refill,
        bypass: bool,
    ) -> Result<(), IoError> {
        if bypass {
            self.disk.counters.bypassed_blocks.add(blocks.piece.blocks as u64);
        }
        let claim = self.claim(blocks.piece.set(blocks.piece.all())).await;
        self.patch_buffer(&claim, blocks, blocks.piece.all());
        self.write_claimed(blocks, if bypass { Refill::Nothing } else { refill }, false).await
    }

    /// Writes a claimed piece to the disk. `after_failure` says that its write-back may have left
    /// copies which the journal has not disowned yet.
    pub(super) async fn write_claimed(
        &self,
        blocks: &mut Blocks<'_, P>,
        refill: Refill,
        after_failure: bool,
    ) -> Result<(), IoError> {
        let piece = blocks.piece;
        // Even an edge that the disk ended within may have a dirty copy by now, if the disk has grown.
        let edges = self.read_claimed(blocks, piece.partial(), refill != Refill::Nothing).await?;
        self.prepare_piece(blocks, edges.dirty).await?;
        let write = async || {
            self.save_edges(blocks, edges.dirty).await?;
            let mut moving = blocks.start_host_write(&self.disk.device);
            self.disk.was_written(blocks.finish(&mut moving).await, piece.bytes)?;
            self.volume().superblocks.note_written(piece.extent());
            Ok(())
        };
        let cached = self.change_disk(piece.first, piece.blocks, after_failure, write).await?;
        let known = piece.all() & !piece.partial() | edges.read;
        let offered = match refill {
            Refill::All => known,
            Refill::Cached => known & cached,
            Refill::Nothing => 0,
        };
        if !self.cache().is_failed() {
            self.fill(blocks, offered, cached, Access::Random);
        }
        Ok(())
    }

    /// Puts on record the superblocks that a change of claimed blocks will leave on the disk. It must be
    /// followed by [`Self::change_disk`], which covers an earlier failure to commit the same ones.
    pub(super) async fn prepare_change(
        &self,
        extent: Extent,
        content: impl Fn(u64, &mut Sector),
    ) -> Result<(), IoError> {
        if self.disk.expect_superblocks(extent, content).await? && !self.volume().outrun.get() {
            self.require(self.core.parking.commit(self.cache()).await)?;
        }
        Ok(())
    }

    /// Like [`Self::prepare_change`], for a piece and the `dirty_edges` that are saved before it.
    pub(super) async fn prepare_piece(
        &self,
        blocks: &Blocks<'_, P>,
        dirty_edges: u64,
    ) -> Result<(), IoError> {
        for at in ones(dirty_edges) {
            let edge = Extent { offset: blocks.piece.first.plus(at).disk_offset(), bytes: BLOCK_BYTES_U64 };
            self.prepare_change(edge, |offset, sector| blocks.copy_from_edge(at, offset, sector)).await?;
        }
        self.prepare_change(blocks.piece.extent(), |offset, sector| blocks.copy_from_host(offset, sector))
            .await
    }

    /// Writes out dirty edges, which have been read, so that the part that the request leaves survives.
    pub(super) async fn save_edges(&self, blocks: &mut Blocks<'_, P>, dirty: u64) -> Result<(), DeviceError> {
        for at in ones(dirty) {
            let offset = blocks.piece.first.plus(at).disk_offset();
            let mut moving = blocks.start_edge(&self.disk.device, Transfer::Write, offset, at);
            self.disk.was_written(blocks.finish(&mut moving).await, BLOCK_BYTES)?;
            // The sectors within the request are about to be written again.
            let request = blocks.piece.extent();
            for kept in [offset..request.offset, request.offset + request.bytes..offset + BLOCK_BYTES_U64] {
                let bytes = kept.end.saturating_sub(kept.start);
                self.volume().superblocks.note_written(Extent { offset: kept.start, bytes });
            }
        }
        Ok(())
    }

    /// Runs `change` on claimed blocks of the disk, and drops their copies. Returns which of the first
    /// 64 had one.
    pub(super) async fn change_disk(
        &self,
        first: Key,
        blocks: usize,
        must_commit: bool,
        change: impl AsyncFnOnce() -> Result<(), DeviceError>,
    ) -> Result<u64, IoError> {
        let copies = self.drop_copies(first, blocks, false).await;
        // A dirty copy needs this too: the copies that it replaced may still be alive in the journal.
        let commits = must_commit || copies.on_flash || self.cache().status.conditions.journal_behind.get();
        if commits && !Bug::DropInvalidation.is_planted() {
            self.commit_invalidation().await?;
        }
        self.writes_on_disk.update(|writes| writes + 1);
        let busy = self.disk.busy(1);
        let result = change().await;
        drop(busy);
        self.writes_on_disk.update(|writes| writes - 1);
        self.core.parking.notify();
        if copies.dirty {
            result.inspect_err(|_| self.disk.doubt())?;
            self.disk.flush().await?;
            self.drop_copies(first, blocks, true).await;
            self.commit_invalidation().await?;
        }
        Ok(result.map(|()| copies.cached)?)
    }

    async fn drop_copies(&self, first: Key, blocks: usize, dirty_too: bool) -> Copies {
        let is_dirty = |location| matches!(location, Location::Flash { dirty: true, .. });
        let mut copies = Copies::default();
        for at in 0..blocks {
            if at + PREFETCH_DISTANCE < blocks {
                self.cache().index.prefetch(first.plus(at + PREFETCH_DISTANCE));
            }
            if let Some(location) =
                self.cache().drop_copy(first.plus(at), |location| dirty_too || !is_dirty(location))
            {
                copies.cached |= 1u64.checked_shl(at as u32).unwrap_or(0);
                copies.on_flash |= matches!(location, Location::Flash { .. });
                copies.dirty |= is_dirty(location);
            }
            if (at + 1).is_multiple_of(LOOKUPS_AT_ONCE) {
                yield_now().await;
            }
        }
        copies
    }

    async fn commit_invalidation(&self) -> Result<(), IoError> {
        if self.volume().outrun.get() {
            return Ok(());
        }
        let (status, parking) = (&self.cache().status, &self.core.parking);
        let (ticket, deadline_ns) = (status.ticket(), self.core.now_ns() + BUSY_DISK_WAIT_NS);
        self.writes_before_commit.update(|writes| writes + 1);
        parking.notify();
        while self.writes_before_commit.get() < 2 * self.writes_on_disk.get()
            && status.outcome(ticket).is_none()
            && self.core.now_ns() < deadline_ns
        {
            parking.park(Until::Notified(parking.notifications()), deadline_ns).await;
        }
        let committed = self.core.commit_together(ticket).await;
        self.writes_before_commit.update(|writes| writes - 1);
        self.require(committed)
    }
}
