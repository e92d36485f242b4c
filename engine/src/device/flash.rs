//! The flash as zones of blocks, whether the device is zoned or ordinary, with its traffic counted.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::basics::address::{BLOCK_BYTES, BLOCK_BYTES_U64, FlashBlock, ZoneId, block_bytes};
use crate::basics::counters::{Counter, FlashCounters};
use crate::basics::memory::Buffer;
use crate::basics::status::Flag;
use crate::device::format::label::{LABEL_BLOCKS, Label};
use crate::device::geometry::Geometry;
use crate::device::platform::{Command, Device, DeviceError, Extent, Transfer};

/// One thread's handle to the flash.
pub(crate) struct Flash<'a, D> {
    pub device: &'a D,
    pub geometry: &'a Geometry,
    pub counters: &'a FlashCounters,
    /// Raised when a write completes.
    pub unflushed: &'a Flag,
    pub failed_flushes: &'a AtomicU64,
    /// The placement handle of its writes, on a drive that has any.
    pub handle: u8,
}

impl<D> Clone for Flash<'_, D> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<D> Copy for Flash<'_, D> {}

impl<'a, D: Device> Flash<'a, D> {
    #[inline]
    fn count<T>(self, result: &Result<T, DeviceError>, counter: &Counter, bytes: usize) {
        match result {
            Ok(_) => counter.add(bytes as u64),
            Err(_) => self.counters.errors.add(1),
        }
    }

    /// Counts a read that the caller sent directly to the device.
    #[inline]
    pub fn count_read<T>(self, result: &Result<T, DeviceError>, bytes: usize) {
        self.count(result, &self.counters.read_bytes, bytes);
    }

    /// Starts reading into `range` of `buffer`.
    pub fn read(
        self,
        first: FlashBlock,
        buffer: Buffer,
        range: Range<usize>,
    ) -> impl Future<Output = (Buffer, Result<(), DeviceError>)> + use<'a, D> {
        let bytes = range.len();
        let read = self.device.transfer(Transfer::Read, self.geometry.offset(first), buffer, range);
        async move {
            let (buffer, result) = read.await;
            self.count_read(&result, bytes);
            (buffer, result.map(drop))
        }
    }

    /// Appends `range` of `buffer` to a zone, and returns the block offset at which it landed. An ordinary
    /// device writes it at `expected`. If the reported place is misaligned or ends past block `limit` of the
    /// zone, the append counts as failed.
    pub async fn append(
        self,
        expected: FlashBlock,
        limit: u32,
        buffer: Buffer,
        range: Range<usize>,
    ) -> (Buffer, Result<u32, DeviceError>) {
        let (start, bytes) = (self.geometry.zone_offset(expected.zone), range.len());
        let offset = self.geometry.offset(expected);
        let write = match self.geometry {
            Geometry { zoned: true, .. } => self.device.transfer(Transfer::Append, start, buffer, range),
            Geometry { handles: 0, .. } => self.device.transfer(Transfer::Write, offset, buffer, range),
            _ => self.device.write_placed(self.handle, offset, buffer, range),
        };
        let (buffer, result) = write.await;
        self.unflushed.set(true);
        self.count(&result, &self.counters.write_bytes, bytes);
        let offset = result.and_then(|landed| {
            let within = if self.geometry.zoned { landed.wrapping_sub(start) } else { offset - start };
            let block = within / BLOCK_BYTES_U64;
            if within.is_multiple_of(BLOCK_BYTES_U64)
                && block + (bytes / BLOCK_BYTES) as u64 <= u64::from(limit)
            {
                return Ok(block as u32);
            }
            self.counters.errors.add(1);
            Err(DeviceError::Failed)
        });
        (buffer, offset)
    }

    /// Writes the label that fitted zones need.
    pub async fn write_label(self, mut buffer: Buffer) -> Result<(), DeviceError> {
        for copy in 0..LABEL_BLOCKS {
            Label::encode(buffer.get_mut(block_bytes(copy, 1)), self.geometry.zone_bytes);
        }
        let (_, result) =
            self.device.transfer(Transfer::Write, 0, buffer, block_bytes(0, LABEL_BLOCKS)).await;
        self.unflushed.set(true);
        self.count(&result, &self.counters.write_bytes, LABEL_BLOCKS * BLOCK_BYTES);
        result.map(drop)
    }

    async fn command(self, command: Command) -> Result<(), DeviceError> {
        self.device.command(command).await.inspect_err(|_| self.counters.errors.add(1))
    }

    /// Makes every completed write durable, where the device can. A failure may lose those writes, even if a
    /// later flush succeeds.
    pub async fn flush(self) -> Result<(), DeviceError> {
        if !self.unflushed.take() || !self.geometry.can_flush {
            return Ok(());
        }
        self.command(Command::Flush).await.inspect_err(|_| {
            self.failed_flushes.fetch_add(1, SeqCst);
            self.unflushed.set(true);
        })
    }

    pub async fn finish(self, zone: ZoneId) -> Result<(), DeviceError> {
        if self.geometry.zoned {
            self.command(Command::FinishZone(self.geometry.zone_offset(zone))).await
        } else {
            Ok(())
        }
    }

    /// Makes a zone of a zoned device writable from its start. Its old bytes may stay readable.
    pub async fn reset(self, zone: ZoneId) -> Result<(), DeviceError> {
        self.command(Command::ResetZone(self.geometry.zone_offset(zone))).await
    }

    pub async fn unmap(self, extent: Extent) -> Result<(), DeviceError> {
        self.command(Command::Unmap(extent)).await
    }
}
