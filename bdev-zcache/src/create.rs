//! `bdev_zcache_create`.
//!
//! Invariant: every check that does not need the loaded cache runs before the flash is touched, and an error
//! is returned only after the bdev claims that the call took have been released.

use std::rc::Rc;
use std::sync::Arc;

use async_spdk::{BdevInfo, Descriptor, blocking};
use uuid::Uuid;
use zcache_engine::{AttachRequest, DiskInfo, HandoverError, Keeper, Volume, VolumeReport};

use crate::cache::{LiveCache, Seat};
use crate::frontend::Frontend;
use crate::medium::Medium;
use crate::params::fields;
use crate::platform::{Device, Spdk};
use crate::registry::registry;
use crate::volume::{LiveVolume, Published};
use crate::{CreateParams, Error, holders, memory_limit, probe, stale};

/// The namespace of default volume UUIDs. Changing it would change them all.
const UUID_NAMESPACE: Uuid = uuid::uuid!("5d0f6c0e-7a63-4c1b-9e55-2f8a3b7c41d9");

/// A create that has passed the checks that need no cache.
struct Plan<'a> {
    params: &'a CreateParams,
    flash: BdevInfo,
    flash_medium: Medium,
    disk: BdevInfo,
    disk_medium: Medium,
    disk_info: DiskInfo,
    request: AttachRequest,
}

pub(crate) async fn create(params: CreateParams) -> Result<String, Error> {
    params.check()?;
    let _name = registry().reserve(&params.name)?;
    let flash = probe::find("cache_bdev", &params.cache_bdev)?;
    if flash.name == probe::find("backing_bdev", &params.backing_bdev)?.name {
        let cause = "it is the cache_bdev too; the flash and the disk must not be the same bdev".to_owned();
        return Err(Error::Unsuitable { key: "backing_bdev", bdev: flash.name, cause });
    }
    let (disk, changes) = probe::claim("backing_bdev", &params.backing_bdev)?;
    let seat = registry().seat(&flash.name);
    let mut seated = seat.lock().await;
    let made =
        async { Plan::new(&params, flash, disk.info()).await?.carry_out(&seat, &mut seated, &disk).await };
    match made.await {
        Ok((volume, published)) => {
            volume.start(disk, changes, published);
            Ok(params.name.clone())
        }
        Err(error) => {
            if let Some(cache) = seated.take_if(|cache| registry().volumes_on(cache) == 0) {
                cache.close().await;
            }
            disk.close().await;
            Err(error)
        }
    }
}

impl<'a> Plan<'a> {
    async fn new(params: &'a CreateParams, flash: BdevInfo, disk: BdevInfo) -> Result<Self, Error> {
        registry().check_running()?;
        probe::check_pair(&disk, &flash)?;
        let (flash_medium, disk_medium) = (Medium::under(&flash).await?, Medium::under(&disk).await?);
        let disk_info = DiskInfo {
            block_bytes: disk.block_bytes,
            size_bytes: disk.size_bytes,
            identity: params.disk_id.clone().unwrap_or_else(|| disk_medium.identity.clone()),
            change_stamp: None,
            outran_cache: false,
        };
        let derived =
            || Uuid::new_v5(&UUID_NAMESPACE, format!("{}\0{}", params.name, disk_info.identity).as_bytes());
        let request = AttachRequest {
            name: params.name.clone(),
            uuid: params.uuid.unwrap_or_else(derived),
            options: params.volume_options()?,
            accept_disk: params.accept_disk,
        };
        disk_info
            .check()
            .and(request.check())
            .map_err(|cause| Error::Attach { bdev: disk.name.clone(), cause })?;
        check_unused(request.uuid)?;
        memory_limit::check_write_buffer(request.options.write_buffer_mib, 0).await?;
        let plan = Self { params, flash, flash_medium, disk, disk_medium, disk_info, request };
        plan.check_media()?;
        Ok(plan)
    }

    /// Refuses a flash or disk whose underlying file or device is already in use. SPDK's claims do not catch
    /// that: they apply to bdevs, and two bdevs can be backed by the same file or device.
    fn check_media(&self) -> Result<(), Error> {
        let mut used = Vec::new();
        for volume in registry().volumes() {
            used.push((volume.frontend.backing_bdev.clone(), volume.medium.clone()));
            if volume.cache.bdev != self.flash.name {
                used.push((volume.cache.bdev.clone(), volume.cache.medium.clone()));
            }
        }
        for (key, bdev, medium) in [
            ("cache_bdev", &self.flash.name, &self.flash_medium),
            ("backing_bdev", &self.disk.name, &self.disk_medium),
        ] {
            if let Some((other, _)) = used.iter().find(|(_, other)| other.is_same_as(medium)) {
                let cause = format!("it is in use: it is the same file or device as '{other}'");
                return Err(Error::Unsuitable { key, bdev: bdev.clone(), cause });
            }
            used.push((bdev.clone(), medium.clone()));
        }
        Ok(())
    }

