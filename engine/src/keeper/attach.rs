//! Attaches a disk as a volume, after making sure that the cached blocks are this disk's, and current.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use uuid::Uuid;

use super::Keeper;
use super::cleaner::Cleaner;
use super::holder::Handover;
use super::partitions::SectorReader;
use super::state::State;
use crate::address::{MAX_DISK_BYTES, VolumeId};
use crate::disk::Disk;
use crate::error::{AttachError, CleanError, HandoverError};
use crate::format::frame::{MAX_IDENTITY_BYTES, MAX_NAME_BYTES, VolumeRecord};
use crate::options::VolumeOptions;
use crate::platform::{DiskInfo, Platform};
use crate::recovery::{Recorded, VolumeReport, volume_report};
use crate::volume::Volume;
use crate::wait::Signal;

/// How to attach a disk.
#[derive(Clone, Debug)]
pub struct AttachRequest {
    /// The volume's name.
    pub name: String,
    /// Its identity towards hosts, unless the cache has one on record.
    pub uuid: Uuid,
    /// Its settings.
    pub options: VolumeOptions,
    /// The operator vouches that the recorded volume's dirty data belongs on this disk.
    pub accept_disk: bool,
}

/// The keeper's side of an attached volume.
pub(super) struct Attached<P: Platform> {
    pub disk: Disk<P::Device>,
    /// The disk's.
    pub identity: String,
    /// Until then the state folder is not tried again.
    pub holder_retry_ns: Cell<u64>,
    pub cleaner: Cleaner,
    pub truster: Signal,
    pub bufferer: Signal,
    pub prefetcher: Signal,
    /// The heartbeat holds back its commit for this volume's flush.
    pub beat_waits: Cell<bool>,
    pub leaving: Cell<bool>,
    /// It leaves without its dirty data.
    pub forced: Cell<bool>,
    pub tasks: Rc<Cell<usize>>,
}

impl<P: Platform> Attached<P> {
    pub fn volume(&self) -> &Volume {
        &self.disk.volume
    }
}

impl DiskInfo {
    /// Refuses a disk that cannot be cached.
    pub fn check(&self) -> Result<(), AttachError> {
        let why = if !matches!(self.block_bytes, 512 | 4096) {
            format!("its block size is {} bytes, but must be 512 or 4096", self.block_bytes)
        } else if !(1..=MAX_DISK_BYTES).contains(&self.size_bytes) {
            format!("it has {} bytes, but a disk must not be empty or over 256 TiB", self.size_bytes)
        } else if self.identity.len() > MAX_IDENTITY_BYTES {
            format!(
                "its identity has {} bytes, but may have at most {MAX_IDENTITY_BYTES}",
                self.identity.len()
            )
        } else {
            return Ok(());
        };
        Err(AttachError::Unsuitable(why))
    }
}

impl AttachRequest {
    /// Refuses a request that no cache could grant.
    pub fn check(&self) -> Result<(), AttachError> {
        if !(1..=MAX_NAME_BYTES).contains(&self.name.len()) {
            return Err(AttachError::Unsuitable(format!(
                "a volume's name must have 1 to {MAX_NAME_BYTES} bytes"
            )));
        }
        Ok(self.options.check()?)
    }
}

impl<P: Platform> Keeper<P> {
    /// The UUID that [`Self::attach`] would take from the cache's records.
    pub fn recorded_uuid(&self, name: &str, identity: &str) -> Option<Uuid> {
        self.0.catalog.borrow().find(name, identity).map(|(_, record)| record.uuid)
    }

    /// The note to look for, for [`DiskInfo::outran_cache`].
    pub fn recorded_note(&self, name: &str, identity: &str) -> Option<Uuid> {
        self.0.catalog.borrow().find(name, identity).map(|(_, record)| record.note)
    }

    /// The stamp that [`Self::record_stamp`] left, for a platform whose stamps cannot always be compared.
    pub fn recorded_stamp(&self, name: &str, identity: &str) -> Option<u64> {
        self.0.catalog.borrow().find(name, identity)?.1.stamp
    }

