//! Advances a volume's flushed sequence, so that its new clean copies survive a crash.
//!
//! A clean copy may mirror a write that the disk has not flushed. If power failed, the disk would go back
//! while the copy stayed. So a load keeps only the clean copies in records up to the volume's flushed
//! sequence, which is the sequence number that the cache had reached when a flush of the disk began.

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;

use super::Volumes;
use crate::background::roster::Attached;
use crate::device::platform::Platform;

impl<P: Platform> Volumes<P> {
    /// Runs once for each heartbeat. While `beat_waits`, the heartbeat's own commit will cover the result.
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
