//! The steps that a create and a move share: finding or loading the cache, and attaching the disk to it.

use std::rc::Rc;
use std::sync::Arc;

use async_spdk::{BdevInfo, blocking};
use zcache_engine::{
    AttachRequest, DiskInfo, Handover, HandoverError, Keeper, Volume, VolumeControls, VolumeReport,
};

use crate::cache::LiveCache;
use crate::disk::Disk;
use crate::holders::Tenant;
use crate::medium::Medium;
use crate::params::fields;
use crate::platform::Spdk;
use crate::registry::registry;
use crate::stamp::Stamp;
use crate::{CreateParams, Error, holders, stale};

/// Refuses a flash or disk whose underlying file or device is already in use. SPDK's claims do not catch that:
/// they apply to bdevs, and two bdevs can be backed by the same file or device.
pub(crate) fn check_media(flash: &str, flash_medium: &Medium, disk: Option<&Disk>) -> Result<(), Error> {
    let mut used = Vec::new();
    for volume in registry().volumes() {
        let (cache, disk) = (volume.cache(), &volume.frontend.disk);
        used.push((disk.bdev.clone(), disk.medium.clone()));
        used.extend(volume.destination.borrow().clone().filter(|(bdev, _)| bdev != flash));
        if cache.bdev != flash && !cache.is_flash_removed() {
            used.push((cache.bdev.clone(), cache.medium.clone()));
        }
    }
    let disk = disk.map(|disk| ("backing_bdev", &*disk.bdev, &disk.medium));
    for (key, bdev, medium) in [("cache_bdev", flash, flash_medium)].into_iter().chain(disk) {
        if let Some((other, _)) = used.iter().find(|(_, other)| other.is_same_as(medium)) {
            let cause = format!("it is in use: it is the same file or device as '{other}'");
            return Err(Error::Unsuitable { key, bdev: bdev.to_owned(), cause });
        }
        used.push((bdev.to_owned(), medium.clone()));
    }
    Ok(())
}

/// The cache in a locked seat, which is loaded first if the seat is empty. A load must leave `volume_bytes` of
/// memory for the volume that is to join.
pub(crate) async fn join_or_load(
    seated: &mut Option<Rc<LiveCache>>,
    flash: &BdevInfo,
    medium: Medium,
    params: &CreateParams,
    volume_bytes: u64,
) -> Result<Rc<LiveCache>, Error> {
    if let Some(cache) = seated {
        return check_joinable(cache, params).map(|()| Rc::clone(cache));
    }
    let on_removal = |name: &str| registry().free_name(name);
    let cache = LiveCache::open(&flash.name, medium, params, volume_bytes, on_removal).await?;
    Ok(Rc::clone(seated.insert(cache)))
}

/// Closes the cache in a locked seat, if nothing uses it.
pub(crate) async fn close_if_unused(seated: &mut Option<Rc<LiveCache>>) {
    if let Some(cache) = seated.take_if(|cache| registry().users_of(cache) == 0) {
        cache.close().await;
    }
}

/// Refuses to add a volume to a running cache if its flash was removed, or if the call asks for a format or for
/// other cache options than the running ones.
fn check_joinable(cache: &LiveCache, params: &CreateParams) -> Result<(), Error> {
    let running = fields(&cache.shared.settings());
    let wanted = fields(&params.cache_settings(cache.shared.settings())?);
    let cause = if cache.is_flash_removed() {
        "it is being removed".to_owned()
    } else if params.format {
        "its cache is running; leave out format to add a volume, or delete its volumes first".to_owned()
    } else if let Some((key, value)) = running.iter().find(|(key, value)| wanted.get(*key) != Some(value)) {
        format!("its cache is running with {key} {value}; give the same value, or leave {key} out")
    } else {
        return Ok(());
    };
    Err(Error::Unsuitable { key: "cache_bdev", bdev: cache.bdev.clone(), cause })
}