    /// The volumes on record that have no disk now.
    pub fn absent_volumes(&self) -> Vec<VolumeReport> {
        let (catalog, attached) = (self.0.catalog.borrow(), self.0.attached.borrow());
        let absent = catalog.iter().filter(|(id, _)| !attached.contains_key(id));
        absent.map(|(id, record)| volume_report(&self.0.cache, id, record)).collect()
    }

    /// Makes `disk` a volume of the cache, with the blocks that the cache holds for it.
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

    /// Like [`Self::attach`], with a choice about dirty data that a change of flash has cut off.
    pub async fn attach_with(
        &self,
        disk: P::Device,
        info: DiskInfo,
        request: AttachRequest,
        handover: Handover,
    ) -> Result<Arc<Volume>, HandoverError> {
        info.check()?;
        request.check()?;
        let state = &self.0;
        let (id, recorded) = state.identify(&info, &request)?;
        state.catalog.borrow_mut().busy.insert(id);
        let result = state.enrol(id, recorded, disk, &info, request, handover).await;
        state.catalog.borrow_mut().busy.remove(&id);
        let attached = Rc::new(result?);
        state.attached.borrow_mut().insert(id, Rc::clone(&attached));
        let (for_truster, for_cleaner) = (Rc::clone(&attached), Rc::clone(&attached));
        state.spawn(&attached.tasks, async move |state| state.run_truster(&for_truster).await);
        state.spawn(&attached.tasks, async move |state| state.run_cleaner(&for_cleaner).await);
        let for_buffer = Rc::clone(&attached);
        state.spawn(&attached.tasks, async move |state| state.run_buffer(&for_buffer).await);
        let for_prefetch = Rc::clone(&attached);
        state.spawn(&attached.tasks, async move |state| state.run_prefetcher(&for_prefetch).await);
        state.plan_classes();
        if attached.volume().options().write_buffer_mib > 0 {
            attached.volume().buffer.flush(&state.cache, &state.parking).await;
        }
        Ok(Arc::clone(&attached.disk.volume))
    }

    /// Like [`Volume::set_options`], and then waits until the write buffer is written out and as the
    /// options ask. The options stand even if that fails.
    pub async fn set_options(&self, volume: &Volume, options: VolumeOptions) -> Result<(), CleanError> {
        let attached = self.0.find(volume).ok_or(CleanError::Detached)?;
        volume.set_options(options);
        self.0.plan_classes();
        attached.prefetcher.raise();
        self.0.flush_buffer(volume).await
    }
}

impl<P: Platform> State<P> {
    /// Finds the volume's number, and its record if it has one.
    fn identify(
        &self,
        info: &DiskInfo,
        request: &AttachRequest,
    ) -> Result<(VolumeId, Option<Recorded>), AttachError> {
        let catalog = self.catalog.borrow();
        let found = catalog.find(&request.name, &info.identity);
        for (id, record) in found.into_iter().chain(catalog.named(&request.name)) {
            if self.attached.borrow().contains_key(&id) || catalog.busy.contains(&id) {
                return Err(AttachError::InUse(record.name.clone()));
            }
            // A disk that is on record under another name is known to be the wrong one.
            let accepted = request.accept_disk && found.is_some_and(|(found, _)| found == id);
            if record.identity != info.identity && !accepted {
                return Err(AttachError::WrongDisk {
                    volume: record.name.clone(),
                    recorded: record.identity.clone(),
                    found: info.identity.clone(),
                    dirty_blocks: self.cache.volume_count(id).dirty,
                });
            }
            if info.size_bytes < record.size_bytes {
                return Err(AttachError::Shrunk {
                    recorded_bytes: record.size_bytes,
                    found_bytes: info.size_bytes,
                });
            }
        }
        match found {
            Some((id, _)) => Ok((id, catalog.get(id).cloned())),
            None => Ok((catalog.unused_id().ok_or(AttachError::Full)?, None)),
        }
    }

