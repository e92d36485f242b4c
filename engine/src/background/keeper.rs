//! The keeper's public API. Each call is forwarded to the part that does the work.

use std::rc::Rc;
use std::sync::Arc;

use uuid::Uuid;

use super::mirror::Mirror;
use super::parts::Parts;
use super::roster::Departure;
use super::volumes::{AttachRequest, Handover};
use crate::basics::options::VolumeOptions;
use crate::basics::stats::{SizingPoint, ZoneStats};
use crate::device::error::{AttachError, CleanError, HandoverError, OpenError};
use crate::device::pairing::Standing;
use crate::device::platform::{DiskInfo, Extent, FlashInfo, Platform};
use crate::recovery::{OpenRequest, VolumeReport, volume_report};
use crate::staging::CacheChannel;
use crate::tables::cache::Cache;
use crate::tables::volume::Volume;

/// The handle to a cache's background work. It stays on the thread that opened the cache.
pub struct Keeper<P: Platform>(Rc<Parts<P>>);

impl<P: Platform> Clone for Keeper<P> {
    fn clone(&self) -> Self {
        Self(Rc::clone(&self.0))
    }
}

impl<P: Platform> Keeper<P> {
    /// Loads the cache on `flash`, or formats a blank device. Any other content is refused unchanged.
    pub async fn open(
        platform: P,
        flash: P::Device,
        info: FlashInfo,
        request: OpenRequest,
    ) -> Result<Self, OpenError> {
        Self::open_from(platform, flash, info, request, None).await
    }

    /// Like [`Self::open`], and does not read `starts` again. Nothing may have written to the flash since they were read.
    pub async fn open_from(
        platform: P,
        flash: P::Device,
        info: FlashInfo,
        request: OpenRequest,
        starts: Option<crate::recovery::ZoneStarts>,
    ) -> Result<Self, OpenError> {
        Ok(Self(Rc::new(Parts::start(platform, flash, &info, &request, starts).await?)))
    }

    /// What all threads share.
    pub fn cache(&self) -> &Arc<Cache> {
        &self.0.context.cache
    }

    /// Wakes the tasks that have work. Call it on every poll. Returns whether it woke any.
    #[inline]
    pub fn tick(&self) -> bool {
        let called = self.cache().status.attention.take();
        if called {
            self.0.attend();
        }
        called | self.0.context.tick()
    }

    /// When [`Self::tick`] next has work, if nothing else happens before.
    pub fn next_deadline_ns(&self) -> Option<u64> {
        self.0.context.next_deadline_ns()
    }

    /// The state of every zone.
    pub fn zones(&self) -> Vec<ZoneStats> {
        self.0.zones.stats()
    }

    /// The hit ratio that the cache would have had at other sizes, from the smallest on. It is empty until hosts have
    /// read enough for a first estimate.
    pub fn sizing(&self) -> Vec<SizingPoint> {
        self.0.sizing.points()
    }

    /// Seals the open zones and ends the tasks. Every cache channel must be closed, and every volume
    /// detached.
    pub async fn close(&self) {
        self.0.stop().await;
    }

    /// The UUID that [`Self::attach`] would reuse, if the cache already has this volume on record.
    pub fn recorded_uuid(&self, name: &str, identity: &str) -> Option<Uuid> {
        self.0.roster.catalog().find(name, identity).map(|(_, record)| record.uuid)
    }

    /// The ID of the volume's stale note. The caller checks whether that note is set, and passes the answer
    /// in [`DiskInfo::outran_cache`].
    pub fn recorded_note(&self, name: &str, identity: &str) -> Option<Uuid> {
        self.0.roster.catalog().find(name, identity).map(|(_, record)| record.note)
    }

    /// The change stamp that [`Self::record_stamp`] saved. A platform whose stamps are not always comparable
    /// can inspect it before the attach.
    pub fn recorded_stamp(&self, name: &str, identity: &str) -> Option<u64> {
        self.0.roster.catalog().find(name, identity)?.1.stamp
    }

    /// The volumes that are on record but not attached.
    pub fn absent_volumes(&self) -> Vec<VolumeReport> {
        let catalog = self.0.roster.catalog();
        let absent = catalog.iter().filter(|&(id, _)| !self.0.roster.is_attached(id));
        absent.map(|(id, record)| volume_report(self.cache(), id, record)).collect()
    }

    /// Changes the identity under which a volume that is not attached has its disk on record.
    pub fn rename_disk(&self, old: &str, new: &str) {
        let found =
            self.0.roster.catalog().iter().find(|(_, record)| record.identity == old).map(|(id, _)| id);
        if let Some(id) = found.filter(|&id| !self.0.roster.is_attached(id)) {
            self.0.roster.catalog_mut().update(id, |record| record.identity = new.to_owned());
        }
    }

    /// Makes all that is on the flash durable, without a flush of any disk. Returns whether that succeeded.
    pub async fn commit(&self) -> bool {
        self.0.context.commit().await
    }

