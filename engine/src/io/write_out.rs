//! The keeper's write of a buffer's pages: to the flash if it takes them, or else to the disk.

use super::Port;
use crate::address::{BLOCK_BYTES, BLOCK_BYTES_U64, Key};
use crate::cpu::copy_with_crc32c;
use crate::platform::{Device, Extent, Platform, Transfer};
use crate::status::FULL_PRESSURE;
use crate::superblocks::{SECTOR_BYTES, Sector};

impl<P: Platform> Port<P> {
    /// Waits for the turn of `blocks` written blocks. Returns whether they may go to the flash. They
    /// do even after a change of mode: the cleaner then takes them to the disk in far fewer writes.
    pub(crate) async fn admit_write_out(&self, blocks: usize) -> bool {
        !self.cache().is_failed()
            && match blocks {
                0 => self.cache().status.pressure() < FULL_PRESSURE,
                _ => self.admit(blocks).await,
            }
    }

    /// Writes claimed blocks, and returns for each whether that succeeded.
    pub(crate) async fn write_out(&self, blocks: &[(Key, &[u8])], to_flash: bool) -> Vec<bool> {
        if blocks.is_empty() {
            return Vec::new();
        }
        let copy = |at: usize, into: &mut [u8]| copy_with_crc32c(blocks[at].1, into);
        if to_flash && self.append_dirty(blocks.iter().map(|&(key, _)| key), copy, true).await {
            return vec![true; blocks.len()];
        }
        let writes = blocks.iter().map(|&(key, bytes)| self.write_out_to_disk(key, bytes, to_flash));
        futures_util::future::join_all(writes).await
    }

    async fn write_out_to_disk(&self, key: Key, bytes: &[u8], after_failure: bool) -> bool {
        let extent = Extent { offset: key.disk_offset(), bytes: BLOCK_BYTES_U64 };
        let content = |offset: u64, sector: &mut Sector| {
            sector.copy_from_slice(&bytes[(offset - extent.offset) as usize..][..SECTOR_BYTES]);
        };
        if self.prepare_change(extent, content).await.is_err() {
            return false;
        }
        let [mut buffer, other] = self.take_edge_pair().await;
        buffer.get_mut(0..BLOCK_BYTES).copy_from_slice(bytes);
        let mut lent = Some(buffer);
        let write = async || {
            let Some(buffer) = lent.take() else { return Ok(()) };
            let (buffer, result) =
                self.disk.device.transfer(Transfer::Write, key.disk_offset(), buffer, 0..BLOCK_BYTES).await;
            lent = Some(buffer);
            self.disk.was_written(result, BLOCK_BYTES)?;
            self.volume().superblocks.note_written(extent);
            Ok(())
        };
        let written = self.change_disk(key, 1, after_failure, write).await.is_ok();
        if let Some(buffer) = lent {
            self.return_edge_pair([buffer, other]);
        }
        written
    }
}
