//! Advances a volume's flushed sequence, so that its new clean copies survive a crash.
//!
//! A clean copy may hold the data of a write that the disk has not flushed. After a power loss the disk would
//! revert to older data, while the copy kept the newer. So a load keeps only the clean copies in records up
//! to the volume's flushed sequence, which is the sequence number that the cache had reached when a flush of
//! the disk began.

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;

use super::Volumes;
use crate::background::roster::Attached;
use crate::device::platform::Platform;

impl<P: Platform> Volumes<P> {
    /// Flushes the disk, if needed, once for each heartbeat. While `beat_waits` is set, the heartbeat is
    /// about to commit the new flushed sequence; otherwise this task requests the commit itself.
    pub(super) async fn run_flusher(&self, attached: &Attached<P>, beat_waits: &Cell<bool>) {
        let (volume, status) = (attached.volume(), &self.cache.status);
        while !attached.is_leaving() {
            let sequence = status.sequence.load(SeqCst);
            self.roster.catalog_mut().update(volume.id, |record| record.size_bytes = volume.size_bytes());
            let behind = self.roster.catalog().flushed_sequence(volume.id) != sequence;
            if behind && attached.disk.flush_host_writes().await.is_ok() {
                self.roster.catalog_mut().set_flushed_sequence(volume.id, sequence);
                if !beat_waits.get() {
                    status.request_commit(status.ticket());
                }
            }
            beat_waits.set(false);
            self.context.parking.notify();
            if volume.superblocks.repartitioned.take() {
                self.watch_new_partitions(&attached.disk).await;
            }
            attached.signals.flusher.wait().await;
        }
        beat_waits.set(false);
    }
}
