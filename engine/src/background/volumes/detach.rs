//! Detaches a volume: a release keeps its cached blocks, and a removal drops them.

use super::Volumes;
use crate::background::roster::{Attached, Departure};
use crate::basics::address::VolumeId;
use crate::basics::planted::Bug;
use crate::device::error::CleanError;
use crate::device::platform::Platform;
use crate::tables::cache::Copies;
use crate::tables::volume::Volume;

impl<P: Platform> Volumes<P> {
    /// Detaches the disk. The volume stays on record, with its dirty blocks, and with its clean ones if the disk
    /// can be flushed. Its volume channels must be idle.
    pub async fn release(&self, volume: &Volume) {
        let Some(attached) = self.roster.find(volume) else { return };
        if volume.link_to_home.is_some() {
            return self.release_twin(&attached).await;
        }
        self.dismiss(&attached, Departure::KeepsDirty).await;
        self.end_pair(volume.id, true).await;
        if volume.superblocks.repartitioned.take() {
            self.watch_new_partitions(&attached.disk).await;
        }
        if self.context.flush_host_writes(&attached.disk).await.is_ok() {
            // The disk is flushed and gets no more writes, so every clean copy is valid after a crash. That
            // includes fills that are still staged and have no sequence number yet.
            self.roster.catalog_mut().set_flushed_sequence(volume.id, u64::MAX);
        } else if !Bug::TrustUnflushedDisk.is_planted() {
            // The disk may come back without its unflushed writes, and the copies of those would hide that.
            self.purge(volume.id, Copies::Clean).await;
        }
        self.roster.catalog_mut().update(volume.id, |record| record.size_bytes = volume.size_bytes());
        self.context.commit().await;
        if volume.dirty_blocks() == 0 {
            self.holders.record_clean(&attached.disk_identity).await;
        }
        self.strike_off(volume.id);
    }

    /// Cleans the volume, or gives up its dirty data, and then forgets it. Its volume channels must be idle.
    /// After an error it is still attached.
    pub async fn remove(&self, volume: &Volume, departure: Departure) -> Result<(), CleanError> {
        let attached = self.roster.find(volume).ok_or(CleanError::Detached)?;
        if departure == Departure::KeepsDirty {
            self.clean(volume).await?;
            // A clean stops after a limited number of passes, so it can succeed and still leave dirty blocks
            // that it had to skip in every pass.
            if let blocks @ 1.. = volume.dirty_blocks() {
                return Err(CleanError::Failed { blocks, offsets: volume.failed_offsets() });
            }
        }
        self.dismiss(&attached, departure).await;
        self.end_pair(volume.id, false).await;
        let _ = self.context.flush_host_writes(&attached.disk).await;
        self.erase(volume.id).await;
        self.strike_off(volume.id);
        Ok(())
    }

    /// Forgets a volume that has no disk, and gives up its dirty data. Returns false if there is none
    /// of that name.
    pub async fn forget(&self, name: &str) -> bool {
        let found = self.roster.catalog().named(name).map(|(id, _)| id);
        let Some(id) = found.filter(|id| !self.roster.is_attached(*id)) else {
            return false;
        };
        let idle = !self.roster.catalog().is_busy(id);
        if idle {
            self.erase(id).await;
        }
        idle
    }

    async fn end_pair(&self, id: VolumeId, keeps_mirror: bool) {
        let pair = self.tasks.borrow().get(&id).and_then(|tasks| tasks.pair.clone());
        if let Some(pair) = pair {
            pair.end(keeps_mirror).await;
        }
    }

    /// Ends the volume's tasks.
    pub(super) async fn dismiss(&self, attached: &Attached<P>, departure: Departure) {
        attached.leave(departure);
        self.context.parking.notify();
        self.context.join(&attached.tasks).await;
    }

    /// Drops a volume's record and blocks.
    async fn erase(&self, id: VolumeId) {
        let notes = self.roster.catalog().notes(id);
        let disk = self.roster.catalog().get(id).map(|recorded| recorded.record.identity.clone());
        // Remove the record first, in one step. A load ignores the blocks of a volume that has no record, so
        // a crash cannot leave the volume with only part of its dirty data. The volume's number stays
        // reserved until its blocks are dead, so that no new volume inherits them.
        self.roster.catalog_mut().begin_change(id);
        self.roster.catalog_mut().remove(id);
        if !self.context.commit().await
            && let Some(disk) = &disk
            && let Err(error) = self.context.set_stale_notes(disk, notes).await
        {
            log::error!("{error}; if the flash comes back, create its cache with format");
        }
        self.purge(id, Copies::All).await;
        self.context.commit().await;
        if let Some(disk) = disk {
            self.holders.dismiss_standby(&disk).await;
            self.holders.record_clean(&disk).await;
        }
        self.roster.catalog_mut().end_change(id);
    }
}
