//! `bdev_zcache_create`.
//!
//! Invariant: every check that does not need the loaded cache runs before the flash is touched, and an error
//! is returned only after the bdev claims that the call took have been released.

use std::rc::Rc;

use async_spdk::{BdevInfo, Descriptor, blocking};
use uuid::Uuid;
use zcache_engine::{AttachRequest, Mode};

use crate::attach::{self, Attachment};
use crate::cache::{LiveCache, Seat};
use crate::disk::Disk;
use crate::gate::Route;
use crate::medium::Medium;
use crate::registry::registry;
use crate::volume::{Home, LiveVolume, Published};
use crate::{CreateParams, Error, holders, memory_limit, probe};

/// The namespace of default volume UUIDs. Changing it would change them all.
const UUID_NAMESPACE: Uuid = uuid::uuid!("5d0f6c0e-7a63-4c1b-9e55-2f8a3b7c41d9");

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
    match carry_out(&params, &flash, &disk, &seat, &mut seated).await {
        Ok((volume, published)) => {
            Rc::clone(&volume).start(disk, changes, published);
            volume.restore_limits().await;
            Ok(params.name.clone())
        }
        Err(error) => {
            attach::close_if_unused(&mut seated).await;
            disk.close().await;
            Err(error)
        }
    }
}

async fn carry_out(
    params: &CreateParams,
    flash: &BdevInfo,
    descriptor: &Descriptor,
    seat: &Rc<Seat>,
    seated: &mut Option<Rc<LiveCache>>,
) -> Result<(Rc<LiveVolume>, Published), Error> {
    registry().check_running()?;
    let bdev = descriptor.info();
    probe::check_pair(&bdev, flash)?;
    let flash_medium = Medium::under(flash).await?;
    let non_blocking = probe::keep_from_blocking(&bdev).await;
    let (disk, _reader) = Disk::examine(descriptor, params).await?;
    let attachment = plan(params, &disk, bdev.size_bytes - disk.start_bytes).await?;
    let volume_bytes = memory_limit::check_volume(&attachment.request.options, None).await?;
    attach::check_media(&flash.name, &flash_medium, Some(&disk))?;

    let cache = attach::join_or_load(seated, flash, flash_medium, params, volume_bytes).await?;
    let attached = attachment.attach_to(&cache).await?;
    disk.warn_of_hidden_content(attached.size_bytes()).await;
    let route = Route::new(attached, &cache, params.is_stand_in()?);
    let volume = LiveVolume::new(route, disk, Home { cache, seat: Rc::clone(seat) }, non_blocking);
    match volume.publish() {
        Ok(published) => Ok((volume, published)),
        Err(error) => {
            volume.release().await;
            Err(error)
        }
    }
}

/// Makes the checks that need no cache.
async fn plan<'a>(params: &CreateParams, disk: &'a Disk, size_bytes: u64) -> Result<Attachment<'a>, Error> {
    let (mut settings, mut uuid) = (params.volume_settings()?, params.uuid);
    if params.is_stand_in()? {
        let (vouched, name) = (disk.candidate(), params.name.clone());
        let vouched = blocking::run(move || Ok(holders::vouch_for(&vouched, &name))).await;
        let recorded =
            vouched.unwrap_or_else(|error| Err(error.to_string())).map_err(|cause| disk.refusal(cause))?;
        (settings.options.mode, uuid) = (Mode::PassThrough, uuid.or(Some(recorded)));
    }
    let derived =
        || Uuid::new_v5(&UUID_NAMESPACE, format!("{}\0{}", params.name, disk.identity()).as_bytes());
    let request = AttachRequest {
        name: params.name.clone(),
        uuid: uuid.unwrap_or_else(derived),
        options: settings.options,
        accept_disk: params.accept_disk,
    };
    let checked = disk.info(size_bytes).check().and(request.check());
    checked.map_err(|cause| Error::Attach { bdev: disk.bdev.clone(), cause })?;
    check_unused(request.uuid)?;
    Ok(Attachment {
        disk,
        size_bytes,
        stamp: disk.medium.change_stamp,
        request,
        needs_uuid: params.uuid.is_some(),
        controls: settings.controls,
        handover: params.handover()?,
    })
}

fn check_unused(uuid: Uuid) -> Result<(), Error> {
    let value = uuid.to_string();
    BdevInfo::find(&value).map_or(Ok(()), |_| Err(Error::Taken { key: "uuid", value }))
}