    /// Refuses to add a volume to a running cache if its flash was removed, or if the call asks for a format
    /// or for other cache options than the running ones.
    fn check_joinable(&self, cache: &LiveCache) -> Result<(), Error> {
        let running = fields(&cache.shared.settings());
        let wanted = fields(&self.params.cache_settings(cache.shared.settings())?);
        let cause = if cache.is_flash_removed() {
            "it was removed while its cache ran; delete the volumes of that cache first".to_owned()
        } else if self.params.format {
            "its cache is running; leave out format to add a volume, or delete its volumes first".to_owned()
        } else if let Some((key, value)) = running.iter().find(|(key, value)| wanted.get(*key) != Some(value))
        {
            format!("its cache is running with {key} {value}; give the same value, or leave {key} out")
        } else {
            return Ok(());
        };
        Err(Error::Unsuitable { key: "cache_bdev", bdev: cache.bdev.clone(), cause })
    }

    async fn carry_out(
        self,
        seat: &Rc<Seat>,
        seated: &mut Option<Rc<LiveCache>>,
        disk: &Descriptor,
    ) -> Result<(Rc<LiveVolume>, Published), Error> {
        let cache = match seated {
            Some(cache) => self.check_joinable(cache).map(|()| Rc::clone(cache))?,
            None => {
                let cache = LiveCache::open(&self.flash.name, self.flash_medium.clone(), self.params).await?;
                Rc::clone(seated.insert(cache))
            }
        };
        let non_blocking = probe::keep_from_blocking(&self.disk).await;
        let frontend = Frontend {
            volume: self.attach(&cache, disk).await?,
            cache: Arc::clone(&cache.shared),
            channels: Arc::clone(&cache.channels),
            disk: disk.opener().clone(),
            can_unmap: self.disk.can_unmap,
            physical_block_bytes: if self.disk_medium.has_4k_sectors { 4096 } else { self.disk.block_bytes },
            cache_bdev: self.flash.name,
            backing_bdev: self.disk.name.clone(),
            disk_id: self.params.disk_id.clone(),
        };
        let volume =
            LiveVolume::new(frontend, cache, Rc::clone(seat), self.disk_medium, &self.disk, non_blocking);
        match volume.publish() {
            Ok(published) => Ok((volume, published)),
            Err(error) => {
                volume.release().await;
                Err(error)
            }
        }
    }

    async fn attach(&self, cache: &LiveCache, disk: &Descriptor) -> Result<Arc<Volume>, Error> {
        let (name, identity) = (self.params.name.clone(), self.disk_info.identity.clone());
        let stamp = self.disk_medium.change_stamp;
        let look_up = async move |keeper: Keeper<Spdk>| {
            let is_ours = |volume: &VolumeReport| volume.disk == identity || volume.name == name;
            let is_dirty =
                keeper.absent_volumes().iter().any(|volume| is_ours(volume) && volume.dirty_blocks > 0);
            let stamp = keeper.recorded_stamp(&name, &identity).zip(stamp);
            let stamp = stamp.and_then(|(then, now)| now.comparable_with(then, is_dirty));
            (keeper.recorded_uuid(&name, &identity), keeper.recorded_note(&name, &identity), stamp)
        };
        let (recorded, note, change_stamp) = cache.with_keeper(look_up).await;
        if let Some(recorded) =
            recorded.filter(|&recorded| self.params.uuid.is_some_and(|given| given != recorded))
        {
            let volume = &self.params.name;
            let rule =
                format!("the cache knows volume '{volume}' by the uuid {recorded}; give that one, or none");
            return Err(Error::Parameter(rule));
        }
        let outran_cache = match note {
            Some(note) => stale::is_noted(note).await?,
            None => false,
        };
        let info = DiskInfo { outran_cache, change_stamp, ..self.disk_info.clone() };
        let (request, identity) = (self.request.clone(), info.identity.clone());
        let (flash, medium, introduced) = (cache.medium.clone(), self.disk_medium.clone(), identity.clone());
        let introduce = move || {
            holders::introduce(introduced, &medium, &flash);
            Ok(flash)
        };
        let action = "use the state folder".to_owned();
        let flash = blocking::run(introduce).await.map_err(|cause| Error::System { action, cause })?;
        let handover = self.params.handover()?;
        let (bdev, disk) = (self.disk.name.clone(), disk.opener().clone());
        let attached = cache.with_keeper(move |keeper| async move {
            Some(keeper.attach_with(Device(disk.channel()?), info, request, handover).await)
        });
        match attached.await.ok_or_else(|| Error::Resources(format!("a channel to '{bdev}'")))? {
            Ok(volume) => Ok(volume),
            Err(HandoverError::Attach(cause)) => Err(Error::Attach { bdev, cause }),
            Err(refusal) => {
                let explained =
                    blocking::run(move || Ok(holders::explain(&identity, &flash, &refusal))).await;
                let cause = explained.unwrap_or_else(|error| error.to_string());
                Err(Error::Unsuitable { key: "backing_bdev", bdev, cause })
            }
        }
    }
}

fn check_unused(uuid: Uuid) -> Result<(), Error> {
    let value = uuid.to_string();
    BdevInfo::find(&value).map_or(Ok(()), |_| Err(Error::Taken { key: "uuid", value }))
}
