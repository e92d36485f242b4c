//! Unmap and write-zeroes: changes of the disk that carry no data, and can be very long.

use super::{Blocks, Piece, Port};
use crate::address::{BLOCK_BYTES_U64, Key};
use crate::bits::ones;
use crate::error::IoError;
use crate::platform::{Command, Device, DeviceError, Extent, Platform};
use crate::wait::{NEVER, Until};

/// One command to the disk stays within an aligned range of this size. It claims a sixteenth of the table.
const STEP_BYTES: u64 = 64 << 20;
const TURN_RETRY_NS: u64 = 50_000;

impl<P: Platform> Port<P> {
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
            let Some(piece) = Piece::cut(self.volume(), rest).next() else { break };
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

    async fn run_on_disk(&self, command: Command) -> Result<(), DeviceError> {
        self.disk.was_written(self.disk.device.command(command).await, 0)
    }

    async fn discard_piece(&self, piece: Piece, command: Command) -> Result<(), IoError> {
        let mut blocks = Blocks::new(self, piece, None);
        if piece.partial() != 0 {
            blocks.take_edge_buffers().await;
        }
        let claim = self.claim(piece.set(piece.all())).await;
        self.patch_buffer(&claim, &blocks, piece.partial());
        let edges = self.read_claimed(&mut blocks, piece.partial(), false).await?;
        self.prepare_piece(&blocks, edges.dirty).await?;
        let change = async || {
            self.save_edges(&mut blocks, edges.dirty).await?;
            self.run_on_disk(command).await
        };
        let result = self.change_disk(piece.first, piece.blocks, false, change).await;
        self.discard_buffered(
            ones(piece.all() & !piece.partial()).map(|at| piece.first.plus(at).block()),
            result.is_err(),
        );
        result.map(drop)
    }

    async fn discard_wide(&self, first: Key, extent: Extent, command: Command) -> Result<(), IoError> {
        let blocks = extent.bytes / BLOCK_BYTES_U64;
        let mut claim = loop {
            match self.volume().tables.claims.try_wide(first.block()) {
                Some(claim) => break claim,
                None => self.core.sleep_until(self.core.now_ns() + TURN_RETRY_NS).await,
            }
        };
        while let Err(held) = claim.try_grow(first.block() + blocks) {
            self.core.parking.park(Until::Unclaimed(first.volume(), held), NEVER).await;
        }
        self.prepare_change(extent, |_, _zeroes| {}).await?;
        let result =
            self.change_disk(first, blocks as usize, false, async || self.run_on_disk(command).await).await;
        self.discard_buffered(first.block()..first.block() + blocks, result.is_err());
        result.map(drop)
    }
}
