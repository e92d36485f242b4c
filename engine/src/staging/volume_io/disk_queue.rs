//! Decides when a host's request may go to the disk.
//!
//! A disk's own queue holds 32 requests, and the kernel's queue before it is first come, first served. So writes
//! are held back here while hosts read, and a read never waits behind a long line of them. Reads are held back
//! only during a turn of the cleaner.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::VolumeIo;
use crate::device::platform::{DeviceError, Platform};
use crate::tables::disk::Busy;
use crate::tables::parking::Until;

/// The most writes that all threads together have on a disk, with and without readers. A thread that has none
/// may always start one, so that it has a completion of its own to wait for.
const MOST_WRITES_BESIDE_READS: u64 = 16;
const MOST_WRITES: u64 = 256;

/// A write's place in the disk's queue, until it is dropped.
pub(super) struct WriteSlot<'a, P: Platform> {
    io: &'a VolumeIo<P>,
    _busy: Busy<'a>,
}

impl<P: Platform> Drop for WriteSlot<'_, P> {
    fn drop(&mut self) {
        self.io.volume().disk_writes.in_flight.fetch_sub(1, SeqCst);
        self.io.writes_on_disk.update(|writes| writes - 1);
        self.io.channel.parking.notify();
    }
}

impl<P: Platform> VolumeIo<P> {
    pub(super) async fn queue_write(&self) -> WriteSlot<'_, P> {
        let (volume, busy) = (self.volume(), self.disk.busy(1));
        let take_slot = || {
            let most = if volume.has_readers.get() { MOST_WRITES_BESIDE_READS } else { MOST_WRITES };
            let add = |writes| (writes < most || self.writes_on_disk.get() == 0).then_some(writes + 1);
            volume.disk_writes.in_flight.fetch_update(SeqCst, SeqCst, add).ok()
        };
        self.channel.parking.until(take_slot).await;
        self.writes_on_disk.update(|writes| writes + 1);
        volume.reach.note_write();
        WriteSlot { io: self, _busy: busy }
    }

    /// Waits until a host's read may go to the disk. The read counts as on the disk until the result is dropped.
    #[inline(always)]
    pub async fn queue_read(&self) -> Busy<'_> {
        let busy = self.disk.busy(1);
        if self.volume().cleaner_turn_ns.load(Relaxed) != 0 {
            self.wait_for_cleaner().await;
        }
        busy
    }

    /// Waits for the end of this turn only, even if the cleaner begins another at once.
    #[cold]
    async fn wait_for_cleaner(&self) {
        let (turn_ns, status) = (&self.volume().cleaner_turn_ns, &self.cache().status);
        let end_ns = turn_ns.load(SeqCst);
        loop {
            let pulse = status.pulse();
            if turn_ns.load(SeqCst) != end_ns || self.channel.now_ns() >= end_ns {
                return;
            }
            self.channel.parking.park(Until::Announced(pulse), end_ns).await;
        }
    }

    /// Makes the writes that hosts have sent to the disk durable.
    pub async fn flush_disk(&self) -> Result<(), DeviceError> {
        self.disk.flush_host_writes(self.cache(), &self.channel.parking).await
    }
}
