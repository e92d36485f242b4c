//! Attaches a disk as a volume, after making sure that the cached blocks are this disk's, and current.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use uuid::Uuid;

use super::Volumes;
use super::direct_use::Verdict;
use super::holder::{Handover, Past};
use super::partitions::SectorReader;
use crate::background::mirror::{Mirror, MirrorAccess, Pair};
use crate::background::roster::Attached;
use crate::basics::address::{MAX_DISK_BYTES, VolumeId};
use crate::basics::options::VolumeOptions;
use crate::device::error::{AttachError, HandoverError};
use crate::device::format::frame::{MAX_IDENTITY_BYTES, MAX_NAME_BYTES, VolumeRecord};
use crate::device::pairing::{Lead, PairRole, Pairing, Standing};
use crate::device::platform::{Device, DiskInfo, Platform};
use crate::recovery::Recorded;
use crate::tables::cache::Copies;
use crate::tables::disk::Disk;
use crate::tables::link::Side;
use crate::tables::volume::Volume;

/// How to attach a disk.
#[derive(Clone, Debug)]
pub struct AttachRequest {
    /// The volume's name.
    pub name: String,
    /// The UUID that hosts see, unless the cache already has one on record for the volume.
    pub uuid: Uuid,
    /// Its settings.
    pub options: VolumeOptions,
    /// The operator confirms that the recorded volume's dirty data belongs on this disk.
    pub accept_disk: bool,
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
    /// Rejects an invalid name or invalid options. These checks do not depend on the cache.
    pub fn check(&self) -> Result<(), AttachError> {
        if !(1..=MAX_NAME_BYTES).contains(&self.name.len()) {
            return Err(AttachError::Unsuitable(format!(
                "a volume's name must have 1 to {MAX_NAME_BYTES} bytes"
            )));
        }
        Ok(self.options.check()?)
    }
}

impl<P: Platform> Volumes<P> {
    pub async fn attach(
        self: &Rc<Self>,
        disk: P::Device,
        info: DiskInfo,
        request: AttachRequest,
        handover: Handover,
        mirror: Option<MirrorAccess<P>>,
    ) -> Result<Arc<Volume>, HandoverError> {
        info.check()?;
        request.check()?;
        let (id, recorded) = self.identify(&info, &request)?;
        self.roster.catalog_mut().begin_change(id);
        let result = async {
            let (mirror, channel) = mirror.unzip();
            let past = self.examine_past(id, &info, handover, mirror.as_ref()).await?;
            let disk = self.enrol((id, recorded), (disk, &info), request, &past, mirror.as_ref()).await?;
            let attached = Rc::new(Attached::new(disk, info.identity.clone(), channel));
            let Some(Mirror { twin, .. }) = mirror else { return Ok((attached, None)) };
            // From here on a mirrored volume counts as dirty, so that only its pair changes that record. While it is
            // clean and has no standby, the record must say so: nothing else could serve it if this flash went now.
            let (was_clean, link) = (!attached.volume().wrote_back.get(), Arc::clone(&twin.link));
            attached.volume().wrote_back.set(true);
            let pair =
                Pair::establish(&self.context, &self.roster, &attached, twin, past.keeps_mirror).await?;
            if was_clean && !link.is_confirmed.get() {
                if link.doubts(Side::Home) {
                    return Err(AttachError::FlashFailed.into());
                }
                self.holders
                    .take_over(&info.identity, &Past { holder: None, standby: None, ..past }, true)
                    .await?;
            }
            Ok::<_, HandoverError>((attached, Some(pair)))
        };
        let result = result.await;
        self.roster.catalog_mut().end_change(id);
        let (attached, pair) = result?;
        self.start_tasks(&attached, pair);
        self.roster.plan_classes();
        self.zones.survey();
        if attached.volume().options().write_buffer_mib > 0 {
            attached.volume().buffer.flush(&self.cache, &self.context.parking).await;
        }
        Ok(Arc::clone(&attached.disk.volume))
    }

