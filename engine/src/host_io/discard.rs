//! Unmap and write-zeroes: changes of the disk that carry no data, and can be very long.
//!
//! An unmap drops the cache's copies whether or not the disk can unmap, so the blocks then read as the disk has them.
//!
//! A long one is done in steps, so that the requests within its range and the disk's other work get their turns.

use std::cell::Cell;

use super::VolumeChannel;
use super::blocks::Blocks;
use super::piece::Piece;
use crate::basics::address::{BLOCK_BYTES_U64, Key};
use crate::basics::status::Outcome;
use crate::device::error::IoError;
use crate::device::platform::{Command, Device, DeviceError, Extent, Platform};
use crate::staging::{Leftovers, WritableDisk};
use crate::tables::cache::Copies;

/// The step of a write-zeroes, and the shortest step of an unmap.
const STEP_BYTES: u64 = 64 << 20;
/// A disk may take next to no time over an unmap, or as long as over writing zeroes. So the step of an unmap
/// doubles while the disk needs less than this for one, and halves when it needs four times as much.
const QUICK_STEP_NS: u64 = 25_000_000;
/// While the disk has other work, a write-zeroes takes steps of this size, one in each period. That leaves the
/// other work more than half of a hard disk's time. The pace is fixed, since a disk's write cache hides what a
/// step costs.
const SHARED_STEP_BYTES: u64 = 4 << 20;
const SHARED_PERIOD_NS: u64 = 80_000_000;
/// How long the disk counts as having other work, after some was seen.
const SHARING_NS: u64 = 1_000_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Discard {
    Unmap,
    /// An unmap for a disk that has none.
    Forget,
    WriteZeroes,
}

impl Discard {
    async fn run<D: Device>(self, disk: &WritableDisk<'_, D>, extent: Extent) -> Result<(), DeviceError> {
        let result = match self {
            Self::Unmap => disk.device().command(Command::Unmap(extent)).await,
            // It still counts as a change. The flush that follows settles what the cleaner has written of the blocks.
            Self::Forget => Ok(()),
            Self::WriteZeroes => disk.device().command(Command::WriteZeroes(extent)).await,
        };
        disk.was_written(result, 0)
    }
}

/// What a volume channel remembers from one step to the next.
#[derive(Default)]
pub(super) struct Steps {
    unmap_bytes: Cell<u64>,
    shares_until_ns: Cell<u64>,
    next_shared_ns: Cell<u64>,
}

impl<P: Platform> VolumeChannel<P> {
    pub(super) async fn discard(&self, extent: Extent, kind: Discard) -> Result<(), IoError> {
        let (mut offset, mut end) = (extent.offset, extent.offset + extent.bytes);
        if kind == Discard::Forget {
            // A block that is covered in part keeps all of its data.
            (offset, end) = (offset.next_multiple_of(BLOCK_BYTES_U64), end - end % BLOCK_BYTES_U64);
        }
        while offset < end {
            let whole_bytes = (end - end % BLOCK_BYTES_U64).saturating_sub(offset);
            let piece = Piece::first_of(self.volume(), Extent { offset, bytes: end - offset });
            if offset.is_multiple_of(BLOCK_BYTES_U64) && whole_bytes > 64 * BLOCK_BYTES_U64 {
                let step = Extent { offset, bytes: self.next_step(kind, whole_bytes).await };
                self.discard_wide(piece.first, step, kind).await?;
                offset += step.bytes;
            } else {
                self.discard_piece(piece, kind).await?;
                offset += piece.bytes as u64;
            }
        }
        Ok(())
    }

    /// Waits until the next step is due, and returns its length.
    async fn next_step(&self, kind: Discard, left_bytes: u64) -> u64 {
        let (steps, now_ns) = (&self.discard_steps, self.io.channel.now_ns());
        if kind != Discard::WriteZeroes {
            return left_bytes.min(steps.unmap_bytes.get().max(STEP_BYTES));
        }
        if self.volume().disk_depth() > u64::from(self.volume().tables.claims.has_wide_claim()) {
            steps.shares_until_ns.set(now_ns + SHARING_NS);
        }
        if now_ns >= steps.shares_until_ns.get() {
            return left_bytes.min(STEP_BYTES);
        }
        let (bytes, due_ns) = (left_bytes.min(SHARED_STEP_BYTES), steps.next_shared_ns.get().max(now_ns));
        steps.next_shared_ns.set(due_ns + SHARED_PERIOD_NS * bytes / SHARED_STEP_BYTES);
        self.io.channel.sleep_until(due_ns).await;
        bytes
    }

    async fn discard_piece(&self, piece: Piece, kind: Discard) -> Result<(), IoError> {
        let mut blocks = Blocks::new(&self.io, piece, None);
        if !piece.partial().is_empty() {
            blocks.take_edge_buffers().await;
        }
        let claim = self.io.claim(piece.set(piece.all())).await;
        self.patch_buffer(&claim, &blocks, piece.partial());
        let edges = self.read_whole_edges(&claim, &mut blocks, Copies::Dirty, Leftovers::Nothing).await?;
        if kind != Discard::Forget {
            self.prepare_piece(&blocks, edges.dirty).await?;
        }
        let change = async |disk: &WritableDisk<'_, P::Device>| {
            self.save_edges(disk, &mut blocks, edges.dirty).await?;
            kind.run(disk, piece.extent()).await
        };
        let result = self.io.change_disk(&claim, piece.first, piece.blocks, Leftovers::Nothing, change).await;
        self.discard_buffered(
            &claim,
            (piece.all() - piece.partial()).positions().map(|at| piece.first.plus(at).block()),
            Outcome::of(&result),
        );
        result.map(drop)
    }

    async fn discard_wide(&self, first: Key, extent: Extent, kind: Discard) -> Result<(), IoError> {
        let (channel, count) = (&self.io.channel, extent.bytes / BLOCK_BYTES_U64);
        debug_assert!(extent.bytes.is_multiple_of(BLOCK_BYTES_U64), "a wide claim covers whole blocks");
        let blocks = first.block()..first.block() + count;
        let claim = self.io.claim_wide(blocks.clone()).await;
        if kind != Discard::Forget {
            self.io.prepare_change(extent, |_, _zeroes| {}).await?;
        }
        let change = async |disk: &WritableDisk<'_, P::Device>| {
            let began_ns = channel.now_ns();
            kind.run(disk, extent).await?;
            if kind != Discard::WriteZeroes {
                self.discard_steps.unmap_bytes.update(|step| match channel.now_ns() - began_ns {
                    ..QUICK_STEP_NS => step.max(2 * extent.bytes),
                    took_ns if took_ns > 4 * QUICK_STEP_NS => step.min(count / 2 * BLOCK_BYTES_U64),
                    _ => step,
                });
            }
            Ok(())
        };
        let result = self.io.change_disk(&claim, first, count as usize, Leftovers::Nothing, change).await;
        self.discard_buffered_range(&claim, blocks, Outcome::of(&result));
        result.map(drop)
    }
}
