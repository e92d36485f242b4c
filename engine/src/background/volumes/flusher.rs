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

/// While hosts keep writing, these flushes take at most one part in this many of the disk's time...
const TIME_DIVISOR: u64 = 50;
/// ...but come at least this often.
const LONGEST_PAUSE_NS: u64 = 20_000_000_000;

impl<P: Platform> Volumes<P> {
    /// Flushes the disk, if needed, once for each heartbeat. While `beat_waits` is set, the heartbeat is
    /// about to commit the new flushed sequence; otherwise this task requests the commit itself.
    pub(super) async fn run_flusher(&self, attached: &Attached<P>, beat_waits: &Cell<bool>) {
        let (volume, status) = (attached.volume(), &self.cache.status);
        let (mut next_flush_ns, mut writes_seen) = (0, 0);
        while !attached.is_leaving() {
            let sequence = status.sequence.load(SeqCst);
            self.roster.catalog_mut().update(volume.id, |record| record.size_bytes = volume.size_bytes());
            let behind = self.roster.catalog().flushed_sequence(volume.id) != sequence;
            let (writes, began_ns) = (volume.disk_writes.ended.load(SeqCst), self.context.now_ns());
            let writers_paused = std::mem::replace(&mut writes_seen, writes) == writes;
            let is_due = volume.disk_writes.are_flushed() || writers_paused || began_ns >= next_flush_ns;
            if behind && is_due && self.context.flush_host_writes(&attached.disk).await.is_ok() {
                next_flush_ns =
                    began_ns + ((self.context.now_ns() - began_ns) * TIME_DIVISOR).min(LONGEST_PAUSE_NS);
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
