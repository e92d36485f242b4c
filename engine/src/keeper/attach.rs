//! Attaches a disk as a volume, after making sure that the cached blocks are this disk's, and current.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, SeqCst};

use uuid::Uuid;

use super::Keeper;
use super::cleaner::Cleaner;
use super::evict::BUCKETS_AT_ONCE;
use super::state::State;
use crate::address::{BLOCK_BYTES, Key, MAX_DISK_BYTES, VolumeId};
use crate::cpu::crc32c;
use crate::disk::Disk;
use crate::error::{AttachError, CleanError};
use crate::format::frame::{MAX_IDENTITY_BYTES, MAX_NAME_BYTES, VolumeRecord};
use crate::index::Location;
use crate::options::VolumeOptions;
use crate::platform::{Device, DiskInfo, Platform, Transfer};
use crate::recovery::{Recorded, VolumeReport, volume_report};
use crate::volume::Volume;
use crate::wait::{Signal, yield_now};

/// After a crash, this many cached blocks are compared with the disk from its start, where file
/// systems keep what changes at every mount, and as many again from anywhere.
const SAMPLES: usize = 24;
const HEAD_BLOCKS: u64 = 1024;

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
        info.check()?;
        request.check()?;
        let state = &self.0;
        let (id, recorded) = state.identify(&info, &request)?;
        state.catalog.borrow_mut().busy.insert(id);
        let result = state.enrol(id, recorded, disk, &info, request).await;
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
    ) -> Result<(VolumeId, Option<VolumeRecord>), AttachError> {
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
            Some((id, record)) => Ok((id, Some(record.clone()))),
            None => Ok((catalog.unused_id().ok_or(AttachError::Full)?, None)),
        }
    }

    async fn enrol(
        &self,
        id: VolumeId,
        recorded: Option<VolumeRecord>,
        device: P::Device,
        info: &DiskInfo,
        request: AttachRequest,
    ) -> Result<Attached<P>, AttachError> {
        let uuid = recorded.as_ref().map_or(request.uuid, |record| record.uuid);
        let volume =
            Volume::new(id, request.name.clone(), uuid, info, Arc::clone(self.cache.make_volume_tables(id)));
        volume.set_options(request.options);
        let disk = Disk {
            device: Rc::new(device),
            counters: Arc::clone(&volume.keeper_counters),
            volume: Arc::new(volume),
        };
        if info.outran_cache {
            log::warn!(
                "volume '{}' went on while its flash had failed; its cached blocks are dropped",
                request.name
            );
            self.purge(id, true).await;
        } else if let Some(record) = &recorded
            && !self.is_unchanged(&disk, record, info).await?
        {
            let dirty_blocks = disk.volume.dirty_blocks();
            if dirty_blocks > 0 && !request.accept_disk {
                return Err(AttachError::Changed { dirty_blocks });
            }
            log::warn!(
                "the disk of volume '{}' was used without its cache; its clean blocks are dropped",
                request.name
            );
            self.purge(id, false).await;
        }
        // The record must not vouch for the disk before the stale copies are durably gone.
        if recorded.is_some() && !self.commit().await {
            return Err(AttachError::FlashFailed);
        }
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
        self.catalog.borrow_mut().insert(id, Recorded { record, trusted_sequence });
        if !self.commit().await {
            if recorded.is_none() {
                self.catalog.borrow_mut().remove(id);
            }
            return Err(AttachError::FlashFailed);
        }
        if let Some(record) = recorded.filter(|_| info.outran_cache) {
            self.platform.note_outrun(record.note, false).await;
        }
        Ok(Attached {
            disk,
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

    /// Whether the disk still holds what it held when it was last cached, as far as that can be told.
    async fn is_unchanged(
        &self,
        disk: &Disk<P::Device>,
        record: &VolumeRecord,
        info: &DiskInfo,
    ) -> Result<bool, AttachError> {
        if record.identity != info.identity {
            return Ok(false);
        }
        if let (Some(recorded), Some(found)) = (record.stamp, info.change_stamp) {
            return Ok(recorded == found);
        }
        if !self.cache.options.verify_checksums {
            return Ok(true);
        }
        let mut buffer = self.platform.allocate(BLOCK_BYTES).ok_or(AttachError::Buffers)?;
        for (key, checksum) in self.sample_clean_blocks(disk.volume.id).await {
            let result;
            (buffer, result) =
                disk.device.transfer(Transfer::Read, key.disk_offset(), buffer, 0..BLOCK_BYTES).await;
            if disk.was_read(result, BLOCK_BYTES).is_ok() && crc32c(buffer.get(0..BLOCK_BYTES)) != checksum {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn sample_clean_blocks(&self, id: VolumeId) -> Vec<(Key, u32)> {
        let (cache, index) = (&self.cache, &self.cache.index);
        let sample = |key: Key| match index.get(key)?.location {
            Location::Flash { place, dirty: false } => Some((key, cache.checksum(place.block).load(Acquire))),
            _ => None,
        };
        let mut samples: Vec<_> =
            (0..HEAD_BLOCKS).filter_map(|block| sample(Key::new(id, block))).take(SAMPLES).collect();
        let count = cache.volume_count(id);
        let wanted = (samples.len() + SAMPLES).min((count.cached - count.dirty) as usize);
        // The index is in hash order, so its first entries are as good as random ones.
        for start in (0..index.buckets()).step_by(BUCKETS_AT_ONCE) {
            if samples.len() >= wanted {
                break;
            }
            let keys = index.scan(start..start + BUCKETS_AT_ONCE).map(|entry| index.key_of(entry.slot));
            samples.extend(
                keys.filter(|key| key.volume() == id).filter_map(sample).take(wanted - samples.len()),
            );
            yield_now().await;
        }
        samples.sort_unstable();
        samples.dedup();
        samples
    }
}