    /// Finds the volume's number, and its record if it has one.
    fn identify(
        &self,
        info: &DiskInfo,
        request: &AttachRequest,
    ) -> Result<(VolumeId, Option<Recorded>), AttachError> {
        let catalog = self.roster.catalog();
        let found = catalog.find(&request.name, &info.identity);
        for (id, record) in found.into_iter().chain(catalog.named(&request.name)) {
            if self.roster.is_attached(id) || catalog.is_busy(id) {
                return Err(AttachError::InUse(record.name.clone()));
            }
            // `accept_disk` does not apply if this disk is on record for another volume: it is then certainly
            // the wrong disk for the requested name.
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

    /// Refuses a disk whose current data may be in another cache, which may be its mirror.
    async fn examine_past(
        &self,
        id: VolumeId,
        info: &DiskInfo,
        handover: Handover,
        mirror: Option<&Mirror>,
    ) -> Result<Past, HandoverError> {
        let recorded_disk = self.roster.catalog().get(id).map(|recorded| recorded.record.identity.clone());
        let own = self.roster.standing(Some(id).filter(|_| !info.outran_cache));
        let mut past =
            self.holders.check_holder(&info.identity, recorded_disk.as_deref(), own, handover).await?;
        if let Some(&Mirror { standing: theirs, .. }) = mirror {
            if Lead::of(Some(own), theirs, past.holder, past.standby) != Lead::Home
                && handover == Handover::KeepDirty
            {
                return Err(HandoverError::DirtyElsewhere { cache_id: theirs.cache_id });
            }
            let is_standby = theirs.pairing.is_some_and(|it| it.may_take_over(theirs.cache_id, past.standby));
            past.keeps_mirror =
                own.is_in_step_with(theirs) && !past.is_superseded && (past.holder.is_none() || is_standby);
        }
        Ok(past)
    }

    /// Drops the copies that are out of date, and puts the volume on record.
    async fn enrol(
        &self,
        (id, recorded): (VolumeId, Option<Recorded>),
        (device, info): (P::Device, &DiskInfo),
        request: AttachRequest,
        past: &Past,
        mirror: Option<&Mirror>,
    ) -> Result<Disk<P::Device>, HandoverError> {
        let dirty_blocks = self.cache.volume_count(id).dirty;
        let uuid = recorded.as_ref().map_or(request.uuid, |recorded| recorded.record.uuid);
        let (tables, capacity_blocks) =
            (Arc::clone(self.cache.make_volume_tables(id)), self.cache.geometry.capacity_blocks());
        let mut volume = Volume::new(id, request.name.clone(), uuid, info, tables, capacity_blocks);
        volume.twin = mirror.map(|mirror| mirror.twin.clone());
        volume.set_options(request.options);
        volume.drop_all_guesses();
        if device.is_known_to_seek() {
            volume.seeks.assume();
        }
        let disk = Disk {
            device: Rc::new(device),
            counters: Arc::clone(&volume.keeper_counters),
            volume: Arc::new(volume),
        };
        let mut reader = SectorReader::new(&*self.context.platform, &disk).ok_or(AttachError::Buffers)?;
        if info.outran_cache || past.is_superseded {
            let why = if past.is_superseded { "on another flash" } else { "while its flash had failed" };
            log::warn!("volume '{}' went on {why}; its cached blocks are dropped", request.name);
            self.purge(id, Copies::All).await;
        } else if let Some(recorded) = &recorded {
            let verdict = self.look_for_direct_use(&mut reader, id, recorded, info).await;
            if refuse_or_warn(verdict, &request.name, if request.accept_disk { 0 } else { dirty_blocks })? {
                self.purge(id, Copies::Clean).await;
            }
        }
        // The new record will declare that the cached copies match this disk, so the removal of the outdated
        // copies must be durable first.
        if recorded.is_some() && !self.context.commit().await {
            return Err(AttachError::FlashFailed.into());
        }
        // Become the disk's holder before the journal records the disk's identity. Otherwise, if the volume
        // is moving to a disk that another cache held last, a crash in between would make the volume's dirty
        // data look superseded by that cache.
        disk.volume.wrote_back.set(disk.volume.dirty_blocks() > 0 || past.keeps_mirror);
        self.holders.take_over(&info.identity, past, disk.volume.wrote_back.get()).await?;
        self.watch_superblocks(&disk, &mut reader).await;
        drop(reader);
        disk.volume.tables.map_dirty_regions(&self.cache.geometry, info.size_bytes);
        let record = VolumeRecord {
            name: request.name,
            uuid,
            note: self.roster.catalog_mut().new_note(),
            identity: info.identity.clone(),
            size_bytes: info.size_bytes,
            stamp: None,
        };
        // Do not raise a recorded flushed sequence: only a flush of the disk may advance it, and the last
        // flush before a release may have failed.
        let limit = if recorded.is_some() { self.roster.catalog().flushed_sequence(id) } else { u64::MAX };
        let flushed_sequence = limit.min(self.cache.status.sequence.load(SeqCst));
        let superblocks = disk.volume.superblocks.take_changed().unwrap_or_default();
        let before = recorded.as_ref().and_then(|recorded| recorded.pairing);
        let calendar_us = self.context.platform.calendar_us();
        let pairing =
            if past.keeps_mirror { before } else { alone(before, mirror.map(|it| it.standing), calendar_us) };
        self.roster.catalog_mut().insert(id, Recorded { record, flushed_sequence, superblocks, pairing });
        self.roster
            .catalog_mut()
            .set_replaced_note(id, recorded.as_ref().map(|recorded| recorded.record.note));
        if !self.context.commit().await {
            if recorded.is_none() {
                self.roster.catalog_mut().remove(id);
            }
            return Err(AttachError::FlashFailed.into());
        }
        self.roster.catalog_mut().set_replaced_note(id, None);
        if let Some(recorded) = recorded.filter(|_| info.outran_cache) {
            self.context.clear_stale_notes(vec![recorded.record.note]).await;
        }
        Ok(disk)
    }
}

/// What a flash records that goes on without the mirror that it may have had, and perhaps starts to fill one.
///
/// Both flashes may have forgotten an earlier pairing, which an old image of either still has. The calendar keeps the new
/// epochs above that one's.
fn alone(before: Option<Pairing>, mirror: Option<Standing>, calendar_us: u64) -> Option<Pairing> {
    let epoch = |pairing: Option<Pairing>| pairing.map_or(0, |it| it.epoch);
    match mirror {
        Some(mirror) => {
            Some(Pairing::alone(mirror.cache_id, epoch(before).max(epoch(mirror.pairing)).max(calendar_us)))
        }
        None => before
            .map(|it| if it.role == PairRole::Alone { it } else { Pairing::alone(it.partner, it.epoch) }),
    }
}

/// Refuses a disk that may have changed under `dirty_blocks` that the operator has not vouched for. Otherwise
/// returns whether the volume's clean copies must be dropped.
fn refuse_or_warn(verdict: Verdict, volume: &str, dirty_blocks: u64) -> Result<bool, AttachError> {
    let why = match verdict {
        Verdict::Unchanged => return Ok(false),
        Verdict::Changed if dirty_blocks > 0 => return Err(AttachError::Changed { dirty_blocks }),
        Verdict::Unreadable(offset) if dirty_blocks > 0 => {
            return Err(AttachError::Unsuitable(format!(
                "its sector at byte {offset} cannot be read, so zcache cannot tell whether it was mounted without \
                 its {dirty_blocks} dirty blocks; try again, or set accept_disk to true if it was not"
            )));
        }
        Verdict::Changed => "was used without its cache",
        Verdict::Unreadable(_) => "cannot be checked for use without its cache",
    };
    log::warn!("the disk of volume '{volume}' {why}; its clean blocks are dropped");
    Ok(true)
}