    /// Makes `disk` a volume of the cache, with the blocks that the cache holds for it.
    ///
    /// The caller must not let it overlap another attach, a [`Self::remove`] or a [`Self::forget`] of the same
    /// disk or name.
    pub async fn attach(
        &self,
        disk: P::Device,
        info: DiskInfo,
        request: AttachRequest,
    ) -> Result<Arc<Volume>, AttachError> {
        self.attach_with(disk, info, request, Handover::KeepDirty).await.map_err(|error| match error {
            HandoverError::Attach(error) => error,
            other => AttachError::Unsuitable(other.to_string()),
        })
    }

    /// Like [`Self::attach`]. `handover` says what to do if the disk has moved between caches and one of them
    /// may still hold dirty data for it.
    pub async fn attach_with(
        &self,
        disk: P::Device,
        info: DiskInfo,
        request: AttachRequest,
        handover: Handover,
    ) -> Result<Arc<Volume>, HandoverError> {
        self.0.volumes.attach(disk, info, request, handover, None).await
    }

    /// What the cache has of a disk.
    pub fn standing(&self, identity: &str) -> Standing {
        let found = self.0.roster.catalog().iter().find(|(_, it)| it.identity == identity).map(|(id, _)| id);
        self.0.roster.standing(found)
    }

    /// Offers this cache as the mirror of a volume that another cache is about to attach. It sends the disk nothing.
    pub fn open_mirror(&self, disk: P::Device, info: &DiskInfo, name: &str) -> Result<Mirror, AttachError> {
        self.0.volumes.open_twin(disk, info, name)
    }

    /// Like [`Self::attach_with`], and keeps a second copy of the volume's dirty blocks in another cache. `channel`
    /// is this thread's to that cache. It must be polled, and stay open, until the volume is released or removed.
    ///
    /// [`Volume::mirror_state`] tells when either flash is lost. The volume then goes on, and should be attached anew.
    pub async fn attach_mirrored(
        &self,
        disk: P::Device,
        info: DiskInfo,
        request: AttachRequest,
        handover: Handover,
        (mirror, channel): (Mirror, Rc<CacheChannel<P>>),
    ) -> Result<Arc<Volume>, HandoverError> {
        self.0.volumes.attach(disk, info, request, handover, Some((mirror, channel))).await
    }

    /// Like [`Volume::set_options`], and then waits until the write buffer is written out and matches the
    /// options. The new options stay in effect even if that fails.
    pub async fn set_options(&self, volume: &Volume, options: VolumeOptions) -> Result<(), CleanError> {
        self.0.volumes.set_options(volume, options).await
    }

    /// The waiting half of [`Self::set_options`], for a caller that has used [`Volume::set_options`] on another
    /// thread. It stores no options, so it cannot undo a later change.
    pub async fn follow_options(&self, volume: &Volume) -> Result<(), CleanError> {
        self.0.volumes.follow_options(volume).await
    }

    /// Starts writing all of the volume's dirty data to its disk. Its statistics show the progress.
    pub fn start_clean(&self, volume: &Volume) {
        self.0.volumes.start_clean(volume);
    }

    /// Like [`Self::start_clean`], and waits. Blocks written meanwhile may be dirty afterwards.
    pub async fn clean(&self, volume: &Volume) -> Result<(), CleanError> {
        self.0.volumes.clean(volume).await
    }

    /// Starts comparing the volume's clean copies with its disk, unless that is under way. Its statistics
    /// show the progress.
    pub fn start_verify(&self, volume: &Volume) {
        self.0.volumes.start_verify(volume);
    }

    /// Starts reading a range of the volume into the cache, in place of any earlier range. Its statistics show
    /// the progress. It ends early if the flash fails, or once the write budget is spent.
    pub fn start_warm(&self, volume: &Volume, extent: Extent) {
        self.0.volumes.start_warm(volume, extent);
    }

    /// Detaches the disk. The volume stays on record, with its clean and dirty blocks. Its volume channels
    /// must be idle.
    pub async fn release(&self, volume: &Volume) {
        self.0.volumes.release(volume).await;
    }

    /// Records a released volume's [`DiskInfo::change_stamp`], to be compared at the next attach.
    pub fn record_stamp(&self, volume: &Volume, stamp: u64) {
        self.0.roster.catalog_mut().update(volume.id, |record| record.stamp = Some(stamp));
    }

    /// Cleans the volume, or with `force` gives up its dirty data, and then forgets it. Its channels must
    /// be idle. After an error it is still attached.
    pub async fn remove(&self, volume: &Volume, force: bool) -> Result<(), CleanError> {
        let departure = if force { Departure::GivesUpDirty } else { Departure::KeepsDirty };
        self.0.volumes.remove(volume, departure).await
    }

    /// Forgets a volume that has no disk, and gives up its dirty data. Returns false if there is none
    /// of that name.
    pub async fn forget(&self, name: &str) -> bool {
        self.0.volumes.forget(name).await
    }
}
