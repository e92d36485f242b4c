//! A volume's disk, with its traffic counted and its unflushed writes tracked.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::basics::counters::{Counter, VolumeCounters};
use crate::basics::task::NEVER;
use crate::device::platform::{Command, Device, DeviceError, Extent};
use crate::tables::cache::Cache;
use crate::tables::parking::{Parking, Until};
use crate::tables::superblocks::{SECTOR_BYTES, Sector, fingerprint};
use crate::tables::volume::Volume;

/// One thread's handle to a disk.
pub(crate) struct Disk<D> {
    pub device: Rc<D>,
    pub volume: Arc<Volume>,
    pub counters: Arc<VolumeCounters>,
}

/// Counts requests as being on the disk, until it is dropped.
pub(crate) struct Busy<'a>(&'a Counter, u64);

impl Drop for Busy<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.add(self.1.wrapping_neg());
    }
}

impl<D: Device> Disk<D> {
    /// Counts `requests` as in flight on the disk. Prefetch holds back while there are any, and the timing of
    /// misses uses the count as the queue depth.
    #[inline]
    pub fn busy(&self, requests: u64) -> Busy<'_> {
        self.counters.disk_depth.add(requests);
        Busy(&self.counters.disk_depth, requests)
    }

    #[inline]
    fn count<T>(
        &self,
        result: Result<T, DeviceError>,
        counter: &Counter,
        bytes: usize,
    ) -> Result<(), DeviceError> {
        match result {
            Ok(_) => counter.add(bytes as u64),
            Err(_) => self.counters.backing_errors.add(1),
        }
        result.map(drop)
    }

    /// Counts a read that has ended.
    #[inline]
    pub fn was_read<T>(&self, result: Result<T, DeviceError>, bytes: usize) -> Result<(), DeviceError> {
        self.count(result, &self.counters.backing_read_bytes, bytes)
    }

    /// Counts a write that has ended.
    pub fn was_written<T>(&self, result: Result<T, DeviceError>, bytes: usize) -> Result<(), DeviceError> {
        self.count(result, &self.counters.backing_write_bytes, bytes)
    }

    /// Records the superblock fingerprints that a change of claimed blocks will leave on the disk. `content`
    /// supplies the new content of the sector at an offset. Returns whether the journal must be committed
    /// before the change starts.
    pub async fn expect_superblocks(
        &self,
        extent: Extent,
        content: impl Fn(u64, &mut Sector),
    ) -> Result<bool, DeviceError> {
        let (superblocks, mut must_commit) = (&self.volume.superblocks, false);
        for sector in superblocks.within(extent) {
            let fingerprint = {
                let mut bytes = [0; SECTOR_BYTES];
                content(sector.offset(), &mut bytes);
                fingerprint(&bytes)
            };
            if sector.lacks_room_for(fingerprint) {
                self.flush().await?;
                sector.note_flushed();
            }
            must_commit |= superblocks.expect(sector, fingerprint);
        }
        Ok(must_commit)
    }

    /// Counts a failed write or flush. That tells the cleaner that the data it wrote may no longer be on the
    /// disk. A guess may be of such data too.
    pub fn doubt(&self) {
        self.volume.disk_writes.failures.fetch_add(1, SeqCst);
        self.volume.drop_all_guesses();
    }

    pub async fn flush(&self) -> Result<(), DeviceError> {
        let _busy = self.busy(1);
        let ended = self.volume.disk_writes.ended.load(SeqCst);
        self.was_written(self.device.command(Command::Flush).await, 0).inspect_err(|_| {
            self.doubt();
            let writes = &self.volume.disk_writes;
            if !writes.are_flushed() {
                writes.doubtful.fetch_max(writes.ended.load(SeqCst), SeqCst);
            }
            writes.failed_flushes.fetch_add(1, SeqCst);
        })?;
        self.volume.disk_writes.flushed.fetch_max(ended, SeqCst);
        Ok(())
    }

    /// Flushes the disk, unless every write of a host is flushed already. Only one such flush is in flight at a
    /// time. Callers that arrive meanwhile wait for it, and share the next if it does not cover their writes.
    pub async fn flush_host_writes(&self, cache: &Cache, parking: &Parking) -> Result<(), DeviceError> {
        let writes = &self.volume.disk_writes;
        let (ended, failures) = (writes.ended.load(SeqCst), writes.failed_flushes.load(SeqCst));
        loop {
            let pulse = cache.status.pulse();
            // A disk may drop its cache when a flush fails, so a later success does not make up for that.
            if writes.failed_flushes.load(SeqCst) != failures {
                return Err(DeviceError::Failed);
            }
            if writes.flushed.load(SeqCst) >= ended {
                return Ok(());
            }
            if !writes.is_flushing.swap(true, SeqCst) {
                let result = self.flush().await;
                writes.is_flushing.store(false, SeqCst);
                cache.status.announce();
                result?;
            } else {
                parking.park(Until::Announced(pulse), NEVER).await;
            }
        }
    }
}