    async fn enrol(
        &self,
        id: VolumeId,
        recorded: Option<Recorded>,
        device: P::Device,
        info: &DiskInfo,
        request: AttachRequest,
        handover: Handover,
    ) -> Result<Attached<P>, HandoverError> {
        let recorded_disk = recorded.as_ref().map(|recorded| &*recorded.record.identity);
        let dirty_blocks = if info.outran_cache { 0 } else { self.cache.volume_count(id).dirty };
        let past = self.check_holder(&info.identity, recorded_disk, dirty_blocks, handover).await?;
        let uuid = recorded.as_ref().map_or(request.uuid, |recorded| recorded.record.uuid);
        let volume =
            Volume::new(id, request.name.clone(), uuid, info, Arc::clone(self.cache.make_volume_tables(id)));
        volume.set_options(request.options);
        let disk = Disk {
            device: Rc::new(device),
            counters: Arc::clone(&volume.keeper_counters),
            volume: Arc::new(volume),
        };
        let mut reader = SectorReader::new(&*self.platform, &disk).ok_or(AttachError::Buffers)?;
        if info.outran_cache || past.is_superseded {
            let why = if past.is_superseded { "on another flash" } else { "while its flash had failed" };
            log::warn!("volume '{}' went on {why}; its cached blocks are dropped", request.name);
            self.purge(id, true).await;
        } else if let Some(recorded) = &recorded
            && !self.is_unchanged(&mut reader, id, recorded, info).await
        {
            if dirty_blocks > 0 && !request.accept_disk {
                return Err(AttachError::Changed { dirty_blocks }.into());
            }
            log::warn!(
                "the disk of volume '{}' was used without its cache; its clean blocks are dropped",
                request.name
            );
            self.purge(id, false).await;
        }
        // The record must not vouch for the disk before the stale copies are durably gone.
        if recorded.is_some() && !self.commit().await {
            return Err(AttachError::FlashFailed.into());
        }
        // This comes before the journal names the disk, or data that is moving to it would look superseded.
        disk.volume.wrote_back.set(disk.volume.dirty_blocks() > 0);
        self.take_over(&info.identity, &past, disk.volume.wrote_back.get()).await?;
        self.watch_superblocks(&disk, &mut reader).await;
        drop(reader);
        let record = VolumeRecord {
            name: request.name,
            uuid,
            note: self.catalog.borrow_mut().new_note(),
            identity: info.identity.clone(),
            size_bytes: info.size_bytes,
            stamp: None,
        };
        // Only a flush of the disk extends the trust, and the last one before a release may have failed.
        let limit = if recorded.is_some() { self.catalog.borrow().trusted_sequence(id) } else { u64::MAX };
        let trusted_sequence = limit.min(self.cache.status.sequence.load(SeqCst));
        let superblocks = disk.volume.superblocks.take_changed().unwrap_or_default();
        self.catalog.borrow_mut().insert(id, Recorded { record, trusted_sequence, superblocks });
        self.catalog
            .borrow_mut()
            .set_replaced_note(id, recorded.as_ref().map(|recorded| recorded.record.note));
        if !self.commit().await {
            if recorded.is_none() {
                self.catalog.borrow_mut().remove(id);
            }
            return Err(AttachError::FlashFailed.into());
        }
        self.catalog.borrow_mut().set_replaced_note(id, None);
        if let Some(recorded) = recorded.filter(|_| info.outran_cache) {
            self.platform.note_outrun(recorded.record.note, false).await;
        }
        Ok(Attached {
            disk,
            identity: info.identity.clone(),
            holder_retry_ns: Cell::new(0),
            cleaner: Cleaner::new(self.now_ns()),
            truster: Signal::default(),
            bufferer: Signal::default(),
            prefetcher: Signal::default(),
            forced: Cell::new(false),
            beat_waits: Cell::new(false),
            leaving: Cell::new(false),
            tasks: Rc::default(),
        })
    }
}