/// Drops what a cache has of a disk from when it was served with another offset. Dirty blocks would land in the
/// wrong place, so they refuse the attach, whatever the operator vouches for.
async fn drop_other_offsets(cache: &LiveCache, disk: &Disk) -> Result<(), Error> {
    let absent = cache.with_keeper(|keeper| async move { keeper.absent_volumes() }).await;
    for VolumeReport { name, dirty_blocks, .. } in absent.into_iter().filter(|it| disk.is_shifted(&it.disk)) {
        if dirty_blocks > 0 {
            return Err(disk.refusal(format!("volume '{name}' has {dirty_blocks} dirty blocks for this disk at another offset; serve it as before, and detach it")));
        }
        cache.with_keeper(|keeper| async move { keeper.forget(&name).await }).await;
    }
    Ok(())
}

/// How to attach a disk.
pub(crate) struct Attachment<'a> {
    pub disk: &'a Disk,
    pub size_bytes: u64,
    /// The disk's change stamp, unless it has been served until now.
    pub stamp: Option<Stamp>,
    pub request: AttachRequest,
    /// Whether the volume must get the request's UUID, and no other that the cache has on record.
    pub needs_uuid: bool,
    pub controls: VolumeControls,
    pub handover: Handover,
}

impl Attachment<'_> {
    pub(crate) async fn attach_to(self, cache: &LiveCache) -> Result<Arc<Volume>, Error> {
        let Self { disk, size_bytes, stamp, request, needs_uuid, controls, handover } = self;
        drop_other_offsets(cache, disk).await?;
        let (name, identity) = (request.name.clone(), disk.identity());
        let look_up = async move |keeper: Keeper<Spdk>| {
            let is_ours = |volume: &VolumeReport| volume.disk == identity || volume.name == name;
            let is_dirty =
                keeper.absent_volumes().iter().any(|volume| is_ours(volume) && volume.dirty_blocks > 0);
            let stamp = keeper.recorded_stamp(&name, &identity).zip(stamp);
            let stamp = stamp.and_then(|(then, now)| now.comparable_with(then, is_dirty));
            (keeper.recorded_uuid(&name, &identity), keeper.recorded_note(&name, &identity), stamp)
        };
        let (recorded, note, change_stamp) = cache.with_keeper(look_up).await;
        if let Some(recorded) = recorded.filter(|&recorded| needs_uuid && request.uuid != recorded) {
            let volume = &request.name;
            let rule =
                format!("the cache knows volume '{volume}' by the uuid {recorded}; give that one, or none");
            return Err(Error::Parameter(rule));
        }
        let outran_cache = match note {
            Some(note) => stale::is_noted(note).await?,
            None => false,
        };
        let info = DiskInfo { outran_cache, change_stamp, ..disk.info(size_bytes) };

        let tenant = Tenant { name: request.name.clone(), uuid: recorded.unwrap_or(request.uuid) };
        let (flash, introduced) = (cache.medium.clone(), disk.candidate());
        let introduce = move || {
            holders::introduce(&introduced, tenant, &flash);
            Ok(flash)
        };
        let action = "use the state folder".to_owned();
        let flash = blocking::run(introduce).await.map_err(|cause| Error::System { action, cause })?;

        let opened = disk.clone();
        let attached = cache.with_keeper(move |keeper| async move {
            let attached = keeper.attach_with(opened.open()?, info, request, handover).await;
            Ok::<_, Error>(attached.inspect(|volume| volume.set_controls(controls)))
        });
        match attached.await? {
            Ok(volume) => Ok(volume),
            Err(HandoverError::Attach(cause)) => Err(Error::Attach { bdev: disk.bdev.clone(), cause }),
            Err(refusal) => {
                let identity = disk.identity();
                let explained =
                    blocking::run(move || Ok(holders::explain(&identity, &flash, &refusal))).await;
                Err(disk.refusal(explained.unwrap_or_else(|error| error.to_string())))
            }
        }
    }
}
