//! Unmap and write-zeroes: changes of the disk that carry no data, and can be very long.

use super::VolumeChannel;
use super::blocks::Blocks;
use super::piece::Piece;
use crate::basics::address::{BLOCK_BYTES_U64, Key};
use crate::basics::status::Outcome;
use crate::basics::task::NEVER;
use crate::device::error::IoError;
use crate::device::platform::{Command, Device, DeviceError, Extent, Platform};
use crate::staging::{Leftovers, WritableDisk};
use crate::tables::cache::Copies;
use crate::tables::parking::Until;

/// One command to the disk stays within an aligned range of this size, so it holds at most a sixteenth of the
/// volume's claim bits.
const STEP_BYTES: u64 = 64 << 20;
const TURN_RETRY_NS: u64 = 50_000;

impl<P: Platform> VolumeChannel<P> {
    pub(super) async fn discard(
        &self,
        extent: Extent,
        command: fn(Extent) -> Command,
    ) -> Result<(), IoError> {
        let (mut offset, end) = (extent.offset, extent.offset + extent.bytes);
        while offset < end {
            let whole_blocks_end =
                (end - end % BLOCK_BYTES_U64).min((offset + 1).next_multiple_of(STEP_BYTES));
            let wide =
                offset.is_multiple_of(BLOCK_BYTES_U64) && whole_blocks_end > offset + 64 * BLOCK_BYTES_U64;
            let rest = Extent { offset, bytes: end - offset };
            let piece = Piece::first_of(self.volume(), rest);
            let step =
                Extent { offset, bytes: if wide { whole_blocks_end - offset } else { piece.bytes as u64 } };
            if wide {
                self.discard_wide(piece.first, step, command(step)).await?;
            } else {
                self.discard_piece(piece, command(step)).await?;
            }
            offset += step.bytes;
        }
        Ok(())
    }

    async fn discard_piece(&self, piece: Piece, command: Command) -> Result<(), IoError> {
        let mut blocks = Blocks::new(&self.io, piece, None);
        if !piece.partial().is_empty() {
            blocks.take_edge_buffers().await;
        }
        let claim = self.io.claim(piece.set(piece.all())).await;
        self.patch_buffer(&claim, &blocks, piece.partial());
        let edges = self.read_claimed(&claim, &mut blocks, piece.partial(), Copies::Dirty).await?;
        self.prepare_piece(&blocks, edges.dirty).await?;
        let change = async |disk: &WritableDisk<'_, P::Device>| {
            self.save_edges(disk, &mut blocks, edges.dirty).await?;
            run(disk, command).await
        };
        let result = self.io.change_disk(&claim, piece.first, piece.blocks, Leftovers::Nothing, change).await;
        self.discard_buffered(
            &claim,
            (piece.all() - piece.partial()).positions().map(|at| piece.first.plus(at).block()),
            Outcome::of(&result),
        );
        result.map(drop)
    }

    async fn discard_wide(&self, first: Key, extent: Extent, command: Command) -> Result<(), IoError> {
        let blocks = extent.bytes / BLOCK_BYTES_U64;
        let mut claim = loop {
            match self.volume().tables.claims.try_wide(first.block()) {
                Some(claim) => break claim,
                None => self.io.channel.sleep_until(self.io.channel.now_ns() + TURN_RETRY_NS).await,
            }
        };
        while let Err(held) = claim.try_grow(first.block() + blocks) {
            self.io.channel.parking.park(Until::Unclaimed(first.volume(), held), NEVER).await;
        }
        self.io.prepare_change(extent, |_, _zeroes| {}).await?;
        let change = async |disk: &WritableDisk<'_, P::Device>| run(disk, command).await;
        let result = self.io.change_disk(&claim, first, blocks as usize, Leftovers::Nothing, change).await;
        self.discard_buffered(&claim, first.block()..first.block() + blocks, Outcome::of(&result));
        result.map(drop)
    }
}

async fn run<D: Device>(disk: &WritableDisk<'_, D>, command: Command) -> Result<(), DeviceError> {
    disk.was_written(disk.device().command(command).await, 0)
}
